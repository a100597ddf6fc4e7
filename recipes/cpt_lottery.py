"""Buying both insurance and lottery tickets: one CPT optimum, found in four ways."""

from dataclasses import dataclass
from functools import partial
from typing import Any

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk import CPTLoss
from torchrisk.experiment import Results, Run
from torchrisk.optim import MPS, SPSA, NewtonSPSA

INCOME = 30.0
# An accident and a winning draw: how likely each is, and what a full policy or ticket pays.
CHANCES, PAYOUTS = torch.tensor([0.05, 0.02]), torch.tensor([100.0, 200.0])
MARKUP = 3.0
EVENTS = torch.tensor([[0.0, 0.0], [0.0, 1.0], [1.0, 0.0], [1.0, 1.0]])
SEARCHES: dict[str, Any] = {
    "spsa": SPSA,
    "newton_spsa": NewtonSPSA,
    "mps": partial(MPS, std=0.3, population=20),
}


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        samples: Outcomes drawn for each evaluation.
        evaluations: Evaluations for each method.
    """

    samples: int = 2000
    evaluations: int = 2000


QUICK = {"samples": 200, "evaluations": 60}


def outcomes(shares: Tensor, events: Tensor) -> Tensor:
    """A year's money, given the shares bought. Their price rises above the fair one with each."""
    price = (CHANCES * PAYOUTS * shares * (1 + MARKUP * shares)).sum(-1, keepdim=True)
    return INCOME - price + (shares * PAYOUTS) @ events.T - PAYOUTS[0] * events[:, 0]


def exact(shares: Tensor, preferences: RF.CPTPreferences | None = None) -> Tensor:
    values = outcomes(shares, EVENTS)
    weights = torch.where(EVENTS == 1, CHANCES, 1 - CHANCES).prod(1).expand_as(values)
    return RF.cpt_value(values, preferences, weights=weights, dim=-1)


def best_of(grid: Tensor, preferences: RF.CPTPreferences | None = None) -> Tensor:
    """The best shares to within 0.001, by a finer search around the best of a grid."""
    steps = torch.linspace(-0.02, 0.02, 41)
    near = (grid[exact(grid, preferences).argmax()] + torch.cartesian_prod(steps, steps)).clamp(
        0, 1
    )
    return near[exact(near, preferences).argmax()]


def solve(name: str, config: Config, seed: int) -> tuple[Tensor, Tensor]:
    """The samples used and the shares, after each step."""
    torch.manual_seed(seed)
    shares, loss = torch.full((2,), 0.05, requires_grad=name == "gradient"), CPTLoss(maximize=True)
    evaluations, path = 0, [shares.detach().clone()]

    def closure() -> Tensor:
        nonlocal evaluations
        evaluations += 1
        value = loss(outcomes(shares, CHANCES.expand(config.samples, 2).bernoulli()))
        if shares.requires_grad:
            shares.grad = torch.autograd.grad(value, shares)[0]
        return value

    adam = torch.optim.Adam([shares], lr=0.1)
    decay = torch.optim.lr_scheduler.LambdaLR(adam, lambda step: 10 / (10 + step))
    optimizer = SEARCHES[name]([shares], bounds=(0, 1)) if name in SEARCHES else adam
    used = [config.samples]
    while evaluations < config.evaluations:
        optimizer.step(closure)
        if optimizer is adam:
            decay.step()
            shares.detach().clamp_(0, 1)
        used.append(evaluations * config.samples)
        path.append(shares.detach().clone())
    return torch.tensor(used), torch.stack(path)


def main(config: Config, run: Run) -> Results:
    axis, mean = torch.linspace(0, 1, 201), RF.CPTPreferences.mean()
    grid = torch.cartesian_prod(axis, axis)
    found = {"cpt_optimum": best_of(grid), "mean_optimum": best_of(grid, mean)}
    values, best = exact(grid), exact(found["cpt_optimum"])

    gaps, surface = run.panels(
        "Shares of insurance and of a lottery ticket with the best CPT value", 2
    )
    surface.contour(axis, axis, values.view(len(axis), -1).T, 25, colors="0.8", linewidths=0.7)
    for name in (*SEARCHES, "gradient"):
        used, path = run.once(name, partial(solve, name, config, run.seed(name)))
        found[name] = path[-1]
        gaps.loglog(used, (best - exact(path)).clamp(min=1e-4), lw=1, label=name)
        surface.plot(*path.T, lw=1)
    for name, marker in (("cpt_optimum", "k*"), ("mean_optimum", "ko")):
        surface.plot(*found[name], marker, clip_on=False, label=name)
    gaps.set(xlabel="samples used", ylabel="CPT value short of the optimum")
    surface.set(xlabel="insurance", ylabel="ticket")
    gaps.legend()
    surface.legend()
    return {
        name: {
            "cpt_value": float(exact(shares)),
            "mean": float(exact(shares, mean)),
            "insurance": float(shares[0]),
            "ticket": float(shares[1]),
        }
        for name, shares in found.items()
    }
