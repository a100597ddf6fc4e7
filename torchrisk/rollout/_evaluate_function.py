"""Plays a plain function from observations to actions as if it were a policy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrisk._device import on_host
from torchrisk._random import Noise
from torchrisk.envs import Env
from torchrisk.episodes._records import Episodes
from torchrisk.policies import Policy
from torchrisk.policies._distributions import ActionDistribution
from torchrisk.rollout._play import play


class _Certain:
    """The distribution of actions that are already chosen."""

    def __init__(self, action: Tensor) -> None:
        self.action = action

    def mode(self) -> Tensor:
        return self.action

    def sample(self, noise: Noise) -> Tensor:
        return self.action

    def log_prob(self, action: Tensor) -> Tensor:
        return torch.zeros(len(action), device=action.device)

    def entropy(self) -> Tensor:
        return self.log_prob(self.action)


class _Chosen(Policy):
    def action_distribution(self, output: Tensor, mask: Tensor | None) -> ActionDistribution:
        return _Certain(output)


def _as_choices(action: Tensor, choices: int) -> Tensor:
    """Indices of discrete actions. Their values are read only where that is free."""
    wanted = f"a function must give one integer from 0 to {choices - 1} for each observation"
    if action.ndim > 1:
        raise ValueError(f"{wanted}, got shape {list(action.shape)}; take the argmax of scores")
    indices = action.long()
    if on_host(action) and (wrong := action != indices.clamp(0, choices - 1)).any():
        raise ValueError(f"{wanted}, got {action[wrong][0].item():g}")
    return indices


def play_function(env: Env, function: Callable[[Any], Any], noise: Noise) -> Episodes:
    count, choices = noise.batch_size, getattr(env, "num_actions", None)

    def act(observation: Tensor, return_so_far: Tensor) -> Tensor:
        given = env._act(function, observation)
        try:
            action = torch.as_tensor(given)
        except (TypeError, ValueError, RuntimeError):
            raise TypeError(f"a function must return actions, got {given!r}") from None
        if isinstance(choices, int):
            action = _as_choices(action, choices)
        elif not action.is_floating_point():  # A boolean would not serve as an index.
            action = action.long()
        elif not isinstance(given, Tensor):  # Nor would NumPy's float64 meet the env's tensors.
            action = action.to(env._anchor.dtype)
        action = action.to(env.device)
        if action.ndim == 0:
            return action.repeat(count)
        if len(action) != count:
            raise ValueError(
                f"a function must give one action for each of {count} observations, got shape "
                f"{list(action.shape)}"
            )
        return action

    return play(env, _Chosen(), noise, forward=act, scored=False)
