"""One wild value of the objective passes, and a lasting change of scale is followed."""

import itertools
from functools import partial

import pytest
import torch

from tests.optim.test_contract import TARGET
from torchrisk.optim import MPS, SPSA, NewtonSPSA

CURVATURES = torch.tensor([1.0, 3.0, 0.5])


def error_after(kind, steps, change):
    """`change(value, step, call)` is what the optimizer is told of a bowl's value."""
    x = torch.zeros(3)
    optimizer = kind([x], seed=0)

    def objective():
        return change(float(CURVATURES @ (x - TARGET).square()), step, next(calls))

    for step in range(steps):  # noqa: B007
        calls = itertools.count()
        optimizer.step(objective)
    return float((x - TARGET).norm() / TARGET.norm())


def spike(size, *when):
    return lambda value, *now: value + size * (now == when)


@pytest.mark.parametrize("kind", [SPSA, NewtonSPSA])
@pytest.mark.parametrize(
    ("step", "call", "size"), [(0, 0, 1e9), (0, 6, -1e9), (1, 0, 1e9), (5, 1, -1e9), (12, 2, 1e6)]
)
def test_a_perturbation_survives_a_spike(kind, step, call, size):
    assert error_after(kind, step + 100, spike(size, step, call)) < 0.05


@pytest.mark.parametrize("method", ["cma", "paper"])
def test_a_population_survives_a_false_best(method):
    kind = partial(MPS, population=24, method=method)
    assert error_after(kind, 20, spike(-1e9, 0, 1)) < 0.05


@pytest.mark.parametrize("kind", [SPSA, NewtonSPSA])
def test_a_lasting_rise_of_scale_is_followed(kind):
    assert error_after(kind, 150, lambda value, step, _: value * (1e6 if step > 5 else 1)) < 0.05
