import math

import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests.oracles import assert_mean
from torchrisk.optim import MPS, SPSA, NewtonSPSA

HESSIAN = torch.tensor([[4.0, 1, 0], [1, 3, -1], [0, -1, 2]], dtype=torch.float64)


@pytest.mark.parametrize(("kind", "steps"), [(SPSA, 600), (NewtonSPSA, 500), (MPS, 40)])
@pytest.mark.parametrize("scale", [1e-6, 1, 1e6])
def test_defaults_solve_a_shifted_noisy_quadratic(kind, steps, scale):
    x, optimum = torch.zeros(5).double(), torch.tensor([3.0, -2, 1, 2.5, -1])
    optimizer, noise = kind([x], seed=0), np.random.default_rng(0)
    for _ in range(steps):
        optimizer.step(lambda: scale * ((x - optimum).square().sum() + 7 + 0.1 * noise.normal()))
    assert (x - optimum).square().sum() < 0.05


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


@pytest.mark.parametrize("diagonal", [False, True])
@pytest.mark.parametrize("sign", [1, -1])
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
