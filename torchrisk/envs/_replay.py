"""What a policy saw at the steps of recorded episodes."""

from typing import Any

import torch
from torch import Tensor

from torchrisk.envs._base import Env
from torchrisk.episodes._records import Episodes
from torchrisk.policies import Policy
from torchrisk.policies._base import policy_inputs


def step_inputs(
    env: Env, policy: Policy, episodes: Episodes, index: tuple[Tensor, Tensor]
) -> tuple[Any, ...]:
    """The policy's inputs at these steps, then the mask and the action."""
    steps = episodes.trajectories
    assert steps is not None
    state = steps.states[index]
    so_far = steps.returns_so_far[index]
    spent = torch.zeros_like(so_far) if steps.costs_so_far is None else steps.costs_so_far[index]
    inputs = policy_inputs(policy, env.observe(state), so_far, spent, index[1])
    return *inputs, env.action_mask(state), steps.actions[index]
