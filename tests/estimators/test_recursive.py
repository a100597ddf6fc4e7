import math
import warnings

import pytest
import torch
from torchmetrics import MetricCollection

import torchrisk.functional as RF
from tests.oracles import assert_mean, assert_unit_variance
from torchrisk.estimators import FewTailSamplesWarning, HeavyTailWarning, RecursiveTailRisk
from torchrisk.estimators._recursion import Recursion
from torchrisk.metrics import CVaR, RecursiveCVaR

each_kind = pytest.mark.parametrize("averaged", [False, True])


def fed(batches, tail, **options):
    estimator = RecursiveTailRisk(tail, **options)
    for batch in batches:
        estimator.update(batch)
    return estimator


@pytest.mark.slow
@pytest.mark.parametrize(("averaged", "scale"), [(False, 1e-4), (True, 1e6)])
def test_batches_converge_with_an_honest_interval(averaged, scale):
    errors = []
    for stream in (scale * torch.empty(60, 40, 500).exponential_()).double():
        var, cvar, (low, high) = fed(stream, 0.05, averaged=averaged).estimate(confidence=0.6827)
        errors.append([var / scale - 2.9957, (cvar - 3.9957 * scale) / (high - low) * 2])
    errors = torch.tensor(errors)
    assert_mean(errors, [0, 0], slack=0.01)
    assert_unit_variance(errors[:, 1])


@pytest.mark.filterwarnings("ignore::torchrisk.estimators.HeavyTailWarning")
@pytest.mark.parametrize("order", ["random", "rising", "falling"])
def test_the_summary_gives_the_sample_cvar(order):
    losses = 1e6 + torch.randn(60_000, dtype=torch.float64)
    if order != "random":
        losses = losses.sort(descending=order == "falling").values
    var, cvar, (low, high) = fed(losses.split(1000), 0.02).estimate()
    assert cvar == pytest.approx(RF.cvar(losses, 0.02).item(), abs=0.05 * (high - low))
    if order == "random":
        assert var == pytest.approx(RF.value_at_risk(losses, 0.02).item(), abs=0.002)


@pytest.mark.slow
def test_a_start_on_the_wrong_atom_leaves_no_bias():
    losses = (torch.rand(50_000) < 0.04).double()
    losses[:400:10] = 1
    var, cvar, (low, high) = fed(losses.split(32), 0.05).estimate(confidence=0.6827)
    assert (var, cvar) == (0, pytest.approx(losses.mean().item() / 0.05))
    assert (high - low) / 2 == pytest.approx((0.04 * 0.96 / 50_000) ** 0.5 / 0.05, rel=0.05)

    recursion = Recursion(0.05).updated(losses[:400])
    assert recursion.threshold == 1
    for batch in losses[400:].split(32):
        recursion = recursion.updated(batch)
    assert abs(recursion.threshold) < 0.1


def test_an_atom_that_barely_fills_the_tail_leaves_room_below():
    _, cvar, (low, high) = fed([(torch.arange(2000) < 103).double()], 0.05).estimate()
    assert low < 0.9 < cvar == high == 1


@pytest.mark.slow
@each_kind
def test_single_samples_in_constant_memory(averaged):
    size = RecursiveTailRisk(0.2, averaged=averaged).state_dict()["state"].numel()
    estimator = fed(torch.rand(2500).tolist(), 0.2, averaged=averaged)
    var, cvar, (low, high) = estimator.estimate()
    assert var == pytest.approx(0.8, abs=4 * (0.16 / 2500) ** 0.5)
    assert cvar == pytest.approx(0.9, abs=high - low)
    assert estimator.state_dict()["state"].numel() == size


@each_kind
def test_resuming_is_exact(averaged):
    batches, resumed = torch.randn(20, 300), RecursiveTailRisk(0.1)
    state = fed(batches[:9], 0.1, averaged=averaged).state_dict()
    resumed.load_state_dict(state)
    for batch in batches[9:]:
        resumed.update(batch)
    assert resumed.estimate() == fed(batches, 0.1, averaged=averaged).estimate()
    with pytest.raises(ValueError, match="state_dict must have tail=0.2"):
        RecursiveTailRisk(0.2).load_state_dict(state)


@each_kind
def test_nan_propagates(averaged):
    estimator = fed((torch.randn(5000), torch.nan, torch.randn(5000)), 0.1, averaged=averaged)
    assert torch.tensor(estimator.estimate()[:2]).isnan().all()


def test_an_infinite_loss_counts_only_in_the_tail():
    losses = torch.randn(5000)
    losses[0] = -math.inf
    assert fed([losses], 0.1).estimate().cvar == pytest.approx(RF.cvar(losses, 0.1).item())
    with pytest.warns(FewTailSamplesWarning):
        assert fed([-losses], 0.1).estimate().cvar == math.inf


@each_kind
def test_thin_and_heavy_tails_warn(averaged):
    with pytest.warns(FewTailSamplesWarning):
        assert fed([torch.randn(300)], 0.01, averaged=averaged).estimate()[2][1] == math.inf
    with pytest.warns(HeavyTailWarning):
        fed([torch.rand(20_000) ** -0.6], 0.1, averaged=averaged).estimate()


def test_the_metric_takes_weights_by_keyword():
    metrics = MetricCollection({"exact": CVaR(0.1), "stream": RecursiveCVaR(0.1)})
    for scale, samples in enumerate(torch.randn(10, 1000), 1):
        weights = scale * torch.rand(1000) * (samples < 2)
        metrics.update(samples.masked_fill(weights == 0, math.nan), weights=weights)
    found = metrics.compute()
    assert found["stream"].item() == pytest.approx(found["exact"].item(), rel=1e-5)
    interval = [end.item() for end in metrics["exact"].interval()]
    assert metrics["stream"].estimate().cvar_interval == pytest.approx(interval, abs=1e-3)


@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
def test_the_metric_notices_a_positional_mask(dtype):
    metric, samples = RecursiveCVaR(0.1), torch.randn(100)
    with warnings.catch_warnings(record=True, action="always") as caught:
        metric.update(samples, torch.zeros(100))
        assert not caught
        metric.update(samples, (samples < 1).to(dtype))
        metric.update(samples, (samples < 1).to(dtype))
    assert ["weights=" in str(warning.message) for warning in caught] == [True]


def test_a_vast_loss_of_slight_mass_does_not_hide_its_neighbours():
    losses = torch.cat(
        [torch.linspace(0, 1, 1000), torch.tensor([1e13, 2e13, 1e37, 1e38])]
    ).double()
    log_ratio = -losses.clamp(min=1).log() * torch.where(losses > 1e20, 2, 1)
    estimator = RecursiveTailRisk(0.1)
    estimator.update(losses, log_ratio=log_ratio)
    with warnings.catch_warnings(action="ignore"):
        assert estimator.estimate().cvar == pytest.approx(0.95 + 2 / 100.4, abs=1e-3)


def test_ratios_that_do_not_add_up_to_a_tail_give_no_interval():
    estimator = RecursiveTailRisk(0.01)
    estimator.update(torch.linspace(0, 1, 1000), log_ratio=torch.full((1000,), -8.0))
    with pytest.warns(FewTailSamplesWarning):
        assert estimator.estimate().cvar_interval == (-math.inf, math.inf)
