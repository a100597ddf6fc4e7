"""Checks a simulator's gradient against finite differences on common random numbers.

Each episode's actions are moved along a random line. The totals and their slopes are taken on a
grid, which then zooms in on the cell that the slopes explain least. The change across a kink or a
steep stretch shrinks with the cell, and that across a jump does not.
"""

from dataclasses import replace
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._random import Noise, derive_seed
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._pathwise import no_gradient, play_pathwise
from torchrisk.rollout._step import Step
from torchrisk.training._pathwise._network import Total

_EPISODES, _CELLS, _ZOOMS = 64, 8, 4
_FEWEST_JUMPS = 2
# What is too small to count: of the totals' spread, of their range on a line, and in roundings.
_OF_SPREAD, _OF_RANGE, _ROUNDINGS = 1e-2, 1e-4, 32
_ROUNDINGS_OF_AN_ACTION = 8


class _Displaced(Policy):
    """A policy whose output is moved, by each episode's `distance` along its own direction."""

    sees_progress = True

    def __init__(self, policy: Policy, distance: Tensor, directions: Noise) -> None:
        super().__init__()
        self.policy, self.distance, self._directions = policy, nn.Parameter(distance), directions
        self._direction: Tensor | None = None

    def forward(self, *inputs: Tensor) -> Tensor:
        output = self.policy(*policy_inputs(self.policy, *inputs))
        if self._direction is None:
            self._direction = self._directions.normal(*output.shape[1:])
        return output + self._direction * self.distance.view(-1, *[1] * (output.ndim - 1))

    def action_distribution(self, output: Tensor, mask: Tensor | None) -> Any:
        return self.policy.action_distribution(output, mask)


def _along(step: Step, name: Total, grid: Tensor, seed: int) -> tuple[Tensor, Tensor, int]:
    """The totals and their slopes at `[points, episodes]` distances, and the steps played."""
    noise, directions = (
        Noise(grid.numel(), seed=derive_seed(seed, use), device=grid.device, repeats=len(grid))
        for use in ("episodes", "directions")
    )
    policy = _Displaced(step.policy, grid.flatten(), directions)
    batch = play_pathwise(replace(step, policy=policy, forward=policy), noise)
    totals, slopes = getattr(batch, name), None
    totals = torch.zeros_like(batch.returns) if totals is None else totals
    if totals.requires_grad:
        (slopes,) = torch.autograd.grad(totals.sum(), policy.distance, allow_unused=True)
    slopes = torch.zeros_like(grid) if slopes is None else slopes.view_as(grid)
    return totals.detach().view_as(grid), slopes, int(batch.lengths.sum())


def _resolution(policy: Policy) -> Tensor | float:
    """The distance between neighbouring floats of an action, which moves in steps of that size."""
    eps = torch.finfo(trainable(policy)[0].dtype).eps
    if not isinstance(policy, NetworkPolicy) or policy._units is None:
        return eps
    middle, half = policy._units
    return eps * (1 + torch.where(half > 0, middle.abs() / half, 0).max())


def find_jumps(step: Step, name: Total, seed: int) -> tuple[bool, int]:
    """Whether a total changes in a way that its gradient misses, and the steps played to tell.

    A trained policy's steep turns can pass for a jump by chance, so new episodes must confirm it.

    Raises:
        ValueError: If it changes with the actions and has no gradient at all.
    """
    suspected, played = _search(step, name, seed)
    confirmed, more = _search(step, name, derive_seed(seed, "again")) if suspected else (False, 0)
    return confirmed, played + more


def _search(step: Step, name: Total, seed: int) -> tuple[bool, int]:
    env = step.env
    episodes = min(_EPISODES, (env.max_batch_size or _EPISODES**2) // (_CELLS + 1))
    if episodes < _FEWEST_JUMPS:
        return False, 0
    points = torch.arange(_CELLS + 1.0, device=env.device).unsqueeze(1)
    start, played, unexplained, steepest = points.new_zeros(episodes), 0, [], []
    for zoom in range(_ZOOMS):
        width = _CELLS ** -(zoom + 1)
        totals, slopes, steps = _along(step, name, start + width * points, seed)
        changes, played = totals.diff(dim=0), played + steps
        if zoom == 0:
            if changes.any() and not slopes.any():
                raise no_gradient(env, name.removesuffix("s"))
            spread = (totals[0] - totals[0].roll(1)).abs().nanmean()
            rounding = _ROUNDINGS * torch.finfo(totals.dtype).eps * totals.abs().amax(0)
            slope = slopes.abs().amax(0).nanmedian()
            rounding = rounding + _ROUNDINGS_OF_AN_ACTION * _resolution(step.policy) * slope
            negligible = _OF_SPREAD * spread + _OF_RANGE * changes.abs().sum(0) + rounding
        # Where slopes scatter, as they do under chaos, they promise little and are held to little.
        least, most = slopes.amin(0), slopes.amax(0)
        middle = (least + most) / 2
        leeway = 2 * (most - least) + 0.1 * middle.abs()
        unexplained.append((changes - width * middle).abs() - width * leeway > negligible)
        steepest.append(slopes.abs().amax(0))
        errors = changes - width * (slopes[:-1] + slopes[1:]) / 2
        start = start + width * errors.abs().argmax(0)
    # Where unstable paths part, the change stays too, but the slopes beside it grow with each zoom.
    jumps = unexplained[-1].any(0) & (steepest[-1] <= 2 * steepest[1])
    # A part of the simulator that is cut out of the graph shows in every cell, however smooth.
    missed = jumps | unexplained[1].all(0)
    return int(missed.sum()) >= _FEWEST_JUMPS, played
