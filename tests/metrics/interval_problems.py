"""Samples whose true risks are known, and how often intervals hold them.

Each function gives `runs` independent repeats as rows. No truth comes from the library's intervals.
"""

import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy import integrate, signal, stats

from tests import oracles
from torchrisk.envs import Env, TabularMDP, Transition
from torchrisk.policies import TabularPolicy

LAWS = {"normal": stats.norm(), "exponential": stats.expon(), "discrete": stats.poisson(4)}


class Outcome(NamedTuple):
    """Shares of the runs, and the interval's mean width."""

    covers: float
    warns: float
    covers_or_warns: float
    too_low: float
    width: float


def judge(interval, runs, truth):
    """How `interval(run)`, a pair of ends, fares."""
    rows = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        for run in runs:
            rows.append([*map(float, interval(run)), len(caught)])
            caught.clear()
    low, high, warned = np.array(rows).T
    covers, warns = (low <= truth) & (truth <= high), warned > 0
    shares = (covers, warns, covers | warns, high < truth, high - low)
    return Outcome(*(float(each.mean()) for each in shares))


def interval_of(metric, samples, weights=None, *, log_ratio=None, **options):
    metric.reset()
    metric.update(torch.as_tensor(samples), weights, log_ratio=log_ratio)
    return tuple(end.item() for end in metric.interval(**options))


def exact_cvar(law, tail):
    if hasattr(law.dist, "pmf"):
        atoms = np.arange(law.isf(1e-15))
        return oracles.cvar(atoms, tail, law.pmf(atoms))
    return integrate.quad(law.isf, 0, tail)[0] / tail


def draws(law, runs, size, seed):
    return torch.from_numpy(law.rvs((runs, size), random_state=seed)).double()


def pairs(name, runs, size, tail, seed, *, paired):
    """Candidates, baselines and the true gain. Paired, they share half their variance or more."""
    law = LAWS[name]
    random = np.random.default_rng(seed)
    first, second = random.standard_normal((2, runs, size))
    if paired:
        second = 0.8 * first + 0.6 * second
    levels = stats.norm.sf([first, second])
    if name == "discrete":  # SciPy's own inverse is slow here.
        baseline, other = np.searchsorted(-law.sf(np.arange(50)), -levels).astype(float)
    else:
        baseline, other = law.isf(levels)
    rows = zip(torch.from_numpy(0.8 * other), torch.from_numpy(baseline), strict=True)
    return list(rows), 0.2 * exact_cvar(law, tail)


def _garch(shock, persistence):
    def simulate(noise):
        variance, returns = np.ones(len(noise)), np.empty_like(noise.T)
        for day, draw in enumerate(noise.T.copy()):
            returns[day] = np.sqrt(variance) * draw
            variance = 1 - shock - persistence + shock * returns[day] ** 2 + persistence * variance
        return returns.T

    return simulate


def _filtered(numerator, denominator):
    return lambda noise: signal.lfilter(numerator, denominator, noise)


# Each has unit variance, and those without "GARCH" are normal.
SERIES = {
    "independent": lambda noise: noise,
    "overlapping sums of 10": _filtered(np.full(10, 10**-0.5), 1),
    "autoregression 0.5": _filtered([0.75**0.5], [1, -0.5]),
    "autoregression 0.9": _filtered([0.19**0.5], [1, -0.9]),
    "GARCH(0.05, 0.90)": _garch(0.05, 0.90),
    "GARCH(0.10, 0.88)": _garch(0.10, 0.88),
}


def series(name, runs, tail, seed, days=2500):
    """Stationary series, and their true VaR and CVaR: for GARCH, those of many more days."""
    random = np.random.default_rng(seed)

    def simulate(count):
        return SERIES[name](random.standard_normal((count, 500 + days)))[:, 500:]

    rows = torch.from_numpy(simulate(runs).copy())
    if "GARCH" not in name:
        return rows, LAWS["normal"].isf(tail), exact_cvar(LAWS["normal"], tail)
    # The law is symmetric, so both tails count.
    sizes = np.abs(simulate(3 * runs)).ravel()
    worst = np.partition(sizes, cut := round(len(sizes) * (1 - 2 * tail)))[cut:]
    return rows, worst[0], worst.mean()


def tilted(runs, seed, shift=3.1, size=2000):
    """Draws of N(shift, 1), each run with its log ratios back to N(0, 1)."""
    samples = shift + draws(LAWS["normal"], runs, size, seed)
    return list(zip(samples, shift**2 / 2 - shift * samples, strict=True))


class Gamble(Env):
    """One step, whose loss is the action times a draw. The cost is a draw of its own."""

    def __init__(self, name):
        super().__init__(horizon=1)
        self.normal = name == "normal"

    def reset(self, noise):
        return torch.zeros(noise.batch_size, 1, device=self.device)

    def step(self, state, action, noise):
        loss, cost = (noise.normal(2) if self.normal else -(1 - noise.uniform(2)).log()).T
        return Transition(state, -action * loss, torch.ones_like(loss, dtype=torch.bool), cost)


def small_mdp():
    """An environment with whole rewards and costs, and two policies that draw their actions."""
    random = torch.Generator().manual_seed(0)
    rewards, costs = torch.randint(5, (2, 4, 2), generator=random).float()
    transitions = torch.randn(4, 2, 4, generator=random).softmax(-1)
    env = TabularMDP(transitions, rewards, costs=costs, terminal=[], horizon=4)
    policies = [TabularPolicy(4, 2) for _ in range(2)]
    for policy in policies:
        for parameter in policy.parameters():
            parameter.data.normal_(generator=random)
    return env, *policies


def evaluation(name, tail):
    """An environment, a policy, a baseline, and the true value of each estimate in the report."""
    if name != "discrete":
        risk = exact_cvar(LAWS[name], tail)
        truths = {"mean": -0.8 * LAWS[name].mean(), "cvar": -0.8 * risk, "cost_cvar": risk}
        return Gamble(name), lambda seen: 0.8, lambda seen: 1.0, {**truths, "gain": 0.2 * risk}
    env, policy, baseline = small_mdp()

    def exact(player, share, cost=False):
        totals, chances = (x.detach().numpy() for x in env.distribution(player, cost=cost))
        sign = 1 if cost else -1
        return sign * oracles.cvar(sign * totals, share, chances)

    truths = {"mean": exact(policy, 1), "cvar": exact(policy, tail)}
    truths["cost_cvar"] = exact(policy, tail, cost=True)
    return env, policy, baseline, {**truths, "gain": truths["cvar"] - exact(baseline, tail)}
