import numpy as np
import pytest
import torch
from scipy.optimize import minimize_scalar
from torch.testing import assert_close

from torchrisk.estimators import asymptotic_cvar


def dense(size):
    odds = torch.rand(size, size).double() + 0.5
    return odds / odds.sum(1, keepdim=True)


def periodic(size):
    odds = dense(size) * ((torch.arange(size) + torch.arange(size)[:, None]) % 2)
    return odds / odds.sum(1, keepdim=True)


def birth_death(size):
    states = torch.arange(size)
    steps = torch.eye(size).double()
    return 0.4 * steps[(states + 1).clamp(max=size - 1)] + 0.6 * steps[(states - 1).clamp(min=0)]


def by_eigenvalues(chain, rewards, threshold):
    def perron(tilt):
        values, vectors = np.linalg.eig(np.exp(tilt * rewards.numpy())[:, None] * chain.numpy())
        return values.real.max(), np.abs(vectors[:, values.real.argmax()])

    def negative_rate(tilt):
        return np.log(perron(tilt)[0]) - tilt * threshold

    best = minimize_scalar(negative_rate, bounds=(-10, 10), options={"xatol": 1e-9})
    odds = chain * torch.from_numpy(perron(best.x)[1])
    return best.x, -best.fun, odds / odds.sum(1, keepdim=True)


@pytest.mark.parametrize("make", [dense, periodic, birth_death])
@pytest.mark.parametrize(("side", "threshold"), [("upper", 3.2), ("lower", 0.4)])
def test_exact_solver(make, side, threshold, device):
    chain, rewards = make(12), torch.linspace(0, 4, 12).double()
    found = asymptotic_cvar(chain.to(device), rewards, threshold=threshold, side=side)
    tilt, rate, kernel = by_eigenvalues(chain, rewards, threshold)
    assert (found.tilt.item(), found.rate.item()) == pytest.approx((tilt, rate), rel=1e-5)
    assert_close(found.kernel.cpu(), kernel, atol=1e-5, rtol=0)
    assert found.value.item() == pytest.approx(threshold)
    visits = ((kernel + torch.eye(12)) / 2).matrix_power(10_000)[0]
    assert found.mean(rewards**2).item() == pytest.approx(float(visits @ rewards**2), rel=1e-4)


def test_for_independent_draws_it_is_the_value_at_risk_or_the_mean():
    chain, rewards = torch.full((10, 10), 0.1), torch.arange(10.0)
    assert asymptotic_cvar(chain, rewards, tail=0.25).value.item() == pytest.approx(7)
    slack = asymptotic_cvar(chain, rewards, threshold=1.0)
    assert (slack.value.item(), slack.tilt, slack.rate) == (pytest.approx(4.5), 0, 0)


def test_gradcheck():
    def solve(logits, rewards, threshold):
        found = asymptotic_cvar(logits.softmax(1), rewards, threshold=threshold)
        return found.value, found.tilt, found.rate, found.kernel, found.occupancy

    inputs = torch.randn(4, 4), torch.arange(4.0), torch.tensor(2.4)
    assert torch.autograd.gradcheck(solve, [x.double().requires_grad_() for x in inputs])


@pytest.mark.slow
@pytest.mark.parametrize(
    ("make", "size", "scale", "side"),
    [
        (dense, 40, 1, "upper"),
        (dense, 75, 1000, "upper"),
        (dense, 150, 1, "lower"),
        (periodic, 40, 1, "upper"),
    ],
)
def test_simulation_agrees_with_the_exact_solver(make, size, scale, side):
    chain, rewards = make(size), scale * torch.linspace(0, 4, size)
    exact = asymptotic_cvar(chain, rewards, tail=0.1, side=side)
    found = asymptotic_cvar(chain, rewards, threshold=exact.threshold, side=side, method="simulate")
    assert found.tilt.item() == pytest.approx(exact.tilt.item(), rel=0.05)
    assert (found.kernel - exact.kernel).abs().sum(1).max() / 2 < 0.05
    assert len(found.trace) < 20_000


@pytest.mark.slow
def test_the_warm_start_learns_noisy_rewards_and_the_threshold():
    chain, rewards = dense(20), torch.linspace(0, 4, 20)

    def noisy(states):
        return rewards[states] + torch.randn(len(states))

    found = asymptotic_cvar(chain, noisy, tail=0.12, method="simulate", seed=0)
    exact = asymptotic_cvar(chain, rewards, tail=0.12)
    assert found.threshold.item() == pytest.approx(exact.threshold.item(), abs=0.02)
    assert found.tilt.item() == pytest.approx(exact.tilt.item(), rel=0.05)


@pytest.mark.parametrize("method", ["exact", "simulate"])
@pytest.mark.parametrize(
    ("chain", "threshold", "message"),
    [
        ([[0.5, 0.6], [0.5, 0.5]], 0.7, "each row of transitions must sum to 1"),
        ([[1.0, 0.0], [0.5, 0.5]], 0.7, "must be irreducible"),
        ([[0.5, 0.5], [0.5, 0.5]], 1.0, "threshold must be below 1.*unreachable"),
        ([[0.5, 0.5], [1.0, 0.0]], 0.7, "threshold must be below 0.5.*unreachable"),
        ([[0.5, 0.5], [0.5, 0.5]], None, "give one of tail and threshold"),
    ],
)
def test_impossible_problems_are_explained(chain, threshold, message, method):
    with pytest.raises(ValueError, match=message):
        asymptotic_cvar(torch.tensor(chain), torch.arange(2.0), threshold=threshold, method=method)


@pytest.mark.slow
def test_a_kernel_that_float64_cannot_resolve_is_refused():
    with pytest.raises(ValueError, match="transitions must mix faster"):
        asymptotic_cvar(birth_death(300), torch.linspace(0, 1, 300), threshold=0.7)
