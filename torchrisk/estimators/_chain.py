"""Structural facts about a finite Markov chain."""

import math

import torch
from torch import Tensor


def check_irreducible(transitions: Tensor) -> None:
    linked = transitions > 0
    for links, order in ((linked, 1), (linked.T.contiguous(), -1)):
        seen = frontier = torch.arange(len(links), device=links.device) == 0
        while frontier.any():
            frontier = links[frontier].any(0) & ~seen
            seen = seen | frontier
        if not seen.all():
            start, end = [0, int((~seen).nonzero()[0])][::order]
            raise ValueError(
                f"transitions must be irreducible, got a reducible chain: state {start} never "
                f"reaches state {end}"
            )


def poisson_matrix(kernel: Tensor) -> Tensor:
    """`I - kernel + 1/n`, which is invertible for an irreducible kernel, periodic or not."""
    size = len(kernel)
    return torch.eye(size, dtype=kernel.dtype, device=kernel.device) - kernel + 1 / size


def stationary(kernel: Tensor) -> Tensor:
    uniform = torch.full_like(kernel[0], 1 / len(kernel))
    return torch.linalg.solve(poisson_matrix(kernel).T, uniform).clamp(min=0)


def best_cycle_mean(transitions: Tensor, gains: Tensor, enough: float) -> float:
    """The largest mean gain of any cycle, by Karp's method, or a lower bound above `enough`."""
    # Cycles of one or two states usually settle it, and cost far less.
    mutual = (transitions > 0) & (transitions.T > 0)
    short = float((gains + gains.unsqueeze(1)).masked_fill(~mutual, -math.inf).max()) / 2
    if short > enough or short >= gains.max():
        return short
    source, target = transitions.nonzero().T
    totals = [torch.zeros_like(gains)]
    for steps in range(1, len(gains) + 1):
        onward = torch.full_like(gains, -math.inf)
        totals.append(gains + onward.scatter_reduce_(0, source, totals[-1][target], "amax"))
        # Walks that gain this much from every state can be joined for ever.
        if (bound := float(totals[-1].min()) / steps) > enough:
            return bound
    lengths = torch.arange(len(gains), 0, -1, device=gains.device).unsqueeze(1)
    return float(((totals[-1] - torch.stack(totals[:-1])) / lengths).amin(0).max())
