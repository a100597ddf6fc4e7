"""Plays a plain function from observations to actions as if it were a policy."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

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


def play_function(env: Env, function: Callable[[Any], Any], noise: Noise) -> Episodes:
    count = noise.batch_size

    def act(observation: Tensor, return_so_far: Tensor) -> Tensor:
        action = torch.as_tensor(function(observation), device=env.device)
        if action.dtype == torch.bool:
            action = action.long()
        if action.ndim == 0:
            return action.repeat(count)
        if len(action) != count:
            raise ValueError(
                f"a function must give one action for each of {count} observations, got shape "
                f"{list(action.shape)}"
            )
        return action

    return play(env, _Chosen(), noise, forward=act, scored=False)
