"""Rare tails whose CVaR is known exactly, by formulas that do not use the library."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np
import torch
from scipy import integrate, optimize, special, stats
from torch import distributions as D


class Problem(NamedTuple):
    loss: Callable[[Any], torch.Tensor]
    distribution: Any
    tail: float
    oracle: Callable[[float], float]

    @property
    def exact(self):
        return self.oracle(self.tail)


def by_survival(survival, low, high):
    """The CVaR of a loss with this P(loss > x), whose VaR lies between `low` and `high`."""

    def cvar(tail):
        var = low
        if survival(low) > tail:
            var = optimize.brentq(lambda x: survival(x) / tail - 1, low, high)
        return var + integrate.quad(lambda x: survival(x) / tail, var, high, limit=200)[0]

    return cvar


def by_masses(masses, step=1.0):
    """The CVaR of a loss with these chances of 0, `step`, 2 x `step`, ..."""

    def cvar(tail):
        beyond = np.cumsum((masses() if callable(masses) else masses)[::-1])[::-1][1:]
        return step * np.minimum(beyond / tail, 1).sum()

    return cvar


def normals(*shape):
    return D.Normal(torch.zeros(shape), 1.0)


def total(x):
    return x.sum(1)


def rotation(rows, columns):
    """Orthonormal columns in no special direction."""
    return torch.linalg.qr(torch.randn(rows, columns, generator=torch.Generator().manual_seed(0))).Q


def any_of(*chances):
    return -np.expm1(sum(np.log1p(-chance) for chance in chances))


def above(x):
    return special.ndtr(-x)


def four_branches(x):
    along, across = (x[:, 0] + x[:, 1]) / 2**0.5, x[:, 0] - x[:, 1]
    return torch.maximum(along.abs() - 0.1 * across**2 - 3, across.abs() - 7 / 2**0.5)


def four_branches_survival(level):
    edge = (level + 7 / 2**0.5) / 2**0.5
    inner = integrate.quad(
        lambda v: stats.norm.pdf(v) * 2 * above(level + 3 + 0.2 * v * v), 0, edge, epsabs=0
    )
    return 2 * (inner[0] + above(edge))


def overload_survival(level):
    strength = np.linspace(-9, 9, 901)
    exceeded = stats.gumbel_r.sf(level + np.exp(3.5 + 0.15 * strength), 10, 2)
    return exceeded @ stats.norm.pdf(strength) * 0.02


def defaults(x):
    return (0.2**0.5 * x[:, :1] + 0.8**0.5 * x[:, 1:] < special.ndtri(0.01)).sum(1)


def defaults_given_factor(factor):
    chance = torch.special.ndtr((special.ndtri(0.01) - 0.2**0.5 * factor) / 0.8**0.5)
    return D.Binomial(1000, chance).sample()


@functools.cache
def defaults_masses():
    factor = np.linspace(-9, 9, 1801)
    chance = special.ndtr((special.ndtri(0.01) - 0.2**0.5 * factor) / 0.8**0.5)
    return stats.binom.pmf(np.arange(1001)[:, None], 1000, chance) @ stats.norm.pdf(factor) * 0.01


def sum_of_five(law, reach, step):
    """The CVaR of five independent copies, by convolution on a grid from `-reach` to `reach`."""

    def cvar(tail):
        points = np.arange(-reach, reach + step / 2, step)
        masses = -np.diff(law.sf(np.append(points - step / 2, reach + step / 2)))
        masses[-1] += law.sf(reach + step / 2)
        size = 5 * len(points) - 4
        masses = np.fft.irfft(np.fft.rfft(masses, 2**20) ** 5, 2**20)[:size]
        cut_off = 5 * integrate.quad(law.sf, reach, np.inf)[0] / tail
        return by_masses(masses, step)(tail) - 5 * reach + cut_off

    return cvar


COUNTS = np.arange(1, 60)
NORMAL = by_survival(above, 0, 12)
WINGS, PLANES = rotation(40, 2), rotation(8, 3)

# The defaults were chosen on these.
TUNED = {
    "100 Bernoulli(0.02)": Problem(
        total,
        D.Bernoulli(torch.full((100,), 0.02)),
        1e-6,
        by_masses(stats.binom.pmf(np.arange(101), 100, 0.02)),
    ),
    "Poisson(3)": Problem(
        torch.clone, D.Poisson(3.0), 1e-6, by_masses(stats.poisson.pmf(np.arange(60), 3))
    ),
    "relu(x - 4)": Problem(
        lambda x: (x - 4).relu(), normals(), 1e-6, by_survival(lambda t: above(t + 4), 0, 8)
    ),
    "Sum of 250 normals": Problem(lambda x: x.sum(1) / 250**0.5, normals(250), 1e-4, NORMAL),
    "Steep distant wing": Problem(
        lambda x: torch.maximum(x, 3 * (-x - 3)),
        normals(),
        1e-5,
        by_survival(lambda t: above(t) + above(3 + t / 3), 0, 30),
    ),
    "Absolute sum of 10": Problem(
        lambda x: x.sum(1).abs(),
        normals(10),
        1e-6,
        by_survival(lambda t: 2 * above(t / 10**0.5), 0, 40),
    ),
    "Maximum of 20": Problem(
        lambda x: x.amax(1),
        normals(20),
        1e-6,
        by_survival(lambda t: any_of(*[above(t)] * 20), 0, 12),
    ),
    "Copula, given its factor": Problem(
        defaults_given_factor, normals(), 1e-4, by_masses(defaults_masses)
    ),
    "Four branches": Problem(
        four_branches, normals(2), 1e-6, by_survival(four_branches_survival, 0, 10)
    ),
    "Oblique wing in 40": Problem(
        lambda x: torch.maximum(x @ WINGS[:, 0], 3 * (x @ WINGS[:, 1] - 3)),
        normals(40),
        1e-5,
        by_survival(lambda t: any_of(above(t), above(3 + t / 3)), 0, 30),
    ),
    "Gumbel less a lognormal, 6 idle": Problem(
        lambda v: v[0] - v[1],
        [D.Gumbel(10.0, 2.0), D.LogNormal(3.5, 0.15), normals(6)],
        1e-5,
        by_survival(overload_survival, -20, 80),
    ),
    "Copula of 1,001 normals": Problem(defaults, normals(1001), 1e-4, by_masses(defaults_masses)),
}
# These were written once the defaults were fixed.
FRESH = {
    "Product of two normals": Problem(
        lambda x: x.prod(1),
        normals(2),
        1e-7,
        by_survival(lambda t: integrate.quad(special.k0, t, t + 50, epsabs=0)[0] / np.pi, 1, 50),
    ),
    "Three unlike planes in 8": Problem(
        lambda x: (x @ PLANES * torch.tensor([1, 2, 5]) - torch.tensor([0, 5, 19])).amax(1),
        normals(8),
        1e-6,
        by_survival(lambda t: any_of(above(t), above((t + 5) / 2), above((t + 19) / 5)), 0, 40),
    ),
    "Slowest of 4 exponentials": Problem(
        lambda x: x.amax(1),
        D.Exponential(torch.tensor([1.0, 1.05, 1.1, 1.3])),
        1e-6,
        by_survival(lambda t: any_of(*np.exp(-t * np.array([1, 1.05, 1.1, 1.3]))), 1, 60),
    ),
    "Gap of two Poissons": Problem(
        lambda x: (x[:, 0] - x[:, 1]).abs(),
        D.Poisson(torch.tensor([6.0, 5.0])),
        1e-5,
        by_masses(
            np.bincount(abs(np.arange(-60, 61)), stats.skellam.pmf(np.arange(-60, 61), 6, 5))
        ),
    ),
    "Capped layer of a gamma": Problem(
        lambda x: (x - 15).clamp(0, 4),
        D.Gamma(3.0, 1.0),
        1e-5,
        by_survival(lambda t: stats.gamma.sf(t + 15, 3), 0, 4),
    ),
    "Poisson count of gamma claims": Problem(
        lambda v: v["count"] * v["size"],
        {"count": D.Poisson(4.0), "size": D.Gamma(5.0, 1.0)},
        1e-6,
        by_survival(
            lambda t: stats.poisson.pmf(COUNTS, 4) @ stats.gamma.sf(t / COUNTS, 5), 1, 1000
        ),
    ),
    "Shortfall of 3 lognormals": Problem(
        lambda x: 1 - x.prod(1),
        D.LogNormal(torch.zeros(3), 0.2),
        1e-4,
        by_survival(lambda t: stats.lognorm.cdf(1 - t, 0.2 * 3**0.5), 0, 1),
    ),
}
HEAVY = {
    "Five Student t(4)": Problem(
        total, D.StudentT(torch.full((5,), 4.0)), 1e-5, sum_of_five(stats.t(4), 1000, 0.02)
    ),
    "Five Pareto(2.5)": Problem(
        total,
        D.Pareto(torch.ones(5), 2.5),
        1e-5,
        sum_of_five(stats.pareto(2.5), 5000, 0.05),
    ),
}
