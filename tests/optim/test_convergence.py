import math

import numpy as np
import pytest
import torch
from torch import nn
from torch.testing import assert_close

from tests.oracles import assert_mean
from torchrisk.optim import MPS, SPSA, NewtonSPSA

HESSIAN = torch.tensor([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]], dtype=torch.float64)


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "steps"), [(SPSA, 600), (NewtonSPSA, 500), (MPS, 40)])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_defaults_solve_a_shifted_noisy_quadratic(kind, steps, scale):
    x, optimum = torch.zeros(5).double(), torch.tensor([3.0, -2, 1, 2.5, -1])
    optimizer, noise = kind([x], seed=0), np.random.default_rng(0)
    for _ in range(steps):
        optimizer.step(lambda: scale * ((x - optimum).square().sum() + 7 + 0.1 * noise.normal()))
    assert (x - optimum).square().sum() < 0.05


@pytest.mark.parametrize("kind", [SPSA, NewtonSPSA])
def test_bfloat16_does_not_blur_the_objective(kind):
    x, seen = torch.zeros(4, dtype=torch.bfloat16), []
    optimizer = kind([x], seed=0)

    def closure():
        seen.append(x.float())
        return ((seen[-1] - 1).exp() - seen[-1]).sum()

    for _ in range(150):
        optimizer.step(closure)
    assert (torch.stack(seen[-10:]) - x).abs().max() < 0.35  # The widest perturbation is now 0.6.
    assert x.tolist() == pytest.approx([1] * 4, abs=0.08)


def test_a_step_follows_the_printed_gains():
    x, points = torch.ones(1).double(), []
    optimizer = SPSA(
        [x], lr=0.1, lr_decay=1, lr_offset=0, perturbation=0.5, samples=10, sample_growth=1
    )
    for step in (1, 2, 3):
        before = x.item()
        assert optimizer.sample_size == 10 * step
        optimizer.step(lambda: points.append(x.item()) or x.square())
        assert abs(points[-1] - before) == pytest.approx(0.5 / step**0.101)
        assert x.item() == pytest.approx(before * (1 - 2 * 0.1 / step))
    assert len(points) == 6


def test_groups_schedulers_and_averaging():
    x, y, path = torch.zeros(1), torch.zeros(1), []
    optimizer = SPSA(
        [{"params": [x]}, {"params": [y], "lr": 0.0}], lr=1, lr_decay=0, average_from=2
    )
    scheduler = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    for _ in range(3):
        optimizer.step(lambda: -x.sum())
        scheduler.step()
        path.append(x.item())
    assert path == pytest.approx([1, 1.5, 1.75], rel=1e-4)
    assert_close(optimizer.averaged_parameters(), [torch.tensor([1.625]), torch.zeros(1)])


@pytest.mark.slow
@pytest.mark.parametrize(("diagonal", "sign"), [(False, -1), (True, 1)])
def test_hessian_estimate_averages_to_the_hessian(diagonal, sign):
    x, noise, estimates = torch.ones(3).double(), np.random.default_rng(0), []
    for seed in range(8):
        optimizer = NewtonSPSA(
            [x], lr=0, perturbation=1, diagonal=diagonal, maximize=sign < 0, seed=seed
        )
        for _ in range(500):
            optimizer.step(lambda: sign * x @ HESSIAN @ x / 2 + 0.05 * noise.normal())
        estimates.append(sign * optimizer.hessian)
    assert_mean(torch.stack(estimates), HESSIAN.diag() if diagonal else HESSIAN, slack=0.02)


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(3))
def test_mps_finds_the_global_optimum_where_spsa_stalls(seed):
    optimum = torch.tensor([3.0, -2.0])

    def rastrigin(stacks):
        offset = stacks[0] - optimum
        return (offset.square() + 10 * (1 - torch.cos(2 * math.pi * offset))).sum(-1)

    x, y = torch.zeros(2), torch.zeros(2)
    search, descent = MPS([x], std=3.0, population=200, seed=seed), SPSA([y], seed=seed)
    for step in range(500):
        descent.step(batched=rastrigin)
        if step < 40:
            search.step(batched=rastrigin)
    assert (x - optimum).norm() < 0.05
    assert (y - optimum).norm() > 0.9


@pytest.mark.slow
@pytest.mark.parametrize(("kind", "steps"), [(SPSA, 100), (NewtonSPSA, 150), (MPS, 40)])
@pytest.mark.parametrize("factor", [1e-4, 1e4])
def test_an_optimizer_follows_an_objective_that_changes_scale(kind, steps, factor):
    x = torch.zeros(3).double()
    optimizer = kind([x], seed=0)
    for scale, optimum in ((1, 1), (factor, -1)):
        for _ in range(steps):
            optimizer.step(lambda scale=scale, at=optimum: scale * (x - at).square().sum())
    assert x.tolist() == pytest.approx([-1] * 3, abs=0.02)


def test_directions_that_miss_the_steep_side_do_not_restart_the_gains():
    x, widths = torch.ones(2).double(), []
    optimizer = SPSA([x], seed=0)
    for _ in range(200):
        seen = []
        optimizer.step(lambda seen=seen: seen.append(x[0].item()) or (x[0] - x[1]).square())
        widths.append(max(seen) - min(seen))
    assert widths[1:] == sorted(widths[1:], reverse=True)


@pytest.mark.slow
def test_mps_on_rastrigin_in_ten_dimensions():
    """At this budget pycma's median is 12, and a point drawn near the start has over 100."""
    optimum, errors = 4 * torch.rand(10).double() - 2, []

    def rastrigin(x):
        return ((x - optimum).square() + 10 * (1 - torch.cos(2 * math.pi * (x - optimum)))).sum(-1)

    for seed in range(3):
        x = torch.zeros(10).double()
        optimizer = MPS([x], seed=seed)
        for _ in range(115):
            optimizer.step(batched=lambda stacks: rastrigin(stacks[0]))
        errors.append(rastrigin(x))
    assert np.median(errors) < 12


def test_mps_starts_again_after_a_local_optimum():
    """A deep, narrow well lies beside the wide one that the distribution first settles in."""
    x = torch.zeros(1)
    optimizer = MPS([x], population=6, max_population=50, seed=0)

    def wells(stacks):
        return torch.minimum(1 + stacks[0].square(), 400 * (stacks[0] - 1.5).square())[:, 0]

    for _ in range(150):
        optimizer.step(batched=wells)
    assert x.item() == pytest.approx(1.5, abs=1e-3)


@pytest.mark.parametrize("diagonal", [False, True])
def test_mps_never_raises_a_small_networks_loss(diagonal):
    network = nn.Sequential(nn.Linear(2, 16), nn.Tanh(), nn.Linear(16, 1))
    inputs = torch.randn(32, 2)
    targets = inputs[:, :1].sin() - inputs[:, 1:]

    def errors(stacks):
        first, first_bias, second, second_bias = stacks
        hidden = (inputs @ first.mT + first_bias[:, None]).tanh()
        return (hidden @ second.mT + second_bias[:, None] - targets).square().mean((1, 2))

    optimizer, losses = MPS(network.parameters(), diagonal=diagonal, seed=0), []
    for _ in range(30):
        losses.append(nn.functional.mse_loss(network(inputs), targets).item())
        optimizer.step(batched=errors)
    assert (np.diff(losses) < 1e-6).all()
    assert losses[-1] < losses[0] / 5


def test_mps_ranks_values_that_are_not_finite_last():
    x = torch.zeros(2)
    optimizer = MPS([x], std=100.0, seed=0)
    for _ in range(50):
        optimizer.step(batched=lambda xs: -(1 - (xs[0] - 0.5).square().sum(1)).log())
    assert x.tolist() == pytest.approx([0.5, 0.5], abs=0.01)


def test_the_papers_options_choose_the_papers_mps():
    assert MPS([torch.zeros(1)], tolerance=0.1).defaults["method"] == "paper"
    with pytest.raises(ValueError, match="need method='paper'"):
        MPS([torch.zeros(1)], method="cma", exploration=0.1)
