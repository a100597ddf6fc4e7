"""Policies inside `torch.compile`, Lightning Fabric or `DistributedDataParallel`."""

from typing import Any

import torch
from torch.nn.parallel import DistributedDataParallel

from torchrisk._checks import check_type
from torchrisk.envs import Env
from torchrisk.episodes._records import Episodes
from torchrisk.policies import Policy
from torchrisk.policies._base import policy_inputs


def unwrap(policy: Any) -> Policy:
    """The policy itself, under any of those wrappers."""
    while isinstance(policy, torch.nn.Module) and not isinstance(policy, Policy):
        children = dict(policy.named_children())
        if isinstance(policy, DistributedDataParallel):
            policy = policy.module
        elif inner := children.keys() & {"_orig_mod", "_forward_module"}:
            policy = children[inner.pop()]
        else:
            break
    check_type("policy", policy, Policy, "; wrap a plain network in CategoricalPolicy")
    return policy


def _is_distributed(wrapper: torch.nn.Module) -> bool:
    return not isinstance(wrapper, Policy) and any(
        isinstance(module, DistributedDataParallel) for module in wrapper.modules()
    )


def local_network(wrapper: Policy) -> Policy:
    """What to call at each step. Not DDP, since the processes take different numbers of steps."""
    return unwrap(wrapper) if _is_distributed(wrapper) else wrapper


def expect_backward(env: Env, wrapper: Any, batch: Episodes) -> None:
    """DDP averages gradients only after one `forward` on every process, so give it that one."""
    if _is_distributed(wrapper):
        so_far, observation = batch.returns[:1], env.observe(batch.final_state[:1])
        seen = observation, so_far, torch.zeros_like(so_far), torch.zeros_like(batch.lengths[:1])
        wrapper(*policy_inputs(unwrap(wrapper), *seen))
