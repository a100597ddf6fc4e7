"""Checks that an environment keeps the interface's promises."""

import contextlib

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_probabilities, check_type
from torchrisk._random import Noise
from torchrisk.envs._base import Env, TiltableEnv, Transition
from torchrisk.envs._fit import HIDDEN_STATE, check_devices, remembers
from torchrisk.envs._fused import check_fused
from torchrisk.policies import ActionDistribution, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import Categorical, checked


def _require(condition: bool | Tensor, problem: str) -> None:
    if not condition:
        raise ValueError(f"env breaks the Env interface: {problem}")


def _check_transition(step: Transition, state: Tensor, live: Tensor) -> None:
    _require(isinstance(step, Transition), f"step must return a Transition, got {type(step)}")
    _require(
        step.state.shape == state.shape and step.state.dtype == state.dtype,
        f"state must stay {state.dtype} {list(state.shape)}, "
        f"got {step.state.dtype} {list(step.state.shape)}",
    )
    for name in ("reward", "cost", "terminated", "truncated"):
        field = getattr(step, name)
        if field is None:
            continue
        _require(isinstance(field, Tensor), f"{name} must be a tensor, got {field!r}")
        _require(
            field.shape == live.shape,
            f"{name} must have shape {list(live.shape)}, got {list(field.shape)}",
        )
        _require(field.device == state.device, f"{name} must be on {state.device}")
        if name in ("reward", "cost"):
            _require(field.is_floating_point(), f"{name} must be floating point, got {field.dtype}")
            _require(field[live].isfinite().all(), f"{name} must be finite")
        else:
            _require(field.dtype == torch.bool, f"{name} must be boolean, got {field.dtype}")


def _check_offered(env: Env, choices: ActionDistribution) -> None:
    count = getattr(env, "num_actions", None)
    if isinstance(choices, Categorical) and isinstance(count, int):
        check_count("policy's number of actions", choices.log_probs.shape[-1], at_most=count)


def _trace(env: Env, policy: Policy, episodes: int, steps: int) -> list[Tensor]:
    noise = Noise(episodes, seed=0, device=env.device)
    env._interrupt()
    state = env.reset(noise)
    check_type("the state from reset", state, Tensor)
    _require(state.shape[:1] == (episodes,), f"reset must give {episodes} rows, got {state.shape}")
    live = torch.ones(episodes, dtype=torch.bool, device=env.device)
    returns, trace = torch.zeros(episodes, device=env.device), [state]
    costs, lengths = returns, torch.zeros_like(live, dtype=torch.long)
    earlier: tuple[Tensor, ...] = ()
    for _ in range(min(steps, env.horizon)):
        before = state.clone()
        observation, mask = env.observe(state), env.action_mask(state)
        _require(len(observation) == episodes, "observe must give one row for each episode")
        if mask is not None:
            _require(mask.dtype == torch.bool, f"action_mask must be boolean, got {mask.dtype}")
            _require(mask[live].any(-1).all(), "a running episode must have a legal action")
        inputs = policy_inputs(policy, observation, returns, costs, lengths)
        if remembers(policy, earlier or inputs, inputs):
            raise ValueError(HIDDEN_STATE)
        earlier = inputs
        choices = checked(policy.action_distribution(policy(*inputs), mask), episodes)
        _check_offered(env, choices)
        action = choices.sample(noise)
        choices.log_prob(action)
        chosen = action.clone()
        if isinstance(env, TiltableEnv):
            check_probabilities(
                "the probabilities from successors", env.successors(state, action)[1]
            )
        step = env.step(state, action, noise)
        _check_transition(step, state, live)
        _require(
            torch.equal(state, before) and torch.equal(action, chosen),
            "step must not modify its inputs",
        )
        state = state.clone()
        state[live] = step.state[live]
        returns = returns + step.reward.masked_fill(~live, 0)
        if step.cost is not None:
            costs = costs + step.cost.masked_fill(~live, 0)
        lengths, live = lengths + live, live & ~step.terminated
        if step.truncated is not None:
            live = live & ~step.truncated
        trace += [state, returns]
    return trace


@torch.no_grad()
def check_env(env: Env, policy: Policy, *, episodes: int = 8, steps: int = 50) -> None:
    """Play a few episodes and raise `ValueError` at the first breach of the interface.

    It checks shapes, dtypes, devices, masks and successor probabilities; that inputs are left
    alone; that finished episodes can be stepped; and that all randomness comes from the noise.
    It refuses a policy that keeps a hidden state, or has more actions than `num_actions`. Whole
    episodes of a `fused_rollout` of your own are replayed through the policy.
    """
    check_type("env", env, Env)
    check_type("policy", policy, Policy)
    env.check_policy(policy)
    check_devices(env, policy)
    episodes = min(episodes, env.max_batch_size or episodes)
    global_state = torch.get_rng_state()
    first, second = (_trace(env, policy, episodes, steps) for _ in range(2))
    _require(
        torch.equal(global_state, torch.get_rng_state())
        and all(torch.equal(a, b) for a, b in zip(first, second, strict=True)),
        "every random number must come from `noise`, the policy's too, and all state must be in "
        "the state tensor",
    )
    check_fused(env, policy, episodes)


@torch.no_grad()
def note_breach(error: Exception, env: Env, policy: Policy) -> None:
    """Torch's own errors name no argument, so add the breach of the interface, if there is one."""
    with contextlib.suppress(Exception):
        try:
            _trace(env, policy, min(2, env.max_batch_size or 2), 1)
        except ValueError as breach:
            error.add_note(f"The likely cause: {breach}")
