import math
from functools import partial

import pytest
import torch
from scipy import stats

import torchrisk
from tests import oracles
from tests.metrics import interval_problems as problems
from torchrisk import CVaRLoss, MeanLoss
from torchrisk.estimators import FewTailSamplesWarning
from torchrisk.metrics import DependenceWarning, Estimate, compare


def ends(pair, risk, **options):
    gain = compare(risk, *pair, **options)
    return gain.low, gain.high


@pytest.mark.slow
@pytest.mark.parametrize(("name", "paired"), [("discrete", True), ("exponential", False)])
def test_the_gain_is_covered_as_stated(name, paired):
    runs, truth = problems.pairs(name, 300, 1000, 0.1, 0, paired=paired)
    interval = partial(ends, risk=CVaRLoss(0.1), paired=paired, confidence=0.8)
    found = problems.judge(interval, runs, truth)
    assert abs(found.covers - 0.8) < 3 * math.sqrt(0.16 / 300)
    assert found.warns <= 0.02


def test_means_of_symmetric_samples_have_the_t_tests_intervals():
    first, second = (torch.cat([half, -half]) for half in torch.randn(2, 6, dtype=torch.float64))
    second, fewer = 3 * second + 1, torch.tensor([-2.0, 0.0, 5.0, 7.0])
    paired = stats.ttest_rel(second, first).confidence_interval()
    assert ends((first, second), MeanLoss()) == pytest.approx(paired, rel=1e-4)
    welch = stats.ttest_ind(fewer, first, equal_var=False).confidence_interval()
    assert ends((first, fewer), MeanLoss(), paired=False) == pytest.approx(welch, rel=1e-4)


@pytest.mark.parametrize(
    "make",
    [
        partial(CVaRLoss, 0.1),
        partial(torchrisk.GCVaRLoss, 0.1),
        partial(torchrisk.EVaRLoss, 0.3),
        torchrisk.ChiSquareLoss,
    ],
)
def test_sign_unit_origin_and_order_change_nothing(make, device):
    candidate, baseline = samples = torch.randn(2, 600, dtype=torch.float64, device=device)
    gain = compare(make(maximize=False), candidate, baseline)
    moved = (1000 - 1000 * samples[:, torch.randperm(600)]).requires_grad_()
    found = compare(make(maximize=True), *moved.view(2, 20, 30))
    assert (found.low, found.high) == pytest.approx((1000 * gain.low, 1000 * gain.high))
    assert (-compare(make(maximize=False), baseline, candidate)).low == pytest.approx(gain.low)


def test_pairing_finds_a_gain_that_separate_intervals_miss():
    baseline = torch.randn(2000)
    candidate = baseline - 0.03 + 0.05 * torch.randn(2000)
    gain = compare(CVaRLoss(0.05), candidate, baseline)
    expected = oracles.cvar(baseline.double(), 0.05) - oracles.cvar(candidate.double(), 0.05)
    assert gain.value == pytest.approx(expected)
    assert gain.low > 0 > compare(CVaRLoss(0.05), candidate, baseline, paired=False).low


@pytest.mark.parametrize("paired", [True, False])
def test_series_warn_unless_declared(paired):
    days, _, _ = problems.series("overlapping sums of 10", 2, 0.05, 0)
    with pytest.warns(DependenceWarning, match="dependent=True") as caught:
        naive = compare(CVaRLoss(0.05), *days, paired=paired)
    assert [warning.filename for warning in caught] == [__file__]
    gain = compare(CVaRLoss(0.05), *days, paired=paired, dependent=True)
    assert gain.high - gain.low > 1.5 * (naive.high - naive.low)


def test_degenerate_samples():
    samples, risk = torch.randn(200), CVaRLoss(0.1)
    assert compare(risk, samples, samples) == Estimate(0, 0, 0)
    with pytest.warns(FewTailSamplesWarning):
        assert ends((samples[:20], samples[20:40]), risk) == (-math.inf, math.inf)
    assert all(map(math.isnan, ends((samples.where(samples > -2, math.nan), samples), risk)))


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"risk": 0.05}, "risk must be a RiskLoss"),
        ({"risk": CVaRLoss(0.1, memory=100)}, "risk must keep no state"),
        ({"candidate": torch.zeros(99)}, "paired=False"),
        ({"candidate": torch.zeros(0), "paired": False}, "candidate must hold"),
        ({"baseline": [1.0] * 100}, "baseline must be a Tensor"),
        ({"confidence": 95}, "confidence must"),
    ],
)
def test_bad_arguments_are_named(options, message):
    good = {"risk": CVaRLoss(0.1), "candidate": torch.rand(100), "baseline": torch.rand(100)}
    with pytest.raises((TypeError, ValueError), match=message):
        compare(**{**good, **options})


@pytest.mark.parametrize(
    ("numbers", "text"),
    [
        ((12345.6, 12011.2, 12800.9), "12,346 (95% interval 12,011 to 12,801)"),
        ((-0.00001, -0.0213, 0.0251), "0.000 (95% interval -0.021 to 0.025)"),
        ((1.234e-9, 1.1e-9, 1.4e-9), "1.23e-09 (95% interval 1.10e-09 to 1.40e-09)"),
        ((2.5, 2.5, 2.5, 0.9), "2.5 (90% interval 2.5 to 2.5)"),
        ((0.1 + 0.2, 0.3, 0.1 + 0.2), "0.3 (95% interval 0.3 to 0.3)"),
        ((3.14159, 1.0, math.inf), "3.1 (95% interval 1.0 to inf)"),
        ((math.nan,) * 3, "nan (95% interval nan to nan)"),
    ],
)
def test_an_estimate_prints_the_digits_that_it_knows(numbers, text):
    assert str(Estimate(*numbers)) == text
