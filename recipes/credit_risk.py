"""The one-in-10,000 loss of 1,000 loans under a Gaussian copula, and each loan's part in it."""

import math
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.distributions import Normal
from torch.special import ndtr, ndtri

import torchrisk.functional as RF
from torchrisk.estimators import estimate_tail_risk
from torchrisk.experiment import Results, Run


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        obligors: The loans in each book, a multiple of 20.
        correlation: That of any two obligors' assets.
        tail: The probability mass of the worst losses.
        samples: Evaluations for each estimate, the pilot's too.
        draws: Samples of the fitted proposal, from which autograd takes the contributions.
    """

    obligors: int = 1000
    correlation: float = 0.2
    tail: float = 1e-4
    samples: int = 100_000
    draws: int = 20_000


QUICK = {"obligors": 40, "samples": 4000, "draws": 2000}


class Grade(NamedTuple):
    share: float
    default_chance: float
    exposure: int


BOOKS = {
    "uniform": [Grade(1.0, 0.01, 1)],
    "graded": [Grade(0.05, 0.001, 10), Grade(0.25, 0.005, 3), Grade(0.7, 0.02, 1)],
}


def default_point(chance: Tensor, factor: Tensor, correlation: float) -> Tensor:
    """An obligor defaults when its own standard normal shock falls below this."""
    return (ndtri(chance) - correlation**0.5 * factor) / (1 - correlation) ** 0.5


def losses(shocks: dict[str, Tensor], exposure: Tensor, chance: Tensor, config: Config) -> Tensor:
    points = default_point(chance, shocks["factor"].unsqueeze(1), config.correlation)
    return (shocks["own"] < points).float() @ exposure


def exact(counts: Tensor, exposure: Tensor, chance: Tensor, config: Config) -> Tensor:
    """The contribution of one obligor of each grade to the CVaR.

    Given the factor, defaults are independent, so the loss's distribution is a Fourier transform of
    a product. The factor is integrated out on a grid.
    """
    size = int(counts @ exposure) + 1
    factor = torch.linspace(-9, 9, 721, dtype=torch.float64)
    given = ndtr(default_point(chance.double(), factor.unsqueeze(1), config.correlation))
    turns = torch.arange(size // 2 + 1, dtype=torch.float64) / size
    defaulted = given.unsqueeze(2) * torch.exp(-2j * math.pi * exposure.unsqueeze(1) * turns)
    either = 1 - given.unsqueeze(2) + defaulted
    whole = (either ** counts.unsqueeze(1)).prod(1) * (-(factor**2) / 2).softmax(0).unsqueeze(1)
    mass = torch.fft.irfft(whole.sum(0), size)
    mass_with_default = torch.fft.irfft((whole.unsqueeze(1) * defaulted / either).sum(0), size)
    beyond = mass.flip(0).cumsum(0).flip(0) - mass
    in_the_tail = ((config.tail - beyond) / mass.clamp(min=1e-300)).clamp(0, 1)
    return exposure * (mass_with_default @ in_the_tail) / config.tail


def measure(book: list[Grade], config: Config, seed: int) -> dict[str, Any]:
    shares, chances, exposures = torch.tensor(book).T
    counts = (shares * config.obligors).round()
    chance, exposure, exact_parts = (
        column.repeat_interleave(counts.long())
        for column in (chances, exposures, exact(counts, exposures, chances, config))
    )
    loss = partial(losses, exposure=exposure, chance=chance, config=config)
    shocks = {"factor": Normal(0.0, 1.0), "own": Normal(torch.zeros(config.obligors), 1.0)}
    torch.manual_seed(seed)
    risk = estimate_tail_risk(loss, shocks, config.tail, num_samples=config.samples)
    plain = torch.cat(
        [
            loss({name: shock.sample((len(batch),)) for name, shock in shocks.items()})
            for batch in torch.arange(config.samples).split(2000)
        ]
    )

    # The CVaR scales with the exposures, so exposure x slope splits it among the obligors (Euler).
    drawn, log_ratio = risk.proposal.sample(config.draws)
    exposure.requires_grad_()
    (slopes,) = torch.autograd.grad(
        RF.cvar(loss(drawn), config.tail, log_ratio=log_ratio), exposure
    )
    parts = exposure.detach() * slopes
    row = {
        "cvar": risk.cvar,
        "cvar_low": risk.cvar_interval[0],
        "cvar_high": risk.cvar_interval[1],
        "exact_cvar": float(exact_parts.sum()),
        "plain_cvar": float(RF.cvar(plain, config.tail)),
        "tail_samples": risk.tail_samples,
        "contribution_error": float((parts / exact_parts - 1).square().mean().sqrt()),
    }
    return {"row": row, "parts": parts, "exact_parts": exact_parts}


def main(config: Config, run: Run) -> Results:
    if config.obligors < 20 or config.obligors % 20:
        raise ValueError(f"obligors must be a positive multiple of 20, got {config.obligors}")
    if not 0 <= config.correlation < 1:
        raise ValueError(f"correlation must be in [0, 1), got {config.correlation}")
    if not 1e-10 <= config.tail <= 1:  # Further out, the exact answer is lost in rounding.
        raise ValueError(f"tail must be in [1e-10, 1], got {config.tail}")
    panels = run.panels(f"Each loan's contribution to the CVaR at tail {config.tail:g}", len(BOOKS))
    results = {}
    for (name, book), axes in zip(BOOKS.items(), panels, strict=True):
        found = run.once(name, partial(measure, book, config, run.seed(name)))
        row = results[name] = found["row"]
        axes.plot(found["parts"], ".", markersize=3, label="autograd through the proposal")
        axes.plot(found["exact_parts"], "k--", drawstyle="steps-mid", lw=1, label="exact")
        title = f"{name} book: CVaR {row['cvar']:.1f}, exact {row['exact_cvar']:.1f}"
        axes.set(title=title, xlabel="obligor, largest loan first", ylabel="contribution")
        axes.set_ylim(bottom=0)
    panels[0].legend()
    return results
