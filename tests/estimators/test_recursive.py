import pytest
import torch

from tests.oracles import assert_mean, assert_unit_variance
from torchrisk.estimators import RecursiveTailRisk


@pytest.mark.parametrize("scale", [1e-4, 1e6])
def test_batches_converge_with_an_honest_interval(scale):
    errors = []
    for stream in (scale * torch.empty(60, 40, 500).exponential_()).double():
        estimator = RecursiveTailRisk(0.05)
        for batch in stream:
            estimator.update(batch)
        var, cvar, (low, high) = estimator.estimate(confidence=0.6827)
        errors.append([var / scale - 2.9957, (cvar - 3.9957 * scale) / (high - low) * 2])
    errors = torch.tensor(errors)
    assert_mean(errors, [0, 0], slack=0.01)
    assert_unit_variance(errors[:, 1])


def test_single_samples_in_constant_memory():
    estimator = RecursiveTailRisk(0.2)
    size = estimator.state_dict()["state"].numel()
    for sample in torch.rand(5000).tolist():
        estimator.update(sample)
    var, cvar, (low, high) = estimator.estimate()
    assert var == pytest.approx(0.8, abs=4 * (0.16 / 5000) ** 0.5)
    assert cvar == pytest.approx(0.9, abs=high - low)
    assert estimator.state_dict()["state"].numel() == size


def test_resuming_is_exact():
    whole, resumed, batches = RecursiveTailRisk(0.1), RecursiveTailRisk(0.1), torch.randn(20, 30)
    for index, batch in enumerate(batches):
        if index == 3:
            resumed.load_state_dict(whole.state_dict())
        whole.update(batch)
        resumed.update(batch)
    assert resumed.estimate() == whole.estimate()
    with pytest.raises(ValueError, match="state_dict must have tail=0.2"):
        RecursiveTailRisk(0.2).load_state_dict(whole.state_dict())


def test_nan_propagates():
    estimator = RecursiveTailRisk(0.1)
    for batch in (torch.randn(500), torch.nan, torch.randn(500)):
        estimator.update(batch)
    assert torch.tensor(estimator.estimate()[:2]).isnan().all()
