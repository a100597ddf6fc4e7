"""Padding, order, origin and unit change a loss only as the mathematics says."""

import warnings
from functools import partial
from math import inf, nan

import numpy as np
import pandas as pd
import pytest
import torch
from hypothesis import given, settings
from hypothesis import strategies as st
from torch.overrides import TorchFunctionMode
from torch.testing import assert_close

import torchrisk.functional as RF
from tests import oracles
from tests.nn.losses import LOSSES, each_loss, value_and_gradients
from torchrisk import CVaRLoss, EVaRLoss, GCVaRLoss, SpectralRiskLoss, ThinTailWarning, _device

pytestmark = pytest.mark.filterwarnings("ignore::torchrisk.ThinTailWarning")
VARIANTS = {
    **LOSSES,
    "wide gcvar": partial(GCVaRLoss, 0.8, maximize=False),
    "printed gcvar": partial(GCVaRLoss, 0.3, maximize=False, unbiased=False),
}
TOLERANCE = {"rtol": 1e-6, "atol": 1e-6}


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
@settings(max_examples=20)
@given(
    samples=st.lists(st.integers(-12, 12), min_size=1, max_size=20),
    padding=st.lists(st.sampled_from([nan, inf, -inf, 0.0, 3.0]), max_size=8),
    kind=st.sampled_from([torch.bool, torch.int64, torch.float32, "weights", "log_ratio"]),
    scale=st.sampled_from([2.0**-10, 1, 1000]),
    shift=st.sampled_from([-1000, 0, 1000]),
    host=st.booleans(),
    dim=st.sampled_from([None, 0]),
)
def test_padding_permuting_shifting_and_scaling(
    name, samples, padding, kind, scale, shift, host, dim
):
    torch.manual_seed(len(samples))
    scale = 1 if name in ("cpt", "entropic") else scale
    shift = 0 if name == "cpt" or kind == "log_ratio" else shift
    samples, padding = torch.tensor(samples).double() / 4, torch.tensor(padding).double()
    extra = {kind: torch.rand_like(samples) + 0.1} if isinstance(kind, str) else {}
    value, pathwise, score = value_and_gradients(VARIANTS[name](), samples, 0 * samples, **extra)

    order = torch.randperm(len(samples) + len(padding))

    def moved(live, masked):
        joined = torch.cat([live, masked.to(live.dtype)])[order]
        return joined if dim is None else joined[:, None]

    zeros = torch.zeros_like(padding)
    ones = torch.ones(len(samples), dtype=torch.bool if extra else kind)
    options = {"weights": moved(extra.get("weights", ones), zeros)}
    if kind == "log_ratio":
        options["log_ratio"] = moved(extra[kind], padding)
    inputs = moved(scale * samples + shift, padding), moved(0 * samples, padding)
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(_device, "_HOST_PATHS", host)
        found = value_and_gradients(VARIANTS[name](dim=dim).double(), *inputs, **options)
    assert_close((found[0].squeeze() - shift) / scale, value, **TOLERANCE)
    assert_close(found[1], moved(pathwise, zeros), **TOLERANCE)
    assert_close(found[2] / scale, moved(score, zeros), **TOLERANCE)


@pytest.mark.slow
@pytest.mark.parametrize("name", VARIANTS)
@pytest.mark.parametrize("mixed", [False, True])
def test_each_row_has_its_own_mask(name, mixed, device):
    """Rows of 0 to 11 samples. An empty one is NaN and has no gradient."""
    samples, log_prob = torch.randn(2, 12, 11, device=device).double()
    live = torch.rand_like(samples).argsort(1) < torch.arange(12, device=device)[:, None]
    weights = live
    if mixed:
        weights = live * torch.arange(12.0, device=device)[:, None]
        weights[7] *= torch.rand_like(weights[7])
    loss = VARIANTS[name](dim=1).to(device).eval()
    found = value_and_gradients(loss, samples.masked_fill(~live, nan), log_prob, weights=weights)
    assert found[0][0].isnan()
    assert not found[1][~live].any()
    assert not found[2][~live].any()
    for row in range(1, 12):
        kept = (slice(row, row + 1), live[row])
        options = {"weights": weights[kept]} if mixed and row == 7 else {}
        expected = value_and_gradients(loss, samples[kept], log_prob[kept], **options)
        assert_close((found[0][kept[0]], found[1][kept], found[2][kept]), expected, **TOLERANCE)


@pytest.mark.parametrize("name", ["mean", "entropic", "spectral"])
def test_unit_weights_leave_the_gradient_of_a_location_unbiased(name, device):
    samples = torch.randn(20_000, 4, device=device)
    loss = LOSSES[name](dim=1)
    score = value_and_gradients(loss, samples, samples, weights=torch.ones_like(samples))[2]
    oracles.assert_mean((score * samples).sum(1).cpu(), 1.0)


@pytest.mark.parametrize("make", [CVaRLoss, EVaRLoss])
@pytest.mark.parametrize("dtype", [torch.bool, torch.float32])
@pytest.mark.parametrize("live", [8, 10])
def test_a_tail_thinned_by_a_mask_warns_once(make, dtype, live, device):
    loss, samples = make(0.1), torch.arange(30.0, device=device)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for _ in range(3):
            loss(samples, weights=(samples < live).to(dtype)).item()
    assert [each.category for each in caught] == [ThinTailWarning] * (live == 8)
    assert all("of 8 samples" in str(each.message) for each in caught)


class Calls(TorchFunctionMode):
    def __init__(self):
        self.names = set()

    def __torch_function__(self, function, types, args=(), kwargs=None):
        self.names.add(function.__name__)
        return function(*args, **(kwargs or {}))


@pytest.mark.parametrize("dim", [None, 1])
def test_a_mask_needs_no_sort(dim, device):
    samples = torch.randn(4, 50, device=device)
    with Calls() as calls:
        GCVaRLoss(0.2, maximize=True, dim=dim)(samples, samples, weights=samples > -1)
    assert calls.names
    assert not calls.names & {"sort", "argsort"}


@pytest.mark.parametrize("tail", [0.001, 0.1, 0.7])
@pytest.mark.parametrize("kind", ["mask", "sparse mask", "weights", "heavy weights", "log_ratio"])
def test_selection_in_long_vectors(kind, tail):
    size = 2**17 + 5
    samples, draws = (50 * torch.randn(size).double()).round(decimals=1), torch.rand(size).double()
    mass = {
        "mask": draws < 0.7,
        "sparse mask": draws < 1e-4,
        "heavy weights": draws**-2,
    }.get(kind, (draws - 0.2).relu())
    chances = mass / mass.sum(dtype=torch.float64)
    options = {"log_ratio": (chances * size).log()} if kind == "log_ratio" else {"weights": mass}
    level = np.quantile(samples.numpy(), 1 - tail, method="inverted_cdf", weights=chances.numpy())
    level = level.item()
    expected = level + chances @ (samples - level).relu() / tail
    samples = samples.masked_fill(mass == 0, nan)
    value, gradient = value_and_gradients(CVaRLoss(tail, maximize=True), -samples, **options)
    assert_close(value, expected)
    assert_close(-gradient[samples > level], chances[samples > level] / tail)
    assert gradient.sum().item() == pytest.approx(-1)
    assert RF.value_at_risk(samples, tail, **options) == level
    samples[mass.nonzero()[1]] = nan
    assert RF.cvar(samples, tail, **options).isnan()


@pytest.mark.parametrize("shape", [(2400, 45), (12, 1500)])
@pytest.mark.parametrize("tail", [0.001, 0.01, 0.0333, 0.25])
@pytest.mark.parametrize("kind", ["plain", "ties", "mask"])
def test_selection_in_many_rows(shape, tail, kind, monkeypatch):
    monkeypatch.setattr("torchrisk.functional._host._BLOCK", 2**13)
    samples = torch.randn(shape).double()
    samples = samples.round(decimals=1) if kind == "ties" else samples
    samples[-1, 0], samples[-1, 1], samples[: -shape[0] // 10, 2] = nan, inf, -inf
    options = {"weights": ~(samples.abs() < 0.5)} if kind == "mask" else {}
    found = value_and_gradients(CVaRLoss(tail, dim=0), samples, **options)
    by_sorting = SpectralRiskLoss(RF.CVaRDistortion(tail), dim=0)
    expected = value_and_gradients(by_sorting, samples, **options)
    assert_close(found[0], expected[0], equal_nan=True)
    assert_close(found[1][:, 1:], expected[1][:, 1:])


def test_no_rows_give_no_results():
    assert RF.cvar(torch.zeros(0, 5), 0.4, dim=1).shape == (0,)


def test_long_weighted_rows():
    samples, weights = torch.randn(3, 5000).double(), torch.rand(3, 5000).double()
    expected = RF.spectral_risk(samples, RF.CVaRDistortion(0.1), weights=weights, dim=1)
    assert_close(RF.cvar(samples, 0.1, weights=weights, dim=1), expected)


@each_loss
@pytest.mark.parametrize("option", ["weights", "log_ratio"])
def test_a_nan_weight_propagates(make, option, device):
    samples = torch.arange(10.0, device=device)
    assert make().to(device)(samples, samples, **{option: samples / samples}).isnan()


def test_unsigned_counts_are_weights(device):
    values = torch.tensor([3.0, 1, 0, -2, -5], device=device)
    counts = torch.tensor([37, 120, 200, 250, 67], dtype=torch.uint32, device=device)
    assert RF.cvar(values, 0.1, weights=counts).item() == pytest.approx(2.098, abs=1e-3)
    assert_close(
        CVaRLoss(0.1).advantages(values, weights=counts),
        CVaRLoss(0.1).advantages(values, weights=counts.float()),
    )


@pytest.mark.parametrize(
    ("given", "conversion"),
    [(np.ones(3), r"tensor\(losses\)"), (pd.Series([1.0]), r"tensor\(losses.to_numpy\(\)\)")],
)
def test_an_array_is_told_its_conversion(given, conversion):
    with pytest.raises(TypeError, match=conversion):
        RF.cvar(given, 0.5)


def test_a_target_is_not_taken_for_log_prob():
    prediction = torch.randn(20, requires_grad=True)
    with pytest.raises(TypeError, match="log_prob must be floating-point.*RiskAverse"):
        CVaRLoss(0.1)(prediction, torch.ones(20, dtype=torch.long))
    with pytest.warns(UserWarning, match="log_prob has no gradient.*RiskAverse"):
        CVaRLoss(0.1)(prediction, torch.ones(20))
