"""Control problems with exact answers. Each `optimum` is the best objective, as a return."""

import math

import torch
from scipy import optimize, stats

from torchrisk.envs import Env, Transition


def never(state):
    return torch.zeros(len(state), dtype=torch.bool, device=state.device)


class Regulator(Env):
    """Linear dynamics with normal noise, and quadratic costs of the action and the next state."""

    def __init__(self, a, b, noise, q, r, start, bound, horizon):
        super().__init__(horizon=horizon)
        self.action_bounds, self.r = ([-bound], [bound]), r
        for name, value in {"a": a, "b": b, "noise": noise, "q": q, "start": start}.items():
            self.register_buffer(name, torch.tensor(value))

    def reset(self, noise):
        return self.start.repeat(noise.batch_size, 1)

    def step(self, state, action, noise):
        state = state @ self.a.T + action * self.b + self.noise * noise.normal(len(self.b))
        cost = state.square() @ self.q + self.r * action[:, 0].square()
        return Transition(state, -cost, never(state))

    def optimum(self, aversion=1e-12):
        """Of the entropic risk, by the risk-sensitive Riccati recursion, with no bounds."""
        a, b, start = self.a.double(), self.b.double(), self.start.double()
        p, constant = torch.zeros_like(a), 0.0
        for _ in range(self.horizon):
            p = p + self.q.diag()
            tilt = 2 * aversion * self.noise.double().square().diag() @ p
            constant -= torch.linalg.eigvals(-tilt).real.log1p().sum() / (2 * aversion)
            p = p @ (torch.eye(len(b)) - tilt).inverse()
            p = a.T @ (p - torch.outer(p @ b, p @ b) / (self.r + b @ p @ b)) @ a
        return -float(start @ p @ start + constant)


def crane():
    """A trolley's position and speed in millimetres, pushed for 40 steps."""
    return Regulator(
        [[1.0, 0.5], [0, 1]], [0.0, 1], [5.0, 20], [1.0, 0.1], 4.0, [300.0, 0], 400.0, 40
    )


def thermostat():
    """A temperature's error over 12 steps, at costs of thousandths."""
    return Regulator([[0.95]], [0.1], [0.5], [1e-3], 4e-5, [1.0], 15.0, 12)


class Newsvendor(Env):
    """Buy at 3 and sell at 10 to a uniform demand of up to 5,000. The cost is the loss."""

    action_bounds = ([0.0], [5000.0])

    def __init__(self):
        super().__init__(horizon=1)

    def reset(self, noise):
        return torch.zeros(noise.batch_size, 1, device=self.device)

    def step(self, state, action, noise):
        sold = action[:, 0].minimum(5000 * noise.uniform())
        profit = 10 * sold - 3 * action[:, 0]
        return Transition(state, profit, never(state), cost=-profit)

    def best_order(self, tail):
        return 5000 * 0.7 * tail

    def optimum(self, tail, limit=None):
        """The best CVaR, or the best mean under a limit that binds and allows the tail's demand."""
        if limit is None:
            return 3.5 * self.best_order(tail)
        order = (limit + 25_000 * tail) / 3
        return 7 * order - order**2 / 1000


class Savings(Env):
    """Consume a share of wealth for its square root, and stake a share on +50% or -40%."""

    action_bounds = ([0.01, 0.0], [0.99, 1.0])

    def reset(self, noise):
        return torch.tensor([1e6, 0.0], device=self.device).repeat(noise.batch_size, 1)

    def step(self, state, action, noise):
        (wealth, time), (eaten, staked) = state.unbind(1), action.unbind(1)
        left = wealth * (1 - eaten) * (1 + staked * torch.where(noise.uniform() < 0.5, 0.5, -0.4))
        last = time + 1 >= self.horizon
        reward = (wealth * eaten).sqrt() + last * left.sqrt()
        return Transition(torch.stack([left, time + 1], 1), reward, last)

    def optimum(self):
        def loss(staked):
            return -(math.sqrt(1 + 0.5 * staked) + math.sqrt(1 - 0.4 * staked)) / 2

        growth, worth = -optimize.minimize_scalar(loss, bounds=(0, 1)).fun, 1.0
        for _ in range(self.horizon):
            worth = math.hypot(1, growth * worth)
        return 1e3 * worth


class Fund(Env):
    """Hold three assets with independent normal returns for one period. The cost is the loss."""

    action_bounds = ([0.0] * 3, [2e6] * 3)

    def __init__(self):
        super().__init__(horizon=1)
        self.register_buffer("means", torch.tensor([0.02, 0.05, 0.08]))
        self.register_buffer("deviations", torch.tensor([0.05, 0.1, 0.25]))

    def reset(self, noise):
        return torch.zeros(noise.batch_size, 1, device=self.device)

    def step(self, state, action, noise):
        profit = (action * (self.means + self.deviations * noise.normal(3))).sum(1)
        return Transition(state, profit, never(state), cost=-profit)

    def optimum(self, tail, limit):
        sharpe = float((self.means / self.deviations).norm())
        return limit * sharpe / (stats.norm.pdf(stats.norm.ppf(tail)) / tail - sharpe)
