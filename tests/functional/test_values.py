"""Boundary values, on every code path."""

from functools import partial
from math import inf, nan

import pytest
import torch
from torch.testing import assert_close

import torchrisk.functional as RF

MEASURES = {
    "value_at_risk": partial(RF.value_at_risk, tail=0.3),
    "cvar": partial(RF.cvar, tail=0.3),
    "spectral_risk": partial(RF.spectral_risk, distortion=RF.WangDistortion(0.7)),
    "cpt_value": RF.cpt_value,
    "entropic_risk": partial(RF.entropic_risk, aversion=0.5),
    "evar": partial(RF.evar, tail=0.3),
}
each_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)


@pytest.mark.parametrize("weighted", [False, True])
@pytest.mark.parametrize(
    ("measure", "samples", "level", "expected"),
    [
        (RF.cvar, range(5), 0.25, 3.8),
        (RF.cvar, range(1, 101), 0.07, 97),
        (RF.cvar, range(3), 0.6, 14 / 9),
        (RF.cvar, range(50), 0.01, 49),
        (RF.cvar, range(5), 1, 2),
        (RF.cvar, [0, inf], 0.5, inf),
        (RF.cvar, [-inf, 1, 2, 3], 0.5, 2.5),
        (RF.value_at_risk, range(1, 11), 1 - 0.9, 9),
        (RF.value_at_risk, range(1, 101), 0.07, 93),
        (RF.value_at_risk, range(1, 11), 1, 1),
        (RF.value_at_risk, [0, inf], 0.1, inf),
        (RF.entropic_risk, range(100, 104), 1, 102.0539),
        (RF.evar, [0, inf], 0.9, inf),
        (RF.evar, [3, 3, 3], 0.5, 3),
    ],
)
def test_value(measure, samples, level, expected, weighted, device):
    samples = torch.tensor(list(samples), dtype=torch.float32, device=device)
    weights = torch.full_like(samples, 0.1) if weighted else None
    assert measure(samples, level, weights=weights).item() == pytest.approx(expected, rel=1e-6)


@pytest.mark.parametrize("spectral", [False, True])
@pytest.mark.parametrize(
    ("samples", "tail", "expected"),
    [([0.0, 1, 2], 0.6, [0, 4 / 9, 5 / 9]), ([1.0, 2, 5, 4, 5], 0.2, [0, 0, 0.5, 0, 0.5])],
)
def test_gradient_at_the_boundary_and_in_ties(samples, tail, expected, spectral, device):
    samples = torch.tensor(samples, device=device, requires_grad=True)
    risk = (
        RF.spectral_risk(samples, RF.CVaRDistortion(tail)) if spectral else RF.cvar(samples, tail)
    )
    risk.backward()
    assert samples.grad.tolist() == pytest.approx(expected)


@each_measure
def test_ties_share_their_gradient(measure, device):
    samples = torch.randint(-2, 3, (600,), device=device).float().requires_grad_()
    measure(samples).backward()
    for value in range(-2, 3):
        shares = samples.grad[samples == value]
        assert_close(shares, shares[0].expand_as(shares))


@pytest.mark.slow
def test_more_samples_than_float32_can_count():
    samples = torch.zeros(2**24 + 1)
    samples[-1000:] = 1
    assert RF.cvar(samples, 0.001).item() == pytest.approx(1000 / (0.001 * len(samples)))
    assert RF.value_at_risk(samples, 1e-5) == 1


@pytest.mark.parametrize("pattern", ["random", "sorted", "ties", "unlucky pivot"])
def test_large_vectors(pattern):
    size = 2**18
    samples = torch.randn(size)
    if pattern == "sorted":
        samples = samples.sort().values
    elif pattern == "ties":
        samples = samples.round()
    elif pattern == "unlucky pivot":
        samples[:: size // 2**14 | 1] += 100  # Exactly the samples that the probe sees.
    expected = samples.double().sort(descending=True).values[: size // 8].mean().float()
    assert_close(RF.cvar(samples, 1 / 8), expected)
    assert_close(RF.spectral_risk(samples, RF.CVaRDistortion(1 / 8)), expected)
    samples[1] = nan
    assert RF.cvar(samples, 1 / 8).isnan()


@each_measure
@pytest.mark.parametrize("dtype", [torch.float16, torch.bfloat16, torch.int64, torch.float64])
def test_dtypes(measure, dtype, device):
    samples = (20 * torch.randn(3000, device=device)).to(dtype)
    before, result = samples.clone(), measure(samples)
    assert result.dtype == (torch.float64 if dtype == torch.float64 else torch.float32)
    assert_close(result.double(), measure(samples.double()), rtol=1e-5, atol=1e-5)
    assert torch.equal(samples, before)


@each_measure
@pytest.mark.parametrize("weights", [None, [1.0, 1, 1, 1]])
def test_nan_propagates(measure, weights, device):
    weights = weights and torch.tensor(weights, device=device)
    assert measure(torch.tensor([1.0, nan, 3, 2], device=device), weights=weights).isnan()


@each_measure
@pytest.mark.parametrize("masked", [nan, inf, -inf, 1e30])
def test_zero_weight_masks_any_value(measure, masked, device):
    samples = torch.tensor([1.0, masked, -3, 2], device=device, requires_grad=True)
    risk = measure(samples, weights=torch.tensor([2.0, 0, 2, 2], device=device))
    risk.backward()
    assert_close(risk, measure(samples[[0, 2, 3]]))
    assert samples.grad.isfinite().all()
    assert samples.grad[1] == 0


@pytest.mark.parametrize("tail", [1e-9, 0.5, 1])
def test_value_at_risk_never_chooses_a_masked_sample(tail, device):
    samples, weights = torch.tensor([[0.0, 1, 2], [0, 0, 1]], device=device)
    assert RF.value_at_risk(samples, tail, weights=weights) == 2


@each_measure
def test_dim_gives_each_slice_its_own_result(measure, device):
    samples, weights = torch.randn(3, 7, 4, device=device), torch.rand(3, 7, 4, device=device)
    by_slice = torch.stack([measure(samples[0, :, i], weights=weights[0, :, i]) for i in range(4)])
    assert_close(measure(samples, weights=weights, dim=1)[0], by_slice)
    by_block = torch.stack([measure(samples[:, i]) for i in range(7)])
    assert_close(measure(samples, dim=(0, -1), keepdim=True), by_block.view(1, 7, 1))


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"tail": 95}, "tail must be in .* got 95"),
        ({"tail": 0}, "tail"),
        ({"tail": nan}, "tail"),
        ({"tail": "0.1"}, "tail"),
        ({"losses": torch.zeros(0)}, "losses must hold at least one"),
        ({"losses": [1.0]}, "losses must be a Tensor"),
        ({"weights": torch.ones(4, 1)}, "weights must have the shape"),
        ({"weights": -torch.ones(4)}, "weights must be finite and non-negative"),
        ({"weights": torch.zeros(4)}, "weights must have a positive sum"),
        ({"log_ratio": torch.ones(1)}, "log_ratio must have the shape"),
        ({"dim": 1}, "dim must"),
    ],
)
def test_bad_arguments_are_named(arguments, message):
    with pytest.raises((ValueError, TypeError), match=message):
        RF.cvar(**{"losses": torch.ones(4), "tail": 0.5, **arguments})


@pytest.mark.parametrize("distortion", [lambda p: p / 2, lambda p: p + (7 * p * (1 - p)).sin(), 3])
def test_a_bad_distortion_is_refused(distortion):
    with pytest.raises((ValueError, TypeError), match="distortion must"):
        RF.spectral_risk(torch.randn(50), distortion)
