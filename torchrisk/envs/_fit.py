"""Checks that a policy's actions are an environment's."""

import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchrisk._random import Noise
from torchrisk.envs._base import Env
from torchrisk.policies import ActionDistribution, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import Categorical, checked

_REMEDY = "; env.make_policy() gives one that fits"
_NUM_ACTIONS: WeakKeyDictionary[Policy, int] = WeakKeyDictionary()


@torch.no_grad()
def first_output(policy: Policy, observation: Tensor) -> Tensor:
    """The policy's output for these observations at the start of an episode."""
    step = torch.zeros(len(observation), dtype=torch.long, device=observation.device)
    return policy(*policy_inputs(policy, observation, step.float(), step.float(), step))


def _check_logits(choices: ActionDistribution, output: Tensor, shape: Sequence[int]) -> None:
    if isinstance(choices, Categorical) and output.shape[1:] != tuple(shape):
        raise ValueError(
            f"policy must give logits of shape {list(shape)} for each episode, got "
            f"{list(output.shape[1:])}{_REMEDY}"
        )


def check_choices(policy: Policy, output: Tensor, shape: Sequence[int], *, real: bool) -> None:
    """`shape` is that of one real action, or else of one episode's logits."""
    choices = policy.action_distribution(output, None)
    noise = Noise(len(output), seed=0, device=output.device)
    action = checked(choices, len(output)).sample(noise)[0]
    if action.is_floating_point() != real:
        wanted, given = ("real", "discrete") if real else ("discrete", "real")
        raise ValueError(f"policy must take {wanted} actions, got {given} ones{_REMEDY}")
    if real and action.numel() != math.prod(shape):
        raise ValueError(
            f"policy must take actions of size {math.prod(shape)}, got {action.numel()}{_REMEDY}"
        )
    if not real:
        _check_logits(choices, output, shape)


def check_num_actions(env: Env, policy: Policy, num_actions: int) -> None:
    """Too few logits would silently leave out actions, and too many invent them."""
    if _NUM_ACTIONS.get(policy) != num_actions:
        output = first_output(policy, env._first_observation())
        _check_logits(policy.action_distribution(output, None), output, [num_actions])
        _NUM_ACTIONS[policy] = num_actions
