"""Calls an environment's `fused_rollout`, and holds it to its contract."""

import copy
from dataclasses import replace

import torch
from torch import Tensor

from torchrisk._checks import check_type
from torchrisk._random import make_generator
from torchrisk.envs._base import Env
from torchrisk.envs._replay import step_inputs
from torchrisk.episodes._records import Episodes, RolloutRequest
from torchrisk.policies import Policy
from torchrisk.policies._distributions import checked

_PER_EPISODE = ("returns", "costs", "lengths", "truncated", "log_prob", "entropy", "log_ratio")
_NUDGE = 0.1
_NO_COINCIDENCE = -20.0  # The log of a chance.


def _name(env: Env) -> str:
    return f"{type(env).__name__}.fused_rollout's result"


def _require(env: Env, condition: bool | Tensor, what: str) -> None:
    if not condition:
        raise ValueError(f"{_name(env)} must {what}")


def _check_shapes(env: Env, batch: Episodes, count: int) -> None:
    shapes = {field: (getattr(batch, field), [count]) for field in _PER_EPISODE}
    if (played := batch.trajectories) is not None:
        steps = [count, *played.actions.shape[1:2]]
        shapes.update(
            actions=(played.actions, [*steps, *played.actions.shape[2:]]),
            states=(played.states, [count, steps[-1] + 1, *batch.final_state.shape[1:]]),
            returns_so_far=(played.returns_so_far, steps),
            costs_so_far=(played.costs_so_far, steps),
        )
    for field, (tensor, shape) in shapes.items():
        if tensor is not None:
            found = list(tensor.shape)
            _require(env, found == shape, f"have {field} of shape {shape}, got {found}")


def play_fused(env: Env, policy: Policy, request: RolloutRequest) -> Episodes | None:
    """The environment's own episodes, or None if it declines. No value is read."""
    env._interrupt()
    batch = env.fused_rollout(policy, request)
    if batch is None:
        return None
    check_type(_name(env), batch, Episodes)
    _check_shapes(env, batch, request.episodes)
    needed = {
        "trajectories": request.record or (request.differentiable and batch._slopes is None),
        "entropy": request.entropy,
        "log_ratio": request.tilt is not None,
    }
    for field, wanted in needed.items():
        _require(
            env,
            not wanted or getattr(batch, field) is not None,
            f"have {field} for this request, got None; return None instead of episodes to decline "
            "a request",
        )
    return batch


def _nudged(policy: Policy) -> Policy:
    """A fresh policy may be uniform in every state, and would hide a wrong record of them."""
    policy = copy.deepcopy(policy)
    for index, parameter in enumerate(policy.parameters()):
        generator = make_generator(index, parameter.device)
        parameter.add_(torch.empty_like(parameter).normal_(0, _NUDGE, generator=generator))
    return policy


def _close(found: Tensor, expected: Tensor) -> bool:
    return torch.allclose(found.float(), expected.float(), rtol=1e-3, atol=1e-3)


def _check_replay(env: Env, policy: Policy, batch: Episodes, greedy: bool) -> None:
    assert batch.trajectories is not None
    times = torch.arange(batch.trajectories.actions.shape[1], device=env.device)
    episode, step = (times < batch.lengths.unsqueeze(1)).nonzero(as_tuple=True)
    *inputs, mask, action = step_inputs(env, policy, batch, (episode, step))
    choices = checked(policy.action_distribution(policy(*inputs), mask), len(action))
    best = choices.mode()
    _require(
        env,
        (action.dtype, action.shape) == (best.dtype, best.shape),
        f"have actions like the policy's, {best.dtype} {list(best.shape[1:])} at each step, "
        f"got {action.dtype} {list(action.shape[1:])}",
    )
    terms = choices.log_prob(action)
    replayed = terms.new_zeros(len(batch.lengths)).index_add(0, episode, terms)
    _require(
        env,
        _close(batch.log_prob, replayed),
        "have the log_prob that the policy gives its trajectories, where states[:, t] is the "
        "state before action t and lengths counts the actions",
    )
    _require(
        env,
        not greedy or _close(terms, choices.log_prob(best)),
        "take the most likely actions when request.greedy is set",
    )


@torch.no_grad()
def check_fused(env: Env, policy: Policy, episodes: int) -> None:
    """Replay a user's fused episodes through the policy, as their gradient will."""
    if type(env).fused_rollout.__module__.startswith("torchrisk."):
        return
    policy, request = _nudged(policy), RolloutRequest(episodes=episodes, seed=0, record=True)
    if (greedy := play_fused(env, policy, replace(request, greedy=True))) is not None:
        _check_replay(env, policy, greedy, greedy=True)
    first, again, other = (play_fused(env, policy, replace(request, seed=s)) for s in (0, 0, 1))
    if first is None or again is None or other is None:
        return
    _check_replay(env, policy, first, greedy=False)
    repeats = torch.equal(first.log_prob, again.log_prob)
    varies = first.log_prob.sum() > _NO_COINCIDENCE or not first.log_prob.equal(other.log_prob)
    _require(env, repeats and varies, "draw every random number from request.seed")
