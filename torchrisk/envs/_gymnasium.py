"""Gymnasium environments behind the batched tensor interface."""

import copy
import warnings
from collections.abc import Callable
from functools import partial
from typing import Any
from weakref import WeakKeyDictionary

import numpy as np
import torch
from torch import Tensor

from torchrisk._checks import check_count
from torchrisk._extras import import_extra
from torchrisk._random import Noise, derive_seed
from torchrisk.envs._base import Env, Transition
from torchrisk.envs._fit import check_choices, first_output
from torchrisk.envs._host_play import can_play, play
from torchrisk.envs._simulators import _Pool, _Vector, make_from_id
from torchrisk.envs._spaces import Spaces
from torchrisk.episodes._records import Episodes, RolloutRequest, concatenate
from torchrisk.policies import NetworkPolicy, Policy

_MOST_AT_ONCE = 256  # Each episode in play needs a simulator of its own.
Cost = Callable[[Any, Any, float, dict[str, Any]], float]


def as_number(name: str, value: Any) -> float:
    """A reward or a cost, which may be an array of one element."""
    if isinstance(value, float | int):
        return value
    if np.size(value) != 1:
        raise ValueError(f"env must give one {name} a step, got shape {np.shape(value)}")
    return float(np.ravel(value)[0])


def observation_shape_for(policy: Policy, spaces: Spaces, like: Tensor) -> tuple[int, ...]:
    """The shape of observation that the policy takes, once its actions are known to fit.

    That is the flat one wherever it works, and otherwise the space's own.
    """
    shapes: list[tuple[int, ...]] = [() if spaces.indexed else (spaces.size,)]
    if spaces.boxed and len(spaces.observation_space.shape) > 1:
        shapes.append(spaces.observation_space.shape)
    real, failures = spaces.counts is None, []
    if real and isinstance(policy, NetworkPolicy) and policy._bounds is not None:
        own, space = policy._bounds.float().numpy(force=True), spaces.action_space
        wanted = np.stack([space.low.ravel(), space.high.ravel()])
        if own.shape == wanted.shape and not np.allclose(own, wanted, rtol=0.01, atol=0):
            raise ValueError(f"policy must be made for the bounds of {space}, got {own.tolist()}")
    for shape in shapes:
        last = int(spaces.observation_space.n) - 1 if spaces.indexed else 0.0
        observation = torch.full((2, *shape), last, device=like.device)
        try:
            output = first_output(policy, observation if spaces.indexed else observation.to(like))
        except (RuntimeError, ValueError, IndexError) as error:
            failures.append(error)
            continue
        check_choices(
            policy, output, spaces.action_space.shape if real else spaces.logits, real=real
        )
        return shape
    raise ValueError(
        f"policy must take observations from {spaces.observation_space}, but it raised: "
        f"{failures[-1]}; env.make_policy() gives one that fits"
    ) from failures[-1]


def _simulator(env: Any, horizon: int | None, kwargs: dict[str, Any]) -> _Pool | _Vector:
    gym = import_extra("gymnasium", "gym")
    if isinstance(env, str):
        first = make_from_id(env, **kwargs)
        limit = getattr(first.spec, "max_episode_steps", None)
        if limit and horizon and horizon > limit and "max_episode_steps" not in kwargs:
            first.close()
            return _simulator(env, horizon, {**kwargs, "max_episode_steps": horizon})
        return _Pool(partial(make_from_id, env, **kwargs), first)
    if kwargs:
        raise TypeError(f"kwargs need env to be an id, got {sorted(kwargs)} with {env!r}")
    if isinstance(env, gym.vector.VectorEnv):
        return _Vector(env)
    if isinstance(env, gym.Env):
        return _Pool(None, env)
    if callable(env):
        return _Pool(gym.vector.utils.CloudpickleWrapper(env), env())
    raise TypeError(f"env must be an id, a function or an environment, got {env!r}")


class GymnasiumEnv(Env):
    """A Gymnasium environment as an `Env`. Needs the `gym` extra.

    Every episode is played whole from a seeded reset, in any auto-reset mode. Observations are
    indices for a `Discrete` space and flat float vectors otherwise, or in a `Box`'s own shape for
    a policy that cannot take them flat. `Box` actions are clipped to their bounds, and discrete
    ones obey `info["action_mask"]`. The simulation stays on the CPU, whatever the device.

    Args:
        env: An environment id, a function that makes one environment, an environment, or a vector
            environment. An id or a function is fastest, as finished episodes then cost nothing.
        horizon: The most steps in an episode. The default is the environment's own time limit,
            which a longer horizon replaces if `env` is an id.
        cost: A function of a step's `(observation, action, reward, info)`. The default reads
            `info["cost"]`, taking 0 where it is missing, or the third of a step's six values.
        **kwargs: Arguments for `gymnasium.make`, when `env` is an id.

    Attributes:
        observation_space: The space of one observation.
        action_space: The space of one action.
    """

    compilable = False
    _flat = True

    def __init__(
        self, env: Any, *, horizon: int | None = None, cost: Cost | None = None, **kwargs: Any
    ) -> None:
        if horizon is not None:
            check_count("horizon", horizon)
        backend = _simulator(env, horizon, kwargs)
        limit = backend.time_limit()
        if limit and horizon and horizon > limit:
            warnings.warn(
                f"horizon={horizon} cannot be reached, as the environment stops at {limit} steps. "
                f"Make it with max_episode_steps={horizon}.",
                stacklevel=2,
            )
        if (horizon := horizon or limit) is None:
            raise ValueError("horizon must be given, since the environment has no time limit")
        super().__init__(horizon=horizon)
        if isinstance(backend, _Vector):
            self.max_batch_size = backend.env.num_envs
        elif backend.make is None:
            self.max_batch_size = 1
        self.observation_space = backend.observation_space
        self.action_space = backend.action_space
        self._spaces = Spaces(self.observation_space, self.action_space)
        self._shapes: WeakKeyDictionary[Policy, tuple[int, ...]] = WeakKeyDictionary()
        self._backend = backend
        self._cost = cost
        self._running: list[int] = []

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k not in ("_spaces", "_shapes")}
        # The cost is often a lambda.
        wrapper = import_extra("gymnasium.vector.utils", "gym").CloudpickleWrapper
        return {**state, "_cost": None, "_wrapped_cost": wrapper(self._cost)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_wrapped_cost" in state:
            self._cost = vars(self).pop("_wrapped_cost").fn
        self._spaces = Spaces(self.observation_space, self.action_space)
        self._shapes = WeakKeyDictionary()

    def _layout(self) -> dict[str, Any]:
        return {**self._spaces.layout(), "horizon": self.horizon}

    def make_policy(self, **options: Any) -> NetworkPolicy:
        """An untrained `NetworkPolicy` for the spaces, convolutional if observations are images."""
        return NetworkPolicy(**{**self._layout(), **self._spaces.choices(), **options}).to(
            self._anchor
        )

    def check_policy(self, policy: Policy) -> None:
        if policy not in self._shapes:
            self._shapes[policy] = observation_shape_for(policy, self._spaces, self._anchor)
        self._flat = len(self._shapes[policy]) <= 1

    def observe(self, state: Tensor) -> Tensor:
        if state.ndim < 3:
            return self._spaces.observe(state)
        return self._spaces.observe(state[:, 0]).unflatten(1, self.observation_space.shape)

    def action_mask(self, state: Tensor) -> Tensor | None:
        return self._spaces.action_mask(state if state.ndim < 3 else state[:, 0])

    def fused_rollout(self, policy: Policy, request: RolloutRequest) -> Episodes | None:
        plain = type(self) is GymnasiumEnv and self._anchor.is_cpu
        if not (plain and self._anchor.dtype == torch.float32 and can_play(policy, request)):
            return None
        assert isinstance(policy, NetworkPolicy)
        total, most = request.episodes, self.max_batch_size or _MOST_AT_ONCE
        return concatenate(
            [
                play(
                    self, policy, request, min(most, total - done), derive_seed(request.seed, done)
                )
                for done in range(0, total, most)
            ]
        )

    def _begin(self, seeds: list[int]) -> np.ndarray:
        self.resets += 1
        observations, infos = zip(*self._backend.reset(seeds), strict=True)
        return self._spaces.states(observations, infos if self._spaces.has_mask(infos) else None)

    def _advance(
        self, action: np.ndarray, running: list[int], masked: bool
    ) -> tuple[np.ndarray, np.ndarray, bool]:
        """Step the running episodes, given an action for every episode.

        Returns:
            Their states; their rewards, costs, and whether they terminated or were truncated, as
                `[4, running]`; and whether any gave a cost.
        """
        spaces, actions = self._spaces, self._spaces.actions(action)
        observations, given, ended, cut, infos = zip(
            *self._backend.step(actions, running), strict=True
        )
        rewards = [as_number("reward", reward) for reward in given]
        if self._cost is None:
            costs = [info.get("cost") for info in infos]
        else:
            costs = list(map(self._cost, observations, actions[running], rewards, infos))
        spent = [0.0 if cost is None else as_number("cost", cost) for cost in costs]
        signals = np.array([rewards, spent, [*map(bool, ended)], [*map(bool, cut)]], dtype=float)
        if not masked and spaces.has_mask(infos):
            warnings.warn(
                "info['action_mask'] is ignored, as reset gave none. Return it there too.",
                stacklevel=1,
            )
        states = spaces.states(observations, infos if masked else None)
        return states, signals, any(cost is not None for cost in costs)

    def reset(self, noise: Noise) -> Tensor:
        self._running = list(range(noise.batch_size))
        state = self._spaces.tensor(self._begin(noise.integers(2**31).tolist()), self._anchor)
        # A further dimension marks states to be observed unflattened, as they may be replayed
        # after another policy has played.
        return state if self._flat else state.unsqueeze(1)

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        running, masked = self._running, self._spaces.is_masked(state)
        signals, has_cost = np.zeros((4, len(state))), self._cost is not None
        if running:
            reached, signals[:, running], has_cost = self._advance(
                action.numpy(force=True), running, masked
            )
            rows = self._spaces.tensor(reached, self._anchor).view(-1, *state.shape[1:])
            state = state.index_copy(0, torch.tensor(running, device=self.device), rows)
            over = signals[2] + signals[3]
            self._running = [index for index in running if not over[index]]
        reward, cost, terminated, truncated = torch.from_numpy(signals).to(self._anchor)
        return Transition(state, reward, terminated > 0, cost if has_cost else None, truncated > 0)

    def restart(self, state: Tensor, over: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        asked = np.flatnonzero(over.numpy(force=True)).tolist()
        if not asked:
            return state, None
        seeds = noise.integers(2**31).tolist()
        starts = self._backend.restart({index: seeds[index] for index in asked})
        self._running = sorted({*self._running}.difference(asked).union(starts))
        slots = torch.tensor(list(starts), dtype=torch.long, device=self.device)
        if starts:
            observations, infos = zip(*starts.values(), strict=True)
            rows = self._spaces.states(
                observations, infos if self._spaces.is_masked(state) else None
            )
            fresh = self._spaces.tensor(rows, self._anchor).view(-1, *state.shape[1:])
            state = state.index_put((slots,), fresh)
        if len(starts) == len(asked):
            return state, None
        return state, torch.zeros_like(over).index_fill(0, slots, True)

    def fork(self) -> Env:
        if self.max_batch_size is not None:
            return self
        twin = copy.copy(self)
        twin._backend, twin._buffers = copy.copy(self._backend), dict(self._buffers)
        return twin

    def close(self) -> None:
        """Close the underlying environments."""
        self._backend.close()
