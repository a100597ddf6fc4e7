"""Agreement with skfolio, NumPy, closed forms and brute force."""

import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats
from skfolio import measures

import torchrisk.functional as RF
from tests import oracles

DISTORTIONS = [
    (RF.CVaRDistortion(0.3), lambda p: np.minimum(p / 0.3, 1)),
    (RF.MeanCVaRDistortion(0.3, 0.4), lambda p: 0.6 * p + 0.4 * np.minimum(p / 0.3, 1)),
    (RF.WangDistortion(0.8), lambda p: stats.norm.cdf(stats.norm.ppf(p) + 0.8)),
    (RF.ProportionalHazardDistortion(0.5), np.sqrt),
    (RF.ExponentialDistortion(3.0), lambda p: (1 - np.exp(-3 * p)) / (1 - np.exp(-3))),
    (RF.ExtremileDistortion(4), lambda p: 1 - (1 - p) ** 4),
    (RF.PrelecWeight(0.65, 1.2), lambda p: np.exp(-1.2 * (-np.log(p)) ** 0.65)),
    (torch.square, np.square),
]


def normal_quantiles(size=2_000_000):
    return torch.special.ndtri((torch.arange(size).double() + 0.5) / size)


@pytest.fixture(params=[False, True], ids=["equal", "weighted"])
def sample(request, device):
    losses = (3 * torch.randn(137)).double().round(decimals=1)
    weights = (torch.rand(137).double() - 0.1).relu() if request.param else None
    on_device = {"weights": None if weights is None else weights.to(device)}
    return (
        losses.to(device),
        on_device,
        losses.numpy(),
        None if weights is None else weights.numpy(),
    )


@pytest.mark.parametrize("tail", [0.005, 0.05, 0.31, 0.9])
def test_tail_measures(sample, tail):
    losses, options, array, weights = sample
    quantile = np.quantile(array, 1 - tail, method="inverted_cdf", weights=weights)
    assert RF.value_at_risk(losses, tail, **options).item() == quantile
    chances = None if weights is None else weights / weights.sum()
    for expected in (oracles.cvar(array, tail, weights), measures.cvar(-array, 1 - tail, chances)):
        assert RF.cvar(losses, tail, **options).item() == pytest.approx(expected)
    expected = oracles.evar(array, tail, weights)
    assert RF.evar(losses, tail, **options).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize(("distortion", "formula"), DISTORTIONS)
def test_spectral_risk(sample, distortion, formula):
    losses, options, array, weights = sample
    expected = oracles.choquet(array, lambda p: formula(p.numpy()), weights)
    assert RF.spectral_risk(losses, distortion, **options).item() == pytest.approx(expected)


def test_cpt_and_entropic(sample):
    losses, options, array, weights = sample
    assert RF.cpt_value(losses, **options).item() == pytest.approx(oracles.cpt(array, weights))
    expected = oracles.entropic(array, 2.0, weights)
    assert RF.entropic_risk(losses, 2.0, **options).item() == pytest.approx(expected)


@pytest.mark.slow
def test_normal_closed_forms():
    normal = normal_quantiles()
    density = stats.norm.pdf(stats.norm.isf(0.05))
    assert RF.cvar(normal, 0.05).item() == pytest.approx(density / 0.05, abs=1e-5)
    assert RF.spectral_risk(normal, RF.WangDistortion(1.0)).item() == pytest.approx(1, abs=1e-4)
    assert RF.evar(normal, 0.5).item() == pytest.approx(math.sqrt(2 * math.log(2)), abs=1e-3)


@pytest.mark.slow
def test_reference_cpt_values():
    assert RF.cpt_value(torch.tensor([100.0, -100])).item() == pytest.approx(-34.5743, abs=1e-4)
    assert RF.cpt_value(normal_quantiles()).item() == pytest.approx(-0.59425, abs=1e-4)
    assert RF.cpt_value(0.5 + 2 * normal_quantiles()).item() == pytest.approx(-0.50452, abs=2e-4)


def test_cpt_special_cases():
    outcomes = torch.randn(50).double()
    mean = RF.cpt_value(outcomes, RF.CPTPreferences.mean(reference=1.0))
    assert mean.item() == pytest.approx(outcomes.mean().item() - 1)
    preferences = RF.CPTPreferences.expected_utility(gain_utility=torch.log1p, loss_aversion=3)
    utilities = outcomes.relu().log1p() - 3 * (-outcomes).relu() ** 0.88
    assert RF.cpt_value(outcomes, preferences).item() == pytest.approx(utilities.mean().item())


@pytest.mark.parametrize("utility", [RF.PowerUtility(0.88), torch.sqrt])
def test_cpt_gradient_is_finite_at_the_reference(utility):
    outcomes = torch.tensor([-1.0, 0, 2], requires_grad=True)
    RF.cpt_value(outcomes, RF.CPTPreferences(gain_utility=utility, loss_utility=utility)).backward()
    assert outcomes.grad.isfinite().all()


def test_a_weight_that_is_not_monotone_is_refused():
    with pytest.raises(ValueError, match="exponent"):
        RF.TverskyKahnemanWeight(0.25)


def test_importance_ratios_are_not_self_normalised(device):
    """Drawn around 4, the ratios sum to far less than 1, yet the tail is exact."""
    samples = normal_quantiles(20_000).to(device) + 4
    log_ratio, level = 8 - 4 * samples, stats.norm.isf(1e-5)
    var, cvar = (f(samples, 1e-5, log_ratio=log_ratio).item() for f in (RF.value_at_risk, RF.cvar))
    assert (var, cvar) == pytest.approx((level, stats.norm.pdf(level) / 1e-5), abs=1e-3)


@pytest.mark.slow
@pytest.mark.parametrize(
    "measure",
    [
        partial(RF.cvar, tail=0.37),
        partial(RF.spectral_risk, distortion=RF.ProportionalHazardDistortion(0.5)),
        RF.cpt_value,
        partial(RF.entropic_risk, aversion=0.7),
        partial(RF.evar, tail=0.6),
        partial(RF.value_at_risk, tail=0.37),
    ],
)
def test_gradcheck(measure, device):
    samples, weights = (
        x.double().to(device).requires_grad_() for x in (torch.randn(9), torch.rand(9) + 0.5)
    )
    assert torch.autograd.gradcheck(measure, samples)
    assert torch.autograd.gradcheck(lambda x, w: measure(x, weights=w), (samples, weights))


def test_sample_size_bound():
    size = RF.cpt_sample_size(0.5, 0.1, utility_bound=2, holder_order=0.5, holder_constant=1.5)
    assert size == math.ceil(math.log(40) / 2 * 6**4)
    size = RF.cpt_sample_size(0.1, 0.05, utility_bound=1, holder_order=1)
    means = RF.cpt_value(torch.randint(2, (2000, size)), RF.CPTPreferences.mean(), dim=1)
    assert ((means - 0.5).abs() > 0.1).float().mean() <= 0.05


@pytest.mark.parametrize("masked", [False, True])
@pytest.mark.filterwarnings("ignore:`torch.jit.script` is deprecated")  # Forward mode uses it.
def test_cvar_differentiates_twice_and_forwards(masked, device):
    samples = torch.randn(2, 7, device=device).double().requires_grad_()
    mask = samples > -1 if masked else None

    def risk(x):
        return RF.cvar(x.sin(), 0.37, weights=mask, dim=1)

    assert torch.autograd.gradgradcheck(risk, samples)
    torch.testing.assert_close(*(f(risk)(samples) for f in (torch.func.jacfwd, torch.func.jacrev)))
