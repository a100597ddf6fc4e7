"""`RiskLoss.measure`, and the chi-square risk that is written through it."""

from math import inf

import numpy as np
import pytest
import torch
from scipy.optimize import minimize
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.nn.losses import value_and_gradients
from tests.oracles import assert_mean
from torchrisk import ChiSquareLoss, CVaRLoss, RiskLoss


def loss_of(function, **options):
    return type("Own", (RiskLoss,), {"measure": staticmethod(function)})(**options)


@pytest.mark.parametrize("radius", [0.01, 0.5, 3.0, 100.0])
@pytest.mark.parametrize("weighted", [False, True])
def test_chi_square_agrees_with_a_convex_solver(radius, weighted, device):
    losses, weights = torch.randn(15).double(), torch.rand(15).double() * weighted + 0.2
    x, q = losses.numpy(), (weights / weights.sum()).numpy()
    constraints = [
        {"type": "eq", "fun": lambda p: p.sum() - 1},
        {"type": "ineq", "fun": lambda p: radius - np.sum((p - q) ** 2 / q) / 2},
    ]
    best = minimize(lambda p: -p @ x, q, bounds=[(0, 1)] * 15, constraints=constraints, tol=1e-10)
    value, gradient = value_and_gradients(
        ChiSquareLoss(radius), losses.to(device), weights=weights.to(device) if weighted else None
    )
    assert value.item() == pytest.approx(-best.fun, abs=1e-6)
    assert gradient.tolist() == pytest.approx(best.x, abs=1e-4)


@pytest.mark.parametrize(
    ("samples", "radius", "expected"),
    [
        ([2, 2, 2], 1, 2),
        ([1, 2, 6], 0, 3),
        ([0, inf], 1, inf),
        ([-inf, 1, 1, 1], 1, 1),
        ([5], 1, 5),
    ],
)
def test_chi_square_at_the_edges(samples, radius, expected):
    assert ChiSquareLoss(radius)(torch.tensor(samples)).item() == pytest.approx(expected)


def test_chi_square_has_the_likelihood_ratio_gradient_of_a_location():
    samples = torch.randn(100, 2000)
    score = value_and_gradients(ChiSquareLoss(1.0, dim=1), samples, samples)[2]
    assert_mean((score * samples).sum(1), 1.0, slack=0.005)


def test_an_own_cvar_is_the_library_s_under_importance_ratios(device):
    own = loss_of(lambda x, p: RF.cvar(x, 0.3, weights=p, dim=-1), maximize=True, dim=0)
    samples, log_prob, log_ratio = torch.randn(3, 20, 4, device=device).double()
    expected = CVaRLoss(0.3, maximize=True, dim=0)
    assert_close(
        value_and_gradients(own, samples, log_prob, log_ratio=log_ratio / 3),
        value_and_gradients(expected, samples, log_prob, log_ratio=log_ratio / 3),
    )


def test_a_masked_sample_is_never_the_worst(device):
    samples = torch.tensor([-3.0, 9, -2], device=device)
    assert loss_of(lambda x, p: x.amax(-1))(samples, weights=samples < 0) == -2


@pytest.mark.parametrize(
    ("loss", "message"),
    [
        (RiskLoss(), "must define measure"),
        (loss_of(lambda x, p: x * p), "must reduce the last dimension"),
        (loss_of(lambda x, p: x.mean(-1)), "must be differentiable in probabilities"),
    ],
)
def test_a_measure_that_cannot_work_is_refused(loss, message):
    with pytest.raises((NotImplementedError, ValueError), match=message):
        value_and_gradients(loss, torch.randn(5), torch.randn(5))
