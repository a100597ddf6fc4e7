"""The action distributions that a policy's output stands for."""

import math
from typing import Protocol

import torch
from torch import Tensor

from torchrisk._device import at_least_float32, log_ndtr
from torchrisk._random import Noise

_LOG_ROOT_TWO_PI = math.log(2 * math.pi) / 2


def per_episode(terms: Tensor) -> Tensor:
    """Sum over everything but the first dimension."""
    return terms.flatten() if math.prod(terms.shape[1:]) == 1 else terms.flatten(1).sum(1)


class ActionDistribution(Protocol):
    """What `Policy.action_distribution` returns. The first dimension is the batch throughout."""

    def sample(self, noise: Noise) -> Tensor:
        """An action for each episode, with every random number drawn from `noise`."""

    def mode(self) -> Tensor:
        """The action that greedy play takes."""

    def log_prob(self, action: Tensor) -> Tensor:
        """The log-probability of each episode's action, `[batch]`."""

    def entropy(self) -> Tensor:
        """The entropy of each episode's choice, `[batch]`."""


class Categorical:
    """Logits `[batch, ..., actions]`. Middle dimensions are independent choices."""

    def __init__(self, logits: Tensor, mask: Tensor | None) -> None:
        logits = at_least_float32(logits)
        if mask is not None:
            if mask.shape != logits.shape:
                raise ValueError(
                    f"policy must give logits shaped like the action mask, {list(mask.shape)}, "
                    f"got {list(logits.shape)}"
                )
            # A finished episode may have no legal action; it may then take any.
            logits = logits.masked_fill(~mask & mask.any(-1, keepdim=True), -math.inf)
        self.log_probs = logits.log_softmax(-1)

    def sample(self, noise: Noise) -> Tensor:
        return noise.categorical(self.log_probs.exp())

    def mode(self) -> Tensor:
        return self.log_probs.argmax(-1)

    def log_prob(self, action: Tensor) -> Tensor:
        return per_episode(self.log_probs.gather(-1, action.unsqueeze(-1)))

    def entropy(self) -> Tensor:
        return -per_episode(self.log_probs.exp() * self.log_probs.clamp(min=-1e4))


class Gaussian:
    """Means and log standard deviations, stacked as `[batch, 2, action_size]`."""

    def __init__(self, output: Tensor) -> None:
        self.mean, self.log_std = at_least_float32(output).unbind(1)

    def sample(self, noise: Noise) -> Tensor:
        return self.mean + self.log_std.exp() * noise.normal(*self.mean.shape[1:])

    def mode(self) -> Tensor:
        return self.mean

    def log_prob(self, action: Tensor) -> Tensor:
        standard = (action - self.mean) * torch.exp(-self.log_std)
        return -per_episode(standard.square() / 2 + self.log_std + _LOG_ROOT_TWO_PI)

    def entropy(self) -> Tensor:
        return per_episode(self.log_std + math.log(2 * math.pi * math.e) / 2)


def bounded_units(bounds: Tensor) -> Tensor:
    """The middle and half the width of `[2, action_size]` bounds; 0 and 1 where they have none."""
    low, high = bounds
    middle, half = (low + high) / 2, (high - low) / 2
    return torch.stack(
        [middle.nan_to_num(0, 0, 0), half.nan_to_num(posinf=1).masked_fill(half == 0, 1)]
    )


class ClippedGaussian(Gaussian):
    """A normal in units where `[2, action_size]` bounds are -1 and 1, clipped to those bounds.

    An action at a bound has the probability of everything beyond it. A dimension with an infinite
    bound keeps its own units. `units` spares computing `bounded_units(bounds)`.
    """

    def __init__(self, output: Tensor, bounds: Tensor, units: Tensor | None = None) -> None:
        super().__init__(output)
        self.low, self.high = bounds.unbind()
        self.middle, self.half = (bounded_units(bounds) if units is None else units).unbind()

    def _action(self, standard: Tensor) -> Tensor:
        return torch.addcmul(self.middle, self.half, standard).clamp(self.low, self.high)

    def sample(self, noise: Noise) -> Tensor:
        normal = noise.normal(*self.mean.shape[1:])
        return self._action(torch.addcmul(self.mean, self.log_std.exp(), normal))

    def mode(self) -> Tensor:
        return self._action(self.mean)

    def entropy(self) -> Tensor:
        """The normal's, less a term for a mean beyond a bound.

        Otherwise a policy escapes a floor on its entropy by moving out there, where it always
        takes the bound and has no gradient to return by.
        """
        mean = torch.addcmul(self.middle, self.half, self.mean)
        beyond = (mean - mean.clamp(self.low, self.high)).abs() / (self.half * self.log_std.exp())
        terms = self.log_std - beyond.square().log1p() - beyond.tanh()
        return per_episode(terms + (_LOG_ROOT_TWO_PI + 0.5))

    def log_prob(self, action: Tensor) -> Tensor:
        # How many deviations the mean lies above the action.
        standard = torch.addcdiv(self.mean, self.middle - action, self.half) / self.log_std.exp()
        inside = torch.addcmul(-_LOG_ROOT_TWO_PI - self.log_std, standard, standard, value=-0.5)
        at_low, at_high = action <= self.low, action >= self.high
        side = at_high.to(standard.dtype) - at_low.to(standard.dtype)
        return per_episode(torch.where(at_low | at_high, log_ndtr(side * standard), inside))


class _Checked:
    """A user's distribution, whose wrong shapes would otherwise broadcast into wrong gradients."""

    def __init__(self, choices: ActionDistribution, episodes: int) -> None:
        self.choices, self.episodes = choices, episodes

    def _rows(self, method: str, result: Tensor | None, *, flat: bool) -> Tensor:
        if result is None or (result.shape if flat else result.shape[:1]) != (self.episodes,):
            raise ValueError(
                f"{type(self.choices).__name__}.{method} must give one "
                f"{'number' if flat else 'action'} for each of {self.episodes} episodes, got "
                f"{None if result is None else f'shape {list(result.shape)}'}"
            )
        return result

    def sample(self, noise: Noise) -> Tensor:
        return self._rows("sample", self.choices.sample(noise), flat=False)

    def mode(self) -> Tensor:
        return self._rows("mode", self.choices.mode(), flat=False)

    def log_prob(self, action: Tensor) -> Tensor:
        return self._rows("log_prob", self.choices.log_prob(action), flat=True)

    def entropy(self) -> Tensor:
        return self._rows("entropy", self.choices.entropy(), flat=True)


def checked(choices: ActionDistribution, episodes: int) -> ActionDistribution:
    """The same distribution, refusing any result that is not one row for each episode."""
    if type(choices) in (Categorical, Gaussian, ClippedGaussian):
        return choices
    if isinstance(choices, torch.distributions.Distribution):
        raise TypeError(
            "policy.action_distribution must return an ActionDistribution, whose sample(noise) "
            f"draws from noise, got torch's {type(choices).__name__}"
        )
    return _Checked(choices, episodes)
