"""Each kind of variable: its proposals' ratios are exact, and its tilt reaches a rare tail."""

import pickle
from pathlib import Path

import numpy as np
import pytest
import torch
from scipy import stats
from torch import distributions as D
from torch.testing import assert_close

from tests.estimators.problems import Problem, by_masses, by_survival, normals, total
from tests.estimators.test_coverage import assert_right, attempt
from tests.oracles import assert_mean
from torchrisk.estimators import FewTailSamplesWarning, estimate_tail_risk, register_esscher

COUNTS = np.arange(400)
MIXTURE = D.MixtureSameFamily(
    D.Categorical(torch.tensor([0.9, 0.1])), D.Normal(torch.zeros(2), torch.tensor([1.0, 3.0]))
)


def counted(law):
    return by_masses(law.pmf(COUNTS))


KINDS = {
    "bernoulli": (total, D.Bernoulli(torch.tensor([0.05] * 20 + [0])), stats.binom(20, 0.05)),
    "binomial": (total, D.Binomial(torch.tensor([10.0, 30]), 0.1), stats.binom(40, 0.1)),
    "poisson": (total, D.Poisson(torch.tensor([0.01, 2, 50])), stats.poisson(52.01)),
    "geometric": (total, D.Geometric(torch.full((3,), 0.3)), stats.nbinom(3, 0.3)),
    "negative binomial": (torch.clone, D.NegativeBinomial(4, 0.6), stats.nbinom(4, 0.4)),
    "one-hot": (
        lambda x: x[:, :, 1].sum(1) + 9 * x[:, :, 3].sum(1),
        D.OneHotCategorical(torch.tensor([0.9, 0.03, 0.07, 0]).expand(20, 4)),
        stats.binom(20, 0.03),
    ),
    "multinomial": (
        lambda x: x[:, 0],
        D.Multinomial(40, torch.tensor([0.1, 0.6, 0.3, 0])),
        stats.binom(40, 0.1),
    ),
    "categorical": (
        lambda x: torch.tensor([0, 1, 0, 9])[x].sum(1),
        D.Categorical(torch.tensor([0.9, 0.03, 0.07, 0]).expand(20, 4)),
        stats.binom(20, 0.03),
    ),
}
CONTINUOUS = {
    "exponential": (total, D.Exponential(torch.ones(6)), stats.gamma(6).sf, 0, 80),
    "short life": (torch.neg, D.Exponential(1.0), lambda t: -np.expm1(t), -1, 0),
    "uniform": (total, D.Uniform(torch.zeros(3), 1), lambda t: (3 - t) ** 3 / 6, 2, 3),
    "weibull": (torch.clone, D.Weibull(1.0, 0.7), stats.weibull_min(0.7).sf, 1, 400),
    "gumbel": (torch.clone, D.Gumbel(0.0, 1.0), stats.gumbel_r.sf, 0, 50),
    "dirichlet": (lambda x: x[:, 0], D.Dirichlet(torch.full((3,), 2.0)), stats.beta(2, 4).sf, 0, 1),
    "mixture": (
        torch.clone,
        MIXTURE,
        lambda t: 0.9 * stats.norm.sf(t) + 0.1 * stats.norm.sf(t / 3),
        0,
        40,
    ),
}


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["auto", "esscher"])
@pytest.mark.parametrize("name", KINDS)
def test_discrete_variables(name, sampling):
    loss, distribution, law = KINDS[name]
    risk = assert_right(Problem(loss, distribution, 1e-6, counted(law)), 10_000, sampling=sampling)
    assert (risk.value_at_risk, risk.sampling) == (law.isf(1e-6), "esscher")


@pytest.mark.slow
@pytest.mark.parametrize("name", CONTINUOUS)
def test_continuous_variables(name):
    loss, distribution, *oracle = CONTINUOUS[name]
    proposal = assert_right(Problem(loss, distribution, 1e-5, by_survival(*oracle))).proposal
    samples, log_ratio = proposal.sample(40_000, seed=0)
    assert samples.dtype == torch.float32
    # The bulk is the explorers' ground, so its moments check their densities.
    assert_mean(log_ratio.exp(), 1.0)
    first = samples.reshape(len(samples), -1)[:, 0].masked_fill(log_ratio < -50, 0)
    assert_mean(log_ratio.exp() * first, distribution.mean.flatten()[0].item())


@pytest.mark.parametrize("trials", [None, 10])
def test_a_rare_category_beside_a_variable_that_fills_the_tail(trials):
    chances = torch.tensor([0.5, 0.5, 1e-6 / (trials or 1)])
    votes = D.Multinomial(trials, chances) if trials else D.OneHotCategorical(chances)
    usual = stats.norm.pdf(stats.norm.isf(999e-6)) / 1e-3
    problem = Problem(
        lambda v: v[0] + 1000 * v[1][:, 2], [normals(), votes], 1e-3, lambda _: usual + 1
    )
    assert_right(problem, 10_000)


@pytest.mark.parametrize(
    ("chance", "jump", "unit"), [(1e-5, 50, None), (1e-5, 50, 1000.0), (1e-9, 1e5, None)]
)
def test_a_rare_component_of_a_mixture(chance, jump, unit):
    choice = D.Categorical(torch.tensor([1 - chance, chance, 0]))
    mixture = D.MixtureSameFamily(choice, D.Normal(torch.tensor([0, jump, 1e6]), 1.0))
    exact = (stats.norm.pdf(stats.norm.isf(1e-4 - chance)) + chance * jump) / 1e-4
    if unit:
        mixture = D.TransformedDistribution(mixture, D.AffineTransform(unit, unit))
        exact = unit + unit * exact
    risk = assert_right(Problem(torch.clone, mixture, 1e-4, lambda _: exact), 10_000)
    assert_mean(risk.proposal.sample(10_000, seed=0)[1].exp(), 1.0)


def test_variables_of_several_families():
    def loss(v):
        assert v["kind"].dtype == torch.int64
        return v["claims"] + v["failures"].sum(1) + (v["kind"] == 2) + 0 * v["noise"].sum((1, 2))

    variables = {
        "claims": D.Poisson(2.0),
        "failures": D.Bernoulli(torch.full((10,), 0.1)),
        "kind": D.Categorical(torch.tensor([0.5, 0.4, 0.1])),
        "noise": normals(2, 3),
    }
    masses = np.convolve(stats.poisson.pmf(COUNTS, 2), stats.binom.pmf(COUNTS, 11, 0.1))
    risk = assert_right(Problem(loss, variables, 1e-6, by_masses(masses)))
    samples, log_ratio = risk.proposal.sample(40_000, seed=0)
    assert_mean(log_ratio.exp() * loss(samples), 3.1)


@pytest.mark.parametrize(
    "options", [{"sobol": True}, {"sampling": "esscher"}, {"sampling": "translation", "blocks": 2}]
)
def test_a_list_of_variables_takes_every_option(options):
    variables = [D.Normal(0.0, 3.0), D.Normal(torch.zeros(4), 2.0)]
    oracle = by_survival(stats.norm(0, 5).sf, 0, 50)
    assert_right(Problem(lambda v: v[0] + v[1].sum(1), variables, 1e-4, oracle), **options)


def test_a_variable_with_no_tilt_is_sampled_plainly_and_named():
    angle = D.VonMises(0.0, 1.0)
    with pytest.warns(FewTailSamplesWarning, match="register_esscher"):
        estimate_tail_risk(lambda x: torch.rand(len(x)), angle, 1e-6, num_samples=1000, seed=0)
    oracle = by_survival(stats.norm.sf, 0, 10)
    assert_right(Problem(lambda v: v[0], [normals(), angle], 1e-6, oracle))


@pytest.mark.slow
@pytest.mark.parametrize("sampling", ["auto", "esscher"])
def test_a_registered_tilt_of_a_vector(sampling):
    class Votes(D.Multinomial):
        pass

    register_esscher(Votes)(lambda votes, theta: D.Multinomial(30, logits=votes.logits + theta))
    problem = Problem(
        lambda x: x[:, 0], Votes(30, torch.ones(3)), 1e-6, counted(stats.binom(30, 1 / 3))
    )
    assert_right(problem, 5000, sampling=sampling)


@pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA")
def test_on_cuda():
    one = torch.ones(3, device="cuda")
    variables = [D.Poisson(one), D.Normal(one, one), D.Laplace(one, one), D.Categorical(one)]
    assert_right(Problem(lambda v: v[0].sum(1), variables, 1e-6, counted(stats.poisson(3))))


def test_a_result_pickles():
    risk, _ = attempt(Problem(lambda v: v[0] + v[1], [normals(), D.Poisson(2.0)], 0.01, None), 2000)
    copy = pickle.loads(pickle.dumps(risk))
    assert_close(copy.proposal.sample(5, seed=0), risk.proposal.sample(5, seed=0))


def test_format_1_pickles_open():
    """Each proposal gives its old samples their old ratios, and each stream its old estimate."""
    saved = pickle.loads((Path(__file__).parents[1] / "fixtures/format1/tails.pkl").read_bytes())
    for name in ("metric", "stream"):
        estimator, (_, cvar, interval) = saved.pop(name)
        assert estimator.estimate()[1:] == (pytest.approx(cvar), pytest.approx(interval))
        estimator.update(torch.randn(100))
        assert 0 < abs(estimator.estimate().cvar - cvar) < 0.1
    for risk, (samples, log_ratio) in saved.values():
        assert_close(risk.proposal._log_ratio(samples).float(), log_ratio, atol=1e-4, rtol=0)
        assert_mean(risk.proposal.sample(5000, seed=0)[1].exp(), 1.0, slack=1e-6)
