"""A tensor in place of a risk's number gives that number's result in each place, and a gradient."""

from math import inf, nan

import numpy as np
import pytest
import torch
from torch.testing import assert_close

import torchrisk.functional as RF


def spectral(make):
    return lambda samples, value, **options: RF.spectral_risk(samples, make(value), **options)


def prospect(name, make=lambda value: value):
    def measure(samples, value, **options):
        return RF.cpt_value(samples, RF.CPTPreferences(**{name: make(value)}), **options)

    return measure


MEASURES = {
    "cvar": RF.cvar,
    "value_at_risk": RF.value_at_risk,
    "evar": RF.evar,
    "entropic": RF.entropic_risk,
    "cvar distortion": spectral(RF.CVaRDistortion),
    "trimmed tail": spectral(lambda value: RF.TrimmedCVaRDistortion(value, 0.11)),
    "trim": spectral(lambda value: RF.TrimmedCVaRDistortion(0.93, value)),
    "mean cvar": spectral(lambda value: RF.MeanCVaRDistortion(value, value)),
    "wang": spectral(RF.WangDistortion),
    "hazard": spectral(RF.ProportionalHazardDistortion),
    "exponential": spectral(RF.ExponentialDistortion),
    "extremile": spectral(lambda value: RF.ExtremileDistortion(1 + value)),
    "loss aversion": prospect("loss_aversion"),
    "reference": prospect("reference"),
    "utility": prospect("gain_utility", lambda value: RF.PowerUtility(2 * value)),
    "tversky kahneman": prospect("gain_weight", RF.TverskyKahnemanWeight),
    "prelec": prospect("loss_weight", lambda value: RF.PrelecWeight(value, value)),
}
each_measure = pytest.mark.parametrize("measure", MEASURES.values(), ids=MEASURES)
VALUES = [0.31, 0.47, 0.83]


def inputs(kind, device):
    """Three rows with ties, and what may come with them."""
    samples = torch.randn(3, 12).double().round(decimals=1)
    draws = torch.rand(3, 12).double()
    options = {
        "plain": {},
        "mask": {"weights": draws > 0.2},
        "weighted": {"weights": (draws - 0.2).relu(), "log_ratio": samples / 9},
    }[kind]
    return samples.to(device), {key: value.to(device) for key, value in options.items()}


@each_measure
def test_a_value_for_each_row_has_the_numbers_result_and_its_slope(measure, device):
    for kind in ("plain", "mask", "weighted"):
        samples, options = inputs(kind, device)
        values = samples.new_tensor(VALUES).requires_grad_()
        found = measure(samples.requires_grad_(), values, dim=1, **options)
        gradients = torch.autograd.grad(found.sum(), [samples, values], materialize_grads=True)

        def by_numbers(step, samples=samples, options=options):
            rows = [measure(samples, value + step, dim=1, **options) for value in VALUES]
            return torch.stack(rows).diagonal()

        expected = by_numbers(0)
        assert_close(found, expected)
        assert_close(gradients[0], torch.autograd.grad(expected.sum(), samples)[0])
        slopes = (by_numbers(1e-6) - by_numbers(-1e-6)) / 2e-6
        assert_close(gradients[1], slopes, rtol=1e-5, atol=1e-5)


@each_measure
def test_parameters_broadcast_against_the_result(measure):
    (samples, options), values = inputs("mask", "cpu"), torch.tensor(VALUES)
    samples = samples.float()
    whole = torch.stack([measure(samples, value, **options) for value in VALUES])
    rows = torch.stack([measure(samples, value, dim=1, **options) for value in VALUES])
    assert_close(measure(samples, values[0], **options), whole[0])
    assert_close(measure(samples, values[0], keepdim=True, **options), whole[0].view(1, 1))
    assert_close(measure(samples, values.double(), **options), whole)
    assert_close(measure(samples, values[:, None], dim=1, **options), rows)
    assert_close(measure(samples, values, dim=1, keepdim=True, **options), rows.T)


@pytest.mark.parametrize("size", [100, 5000])
@pytest.mark.parametrize("dtype", [torch.float32, torch.float64])
def test_a_tail_within_rounding_of_a_whole_count_is_whole(size, dtype, device):
    samples = torch.randperm(size, device=device).float().requires_grad_()
    percents = torch.tensor([1, 5, 7, 29, 57, 100], device=device)
    tails, counts = percents.to(dtype) / 100, percents * size // 100
    assert RF.value_at_risk(samples, tails).tolist() == (size - 1 - counts).clamp(min=0).tolist()
    gradients = torch.autograd.functional.jacobian(lambda x: RF.cvar(x, tails), samples)
    assert gradients.count_nonzero(1).tolist() == counts.tolist()


def test_infinities_and_nan_under_tensor_tails(device):
    samples = torch.tensor([[-inf, 1, 2, 3], [0, 0, 0, inf], [1, nan, 2, 3]], device=device)
    found = RF.cvar(samples, torch.tensor(0.5, device=device), dim=1)
    np.testing.assert_equal(found.tolist(), [2.5, inf, nan])


@pytest.mark.parametrize("measure", [RF.cvar, MEASURES["cvar distortion"]])
def test_the_slope_at_tail_one_does_not_depend_on_the_origin(measure):
    tail = torch.tensor(1.0, requires_grad=True)
    measure(torch.tensor([1.0, 2, 6]) + 1000, tail).backward()
    assert tail.grad.item() == pytest.approx(1 - 3)  # The VaR less the CVaR.


def test_second_derivatives_in_a_parameter():
    samples, value = torch.randn(7).double(), torch.tensor(0.47).double()
    for name in ("cvar", "entropic", "tversky kahneman", "utility"):
        arguments = samples.requires_grad_(), value.requires_grad_()
        assert torch.autograd.gradgradcheck(MEASURES[name], arguments)


def test_a_callers_weight_function_has_a_finite_slope_on_a_coin_toss():
    exponent = torch.tensor(0.65, requires_grad=True)

    def prelec(p):
        return torch.exp(-((-p.log()) ** exponent))

    preferences = RF.CPTPreferences(gain_weight=prelec, loss_weight=prelec)
    RF.cpt_value(torch.tensor([1.0, -1.0]), preferences).backward()
    power = np.log(2) ** 0.65
    slope = -np.exp(-power) * power * np.log(np.log(2))
    assert exponent.grad.item() == pytest.approx((1 - 2.25) * slope, rel=1e-5)


def test_an_exponent_has_a_finite_slope_at_the_reference():
    outcomes = torch.tensor([-1.0, 0, 2], requires_grad=True)
    exponents = torch.tensor([0.5, 1.0], requires_grad=True)
    preferences = RF.CPTPreferences.expected_utility(gain_utility=RF.PowerUtility(exponents))
    RF.cpt_value(outcomes, preferences).sum().backward()
    assert_close(exponents.grad, 2 ** exponents.detach() * np.log(2) / 3)
    assert outcomes.grad[1].item() == pytest.approx(1 / 3)  # From the linear one alone.


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("cvar", [0.1, 5.0, 0.2], "tail must be in .* got 5.0"),
        ("cvar", [0.1, 0.2], r"tail must broadcast against the result's shape, \[3\], got \[2\]"),
        ("cvar", [True], "tail must hold real numbers"),
        ("cvar", [], "tail must hold real numbers"),
        ("evar", nan, "tail must be in"),
        ("entropic", -1.0, "aversion must be in"),
        ("tversky kahneman", [0.25], "exponent must be in .* got 0.25"),
        ("trim", [0.1, 0.95, 0.1], "tail - trim must be in"),
    ],
)
def test_bad_tensors_are_named(name, value, message):
    with pytest.raises((ValueError, TypeError), match=message):
        MEASURES[name](torch.randn(3, 12), torch.tensor(value), dim=1)


@each_measure
def test_where_a_bad_tensor_cannot_be_read_its_result_is_nan(measure, monkeypatch):
    monkeypatch.setattr("torchrisk._device._HOST_PATHS", False)
    assert measure(torch.randn(12), torch.tensor([0.5, inf])).isnan().tolist() == [False, True]
