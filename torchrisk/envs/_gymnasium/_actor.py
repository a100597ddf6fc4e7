"""Plays a trained policy in the caller's own Gymnasium loop."""

import warnings
from collections.abc import Callable
from typing import Any

import torch

from torchrisk._checks import check_type
from torchrisk._random import Noise, resolve_seed
from torchrisk.envs._gymnasium._conventions import as_number, mask_method
from torchrisk.envs._gymnasium._spaces import Spaces
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.policies._base import policy_inputs


class Actor:
    """Acts on one NumPy observation at a time, and keeps the episode's return, cost and step.

    A risk-averse policy needs those, since how much risk it takes depends on how it is doing.

    Args:
        policy: The policy, on any device.
        env: Anything with the `observation_space` and `action_space` that it was trained on. If
            it has an `action_masks()` method, that is obeyed, so give the one that you step.
        greedy: Take the most likely action instead of sampling.
        seed: None draws one from the global generator.

    Examples:
        >>> import gymnasium
        >>> from torchrisk.envs import GymnasiumEnv
        >>> game = gymnasium.make("CartPole-v1")
        >>> actor = Actor(GymnasiumEnv("CartPole-v1").make_policy(), game)
        >>> action = actor.start(*game.reset())
        >>> observation, reward, terminated, truncated, info = game.step(action)
        >>> action = actor.act(observation, reward, info)
    """

    _masks: Callable[[], Any] | None = None
    _expects_mask = _warned_of_clock = False

    def __init__(
        self, policy: Policy, env: Any, *, greedy: bool = False, seed: int | None = None
    ) -> None:
        check_type("policy", policy, Policy)
        if not (hasattr(env, "observation_space") and hasattr(env, "action_space")):
            raise TypeError(f"env must have an observation_space and an action_space, got {env!r}")
        self._policy, self._greedy = policy, greedy
        self._spaces = Spaces(env.observation_space, env.action_space)
        self._like = next(policy.parameters(), torch.zeros(0)).detach()
        self._shape = self._spaces.observation_shape_for(policy, self._like)
        self._masks = mask_method(env)
        self._expects_mask = getattr(getattr(env, "_slots", None), "masked", False)
        self._noise = Noise(1, seed=resolve_seed(seed), device=self._like.device)
        self._progress: tuple[float, float, int] | None = None
        self._masked = False

    def start(self, observation: Any, info: dict[str, Any] | None = None) -> Any:
        """The first action of an episode, given what `reset` returned."""
        self._masked = self._spaces.has_mask([info or {}])
        if self._expects_mask and not self._masked:
            warnings.warn(
                "env has played with an action mask, and info has none. Give info['action_mask'], "
                "or make the Actor with the environment that has action_masks().",
                stacklevel=2,
            )
        return self._choose(observation, info or {}, (0.0, 0.0, 0))

    def act(
        self,
        observation: Any,
        reward: Any,
        info: dict[str, Any] | None = None,
        *,
        cost: float | None = None,
    ) -> Any:
        """The next action, given what `step` returned. The default cost is `info["cost"]`, or 0."""
        if self._progress is None:
            raise RuntimeError("start must be called first, with the observation from reset")
        if info is None and self._masked:
            raise ValueError("info must be given, since this environment has an action mask")
        info = info or {}
        earned, spent, steps = self._progress
        earned += as_number("reward", reward)
        spent += as_number("cost", info.get("cost", 0.0) if cost is None else cost)
        self._warn_past_horizon(steps + 1)
        return self._choose(observation, info, (earned, spent, steps + 1))

    def _warn_past_horizon(self, step: int) -> None:
        policy = self._policy
        if self._warned_of_clock or not (isinstance(policy, NetworkPolicy) and policy.clock):
            return
        # A loop may ask for one more action, at the final observation, and never use it.
        if step > (horizon := len(policy.network.clock)):
            self._warned_of_clock = True
            warnings.warn(
                f"This policy was trained for {horizon} steps, and now plays every step as if it "
                "were the last. For a task that goes on, train env.make_policy(clock=False).",
                stacklevel=3,
            )

    @torch.no_grad()
    def _choose(
        self, observation: Any, info: dict[str, Any], progress: tuple[float, float, int]
    ) -> Any:
        spaces, policy, device = self._spaces, self._policy, self._like.device
        if self._masks is not None and "action_mask" not in info:
            info = {**info, "action_mask": self._masks()}
        try:
            rows = spaces.states([observation], [info] if spaces.has_mask([info]) else None)
            state = spaces.tensor(rows, self._like)
            seen = spaces.observe(state).reshape(1, *self._shape)
            if spaces.indexed and not 0 <= seen.item() < spaces.observation_space.n:
                raise ValueError("out of range")
        except (ValueError, TypeError, RuntimeError) as error:
            raise ValueError(
                f"observation must be one member of {spaces.observation_space}, got {observation!r}"
            ) from error
        totals = torch.tensor(progress[:2], dtype=torch.float32, device=device)
        step = torch.tensor(progress[2:], device=device)
        output = policy(*policy_inputs(policy, seen, totals[:1], totals[1:], step))
        if output.isnan().any():
            raise ValueError(
                f"observation, reward and cost must be finite, got {observation!r} with a return "
                f"of {progress[0]} and a cost of {progress[1]} so far"
            )
        choices = policy.action_distribution(output, spaces.action_mask(state))
        self._progress = progress
        action = choices.mode() if self._greedy else choices.sample(self._noise)
        return spaces.actions(action.numpy(force=True))[0]
