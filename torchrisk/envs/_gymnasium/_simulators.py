"""The ways to run many Gymnasium episodes at once: a pool of environments, or a vector one."""

from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchrisk._extras import import_extra
from torchrisk.envs._gymnasium import _conventions as conventions
from torchrisk.envs._gymnasium._conventions import DISABLED, NEXT_STEP, SAME_STEP, Info, five_values

Starts = tuple[Any, Sequence[Info]]
"""The first observations and the `info`s of some episodes."""

Steps = tuple[Any, Any, Any, Any, Sequence[Info]]
"""The observations, rewards, terminated, truncated and `info`s of some episodes."""


def _step_in_five(step: Callable[[Any], Any], action: Any) -> Any:
    return five_values(step(action))


def make_from_id(name: str, **kwargs: Any) -> Any:
    env = import_extra("gymnasium", "gym").make(name, **kwargs)
    # The wrappers that `make` adds take five values only.
    env.unwrapped.step = partial(_step_in_five, env.unwrapped.step)
    return env


def _check_separate(envs: Sequence[Any]) -> None:
    if len({id(env.unwrapped) for env in envs}) < len(envs):
        raise ValueError(
            "env must make a new environment on each call, got the same one twice. To play one "
            "episode at a time in a single environment, pass that environment itself."
        )


def _to_numpy(values: Any) -> Any:
    return tree_map_only(Tensor, partial(Tensor.numpy, force=True), values)


class _Member:
    """One environment, made to speak NumPy and to give any mask in its `info`."""

    def __init__(self, env: Any) -> None:
        self.env, self.masks = env, conventions.mask_method(env)
        self.converted = conventions.converts_to_torch(env)
        self.device: torch.device | None = None

    def reset(self, seed: int) -> Any:
        observation, info = self.env.reset(seed=seed)
        if self.converted or not isinstance(observation, np.ndarray | int):
            device = conventions.device_of(observation)
            takes_tensors = device is not None and (self.converted or device.type != "cpu")
            self.device = device if takes_tensors else None
        return self._plain(observation, info, ended=False)

    def _plain(self, observation: Any, info: Info, *, ended: bool) -> Any:
        if self.masks is not None and not ended and "action_mask" not in info:
            info = {**info, "action_mask": self.masks()}
        return (observation, info) if self.device is None else _to_numpy((observation, info))

    def step(self, action: Any) -> Any:
        if self.device is not None:
            action = torch.as_tensor(action, device=self.device)
        step = five_values(self.env.step(action))
        if self.device is None and self.masks is None:
            return step
        observation, reward, terminated, truncated, info = step
        observation, info = self._plain(observation, info, ended=bool(terminated or truncated))
        return observation, *_to_numpy((reward, terminated, truncated)), info


class _Pool:
    """Separate environments, made as needed. Only running episodes are stepped."""

    def __init__(self, make: Callable[[], Any] | None, first: Any) -> None:
        self.make, self.envs = make, [first]
        self.size = 1 if make is None else None
        self.observation_space, self.action_space = first.observation_space, first.action_space
        self.time_limit = conventions.time_limit(first)
        self.members: list[_Member] = []

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "envs": self.envs if self.make is None else [], "members": []}

    def __setstate__(self, state: dict[str, Any]) -> None:
        vars(self).update(state, members=[])

    def reset(self, seeds: list[int]) -> Starts:
        if self.make is not None and len(seeds) > len(self.envs):
            grown = self.envs + [self.make() for _ in range(len(seeds) - len(self.envs))]
            _check_separate(grown)
            self.envs = grown
        self.members += map(_Member, self.envs[len(self.members) :])
        return self.restart(np.arange(len(seeds)), seeds)[1]

    def restart(self, slots: np.ndarray, seeds: list[int]) -> tuple[np.ndarray, Starts]:
        """The slots that began an episode, and their starts. `seeds` has one for every slot."""
        starts = [self.members[slot].reset(seeds[slot]) for slot in slots.tolist()]
        observations, infos = zip(*starts, strict=True)
        return slots, (observations, infos)

    def step(self, actions: np.ndarray, running: np.ndarray) -> Steps:
        members = self.members
        steps: Any = zip(*[members[i].step(actions[i]) for i in running.tolist()], strict=True)
        return tuple(steps)

    def close(self) -> None:
        for env in self.envs:
            env.close()


class Batched:
    """What a vector environment says of itself.

    Attributes:
        device: Where its tensors are, or None if it speaks NumPy.
        mode: When it resets a slot. A final observation in its `info` settles that too.
    """

    def __init__(self, env: Any, device: torch.device | None) -> None:
        self.env, self.device = env, device
        self.size = conventions.attribute(env, "num_envs")
        self.observation_space = conventions.attribute(env, "single_observation_space")
        self.action_space = conventions.attribute(env, "single_action_space")
        self.time_limit = conventions.time_limit(env)
        # Where none is declared, Gymnasium's own default holds for what it simulates or converts.
        # Simulators written in torch reset at once, as Isaac Lab and ManiSkill do.
        in_torch = device is not None and not conventions.converts_to_torch(env)
        self.mode = conventions.autoreset_mode(env) or (SAME_STEP if in_torch else NEXT_STEP)
        self.masks = conventions.mask_method(env)
        self.separate = conventions.separate_members(env) is not None
        self.takes_reset_mask = conventions.takes_reset_mask(env)

    def __getstate__(self) -> dict[str, Any]:
        return {"env": self.env, "device": self.device}

    def __setstate__(self, state: dict[str, Any]) -> None:
        Batched.__init__(self, state["env"], state.get("device"))

    def close(self) -> None:
        self.env.close()


def _split(infos: Info | list[Info], slots: int) -> list[Info]:
    """Each slot's entries in a vector environment's `info`. One with no mask is everyone's."""
    if not isinstance(infos, dict):
        return list(infos)  # type: ignore[arg-type]
    split: list[Any] = [{} for _ in range(slots)] if infos else [infos] * slots
    for key, value in infos.items():
        value = _split(value, slots) if isinstance(value, dict) else value
        listed = getattr(value, "ndim", 1) and hasattr(value, "__len__") and len(value) == slots
        if listed and not str(key).startswith("_"):
            given = infos.get(f"_{key}")
            for slot in range(slots) if given is None else np.flatnonzero(given).tolist():
                split[slot][key] = value[slot]
    return split


class _Vector(Batched):
    """A vector environment that speaks NumPy. Slots with no episode in play are stepped, unread."""

    def _read(self, batch: Any, infos: Any, slots: np.ndarray | None = None) -> None:
        """Keep the latest observations, and the `info`s of these slots or of all."""
        if isinstance(batch, dict | tuple):
            iterate = import_extra("gymnasium.vector.utils", "gym").iterate
            batch = np.fromiter(iterate(self.env.observation_space, batch), object, self.size)
        self._observations, split = np.asarray(batch), _split(infos, self.size)
        if self.masks is not None:
            split = [{"action_mask": m, **i} for m, i in zip(self.masks(), split, strict=True)]
        if slots is None:
            self._infos = split
        else:
            for slot in slots.tolist():
                self._infos[slot] = split[slot]

    def _latest(self, slots: np.ndarray) -> tuple[Any, list[Info]]:
        return self._observations[slots], [self._infos[slot] for slot in slots.tolist()]

    def reset(self, seeds: list[int]) -> Starts:
        # Natively vectorised environments take a single seed.
        padded = seeds + [0] * (self.size - len(seeds))
        self._read(*self.env.reset(seed=padded if self.separate else seeds[0]))
        # The slots that the environment has yet to reset, and those at their first observation.
        self._ended, self._fresh = np.zeros((2, self.size), bool)
        return self._latest(np.arange(len(seeds)))

    def _reset_some(self, slots: np.ndarray, seeds: list[int] | None) -> None:
        mask = np.zeros(self.size, bool)
        mask[slots], self._ended[slots], self._fresh[slots] = True, False, True
        padded = seeds + [0] * (self.size - len(seeds)) if seeds and self.separate else None
        batch, infos = self.env.reset(seed=padded, options={"reset_mask": mask})
        self._read(batch, infos, slots)

    def restart(self, slots: np.ndarray, seeds: list[int]) -> tuple[np.ndarray, Starts]:
        """As for a pool, but a slot may have to wait for the environment to reset it."""
        waiting = slots[~self._fresh[slots]]
        if len(waiting) and self.takes_reset_mask:
            self._reset_some(waiting, seeds)
        elif len(waiting) == len(seeds):
            return slots, self.reset(seeds)
        slots = slots[self._fresh[slots]]
        return slots, self._latest(slots)

    def _for_all(self, actions: np.ndarray, running: np.ndarray) -> np.ndarray:
        """Slots whose episode is not read must move too, and legally."""
        if len(running) == self.size:
            return actions
        spare = np.repeat(actions[:1], self.size - len(actions), axis=0)
        actions, idle = np.concatenate([actions, spare]), np.ones(self.size, bool)
        idle[running] = False
        for slot in np.flatnonzero(idle).tolist():
            mask = self._infos[slot].get("action_mask")
            if mask is not None and np.shape(mask) == (getattr(self.action_space, "n", None),):
                actions[slot] = np.argmax(mask) + getattr(self.action_space, "start", 0)
        return actions

    def step(self, actions: np.ndarray, running: np.ndarray) -> Steps:
        if self.mode == DISABLED and self._ended.any():
            self._reset_some(np.flatnonzero(self._ended), None)
        batch, *signals, given = self.env.step(self._for_all(actions, running))
        rewards, *costs, terminated, truncated = map(np.asarray, signals)
        self._read(batch, given)
        observations, infos = self._latest(running)
        ended = np.logical_or(terminated, truncated).reshape(self.size)
        for place in ended[running].nonzero()[0].tolist():
            # In same-step mode the plain entries already belong to the next episode.
            info, final = infos[place], conventions.final_observation(infos[place])
            infos[place] = info.get("final_info", info if final is None else {})
            if final is not None:
                observations[place], self.mode = final, SAME_STEP
        if costs:
            infos = [{**i, "cost": cost} for i, cost in zip(infos, costs[0][running], strict=True)]
        if self.mode == SAME_STEP:
            self._fresh = ended
        else:
            self._fresh, self._ended = self._ended, ended
        return observations, rewards[running], terminated[running], truncated[running], infos


def open_simulator(env: Any, horizon: int | None, kwargs: dict[str, Any]) -> _Pool | Batched:
    """The simulator for any `env` that `GymnasiumEnv` takes."""
    gym, make = import_extra("gymnasium", "gym"), None
    if isinstance(env, str):
        first = make_from_id(env, **kwargs)
        limit = getattr(first.spec, "max_episode_steps", None)
        if limit and horizon and horizon > limit and "max_episode_steps" not in kwargs:
            first.close()
            return open_simulator(env, horizon, {**kwargs, "max_episode_steps": horizon})
        make, env = partial(make_from_id, env, **kwargs), first
    elif kwargs:
        raise TypeError(f"kwargs need env to be an id, got {sorted(kwargs)} with {env!r}")
    elif isinstance(env, type) or not (isinstance(env, gym.Env) or conventions.is_batched(env)):
        if not callable(env):
            raise TypeError(f"env must be an id, a function or an environment, got {env!r}")
        make, env = gym.vector.utils.CloudpickleWrapper(env), env()
    if not conventions.is_batched(env):
        if make is not None:
            conventions.warn_if_normalised(env)
        return _Pool(make, env)
    if members := getattr(conventions.separate_members(env), "envs", None):
        _check_separate(members)
        if len(members) > 1:
            conventions.warn_if_normalised(members[0])
    conventions.check_resets_itself(env)
    device = conventions.tensor_device(env)
    return _Vector(env, None) if device is None else Batched(env, device)
