"""The ways to run many Gymnasium episodes at once."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from functools import partial
from typing import Any

import numpy as np

from torchrisk._extras import import_extra

Info = dict[str, Any]
Start = tuple[Any, Info]
"""An episode's first observation and `info`."""

Step = tuple[Any, Any, bool, bool, Info]
"""An episode's observation, reward, terminated, truncated and `info`."""


def five_values(step: Sequence[Any]) -> Any:
    """Safety-Gymnasium puts the cost third of six values."""
    if len(step) == 5:
        return step
    if len(step) != 6:
        raise ValueError(
            "env.step must return (observation, reward, terminated, truncated, info), or the "
            f"same with the cost third, got {len(step)} values"
        )
    observation, reward, cost, terminated, truncated, info = step
    return observation, reward, terminated, truncated, {**info, "cost": cost}


def _step_in_five(step: Callable[[Any], Any], action: Any) -> Any:
    return five_values(step(action))


def make_from_id(name: str, **kwargs: Any) -> Any:
    env = import_extra("gymnasium", "gym").make(name, **kwargs)
    # The wrappers that `make` adds take five values only.
    env.unwrapped.step = partial(_step_in_five, env.unwrapped.step)
    return env


def _layers(env: Any) -> Iterator[Any]:
    while env is not env.unwrapped:
        yield env
        env = env.env
    yield env


def _time_limit(env: Any) -> int | None:
    limits = [vars(layer).get("_max_episode_steps") for layer in _layers(env)]
    registered = getattr(env.spec, "max_episode_steps", None)
    return min((limit for limit in limits if limit), default=registered)


def _check_separate(envs: Sequence[Any]) -> None:
    if len({id(env.unwrapped) for env in envs}) < len(envs):
        raise ValueError(
            "env must make a new environment on each call, got the same one twice. To play one "
            "episode at a time in a single environment, pass that environment itself."
        )


def _warn_if_normalised(env: Any) -> None:
    wrappers = import_extra("gymnasium.wrappers", "gym")
    for layer in _layers(env):
        if isinstance(layer, wrappers.NormalizeObservation) and layer.update_running_mean:
            warnings.warn(
                "NormalizeObservation keeps separate statistics for each episode in play, so the "
                "policy sees one state in many ways. Remove it, as PPO with env.make_policy() "
                "normalises by itself, or put gymnasium.wrappers.vector.NormalizeObservation "
                "around a vector environment.",
                stacklevel=4,
            )
        if isinstance(layer, wrappers.NormalizeReward) and layer.update_running_mean:
            warnings.warn(
                "NormalizeReward rescales each episode in play by statistics of its own, so the "
                "worst returns are not the worst episodes. Remove it: no trainer needs it.",
                stacklevel=4,
            )


class _Pool:
    """Separate environments, made as needed. Only running episodes are stepped."""

    def __init__(self, make: Callable[[], Any] | None, first: Any) -> None:
        self.make = make
        self.envs = [first]
        self.observation_space = first.observation_space
        self.action_space = first.action_space
        if make is not None:
            _warn_if_normalised(first)

    def __getstate__(self) -> dict[str, Any]:
        return {**vars(self), "envs": self.envs if self.make is None else []}

    def time_limit(self) -> int | None:
        return _time_limit(self.envs[0])

    def reset(self, seeds: list[int]) -> list[Start]:
        if self.make is not None and len(seeds) > len(self.envs):
            grown = self.envs + [self.make() for _ in range(len(seeds) - len(self.envs))]
            _check_separate(grown)
            self.envs = grown
        return [env.reset(seed=seed) for env, seed in zip(self.envs, seeds, strict=False)]

    def restart(self, seeds: dict[int, int]) -> dict[int, Start]:
        return {index: self.envs[index].reset(seed=seed) for index, seed in seeds.items()}

    def step(self, actions: np.ndarray, running: list[int]) -> list[Step]:
        return [five_values(self.envs[index].step(actions[index])) for index in running]

    def close(self) -> None:
        for env in self.envs:
            env.close()


def _info_of(infos: Info | list[Info], index: int, members: int) -> Info:
    """One episode's entries in a vector environment's `info`. One with no mask is everyone's."""
    if isinstance(infos, list):
        return infos[index]
    info = {}
    for key, value in infos.items():
        given = infos.get(f"_{key}")
        if str(key).startswith("_") or (given is not None and not given[index]):
            continue
        if isinstance(value, dict):
            info[key] = _info_of(value, index, members)
        elif getattr(value, "ndim", 1) and hasattr(value, "__len__") and len(value) == members:
            info[key] = value[index]
    return info


class _Vector:
    """A vector environment, of which only each member's first episode after a reset is read."""

    def __init__(self, env: Any) -> None:
        self.env = env
        self.observation_space = env.single_observation_space
        self.action_space = env.single_action_space
        mode = env.metadata.get("autoreset_mode")
        self.resets_itself = getattr(mode, "value", mode) != "Disabled"
        if members := getattr(env.unwrapped, "envs", None):
            _check_separate(members)
            if len(members) > 1:
                _warn_if_normalised(members[0])

    def time_limit(self) -> int | None:
        inner = self.env.unwrapped
        if members := getattr(inner, "envs", None):
            return _time_limit(members[0])
        # The vector environment's own spec keeps the registered limit, whatever was asked for.
        spec = inner.get_attr("spec")[0] if hasattr(inner, "get_attr") else self.env.spec
        asked = getattr(spec, "kwargs", {}).get("max_episode_steps")
        registered = getattr(spec, "max_episode_steps", None)
        return getattr(inner, "max_episode_steps", None) or asked or registered

    def _split(self, observations: Any, infos: Info | list[Info]) -> list[Start]:
        iterate, members = import_extra("gymnasium.vector.utils", "gym").iterate, self.env.num_envs
        self._infos = [_info_of(infos, index, members) for index in range(members)]
        return list(
            zip(iterate(self.env.observation_space, observations), self._infos, strict=True)
        )

    def reset(self, seeds: list[int]) -> list[Start]:
        vector = import_extra("gymnasium.vector", "gym")
        # Natively vectorised environments take a single seed.
        separate = isinstance(self.env.unwrapped, vector.SyncVectorEnv | vector.AsyncVectorEnv)
        padded = seeds + [0] * (self.env.num_envs - len(seeds))
        self._fresh: dict[int, Start] = {}
        self._ended: list[int] = []
        return self._split(*self.env.reset(seed=padded if separate else seeds[0]))[: len(seeds)]

    def restart(self, seeds: dict[int, int]) -> dict[int, Start]:
        vector = import_extra("gymnasium.vector", "gym")
        starts = {index: self._fresh[index] for index in seeds if index in self._fresh}
        if len(starts) == len(seeds):
            return starts
        if isinstance(self.env, vector.SyncVectorEnv | vector.AsyncVectorEnv):
            slots = range(self.env.num_envs)
            mask = np.array([index in seeds for index in slots])
            given = self.env.reset(seed=[*map(seeds.get, slots)], options={"reset_mask": mask})
            members = self._split(*given)
            return {index: members[index] for index in seeds}
        if len(seeds) == self.env.num_envs:
            return dict(enumerate(self.reset(list(seeds.values()))))
        return starts

    def _for_all(self, actions: np.ndarray, running: list[int]) -> np.ndarray:
        """Members whose episode is not read must move too, and legally."""
        spare = np.repeat(actions[:1], self.env.num_envs - len(actions), axis=0)
        actions = np.concatenate([actions, spare])
        for index in set(range(len(actions))).difference(running):
            mask = self._infos[index].get("action_mask")
            if mask is not None and np.shape(mask) == (getattr(self.action_space, "n", None),):
                actions[index] = np.argmax(mask) + getattr(self.action_space, "start", 0)
        return actions

    def step(self, actions: np.ndarray, running: list[int]) -> list[Step]:
        batch, rewards, *costs, terminated, truncated, infos = self.env.step(
            self._for_all(actions, running)
        )
        members, steps = self._split(batch, infos), []
        ended = np.flatnonzero(terminated | truncated).tolist()
        begun = ended if "final_obs" in infos else self._ended
        self._fresh, self._ended = {index: members[index] for index in begun}, ended
        if "final_obs" in infos or not self.resets_itself:
            self._ended = []
        for index in running:
            observation, info = members[index]
            # In same-step mode the plain entries already belong to the next episode.
            observation = info.get("final_obs", observation)
            info = info.get("final_info", {} if "final_obs" in info else info)
            if costs:
                info = {**info, "cost": costs[0][index]}
            steps.append((observation, rewards[index], terminated[index], truncated[index], info))
        if not self.resets_itself and ended:
            fresh = self.env.reset(options={"reset_mask": terminated | truncated})[1]
            for index in ended:
                self._infos[index] = _info_of(fresh, index, len(members))
        return steps

    def close(self) -> None:
        self.env.close()
