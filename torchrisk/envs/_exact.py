"""The distribution of a sum along a finite Markov decision process, by forward recursion."""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_CELLS = 20_000_000


def total_distribution(
    transitions: Tensor,
    signal: Tensor,
    start: Tensor,
    horizon: int,
    action_probabilities: Callable[[Tensor], Tensor],
) -> tuple[Tensor, Tensor]:
    """Carry the joint mass of (total so far, state) through `horizon` steps.

    `action_probabilities` maps `[totals]` to `[totals, states, actions]`.
    """
    states = len(start)
    increments, kind = signal.flatten().unique(return_inverse=True)
    kernel = (transitions / transitions.sum(-1, keepdim=True)).flatten(0, 1)
    pair, target = kernel.nonzero().T
    chance, slot = kernel[pair, target], kind[pair] * states + target
    resolution = 1e-9 * float(increments.abs().max()) or 1.0

    totals, mass = start.new_zeros(1), start.unsqueeze(0)
    for _ in range(horizon):
        if len(totals) * max(len(increments) * states, len(pair)) > _MAX_CELLS:
            raise ValueError(
                f"rewards and costs must have few distinct sums for an exact distribution, got "
                f"over {len(totals):,}; round them to a coarser grid or shorten the horizon"
            )
        flow = (mass.unsqueeze(-1) * action_probabilities(totals)).flatten(1)
        moved = flow.new_zeros(len(totals), len(increments) * states)
        moved = moved.index_add(1, slot, flow[:, pair] * chance).view(-1, states)
        sums = (totals.unsqueeze(1) + increments).flatten()
        reached = moved.detach().sum(1) > 0
        sums, moved = sums[reached], moved[reached]
        keys, group = (sums / resolution).round().unique(return_inverse=True)
        totals = torch.zeros_like(keys).scatter_reduce(0, group, sums, "amax", include_self=False)
        mass = moved.new_zeros(len(keys), states).index_add(0, group, moved)
    return totals, mass.sum(1)
