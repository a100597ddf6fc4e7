import math
from functools import partial

import numpy as np
import pytest
import torch
from scipy import stats

import torchrisk.functional as RF
from tests import oracles
from tests.metrics import interval_problems as problems
from tests.metrics.interval_problems import LAWS, draws, exact_cvar, interval_of, judge
from torchrisk import EntropicRiskLoss, MeanLoss, RiskLoss
from torchrisk.estimators import FewTailSamplesWarning, HeavyTailWarning
from torchrisk.estimators._student import student_quantile
from torchrisk.metrics import CPTValue, CVaR, DependenceWarning, Risk, SpectralRisk, ValueAtRisk
from torchrisk.metrics._intervals import _band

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
        return exact_cvar(law, 0.1)
    levels = np.linspace(0, 1, 20_001) ** 2
    return law.isf((levels[1:] + levels[:-1]) / 2) @ np.diff(-np.exp(-20 * levels))


def near(share, expected, runs):
    return abs(share - expected) < 3 * math.sqrt(expected * (1 - expected) / runs)


@pytest.mark.slow
@pytest.mark.parametrize(("name", "weighted"), [("cvar", True), ("var", True), ("spectral", False)])
def test_asymptotic_intervals_cover_as_stated(name, weighted):
    law, metric = LAWS["exponential"], METRICS[name]()

    def interval(run):
        return interval_of(metric, run, 0.1 + torch.rand(1000) if weighted else None)

    found = judge(interval, draws(law, 400, 1000, 0), exact(name, law))
    assert near(found.covers, 0.95, 400)
    assert found.warns <= 0.02


@pytest.mark.slow
def test_a_skewed_tail_is_understated_no_more_often_than_stated():
    """Without the correction for skew, the upper end is too low in 15% of runs."""
    law, interval = LAWS["exponential"], partial(interval_of, CVaR(0.1), confidence=0.8)
    found = judge(interval, draws(law, 800, 150, 0), exact_cvar(law, 0.1))
    assert near(found.too_low, 0.1, 800)
    assert near(found.covers, 0.8, 800)


@pytest.mark.parametrize("freedom", [1, 1.5, 9, 99, 1e6])
def test_students_quantile(freedom):
    for confidence in (0.5, 0.95, 0.99):
        expected = stats.t.isf((1 - confidence) / 2, freedom)
        assert student_quantile(confidence, freedom) == pytest.approx(expected, rel=1e-3)


@pytest.mark.parametrize("make", [partial(CVaR, 1), partial(Risk, MeanLoss())])
def test_the_mean_of_symmetric_samples_has_students_interval(make):
    for samples in ([1.0, 4.0], [3.0, 1.0, 9.0, 5.0, 7.0]):
        expected = stats.ttest_1samp(samples, 0).confidence_interval()
        assert interval_of(make(), samples) == pytest.approx(expected, rel=1e-4)


def test_a_series_takes_its_error_from_ten_batch_means():
    half = torch.randn(500, dtype=torch.float64).cumsum(0)
    samples = torch.cat([half, -half])  # Without skew.
    expected = stats.ttest_1samp(samples.view(10, -1).mean(1), 0).confidence_interval()
    assert interval_of(CVaR(1), samples, dependent=True) == pytest.approx(expected, rel=1e-4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["overlapping sums of 10", "GARCH(0.10, 0.88)"])
def test_a_series_is_noticed_and_dependent_covers_it(name):
    days, var, cvar = problems.series(name, 120, 0.05, 0)
    for metric, truth in ((CVaR(0.05), cvar), (ValueAtRisk(0.05), var)):
        assert judge(partial(interval_of, metric), days[:40], truth).warns >= 0.9
        found = judge(partial(interval_of, metric, dependent=True), days, truth)
        assert found.covers >= (0.8 if "GARCH" in name else 0.87)


@pytest.mark.parametrize("kind", [CVaR, ValueAtRisk])
@pytest.mark.parametrize("support", [None, (-9, 9)])
def test_dependence_gives_one_warning_that_names_the_remedy(kind, support):
    days, _, _ = problems.series("overlapping sums of 10", 3, 0.05, 0)
    metric = kind([0.1, 0.05], num_outputs=3)
    metric.update(days.T)
    with pytest.warns(DependenceWarning, match="dependent=True") as caught:
        metric.interval(support=support)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.slow
@pytest.mark.parametrize("kind", [CVaR, ValueAtRisk])
def test_importance_ratios_cover_and_as_weights_they_warn(kind):
    runs, metric, law = problems.tilted(200, 0), kind(0.001), LAWS["normal"]
    truth = exact_cvar(law, 0.001) if kind is CVaR else law.isf(0.001)
    found = judge(lambda run: interval_of(metric, run[0], log_ratio=run[1]), runs, truth)
    assert near(found.covers, 0.95, 200)
    assert found.warns <= 0.02
    for samples, log_ratio in runs[:5]:
        with pytest.warns(HeavyTailWarning, match="log_ratio"):
            interval_of(metric, samples, log_ratio.exp())


@pytest.mark.parametrize("given", ["nothing", "weights", "log_ratio"])
def test_a_measure_of_ones_own_gets_the_interval_of_its_closed_form(given):
    class Own(RiskLoss):
        def measure(self, losses, probabilities):
            return RF.cvar(losses, 0.1003, weights=probabilities, dim=-1)

    samples, noise = torch.randn(2, 1000, dtype=torch.float64)
    options = {"weights": {"weights": noise.sigmoid()}, "log_ratio": {"log_ratio": noise / 4}}
    own, built_in = (
        interval_of(metric, samples, **options.get(given, {}))
        for metric in (Risk(Own()), CVaR(0.1003))
    )
    assert own == pytest.approx(built_in, abs=3e-3)  # They differ in the sample at the VaR.


@pytest.mark.parametrize(
    ("make", "oracle"),
    [
        (partial(Risk, EntropicRiskLoss(0.5)), lambda x: 2 * np.log(np.exp(x / 2).mean())),
        (CPTValue, oracles.cpt),
    ],
    ids=["entropic", "cpt"],
)
def test_other_measures_have_the_jackknifes_error(make, oracle):
    samples = draws(stats.uniform(-2, 4), 1, 150, 0)[0].numpy()
    left_out = [oracle(np.delete(samples, index)) for index in range(150)]
    with torch.inference_mode():  # As in Lightning's validation.
        low, high = interval_of(make(), samples)
    assert low < oracle(samples) < high
    assert high - low == pytest.approx(2 * 1.98 * np.std(left_out) * math.sqrt(149), rel=0.05)


@pytest.mark.parametrize("kind", [CVaR, ValueAtRisk])
def test_each_tail_and_column_has_its_own_interval(kind):
    table, mask = torch.randn(500, 3) * torch.tensor([1, 2, 3]), torch.rand(500, 3) < 0.9
    metric = kind([0.2, 0.1], num_outputs=3, maximize=True)
    metric.update(table, mask)
    columns = list(zip(table.T, mask.T, strict=True))
    expected = [[interval_of(kind(t, maximize=True), *c) for c in columns] for t in (0.2, 0.1)]
    torch.testing.assert_close(torch.stack(metric.interval(), -1), torch.tensor(expected))


@pytest.mark.parametrize("name", ["cvar", "spectral"])
def test_the_guaranteed_upper_bound_is_tight(name):
    law, metric = stats.beta(2, 8), METRICS[name]()
    runs = draws(law, 20, 1000, 0)
    low, high = np.transpose([interval_of(metric, x, confidence=0.9, support=(0, 1)) for x in runs])
    assert low.max() < exact(name, law) < high.min()
    assert high.mean() - exact(name, law) < (0.52 - 0.447 if name == "cvar" else 0.11)


@pytest.mark.parametrize("count", [1, 7, 60, 400])
def test_each_side_of_the_band_fails_no_more_often_than_allowed(count):
    ordered = torch.rand(4000, count).sort().values
    for first, last in [(0, count - 1), (0, count // 10), (count // 2, count // 2)]:
        least, most = _band(count, first, last, 0.6)
        for outside in (ordered < least, ordered > most):
            assert 0.03 < outside.any(1).double().mean() < 0.2 + 3 * (0.16 / 4000) ** 0.5


def test_the_guarantee_is_the_risk_at_the_edges_of_the_band():
    samples = torch.rand(200, dtype=torch.float64)
    atoms = np.r_[1, samples.sort(descending=True).values.numpy(), 0]
    least, most = (np.diff(np.r_[0, side, 1]) for side in _band(200, 0, 24, 0.9))
    expected = oracles.cvar(atoms[1:], 0.125, least), oracles.cvar(atoms[:-1], 0.125, most)
    found = interval_of(CVaR(0.125), samples, confidence=0.9, support=(0, 1))
    assert found == pytest.approx(expected)


@pytest.mark.parametrize("chance", [0.002, 0.03, 0.09, 0.3])
def test_a_guarantee_holds_for_a_loss_that_is_seldom_seen(chance):
    """The coverage is summed exactly over the number of ones."""
    size, truth, metric = 60, min(chance / 0.1, 1), CVaR(0.1)
    missed = 0.0
    for ones in range(size + 1):
        low, high = interval_of(metric, (torch.randperm(size) < ones).double(), support=(0, 1))
        missed += stats.binom.pmf(ones, size, chance) * (not low <= truth <= high + 1e-12)
    assert missed <= 0.05


def test_the_var_takes_the_binomial_order_statistics():
    most, fewest = stats.binom.ppf([0.975, 0.025], 500, 0.1)
    assert interval_of(ValueAtRisk(0.1), -1.0 - torch.randperm(500)) == (-most - 1, -fewest)


@each_metric
@pytest.mark.parametrize("support", [None, (-6, 7)])
def test_sign_unit_origin_and_masks_change_nothing(name, support, device):
    samples = torch.randn(400, dtype=torch.float64, device=device)
    low, high = interval_of(METRICS[name]().to(device), samples, support=support)
    padded = torch.cat([1000 - 1000 * samples.flip(0), torch.full_like(samples, math.nan)])
    moved = support and (1000 - 1000 * support[1], 1000 - 1000 * support[0])
    metric = METRICS[name](maximize=True).to(device)
    found = interval_of(metric, padded, 3.0 * ~padded.isnan(), support=moved)
    assert found == pytest.approx((1000 - 1000 * high, 1000 - 1000 * low))
    assert found[0] < metric.compute() < found[1]


def test_one_known_end_bounds_one_side():
    low, high = interval_of(CVaR(0.1), torch.rand(500), support=(-math.inf, 1))
    assert 0.85 < low < 0.95 < high <= 1
    assert interval_of(CVaR(0.1), torch.rand(500), support=(0, math.inf))[1] == math.inf


@each_metric
def test_a_thin_tail_is_unbounded_and_says_so(name):
    with pytest.warns(FewTailSamplesWarning, match="support=") as caught:
        assert interval_of(METRICS[name](), torch.randn(20))[1] == math.inf
    assert [warning.filename for warning in caught] == [problems.__file__]


def test_doubtful_tails_warn():
    with pytest.warns(FewTailSamplesWarning, match="all equal"):
        interval_of(CVaR(0.1), torch.zeros(500))
    with pytest.warns(HeavyTailWarning):
        interval_of(CVaR(0.1), torch.rand(20_000) ** -0.6)


def test_no_samples_or_a_nan_give_nan():
    assert all(end.isnan() for end in CVaR(0.1).interval())
    samples = torch.cat([torch.randn(200), torch.tensor([math.nan])])
    assert all(map(math.isnan, interval_of(CVaR(0.1), samples)))
    assert interval_of(CVaR(0.1, nan_strategy="ignore"), samples) == interval_of(
        CVaR(0.1), samples[:-1]
    )


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"confidence": 95}, "confidence must"),
        ({"support": 1.0}, "support must be a pair"),
        ({"support": (1, 0)}, "support must be a pair"),
        ({"support": (0, 0.5)}, "support must hold every sample"),
        ({"support": (0, 1), "weights": torch.arange(100.0)}, "unequal weights"),
        ({"support": (0, 1), "log_ratio": torch.rand(100)}, "log_ratio"),
        ({"support": (0, 1), "dependent": True}, "dependent=True"),
        ({"support": (0, 1), "metric": CPTValue()}, "support needs"),
        ({"metric": CVaR(0.1, relative_accuracy=0.01)}, "relative_accuracy=None"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises(ValueError, match=message):
        interval_of(**{"metric": CVaR(0.1), "samples": torch.rand(100), **options})
