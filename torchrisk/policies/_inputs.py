"""The inputs of a `Network` that a trainer, and not a gradient, keeps in scale."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._running import RunningMoments

MOST_DEVIATIONS = 8.0


def rename(entries: dict[str, Any], old: str, new: str) -> None:
    """Migrate the keys that start with `old`, of a state dict or of a pickled module's tables."""
    for key in [key for key in entries if key.startswith(old)]:
        entries[new + key.removeprefix(old)] = entries.pop(key)


class AugmentedState(nn.Module):
    """How far an episode's running total is ahead of a target, given what is usually still to come.

    Attributes:
        target: The total that training aims at.
        break_even: For each step, the running total from which an average remainder ends on the
            target.
        gain: One over the unit of totals. It is 0, which hides the total, until a trainer sets it.
    """

    target: Tensor
    break_even: Tensor
    gain: Tensor

    def __init__(self, horizon: int) -> None:
        super().__init__()
        self.register_buffer("target", torch.zeros(()))
        self.register_buffer("break_even", torch.zeros(horizon))
        self.register_buffer("gain", torch.zeros(()))

    def surplus(self, so_far: Tensor, step: Tensor) -> Tensor:
        """By how much an average remainder would pass the target."""
        return so_far - self.break_even[step]

    def forward(self, so_far: Tensor, step: Tensor) -> Tensor:
        return (self.surplus(so_far, step) * self.gain).asinh()

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        rename(state, prefix + "par", prefix + "break_even")
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        rename(state["_buffers"], "par", "break_even")
        super().__setstate__(state)


Pace = AugmentedState  # Its name in the pickles of format 2.


def _migrated_moments(stored: dict[str, Any], prefix: str = "") -> RunningMoments:
    """Format 2 kept the count and variance of all observations. This takes them out."""
    count, variance = stored.pop(prefix + "count"), stored.pop(prefix + "variance")
    moments = RunningMoments(variance.shape).to(variance.device)
    moments.fill(stored[prefix + "mean"], variance.sqrt(), count / len(moments.history))
    return moments


class Standardizer(nn.Module):
    """Centres and scales by the running moments of the observations. It starts as the identity."""

    mean: Tensor
    gain: Tensor

    def __init__(self, shape: Sequence[int]) -> None:
        super().__init__()
        self.moments = RunningMoments(shape)
        self.register_buffer("mean", torch.zeros(tuple(shape)))
        self.register_buffer("gain", torch.ones(tuple(shape)))

    def update(self, observations: Tensor, valid: Tensor | None = None) -> None:
        """Take in the rows that are `valid`, of every process."""
        if self.mean.ndim:
            observations = observations.reshape(-1, *self.mean.shape)
        self.moments.update(observations, valid, sync_dist=True)
        location, scale = self.moments.location, self.moments.scale
        self.mean.copy_(location)
        # What has never varied beyond rounding has no unit, and says nothing.
        self.gain.copy_(torch.where(scale > 1e-6 * location.abs(), scale.reciprocal(), 0))

    def forward(self, observation: Tensor) -> Tensor:
        standard = (observation - self.mean) * self.gain
        return standard.clamp(-MOST_DEVIATIONS, MOST_DEVIATIONS)

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "variance" in state:
            state.update(_migrated_moments(state, prefix).state_dict(prefix=prefix + "moments."))
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "variance" in self._buffers:
            self.moments = _migrated_moments(self._buffers)
