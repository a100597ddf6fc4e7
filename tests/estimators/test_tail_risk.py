import math
import warnings

import pytest
import torch
from scipy import stats
from torch import distributions as D
from torchrisk.recipes.option_risk import EXAMPLES

from tests.oracles import assert_mean, assert_unit_variance
from torchrisk import CVaRLoss
from torchrisk.estimators import HeavyTailWarning, estimate_tail_risk, register_esscher

NORMAL = D.Normal(0.0, 1.0)
# By quadrature, and for the strangles by convolving the five payoffs on a grid of cents.
EXACT = {
    ("put", 0.05): (24.6192, 30.3829),
    ("put", 0.01): (34.0683, 38.1951),
    ("put", 0.005): (37.2178, 40.8932),
    ("strangles", 0.05): (223.19, 305.647),
    ("strangles", 0.01): (356.88, 431.577),
    ("strangles", 0.005): (410.19, 482.504),
    ("nig_call", 0.05): (87.980, 213.557),
    ("nig_call", 0.01): (248.296, 513.493),
    ("nig_call", 0.005): (362.635, 731.078),
}
BEST_RATIOS = {
    ("put", "translation"): {0.05: (10.0, 38.9), 0.01: (38.1, 151.3), 0.005: (69.4, 277.7)},
    ("strangles", "location_scale"): {0.05: (5.7, 19.6), 0.01: (18.5, 64.3), 0.005: (31.7, 111)},
}


def estimate(name, tail, num_samples=500_000, scale=1.0, seed=0, **options):
    loss, distribution = EXAMPLES[name][:2]
    return estimate_tail_risk(
        lambda x: scale * loss(x), distribution, tail, num_samples=num_samples, seed=seed, **options
    )


def width(risk):
    return risk.cvar_interval[1] - risk.cvar_interval[0]


@pytest.mark.slow
@pytest.mark.parametrize(("name", "tail"), EXACT)
def test_the_papers_examples(name, tail):
    scale = {0.05: 1e-4, 0.01: 1, 0.005: 1e6}[tail]
    risk = estimate(name, tail, scale=scale)
    found = risk.value_at_risk / scale, risk.cvar / scale
    assert found == pytest.approx(EXACT[name, tail], rel=0.005 if name == "put" else 0.01)


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore::torchrisk.estimators.HeavyTailWarning")  # A shift's ratios.
@pytest.mark.parametrize(("name", "sampling"), BEST_RATIOS)
@pytest.mark.parametrize("tail", [0.05, 0.01, 0.005])
def test_tilts_reach_the_best_variance_ratios(name, sampling, tail):
    ratios = estimate(name, tail, 200_000, sampling=sampling).variance_ratios
    assert ratios == pytest.approx(BEST_RATIOS[name, sampling][tail], rel=0.1)


@pytest.mark.slow
@pytest.mark.parametrize(
    "options",
    [{"sampling": "plain"}, {"sampling": "translation", "adaptive": False}, {"sobol": True}],
)
def test_intervals_have_the_right_width(options):
    """Errors in units of the claimed standard error have mean 0 and variance 1."""
    runs = [
        estimate("put", 0.05, 8000, seed=seed, confidence=0.6827, **options) for seed in range(50)
    ]
    errors = torch.tensor([(run.cvar - EXACT["put", 0.05][1]) / (width(run) / 2) for run in runs])
    assert_mean(errors, 0.0, slack=0.1)
    assert_unit_variance(errors)


def test_few_scramblings_give_students_interval():
    """Only the quantile differs between two levels, so the widths' ratio shows its law."""
    wide, narrow = (
        width(estimate("put", 0.05, 2000, sampling="plain", sobol=True, confidence=confidence))
        for confidence in (0.999, 0.5)
    )
    assert wide / narrow == pytest.approx(stats.t.ppf(0.9995, 15) / stats.t.ppf(0.75, 15), rel=1e-3)


@pytest.mark.slow
def test_the_nig_calls_var_has_a_tilt_as_narrow_as_its_tail():
    """No Esscher tilt gains more than 15-fold."""
    assert estimate("nig_call", 0.01, 20_000).variance_ratios[0] > 80


@pytest.mark.slow
def test_sobol_points_narrow_the_interval():
    assert width(estimate("put", 0.05, 10**5, sobol=True)) < width(estimate("put", 0.05, 10**5)) / 5


@pytest.mark.slow
@pytest.mark.parametrize(("sampling", "warns"), [("plain", 1), ("translation", 1), ("esscher", 0)])
def test_infinite_variance_warns(sampling, warns):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        estimate("nig_call", 0.01, 200_000, sampling=sampling)
    assert [warning.category for warning in caught] == [HeavyTailWarning] * warns


def tail_mean(reference, tail):
    return reference.expect(lb=reference.isf(tail)) / tail


@pytest.mark.slow
@pytest.mark.parametrize(
    ("distribution", "sampling", "reference"),
    [
        (D.Gamma(2.0, 3.0), "esscher", stats.gamma(2, scale=1 / 3)),
        (D.Gamma(2.0, 3.0), "location_scale", stats.gamma(2, scale=1 / 3)),
        (D.Beta(2.0, 5.0), "auto", stats.beta(2, 5)),
        (D.Independent(D.Normal(torch.ones(4), 1), 1), "esscher", stats.norm(4, 2)),
        (D.MultivariateNormal(torch.zeros(2), torch.eye(2) + 0.5), "auto", stats.norm(0, 2)),
    ],
)
def test_other_distributions(distribution, sampling, reference):
    def total(x):
        return x.reshape(len(x), -1).sum(1)

    options = {"num_samples": 50_000, "sampling": sampling, "seed": 0}
    risk = estimate_tail_risk(total, distribution, 1e-4, **options)
    assert risk.cvar == pytest.approx(tail_mean(reference, 1e-4), abs=width(risk))
    assert width(risk) < 0.02 * risk.cvar


def test_a_registered_family_is_tilted():
    class Counts(D.Poisson):
        def log_prob(self, value):
            return super().log_prob(value)

    options = {"num_samples": 50_000, "sampling": "esscher", "seed": 0}
    with pytest.raises(ValueError, match="sampling must be.*register_esscher"):
        estimate_tail_risk(torch.clone, Counts(5.0), 1e-5, **options)
    register_esscher(Counts)(lambda counts, theta: D.Poisson(counts.rate * theta.exp()))
    risk, level = (
        estimate_tail_risk(torch.clone, Counts(5.0), 1e-5, **options),
        stats.poisson.isf(1e-5, 5),
    )
    exact = level + stats.poisson.sf(level + torch.arange(50), 5).sum() / 1e-5
    assert risk.value_at_risk == pytest.approx(level, abs=0.05)
    assert risk.cvar == pytest.approx(exact, abs=width(risk))


def test_blocks_of_dates_share_a_drift():
    steps = D.Normal(torch.zeros(100), 0.1)
    options = {"num_samples": 50_000, "sampling": "translation", "blocks": 2, "seed": 0}
    risk = estimate_tail_risk(lambda x: x[:, :50].sum(1), steps, 0.001, **options)
    assert risk.cvar == pytest.approx(tail_mean(stats.norm(0, 0.5**0.5), 0.001), abs=width(risk))
    drift = risk.proposal.sample(4000, part="cvar", seed=0)[0].mean(0)
    assert drift[:50].min() > 0.04 > 0.01 > drift[50:].abs().max()


def test_psi():
    risk = estimate_tail_risk(torch.clone, NORMAL, 0.01, num_samples=50_000, psi=torch.exp, seed=0)
    exact = math.exp(0.5) * stats.norm.sf(stats.norm.isf(0.01) - 1) / 0.01
    assert risk.cvar == pytest.approx(exact, abs=width(risk))


def test_auto_costs_little_where_no_tilt_helps():
    def scrambled(x):
        return (x[:, 0] * 1000).frac().abs()

    auto, plain = (
        estimate_tail_risk(
            scrambled, D.Normal(torch.zeros(8), 1), 0.02, num_samples=10**5, sampling=s
        )
        for s in ("auto", "plain")
    )
    assert width(auto) < 1.15 * width(plain)


@pytest.mark.filterwarnings("ignore::torchrisk.estimators.FewTailSamplesWarning")
@pytest.mark.parametrize("budget", [100, 1234, 50_001])
def test_every_evaluation_is_counted(budget, capsys):
    sizes, before = [], torch.get_rng_state()
    options = {"num_samples": budget, "progress": True, "seed": 0}
    estimate_tail_risk(lambda x: sizes.append(len(x)) or x, NORMAL, 0.01, **options)
    assert sum(sizes) == budget
    assert "100%" in capsys.readouterr().err
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
def test_the_proposal_steadies_a_rare_gradient():
    """The loss is `scale * x`, so the CVaR's slope in `scale` is the normal's own CVaR."""
    proposal = estimate_tail_risk(torch.clone, NORMAL, 0.001, num_samples=50_000, seed=0).proposal

    def gradients(samples, log_ratio=None):
        scale = torch.ones(len(samples), 1, requires_grad=True)
        CVaRLoss(0.001, dim=1)(scale * samples, log_ratio=log_ratio).sum().backward()
        return scale.grad

    tilted = gradients(*(each.view(200, -1) for each in proposal.sample(200 * 5000, seed=1)))
    assert_mean(tilted, tail_mean(stats.norm(), 0.001))
    assert gradients(torch.randn(200, 5000)).var() > 50 * tilted.var()


@pytest.mark.parametrize(
    ("change", "message"),
    [
        ({"loss_fn": torch.sum}, "loss_fn must map"),
        ({"loss_fn": torch.log}, "loss_fn must give finite"),
        ({"distribution": stats.norm()}, "distribution must be"),
        ({"distribution": {"x": NORMAL, "y": 3}}, "distribution must be.*got int"),
        ({"distribution": []}, "distribution must be"),
        ({"num_samples": 10}, "num_samples"),
        ({"sampling": "tilt"}, "sampling must be"),
        ({"blocks": 3}, "blocks must"),
    ],
)
def test_bad_arguments_are_named(change, message):
    good = {"loss_fn": torch.clone, "distribution": NORMAL, "tail": 0.1, "num_samples": 1000}
    with pytest.raises((ValueError, TypeError), match=message):
        estimate_tail_risk(**{**good, **change})
