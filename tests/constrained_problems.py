"""Generated problems under a limit on a CVaR, whose optima come from SciPy."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
import torch
from scipy import optimize, stats

from torchrisk import CVaRLoss, RiskConstraint
from torchrisk.envs import TabularMDP


@dataclass
class Problem:
    """`exact` maps a solution to its objective, which is a loss, its CVaR and its cost's spread.

    `best` is the least objective under the limit, and `safe` that of the safest solution.
    """

    tail: float
    limit: float
    best: float
    safe: float
    exact: Callable

    def score(self, solution):
        """The CVaR's excess over the limit in standard deviations, and the share of gap closed."""
        objective, risk, spread = self.exact(solution)
        return (risk - self.limit) / spread, (self.safe - objective) / (self.safe - self.best)


def _units(random):
    """A scale and an offset for the objective, and for the cost."""
    scales = 10 ** random.uniform(-2, 2, 2)
    return zip(scales, scales * random.uniform(-100, 100, 2), strict=True)


class Allocation(Problem):
    """Choose five positions with a quadratic objective, under a limit on a normal loss.

    Odd seeds see the objective through noise. Seeds that 3 divides start at its own optimum.
    """

    def __init__(self, seed, units=None):
        random = np.random.default_rng(seed)
        self.tail = tail = float(random.choice([0.05, 0.1, 0.25]))
        self.seed, factor = seed, stats.norm.pdf(stats.norm.isf(tail)) / tail
        ideal, curvature = random.normal(size=5), 10 ** random.uniform(-0.5, 0.5, 5)
        drift, loadings = 0.3 * random.normal(size=5), random.normal(size=(5, 8)) / 3
        background, share = 0.3 * random.normal(size=8), random.uniform(0.2, 0.8)
        (self.gain, self.shift), (self.scale, self.offset) = units or _units(random)

        def exact(x):
            x = np.asarray(x, dtype=float)
            spread = np.linalg.norm(x @ loadings + background)
            risk = self.scale * (x @ drift + factor * spread) + self.offset
            return curvature @ (x - ideal) ** 2 / 2, risk, self.scale * spread

        def risk(x):
            return (exact(x)[1] - self.offset) / self.scale

        safest = optimize.minimize(risk, ideal, bounds=[(-5, 5)] * 5)
        limit = safest.fun + share * (risk(ideal) - safest.fun)
        under = {"type": "ineq", "fun": lambda x: limit - risk(x)}
        found = optimize.minimize(lambda x: exact(x)[0], ideal, constraints=under, tol=1e-10)
        self.exact, self.optimum, self.limit = exact, found.x, self.scale * limit + self.offset
        self.best, self.safe = found.fun, exact(safest.x)[0]
        tables = ideal, curvature, drift, loadings, background
        self.tables = [torch.tensor(table).float() for table in tables]

    def solve(self, optimizer, steps=3000):
        """The mean of the last third of the iterates. SGD's rate is in the objective's unit."""
        ideal, curvature, drift, loadings, background = self.tables
        x = (ideal.clone() if self.seed % 3 == 0 else torch.zeros(5)).requires_grad_()
        stepper = optimizer([x], lr=0.01 / self.gain if optimizer is torch.optim.SGD else 0.01)
        constraint = RiskConstraint(CVaRLoss(self.tail), self.limit)
        generator, path = torch.Generator().manual_seed(self.seed), []
        for _ in range(steps):
            noise = torch.randn(1000, 8, generator=generator)
            target = ideal + noise[:64, :5].mean(0) * (self.seed % 2)
            objective = self.gain * curvature @ (x - target).square() / 2 + self.shift
            losses = noise @ (x @ loadings + background) + x @ drift
            stepper.zero_grad()
            constraint(objective, self.scale * losses + self.offset).backward()
            stepper.step()
            path.append(x.detach().clone())
        return torch.stack(path[-steps // 3 :]).mean(0)


class Routes(Problem):
    """Two choices among three roads, each leading at random onward, and then one of five costs.

    The cost comes last, so a Markov policy is optimal, and given the VaR the problem is a linear
    program in how often each road is taken.
    """

    def __init__(self, seed, units=None):
        random = np.random.default_rng(seed)
        self.tail = tail = float(random.choice([0.1, 0.2, 0.3]))
        # State 0 leads to states 1 to 3, those to 4 to 8, which have the costs, and those to 9.
        transitions, rewards, levels = np.zeros((10, 3, 10)), np.zeros((10, 3)), np.zeros(10)
        transitions[0, :, 1:4] = random.dirichlet(np.full(3, 0.5), 3)
        transitions[1:4, :, 4:9] = random.dirichlet([3, 1.5, 0.7, 0.3, 0.15], (3, 3))
        transitions[4:, :, 9] = 1
        levels[4:9] = np.cumsum(random.exponential(size=5))
        rewards[:4] = transitions[:4] @ levels + 0.3 * random.normal(size=(4, 3))
        share = random.uniform(0.2, 0.8)
        (gain, shift), (scale, offset) = units or _units(random)

        arrivals = transitions[:4].reshape(12, 10).T
        flow = np.kron(np.eye(4), np.ones(3)) - arrivals[:4]
        losses, ends, costs = -rewards[:4].ravel(), arrivals[4:9], levels[4:9]
        bounds = costs[:, None] + (costs - costs[:, None]).clip(min=0) @ ends / tail
        # A bound's constant term needs a sum of 1, which the first state's three roads have.
        bounds[:, 3:] -= costs[:, None]

        def program(weights, row=None, limit=None):
            return optimize.linprog(weights, row, limit, flow, [1, 0, 0, 0])

        safest = min((program(row) for row in bounds), key=lambda found: found.fun)
        limit = safest.fun + share * ((bounds @ program(losses).x).min() - safest.fun)

        def least_loss(limit):
            found = [program(losses, [row], [limit]) for row in bounds]
            return min(each.fun for each in found if each.success)

        def exact(policy):
            chances = policy.logits.detach().double().softmax(1).numpy()
            visits = np.concatenate([[1], chances[0] @ transitions[0, :, 1:4]])
            taken = (visits[:, None] * chances[:4]).ravel()
            spread = np.sqrt(np.cov(costs, aweights=ends @ taken, ddof=0))
            return losses @ taken, scale * (bounds @ taken).min() + offset, scale * spread

        self.exact, self.limit = exact, scale * limit + offset
        self.best, self.safe, self.gain = least_loss(limit), least_loss(safest.fun + 1e-9), gain
        last = (np.arange(10) >= 4)[:, None]
        tables = (
            transitions,
            gain * rewards + shift * last,
            (scale * levels[:, None] + offset) * last,
        )
        transitions_, rewards_, costs_ = (torch.tensor(table).float() for table in tables)
        self.env = TabularMDP(
            transitions_, rewards_, costs=costs_.expand(10, 3), terminal=9, horizon=3
        )
