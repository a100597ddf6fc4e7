import math
import warnings
from functools import partial

import pytest
import torch
from scipy import integrate, stats

import torchrisk.functional as RF
from torchrisk.estimators import FewTailSamplesWarning, HeavyTailWarning
from torchrisk.metrics import CVaR, SpectralRisk, ValueAtRisk
from torchrisk.metrics._intervals import _exceedance_bounds

METRICS = {
    "cvar": partial(CVaR, 0.1),
    "var": partial(ValueAtRisk, 0.1),
    "spectral": partial(SpectralRisk, RF.ExponentialDistortion(20.0)),
}
each_metric = pytest.mark.parametrize("name", METRICS)


def exact(name, law):
    if name == "var":
        return law.isf(0.1)
    if name == "cvar":
        return integrate.quad(law.isf, 0, 0.1)[0] / 0.1
    return integrate.quad(lambda p: law.isf(p) * 20 * math.exp(-20 * p), 0, 1)[0]


def interval(metric, samples, weights=None, **options):
    metric.reset()
    metric.update(torch.as_tensor(samples), weights)
    return tuple(end.item() for end in metric.interval(**options))


def replicate(name, law, size, runs, *, weighted=False, **options):
    metric = METRICS[name]()
    with warnings.catch_warnings(action="ignore"):
        ends = [
            interval(metric, row, 0.1 + torch.rand(size) if weighted else None, **options)
            for row in law.rvs((runs, size), random_state=0)
        ]
    return torch.tensor(ends).T


@pytest.mark.slow
@pytest.mark.parametrize(
    ("name", "weighted"), [("cvar", False), ("cvar", True), ("var", True), ("spectral", False)]
)
def test_asymptotic_intervals_cover_as_stated(name, weighted):
    law = stats.expon()
    low, high = replicate(name, law, 1000, 1000, weighted=weighted)
    truth = exact(name, law)
    assert 0.93 <= ((low <= truth) & (truth <= high)).double().mean() <= 0.975


@pytest.mark.parametrize("name", ["cvar", "spectral"])
def test_the_guaranteed_upper_bound_is_tight(name):
    law = stats.beta(2, 8)
    low, high = replicate(name, law, 1000, 40, confidence=0.9, support=(0, 1))
    assert low.max() < exact(name, law) < high.min()
    assert high.mean() - exact(name, law) < (0.52 - 0.447 if name == "cvar" else 0.11)


@pytest.mark.parametrize("count", [1, 7, 60, 400])
def test_the_band_fails_no_more_often_than_allowed(count):
    ordered = torch.rand(4000, count).sort().values
    for first, last in [(0, count - 1), (0, count // 10), (count // 2, count // 2)]:
        missed = (ordered > _exceedance_bounds(count, first, last, 0.2)).any(1).double().mean()
        assert 0.03 < missed < 0.2 + 3 * (0.16 / 4000) ** 0.5


@pytest.mark.parametrize("chance", [0.002, 0.03, 0.09, 0.3])
def test_a_guarantee_holds_for_a_loss_that_is_seldom_seen(chance):
    """The coverage is summed exactly over the number of ones."""
    size, truth, metric = 60, min(chance / 0.1, 1), CVaR(0.1)
    missed = 0.0
    for ones in range(size + 1):
        low, high = interval(metric, (torch.arange(size) < ones).double(), support=(0, 1))
        missed += stats.binom.pmf(ones, size, chance) * (not low <= truth <= high + 1e-12)
    assert missed <= 0.05


def test_the_var_takes_the_binomial_order_statistics():
    most, fewest = stats.binom.ppf([0.975, 0.025], 500, 0.1)
    assert interval(ValueAtRisk(0.1), -torch.arange(1.0, 501)) == (-most - 1, -fewest)


@each_metric
@pytest.mark.parametrize("support", [None, (-6, 7)])
def test_sign_unit_origin_and_masks_change_nothing(name, support, device):
    samples = torch.randn(400, dtype=torch.float64, device=device)
    low, high = interval(METRICS[name]().to(device), samples, support=support)
    padded = torch.cat([1000 - 1000 * samples.flip(0), torch.full_like(samples, math.nan)])
    moved = support and (1000 - 1000 * support[1], 1000 - 1000 * support[0])
    metric = METRICS[name](maximize=True).to(device)
    found = interval(metric, padded, 3.0 * ~padded.isnan(), support=moved)
    assert found == pytest.approx((1000 - 1000 * high, 1000 - 1000 * low))
    assert found[0] < metric.compute() < found[1]


def test_one_known_end_bounds_one_side():
    low, high = interval(CVaR(0.1), torch.rand(500), support=(-math.inf, 1))
    assert 0.85 < low < 0.95 < high <= 1
    assert interval(CVaR(0.1), torch.rand(500), support=(0, math.inf))[1] == math.inf


@each_metric
def test_a_thin_tail_is_unbounded_and_says_so(name):
    with pytest.warns(FewTailSamplesWarning, match="support=") as caught:
        assert interval(METRICS[name](), torch.randn(20))[1] == math.inf
    assert [warning.filename for warning in caught] == [__file__]


def test_doubtful_tails_warn():
    with pytest.warns(FewTailSamplesWarning, match="all equal"):
        interval(CVaR(0.1), torch.zeros(500))
    with pytest.warns(HeavyTailWarning):
        interval(CVaR(0.1), torch.rand(20_000) ** -0.6)


def test_no_samples_or_a_nan_give_nan():
    assert all(end.isnan() for end in CVaR(0.1).interval())
    samples = torch.cat([torch.randn(200), torch.tensor([math.nan])])
    assert all(map(math.isnan, interval(CVaR(0.1), samples)))
    assert interval(CVaR(0.1, nan_strategy="ignore"), samples) == interval(CVaR(0.1), samples[:-1])


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 95}, "confidence must"),
        ({"support": 1.0}, "support must be a pair"),
        ({"support": (1, 0)}, "support must be a pair"),
        ({"support": (0, 0.5)}, "support must hold every sample"),
        ({"support": (0, 1), "weights": torch.arange(100.0)}, "unequal weights"),
        ({"metric": CVaR(0.1, relative_accuracy=0.01)}, "relative_accuracy=None"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        interval(**{"metric": CVaR(0.1), "samples": torch.rand(100), **options})
