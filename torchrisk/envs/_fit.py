"""Checks that a policy can play in an environment."""

import contextlib
import itertools
import math
from collections.abc import Sequence
from weakref import WeakKeyDictionary, WeakSet

import torch
from torch import Tensor

from torchrisk._device import is_eager
from torchrisk._random import Noise, seeded_globally
from torchrisk.envs._base import Env
from torchrisk.policies import ActionDistribution, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import Categorical, checked

_REMEDY = "; env.make_policy() gives one that fits"
_NUM_ACTIONS: WeakKeyDictionary[Policy, int] = WeakKeyDictionary()
_STATELESS: WeakSet[Policy] = WeakSet()
_MISFITS = (RuntimeError, ValueError, IndexError)
HIDDEN_STATE = (
    "policy must not keep a hidden state, but it gave two outputs for one input. Steps are "
    "replayed out of order for their gradients, so put the history in the observation by frame "
    "stacking, as gymnasium.wrappers.FrameStackObservation does."
)


def device_of(policy: Policy) -> torch.device | None:
    tensors = itertools.chain(policy.parameters(), policy.buffers())
    return next((tensor.device for tensor in tensors), None)


def _inputs(policy: Policy, observation: Tensor, steps: int) -> tuple[Tensor, ...]:
    step = torch.full((len(observation),), steps, device=observation.device)
    return policy_inputs(policy, observation, step.float(), step.float(), step)


@torch.no_grad()
def first_output(policy: Policy, observation: Tensor) -> Tensor:
    """The policy's output for these observations at the start of an episode."""
    return policy(*_inputs(policy, observation, 0))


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


def takes_real_actions(env: Env, policy: Policy) -> bool:
    output = first_output(policy, env._first_observation().to(device_of(policy)))
    return checked(policy.action_distribution(output, None), 1).mode().is_floating_point()


def check_num_actions(env: Env, policy: Policy, num_actions: int) -> None:
    """Too few logits would silently leave out actions, and too many invent them."""
    if _NUM_ACTIONS.get(policy) != num_actions:
        output = first_output(policy, env._first_observation().to(device_of(policy)))
        _check_logits(policy.action_distribution(output, None), output, [num_actions])
        _NUM_ACTIONS[policy] = num_actions


def remembers(policy: Policy, earlier: Sequence[Tensor], inputs: Sequence[Tensor]) -> bool:
    """Whether the output for `inputs` depends on the call before it, dropout and noise aside."""
    modes, outputs = {module: module.training for module in policy.modules()}, []
    try:
        policy.eval()
        for given in (earlier, inputs, inputs):
            with torch.no_grad(), seeded_globally(0, inputs[0].device):
                outputs.append(policy(*given).clone())
    finally:
        for module, training in modes.items():
            module.training = training
    _, once, again = outputs
    return is_eager(once) and not torch.allclose(once, again, atol=1e-6, equal_nan=True)


def _keeps_state(env: Env, policy: Policy) -> bool:
    if all(type(m).__module__.split(".")[0] in ("torch", "torchrisk") for m in policy.modules()):
        return False
    try:
        first = torch.cat([env._first_observation().to(device_of(policy))] * 2)
        second = first + 0.1 if first.is_floating_point() else (first // 2).to(first.dtype)
        steps = min(1, env.horizon - 1)
        return remembers(policy, _inputs(policy, first, 0), _inputs(policy, second, steps))
    except _MISFITS:  # If real inputs fail too, the rollout says why.
        return False


def check_fit(env: Env, policy: Policy) -> None:
    """The environment's own check, and where gradients are wanted, that of a hidden state."""
    env.check_policy(policy)
    if torch.is_grad_enabled() and policy not in _STATELESS:
        if _keeps_state(env, policy):
            raise ValueError(HIDDEN_STATE)
        _STATELESS.add(policy)


def check_devices(env: Env, policy: Policy) -> None:
    """A policy may be elsewhere only if it moves its inputs and outputs itself."""
    device = device_of(policy)
    if device is None or device == env.device:
        return
    with contextlib.suppress(*_MISFITS):
        if first_output(policy, env._first_observation()).device == env.device:
            return
    raise ValueError(
        f"policy and env must be on one device, got {device} and {env.device}; call "
        f"env.to('{device}')"
    )
