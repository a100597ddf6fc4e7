"""A small version of the `coverage` benchmark, and what a result says when it cannot be right."""

import math
import warnings

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D

from tests.estimators import problems
from tests.estimators.problems import FRESH, HEAVY, TUNED, Problem, normals, total
from tests.oracles import assert_mean, assert_unit_variance
from torchrisk.estimators import FewTailSamplesWarning, HeavyTailWarning, estimate_tail_risk

PROBLEMS = TUNED | FRESH | HEAVY
BUDGETS = {
    "Oblique wing in 40": 100_000,
    "Maximum of 20": 40_000,
    "Sum of 250 normals": 10_000,
    "Copula of 1,001 normals": 10_000,
}


def attempt(problem, num_samples, seed=0, **options):
    """The result, and the categories of its warnings."""
    with warnings.catch_warnings(record=True, action="always") as caught:
        risk = estimate_tail_risk(*problem[:3], num_samples=num_samples, seed=seed, **options)
    return risk, [warning.category for warning in caught]


def assert_right(problem, num_samples=20_000, **options):
    """Within four standard errors, which are themselves small."""
    risk, caught = attempt(problem, num_samples, **options)
    low, high = risk.cvar_interval
    assert risk.cvar == pytest.approx(problem.exact, abs=high - low)
    assert 0 < high - low < 0.06 * abs(problem.exact)
    assert FewTailSamplesWarning not in caught
    return risk


@pytest.mark.slow
@pytest.mark.parametrize("name", PROBLEMS)
def test_every_problem_of_the_benchmark(name):
    assert_right(PROBLEMS[name], BUDGETS.get(name, 20_000))


@pytest.mark.slow
def test_a_mixture_warns_of_a_heavy_loss_and_not_of_its_own_unlike_parts():
    heavy = Problem(lambda x: x.exp() * D.Pareto(1.0, 1.5).sample(x.shape), normals(), 0.01, None)
    assert [attempt(heavy, 20_000, seed)[1] for seed in range(4)] == [[HeavyTailWarning]] * 4
    assert attempt(TUNED["Maximum of 20"], 100_000, seed=13)[1] == []


@pytest.mark.slow
def test_errors_match_the_intervals_across_regions_and_atoms():
    errors = []
    for name in ("Steep distant wing", "Poisson(3)", "Four branches"):
        exact = TUNED[name].exact
        for seed in range(20):
            risk, _ = attempt(TUNED[name], 5000, seed, confidence=0.6827)
            errors.append(2 * (risk.cvar - exact) / np.ptp(risk.cvar_interval))
    assert_mean(torch.tensor(errors), 0.0, slack=0.1)
    assert_unit_variance(torch.tensor(errors))


def test_a_dense_direction_among_hundreds():
    direction = problems.rotation(300, 1)[:, 0]
    assert_right(Problem(lambda x: x @ direction, normals(300), 1e-5, problems.NORMAL), 10_000)


def test_a_small_target_gets_a_narrow_tilt():
    oracle = problems.by_survival(lambda t: stats.ncx2.cdf(t * t, 2, 2), -1, 0)
    assert_right(Problem(lambda x: -(x - 1).norm(dim=1), normals(2), 1e-6, oracle))


@pytest.mark.parametrize("name", ["Steep distant wing", "relu(x - 4)"])
def test_unit_and_origin_change_nothing(name):
    loss, _, tail, _ = problem = TUNED[name]
    moved = problem._replace(
        loss=lambda x: 1000 + 1000 * loss((x - 1000) / 1000),
        distribution=D.Normal(torch.tensor(1000.0, dtype=torch.float64), 1000.0),
        oracle=lambda _: 1000 + 1000 * problem.oracle(tail),
    )
    ratio = assert_right(moved).tail_samples / assert_right(problem).tail_samples
    assert ratio == pytest.approx(1, abs=0.2)


def test_a_tail_out_of_reach_is_unbounded_and_warns_once():
    problem = Problem(torch.clone, normals(), 1e-6, problems.NORMAL)
    with pytest.warns(FewTailSamplesWarning, match='sampling="auto"') as caught:
        risk = estimate_tail_risk(*problem[:3], num_samples=5000, sampling="plain", seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert risk.cvar_interval == (-math.inf, math.inf)
    assert risk.tail_samples == pytest.approx(1)


def test_plain_samples_count_as_themselves():
    risk, _ = attempt(Problem(torch.clone, normals(), 0.01, None), 5000, sampling="plain")
    assert risk.tail_samples == pytest.approx(50)


@pytest.mark.parametrize("name", ["Steep distant wing", "Absolute sum of 10"])
def test_one_tilt_for_two_regions_is_right_or_warns(name):
    for seed in range(3):
        risk, caught = attempt(TUNED[name], 20_000, seed, sampling="translation")
        assert caught or risk.cvar == pytest.approx(
            TUNED[name].exact, abs=np.ptp(risk.cvar_interval)
        )


@pytest.mark.parametrize("budget", [100, 300, 2000])
@pytest.mark.parametrize("name", ["100 Bernoulli(0.02)", "relu(x - 4)"])
def test_the_estimate_lies_among_the_losses_seen(name, budget):
    seen = []
    problem = TUNED[name]._replace(loss=lambda x: seen.append(TUNED[name].loss(x)) or seen[-1])
    risk, caught = attempt(problem, budget)
    assert torch.cat(seen).min() <= risk.value_at_risk <= risk.cvar <= torch.cat(seen).max()
    assert caught or risk.cvar == pytest.approx(problem.exact, abs=np.ptp(risk.cvar_interval))


def test_a_tail_of_equal_losses_warns():
    capped, caught = attempt(Problem(lambda x: x.clamp(max=3), normals(), 1e-5, None), 5000)
    assert (capped.cvar_interval, caught) == ((3, 3), [FewTailSamplesWarning])
    flat, caught = attempt(Problem(torch.zeros_like, normals(), 1e-5, None), 5000)
    assert (flat.cvar, flat.cvar_interval[1], caught) == (0, math.inf, [FewTailSamplesWarning])


def test_a_loss_may_be_undefined_where_only_explorers_go():
    oracle = problems.by_survival(lambda t: stats.norm.cdf(math.exp(-t) - 6), -3, 1)
    assert_right(Problem(lambda x: -(6 + x).log(), normals(), 0.01, oracle))


@pytest.mark.parametrize(("index", "dtype"), [(1.12, torch.float32), (1.05, torch.float64)])
def test_a_cvar_that_spans_many_magnitudes(index, dtype):
    pareto = D.Pareto(torch.tensor(1, dtype=dtype), index)
    assert_right(
        Problem(torch.clone, pareto, 1e-3, lambda t: index / (index - 1) / t ** (1 / index))
    )


@pytest.mark.parametrize("index", [0.9, 1.0, 1.03])
def test_an_overflow_that_matters_leaves_no_upper_bound(index):
    risk, caught = attempt(Problem(torch.clone, D.Pareto(1.0, index), 1e-3, None), 10_000)
    assert (risk.cvar_interval[1], caught) == (math.inf, [HeavyTailWarning])


def test_the_end_of_a_uniform_needs_float64_and_says_so():
    problem = Problem(lambda x: -(1 - x).log(), D.Uniform(0.0, 1.0), 1e-6, lambda t: 1 - np.log(t))
    with pytest.raises(ValueError, match="float64"):
        attempt(problem, 5000)
    assert_right(problem._replace(distribution=D.Uniform(torch.zeros(()).double(), 1.0)), 5000)


@pytest.mark.parametrize("tail", [0.5, 1.0])
def test_wide_tails(tail):
    oracle = problems.by_survival(stats.gamma(3).sf, 0, 40)
    assert_right(Problem(total, D.Exponential(torch.ones(3)), tail, oracle), 10_000)
