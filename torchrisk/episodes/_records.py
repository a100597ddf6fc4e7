"""What a rollout is asked for, and what it returns."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import Tensor

from torchrisk.episodes._tilts import PolicyTilt, TransitionTilt


@dataclass(frozen=True, kw_only=True)
class RolloutRequest:
    """The arguments of a call to `rollout`, as `Env.fused_rollout` receives them.

    Attributes:
        episodes: How many to play.
        seed: What every random number must follow from.
        greedy: Take the most likely action instead of sampling.
        tilt: The proposal to sample from, if any.
        entropy: Whether the result needs `entropy`.
        record: Whether the caller wants the `trajectories`.
        differentiable: Whether a gradient is wanted. It is replayed from the `trajectories`, so
            give them in that case too.
    """

    episodes: int
    seed: int
    greedy: bool = False
    tilt: TransitionTilt | PolicyTilt | None = None
    entropy: bool = False
    record: bool = False
    differentiable: bool = False


@dataclass(frozen=True, kw_only=True)
class Trajectories:
    """Every step of a batch of episodes. Entries past an episode's length are padding.

    Attributes:
        states: `[episodes, steps + 1, ...]`.
        actions: `[episodes, steps, ...]`.
        returns_so_far: `[episodes, steps]`, before each action.
        costs_so_far: The same for costs. A fused rollout may leave it None, which stands for 0.
    """

    states: Tensor
    actions: Tensor
    returns_so_far: Tensor
    costs_so_far: Tensor | None = None


@dataclass(frozen=True, kw_only=True)
class Episodes:
    """A batch of whole episodes. Tensors have one row for each.

    Attributes:
        returns: The total reward.
        costs: The total cost, or None if the environment gave none.
        lengths: The number of steps.
        truncated: Whether the episode was cut off instead of reaching its end.
        log_prob: The log-probability of the actions, differentiable in the policy.
        final_state: The state at the end.
        entropy: The policy's entropy summed over the steps, differentiable, if asked for.
        log_ratio: The log importance ratio, target over proposal, under a tilt.
        info: The environment's `info`, `[episodes, steps, ...]`, zero past an episode's end.
        trajectories: The steps, if asked for.
    """

    returns: Tensor
    costs: Tensor | None
    lengths: Tensor
    truncated: Tensor
    log_prob: Tensor
    final_state: Tensor
    entropy: Tensor | None = None
    log_ratio: Tensor | None = None
    info: Tensor | None = None
    trajectories: Trajectories | None = None
    # For a linear policy: the gradients of `log_prob` and `entropy`, [episodes, 1 or 2, features].
    _slopes: Tensor | None = None


def concatenate(parts: Sequence[Any]) -> Any:
    """Join batches of episodes, padding the time dimension with zeros."""
    given = [part for part in parts if part is not None]
    if len(parts) == 1 or not given:
        return parts[0]
    if not isinstance(given[0], Tensor):
        columns = {f.name: [getattr(part, f.name) for part in parts] for f in fields(given[0])}
        if "costs" in columns and any(costs is not None for costs in columns["costs"]):
            columns["costs"] = [0 * p.returns if p.costs is None else p.costs for p in parts]
        return type(given[0])(**{name: concatenate(column) for name, column in columns.items()})
    if given[0].ndim == 1:
        return torch.cat(given)
    steps = max(part.shape[1] for part in given)
    pad = torch.nn.functional.pad
    return torch.cat([pad(p, (0, 0) * (p.ndim - 2) + (0, steps - p.shape[1])) for p in given])
