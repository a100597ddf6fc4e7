"""Exact answers about a sum along a finite Markov decision process."""

from collections.abc import Callable

import torch
from torch import Tensor

_MAX_CELLS = 20_000_000


def _check_size(totals: Tensor, cells_each: int) -> None:
    if len(totals) * cells_each > _MAX_CELLS:
        raise ValueError(
            f"rewards and costs must have few distinct sums for an exact answer, got "
            f"over {len(totals):,}; round them to a coarser grid or shorten the horizon"
        )


def _distinct(sums: Tensor, increments: Tensor) -> tuple[Tensor, Tensor]:
    """The sums that differ by more than rounding, and where among them each sum is."""
    resolution = 1e-9 * float(increments.abs().max()) or 1.0
    keys, group = (sums / resolution).round().unique(return_inverse=True)
    merged = torch.zeros_like(keys)
    merged.scatter_reduce_(0, group.flatten(), sums.flatten(), "amax", include_self=False)
    return merged, group


def total_distribution(
    transitions: Tensor,
    signal: Tensor,
    start: Tensor,
    horizon: int,
    action_probabilities: Callable[[Tensor, int], Tensor],
) -> tuple[Tensor, Tensor]:
    """Carry the joint mass of (total so far, state) through `horizon` steps.

    `action_probabilities` maps `[totals]` and the step to `[totals, states, actions]`.
    """
    states = len(start)
    increments, kind = signal.flatten().unique(return_inverse=True)
    kernel = (transitions / transitions.sum(-1, keepdim=True)).flatten(0, 1)
    pair, target = kernel.nonzero().T
    chance, slot = kernel[pair, target], kind[pair] * states + target

    totals, mass = start.new_zeros(1), start.unsqueeze(0)
    for step in range(horizon):
        _check_size(totals, max(len(increments) * states, len(pair)))
        flow = (mass.unsqueeze(-1) * action_probabilities(totals, step)).flatten(1)
        moved = flow.new_zeros(len(totals), len(increments) * states)
        moved = moved.index_add(1, slot, flow[:, pair] * chance).view(-1, states)
        sums = (totals.unsqueeze(1) + increments).flatten()
        reached = moved.detach().sum(1) > 0
        totals, group = _distinct(sums[reached], increments)
        mass = moved.new_zeros(len(totals), states).index_add(0, group, moved[reached])
    return totals, mass.sum(1)


def best_cvar(
    transitions: Tensor,
    rewards: Tensor,
    start: Tensor,
    legal: Tensor | None,
    horizon: int,
    tail: float,
) -> float:
    """The most that `target - E[(target - return)+] / tail` reaches, over targets and policies.

    The best target is a possible return. The least expected shortfall is an ordinary control
    problem in the state and the reward still needed, which is solved for every target at once.
    """
    transitions = transitions / transitions.sum(-1, keepdim=True)
    allowed = torch.ones_like(rewards) if legal is None else legal.to(rewards.device).to(rewards)
    uniform = allowed / allowed.sum(1, keepdim=True)
    targets, _ = total_distribution(transitions, rewards, start, horizon, lambda *_: uniform)

    increments, kind = rewards.unique(return_inverse=True)
    needed, moves = targets, []
    for _ in range(horizon):
        needed, move = _distinct(needed.unsqueeze(1) - increments, increments)
        _check_size(needed, rewards.numel())
        moves.append(move)

    shortfall = needed.relu().unsqueeze(1).expand(-1, len(start))
    for move in reversed(moves):
        expected = torch.einsum("nt,sat->nsa", shortfall, transitions).gather(0, move[:, kind])
        shortfall = expected.masked_fill(allowed == 0, torch.inf).amin(-1)
    return float((targets - shortfall @ (start / start.sum()) / tail).max())
