"""What stands in for float64 and for operators that a device lacks."""

import math

import pytest
import torch
from torch.testing import assert_close

from torchrisk._device import kth_smallest, log_ndtr, ndtri, to_device, to_float64

FAR = torch.logspace(-3, 4, 200)
SMALL = torch.logspace(-36, -0.31, 400)


def with_two_derivatives(function, x):
    value = function(x.requires_grad_())
    (slope,) = torch.autograd.grad(value.sum(), x, create_graph=True)
    (bend,) = torch.autograd.grad(slope.sum(), x)
    return [each.detach().cpu().double() for each in (value, slope, bend)]


@pytest.mark.parametrize(
    ("function", "points", "moderate"),
    [
        (log_ndtr, torch.cat([-FAR, FAR]), torch.linspace(-6, 6, 121)),
        (ndtri, torch.cat([SMALL, 1 - SMALL[SMALL > 1e-7]]), torch.linspace(0.01, 0.99, 99)),
    ],
    ids=["log_ndtr", "ndtri"],
)
def test_the_normal_functions_are_torchs(device, function, points, moderate):
    exact = getattr(torch.special, function.__name__)
    ours = function(points.to(device)).cpu().double()
    assert_close(ours, exact(points.double()), rtol=2e-6, atol=1e-6)
    ours = with_two_derivatives(function, moderate.to(device))
    assert_close(ours, with_two_derivatives(exact, moderate.double()), rtol=1e-3, atol=2e-3)


def test_the_normal_functions_at_their_ends(same_as_cpu):
    def ends(device):
        x = torch.tensor([-math.inf, 0, math.inf, math.nan], device=device)
        p = torch.tensor([0, 0.5, 1, -0.1, 1.1, math.nan], device=device)
        return log_ndtr(x), ndtri(p)

    same_as_cpu(ends)


def test_the_normal_functions_need_no_transfer(device, counting):
    p = torch.rand(5, device=device)
    with counting() as counts:
        log_ndtr(ndtri(p))
    assert not counts.reads + counts.uploads


def test_an_order_statistic_in_deterministic_mode(same_as_cpu):
    torch.use_deterministic_algorithms(True)
    try:
        same_as_cpu(lambda device: kth_smallest(torch.randn(3, 20).to(device), 4))
    finally:
        torch.use_deterministic_algorithms(False)


def test_float64_work_returns_with_its_gradient(device):
    x = torch.ones(2, device=device, requires_grad=True)
    result = to_device((to_float64(x) + 1e10) - 1e10, device)
    result.sum().backward()
    assert (result.device.type, result.tolist(), x.grad.tolist()) == (device, [1, 1], [1, 1])
