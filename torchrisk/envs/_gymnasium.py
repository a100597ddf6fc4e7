"""Gymnasium environments behind the batched tensor interface."""

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk._extras import import_extra
from torchrisk._random import Noise
from torchrisk.envs._base import Env, Transition

# One episode's step: observation, reward, terminated, truncated, info.
_Step = tuple[Any, float, bool, bool, dict[str, Any]]


class _Pool:
    """Separate environments, made as needed. Only running episodes are stepped."""

    def __init__(self, make: Callable[[], Any]) -> None:
        self.make = make
        self.envs = [make()]
        self.observation_space = self.envs[0].observation_space
        self.action_space = self.envs[0].action_space

    def reset(self, seeds: list[int]) -> list[Any]:
        self.envs += [self.make() for _ in range(len(seeds) - len(self.envs))]
        return [env.reset(seed=seed)[0] for env, seed in zip(self.envs, seeds, strict=False)]

    def step(self, actions: np.ndarray, running: list[int]) -> list[_Step]:
        return [self.envs[index].step(actions[index]) for index in running]

    def close(self) -> None:
        for env in self.envs:
            env.close()


def _info_of(infos: dict[str, Any], index: int) -> dict[str, Any]:
    """One episode's entries in a vector environment's masked `info`."""
    return {
        key: _info_of(value, index) if isinstance(value, dict) else value[index]
        for key, value in infos.items()
        if f"_{key}" in infos and infos[f"_{key}"][index]
    }


class _Vector:
    """A vector environment, of which only each member's first episode after a reset is read."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space
        mode = env.metadata.get("autoreset_mode")
        self.resets_itself = getattr(mode, "value", mode) != "Disabled"

    def _split(self, observations: Any) -> list[Any]:
        iterate = import_extra("gymnasium.vector.utils", "gym").iterate
        return list(iterate(self.env.observation_space, observations))

    def reset(self, seeds: list[int]) -> list[Any]:
        vector = import_extra("gymnasium.vector", "gym")
        # Natively vectorised environments take a single seed.
        separate = isinstance(self.env.unwrapped, vector.SyncVectorEnv | vector.AsyncVectorEnv)
        padded = seeds + [0] * (self.env.num_envs - len(seeds))
        return self._split(self.env.reset(seed=padded if separate else seeds[0])[0])[: len(seeds)]

    def step(self, actions: np.ndarray, running: list[int]) -> list[_Step]:
        spare = np.repeat(actions[:1], self.env.num_envs - len(actions), axis=0)
        batch, rewards, terminated, truncated, infos = self.env.step(
            np.concatenate([actions, spare])
        )
        observations, steps = self._split(batch), []
        for index in running:
            info = _info_of(infos, index)
            # In same-step mode the plain entries already belong to the next episode.
            observation = info.get("final_obs", observations[index])
            info = info.get("final_info", {} if "final_obs" in info else info)
            steps.append((observation, rewards[index], terminated[index], truncated[index], info))
        if not self.resets_itself and (terminated | truncated).any():
            self.env.reset(options={"reset_mask": terminated | truncated})
        return steps

    def close(self) -> None:
        self.env.close()


class GymnasiumEnv(Env):
    """A Gymnasium environment as an `Env`. Needs the `gym` extra.

    Every episode is played whole from a seeded reset, in any auto-reset mode. Observations are
    indices for a `Discrete` space and flat float vectors otherwise. `Box` actions are clipped to
    their bounds. The simulation stays on the CPU, whatever the device.

    Args:
        env: An environment id, a function that makes one environment, an environment, or a vector
            environment. An id or a function is fastest, as finished episodes then cost nothing.
        horizon: The most steps in an episode. The default is the environment's own time limit.
        cost: A function of a step's `(observation, action, reward, info)`. The default reads
            `info["cost"]`, taking 0 where it is missing.
        **kwargs: Arguments for `gymnasium.make`, when `env` is an id.

    Attributes:
        observation_space: The space of one observation.
        action_space: The space of one action.
    """

    def __init__(
        self,
        env: Any,
        *,
        horizon: int | None = None,
        cost: Callable[[Any, Any, float, dict[str, Any]], float] | None = None,
        **kwargs: Any,
    ) -> None:
        gym = import_extra("gymnasium", "gym")
        if kwargs and not isinstance(env, str):
            raise TypeError(f"kwargs need env to be an id, got {sorted(kwargs)} with {env!r}")
        backend: _Pool | _Vector
        if isinstance(env, gym.vector.VectorEnv):
            backend, spec, most = _Vector(env), env.spec, env.num_envs
            if spec is None and hasattr(env.unwrapped, "get_attr"):
                spec = env.unwrapped.get_attr("spec")[0]
        elif isinstance(env, gym.Env):
            backend, spec, most = _Pool(lambda: env), env.spec, 1
        elif isinstance(env, str) or callable(env):
            backend = _Pool(partial(gym.make, env, **kwargs) if isinstance(env, str) else env)
            spec, most = backend.envs[0].spec, None
        else:
            raise TypeError(f"env must be an id, a function or an environment, got {env!r}")
        if horizon is None:
            horizon = getattr(spec, "max_episode_steps", None)
        if horizon is None:
            raise ValueError("horizon must be given, since the environment has no time limit")
        if not isinstance(backend.action_space, gym.spaces.Discrete | gym.spaces.Box):
            raise ValueError(f"env must have Discrete or Box actions, got {backend.action_space}")
        super().__init__(horizon=horizon)
        self.max_batch_size = most
        self.observation_space = backend.observation_space
        self.action_space = backend.action_space
        self._backend = backend
        self._cost = cost
        self._flatten = gym.spaces.flatten
        self._indexed = isinstance(self.observation_space, gym.spaces.Discrete)
        self._discrete = isinstance(self.action_space, gym.spaces.Discrete)
        self._running: list[int] = []

    def _states(self, observations: list[Any]) -> Tensor:
        space = self.observation_space
        if self._indexed:
            return torch.tensor(
                [int(each - space.start) for each in observations], device=self.device
            )
        rows = np.stack([self._flatten(space, each) for each in observations])
        return torch.from_numpy(rows).to(self._anchor)

    def reset(self, noise: Noise) -> Tensor:
        self._running = list(range(noise.batch_size))
        return self._states(self._backend.reset(noise.integers(2**31).tolist()))

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        space, running = self.action_space, self._running
        actions = action.numpy(force=True)
        if self._discrete:
            actions = actions + space.start
        else:
            actions = actions.reshape(-1, *space.shape).clip(space.low, space.high)
            actions = actions.astype(space.dtype)
        steps = self._backend.step(actions, running)
        signals = np.zeros((4, len(state)))
        has_cost = self._cost is not None
        for index, (observation, reward, ended, cut, info) in zip(running, steps, strict=True):
            if self._cost is None:
                has_cost, cost = has_cost or "cost" in info, info.get("cost", 0.0)
            else:
                cost = self._cost(observation, actions[index], reward, info)
            signals[:, index] = reward, cost, ended, cut
        state = state.clone()
        if running:
            state[running] = self._states([step[0] for step in steps])
        self._running = [index for index in running if not signals[2:, index].any()]
        rewards, costs, terminated, truncated = torch.from_numpy(signals).to(self._anchor)
        return Transition(
            state, rewards, terminated > 0, costs if has_cost else None, truncated > 0
        )

    def close(self) -> None:
        """Close the underlying environments."""
        self._backend.close()
