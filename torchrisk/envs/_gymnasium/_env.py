"""The `Env` that every kind of Gymnasium simulator stands behind."""

import copy
import warnings
from collections.abc import Callable
from typing import Any
from weakref import WeakKeyDictionary

import torch
from torch import Tensor

from torchrisk._checks import check_count
from torchrisk._extras import import_extra
from torchrisk._random import Noise, derive_seed
from torchrisk.envs._base import Env, Transition
from torchrisk.envs._fit import device_of
from torchrisk.envs._gymnasium._host_play import can_play, play
from torchrisk.envs._gymnasium._host_slots import Cost, HostSlots
from torchrisk.envs._gymnasium._simulators import _Pool, _Vector, open_simulator
from torchrisk.envs._gymnasium._spaces import Spaces
from torchrisk.envs._gymnasium._tensor_slots import TensorSlots, actor_group
from torchrisk.episodes._records import Episodes, RolloutRequest, concatenate
from torchrisk.policies import NetworkPolicy, Policy

_MOST_AT_ONCE = 256  # Each episode in play needs a simulator of its own.
_REBUILT = ("_spaces", "_shapes", "_slots")


def _marked(state: Tensor, flat: bool) -> Tensor:
    # A further dimension marks states to be observed unflattened, as they may be replayed after
    # another policy has played.
    return state if flat else state.unsqueeze(1)


class GymnasiumEnv(Env):
    """A Gymnasium environment as an `Env`. Needs the `gym` extra.

    Observations are indices for a `Discrete` space and flat float vectors otherwise, or in a
    `Box`'s own shape for a policy that cannot take them flat. `Box` actions are clipped to their
    bounds, and rounded if they are integers. Discrete ones obey `info["action_mask"]`, or an
    `action_masks()` method. A vector environment may be in any auto-reset mode. One that gives
    tensors, as Isaac Lab's and ManiSkill's do, is given tensors, and nothing leaves its device.

    Args:
        env: An environment id, a function that makes one environment, an environment, or a vector
            environment. An id or a function gives one environment to each episode in play.
        horizon: The most steps in an episode. The default is the environment's own time limit,
            which a longer horizon replaces if `env` is an id.
        cost: A function of a step's `(observation, action, reward, info)`. The default reads
            `info["cost"]`, taking 0 where it is missing, or the third of a step's six values. For
            a vector environment of tensors it takes whole batches, and returns `[slots]` costs.
        **kwargs: Arguments for `gymnasium.make`, when `env` is an id.

    Attributes:
        observation_space: The space of one observation.
        action_space: The space of one action.
    """

    compilable = False
    _flat = True
    _warned_of_copies = False
    _slots: HostSlots | TensorSlots

    def __init__(
        self, env: Any, *, horizon: int | None = None, cost: Cost | None = None, **kwargs: Any
    ) -> None:
        if horizon is not None:
            check_count("horizon", horizon)
        backend = open_simulator(env, horizon, kwargs)
        limit = backend.time_limit
        if limit and horizon and horizon > limit:
            warnings.warn(
                f"horizon={horizon} cannot be reached, as the environment stops at {limit} steps. "
                f"Make it with max_episode_steps={horizon}.",
                stacklevel=2,
            )
        if (horizon := horizon or limit) is None:
            raise ValueError("horizon must be given, since the environment has no time limit")
        super().__init__(horizon=horizon)
        self.max_batch_size = backend.size
        self.observation_space = backend.observation_space
        self.action_space = backend.action_space
        if not isinstance(backend, _Pool | _Vector):
            if (group := actor_group(self.observation_space)) is not None:
                self.observation_space = self.observation_space[group]
            self.to(backend.device)
        self._backend, self._cost = backend, cost
        self._connect()

    def _connect(self) -> None:
        self._spaces = Spaces(self.observation_space, self.action_space)
        self._shapes: WeakKeyDictionary[Policy, tuple[int, ...]] = WeakKeyDictionary()
        if isinstance(self._backend, _Pool | _Vector):
            self._slots = HostSlots(self._backend, self._spaces, self._cost)
        else:
            self._slots = TensorSlots(self._backend, self._spaces, self._cost, self.horizon)

    def __getstate__(self) -> dict[str, Any]:
        state = {k: v for k, v in super().__getstate__().items() if k not in _REBUILT}
        # The cost is often a lambda.
        wrapper = import_extra("gymnasium.vector.utils", "gym").CloudpickleWrapper
        return {**state, "_cost": None, "_wrapped_cost": wrapper(self._cost)}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_wrapped_cost" in state:
            self._cost = vars(self).pop("_wrapped_cost").fn
        self._connect()

    def _first_observation(self) -> Tensor:
        shape = (self._spaces.size,) if self._flat else self.observation_space.shape
        return self._spaces.example(shape, self._anchor)[:1]

    def _layout(self) -> dict[str, Any]:
        return {**self._spaces.layout(), "horizon": self.horizon}

    def make_policy(self, **options: Any) -> NetworkPolicy:
        """An untrained `NetworkPolicy` for the spaces, convolutional if observations are images."""
        arguments = {**self._layout(), **self._spaces.choices(), **options}
        return NetworkPolicy(**arguments).to(self._anchor)

    def check_policy(self, policy: Policy) -> None:
        """Refuse a policy that does not fit the spaces, and move to the device of one that does."""
        self.to(device_of(policy) or self.device)
        if policy not in self._shapes:
            self._shapes[policy] = self._spaces.observation_shape_for(policy, self._anchor)
        self._flat = len(self._shapes[policy]) <= 1

    def observe(self, state: Tensor) -> Tensor:
        if state.ndim < 3:
            return self._spaces.observe(state)
        return self._spaces.observe(state[:, 0]).unflatten(1, self.observation_space.shape)

    def action_mask(self, state: Tensor) -> Tensor | None:
        return self._spaces.action_mask(state if state.ndim < 3 else state[:, 0])

    def fused_rollout(self, policy: Policy, request: RolloutRequest) -> Episodes | None:
        slots, like = self._slots, self._anchor
        plain = type(self) is GymnasiumEnv and like.is_cpu and like.dtype == torch.float32
        if not (plain and isinstance(slots, HostSlots) and can_play(policy, request)):
            return None
        assert isinstance(policy, NetworkPolicy)
        total, most, parts = request.episodes, self.max_batch_size or _MOST_AT_ONCE, []
        for done in range(0, total, most):
            count, seed = min(most, total - done), derive_seed(request.seed, done)
            parts.append(play(self, slots, policy, request, count, seed))
        return concatenate(parts)

    def _act(self, function: Callable[[Any], Any], observation: Tensor) -> Tensor:
        return self._slots.act(function, self._anchor)

    def _warn_of_copies(self) -> None:
        home = self._slots.device
        if home == self.device or self._warned_of_copies:
            return
        self._warned_of_copies = True
        remedy = "Trainer(accelerator='cpu')" if home.type == "cpu" else f"policy.to('{home}')"
        warnings.warn(
            f"The simulator is on {home} and the policy on {self.device}, so every step copies "
            f"between them. {'The CPU' if home.type == 'cpu' else 'One device'} is faster unless "
            f"the policy is large: use {remedy}.",
            stacklevel=3,
        )

    def reset(self, noise: Noise) -> Tensor:
        if noise.batch_size > (self.max_batch_size or noise.batch_size):
            raise ValueError(
                f"noise.batch_size must be at most {self.max_batch_size}, got {noise.batch_size}"
            )
        self._warn_of_copies()
        self._interrupt()
        return _marked(self._slots.reset(noise, self._anchor), self._flat)

    def step(self, state: Tensor, action: Tensor, noise: Noise) -> Transition:
        move = self._slots.step(action, self._anchor)
        return move if state.ndim < 3 else move._replace(state=_marked(move.state, False))

    def restart(self, state: Tensor, over: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        if type(self).reset is not GymnasiumEnv.reset:  # A subclass's must begin every episode.
            resets, restarted = self._resets, super().restart(state, over, noise)
            self._resets = resets
            return restarted
        flat = state.ndim < 3
        state, started = self._slots.restart(state if flat else state[:, 0], over, noise)
        return _marked(state, flat), started

    def fork(self) -> Env:
        if self.max_batch_size is not None:
            return self
        self._warn_of_copies()
        twin = copy.copy(self)
        twin._backend, twin._buffers = copy.copy(self._backend), dict(self._buffers)
        twin._connect()
        return twin

    def close(self) -> None:
        """Close the underlying environments."""
        self._backend.close()
