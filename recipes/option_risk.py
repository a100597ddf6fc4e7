"""VaR and CVaR of four option portfolios by adaptive importance sampling: Bardou et al."""

import math
import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor
from torch.distributions import Distribution, Normal

from torchrisk.estimators import (
    HeavyTailWarning,
    NormalInverseGaussian,
    RecursiveTailRisk,
    estimate_tail_risk,
)
from torchrisk.experiment import Results, Run

RATE = 0.05
TAILS = (0.05, 0.01, 0.005)


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        samples: Evaluations for each estimate, the pilot's too.
        plain_samples: Plain draws of each portfolio, as an independent check.
    """

    samples: int = 500_000
    plain_samples: int = 10_000_000


QUICK = {"samples": 4000, "plain_samples": 10_000}


def short_put(noise: Tensor) -> Tensor:
    """Strike 110 in a year, on a stock at 100 with volatility 20%."""
    return (110 - 100 * (RATE - 0.02 + 0.2 * noise).exp()).relu() - math.exp(RATE) * 10.6753


def short_strangles(noise: Tensor) -> Tensor:
    """Ten calls at 130 and ten puts at 110 in three months, on each of five stocks at 120."""
    prices = 120 * ((RATE - 0.02) / 4 + 0.1 * noise).exp()
    return 10 * ((prices - 130).relu() + (110 - prices).relu()).sum(1) - 142.09


def spot_prices(noise: Tensor, start: float, reversion: float, volatility: float) -> Tensor:
    """Daily prices that average `start`, and whose logarithm is an Ornstein-Uhlenbeck process."""
    days = torch.arange(noise.shape[1])
    kept = math.exp(-reversion / 365)
    memory = (kept ** (days - days[:, None]).abs()).triu()
    memory *= volatility * math.sqrt((1 - kept**2) / (2 * reversion))
    return start * (noise @ memory - memory.square().sum(0) / 2).exp()


def power_plant(noise: Tensor) -> Tensor:
    """Short 30 daily spark spreads, long 30 daily calls at 60. `noise` is [samples, days, 2].

    The paper gives no reversion rates or volatilities. These are yearly, and our own choice.
    """
    power = spot_prices(noise[..., 0], 40, reversion=20, volatility=1.0)
    gas = spot_prices(0.4 * noise[..., 0] + 0.84**0.5 * noise[..., 1], 3, 5, volatility=0.5)
    owed = (power - 10 * gas - 5).relu() - (power - 60).relu()
    interest = (RATE * torch.arange(29, -1, -1) / 365).exp()
    return owed @ interest - math.exp(RATE * 30 / 365) * (149.9 - 3.8)


def short_call(log_price: Tensor) -> Tensor:
    return 50 * (log_price.exp() - 0.6).relu() - math.exp(RATE) * 42


class Example(NamedTuple):
    loss: Callable[[Tensor], Tensor]
    distribution: Distribution
    paper_ratios: tuple[tuple[float, float], ...]
    options: dict = {}  # noqa: RUF012


EXAMPLES = {
    "put": Example(short_put, Normal(0.0, 1.0), ((7.7, 31.3), (14.6, 118.4), (15.5, 184))),
    "strangles": Example(
        short_strangles, Normal(torch.zeros(5), 1), ((6.8, 17.3), (11.1, 27.7), (19.2, 37))
    ),
    "power_plant": Example(
        power_plant,
        Normal(torch.zeros(30, 2), 1),
        ((5, 9.2), (13.1, 18.6), (17, 29)),
        {"blocks": 6},
    ),
    # Its plain CVaR estimate has infinite variance, so that ratio grows with the sample.
    "nig_call": Example(
        short_call,
        NormalInverseGaussian(2.0, 0.2, 0.8, 0.04),
        ((5, 57), (11.5, 68), (10, 123)),
        {"sampling": "esscher"},
    ),
}


def measure(name: str, config: Config, run: Run) -> Results:
    loss, distribution, paper_ratios, options = EXAMPLES[name]
    torch.manual_seed(run.seed(name))
    streams = {tail: RecursiveTailRisk(tail) for tail in TAILS}
    for size in map(len, torch.arange(config.plain_samples).split(100_000)):
        losses = loss(distribution.sample((size,)))
        for stream in streams.values():
            stream.update(losses)
    rows = {}
    for tail, paper in zip(TAILS, paper_ratios, strict=True):
        seed = run.seed(name, str(tail))
        risk = estimate_tail_risk(
            loss, distribution, tail, num_samples=config.samples, seed=seed, **options
        )
        with warnings.catch_warnings(action="ignore", category=HeavyTailWarning):
            _, plain_cvar, (plain_low, plain_high) = streams[tail].estimate()
        rows[f"{name}_{tail}"] = {
            "var": risk.value_at_risk,
            "cvar": risk.cvar,
            "cvar_low": risk.cvar_interval[0],
            "cvar_high": risk.cvar_interval[1],
            "plain_cvar": plain_cvar,
            "var_ratio": risk.variance_ratios[0],
            "paper_var_ratio": paper[0],
            "cvar_ratio": risk.variance_ratios[1],
            "paper_cvar_ratio": paper[1],
        }
        if name != "nig_call":  # With an infinite variance, the plain run has no interval.
            rows[f"{name}_{tail}"].update(plain_low=plain_low, plain_high=plain_high)
    return rows


def main(config: Config, run: Run) -> Results:
    panels = run.panels("Tail risk of four option portfolios", len(EXAMPLES), rows=2)
    results: Results = {}
    for name, levels, ratios in zip(EXAMPLES, panels, panels[len(EXAMPLES) :], strict=False):
        rows = run.once(name, partial(measure, name, config, run))
        results.update(rows)
        column = {key: [row[key] for row in rows.values()] for key in next(iter(rows.values()))}
        labels = [f"{tail:.1%}" for tail in TAILS]
        levels.plot(labels, column["var"], "C0.-", label="VaR")
        levels.plot(labels, column["cvar"], "C1.-", label="CVaR and its 95% interval")
        levels.vlines(labels, column["cvar_low"], column["cvar_high"], "C1")
        levels.plot(labels, column["plain_cvar"], "kx", label="CVaR of a long plain run")
        levels.set(title=name, xlabel="tail", ylabel="loss")
        for key, label, color in (("var_ratio", "VaR", "C0"), ("cvar_ratio", "CVaR", "C1")):
            ratios.semilogy(labels, column[key], f"{color}.-", label=label)
            ratios.semilogy(labels, column[f"paper_{key}"], f"{color}.--", label=f"{label}, paper")
        ratios.set(xlabel="tail", ylabel="plain variance / tilted variance")
    panels[0].legend()
    panels[len(EXAMPLES)].legend()
    return results
