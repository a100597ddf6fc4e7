"""The episodes in play in simulators that speak NumPy."""

import warnings
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk._random import Noise
from torchrisk.envs._base import Transition
from torchrisk.envs._gymnasium._conventions import as_number
from torchrisk.envs._gymnasium._simulators import _Pool, _Vector
from torchrisk.envs._gymnasium._spaces import Spaces

Cost = Callable[[Any, Any, Any, Any], Any]


def _numbers(name: str, values: Sequence[Any]) -> Any:
    if isinstance(values, np.ndarray) and values.ndim == 1:
        return values
    return [value if isinstance(value, float) else as_number(name, value) for value in values]


def _flags(values: Sequence[Any]) -> Any:
    return values.reshape(-1) if isinstance(values, np.ndarray) else [*map(bool, values)]


class HostSlots:
    """`reset`, `step` and `restart` of an `Env`, with tensors like `like`, over NumPy arrays.

    Attributes:
        states: Each slot's latest state, or its episode's final one.
        running: The slots with an episode in play.
    """

    device = torch.device("cpu")

    def __init__(self, simulator: _Pool | _Vector, spaces: Spaces, cost: Cost | None) -> None:
        self.simulator, self.spaces, self.cost = simulator, spaces, cost

    def begin(self, seeds: list[int], dtype: torch.dtype) -> None:
        observations, infos = self.simulator.reset(seeds)
        self.masked = self.spaces.has_mask(infos)
        states = self.spaces.states(observations, infos if self.masked else None)
        floats = np.float64 if dtype == torch.float64 else np.float32
        self.states = states.astype(np.int64 if self.spaces.indexed else floats)
        self.running = np.arange(len(seeds))
        self._observed = self.running, observations

    def advance(self, action: np.ndarray) -> tuple[np.ndarray, bool]:
        """Step the running episodes, given an action for every slot.

        Returns:
            Each slot's reward, cost, and whether it terminated or was truncated, as `[4, slots]`;
                and whether any gave a cost.
        """
        spaces, running, actions = self.spaces, self.running, self.spaces.actions(action)
        signals = np.zeros((4, len(actions)))
        if not len(running) and isinstance(self.simulator, _Pool):
            return signals, self.cost is not None
        observations, given, terminated, truncated, infos = self.simulator.step(actions, running)
        rewards = _numbers("reward", given)
        if self.cost is None:
            costs = [info.get("cost") for info in infos]
        else:
            costs = list(map(self.cost, observations, actions[running], rewards, infos))
        has_cost = any(cost is not None for cost in costs)
        ends = np.array([_flags(terminated), _flags(truncated)], bool)
        where = slice(None) if len(running) == len(actions) else running
        signals[0, where], signals[2:, where] = rewards, ends
        if has_cost:
            signals[1, where] = [0 if cost is None else as_number("cost", cost) for cost in costs]
        if not self.masked and spaces.has_mask(infos):
            warnings.warn(
                "info['action_mask'] is ignored, as reset gave none. Return it there too.",
                stacklevel=1,
            )
        self._keep(where, observations, infos)
        self.running, self._observed = running[~(ends[0] | ends[1])], (running, observations)
        return signals, has_cost or self.cost is not None

    def _keep(self, slots: np.ndarray | slice, observations: Any, infos: Sequence[Any]) -> None:
        if len(infos):
            self.states[slots] = self.spaces.states(observations, infos if self.masked else None)

    def reset(self, noise: Noise, like: Tensor) -> Tensor:
        self.begin(noise.integers(2**31).tolist(), like.dtype)
        return self.spaces.tensor(self.states.copy(), like)

    def step(self, action: Tensor, like: Tensor) -> Transition:
        signals, has_cost = self.advance(action.numpy(force=True))
        reward, cost = torch.from_numpy(signals[:2]).to(like).unbind()
        terminated, truncated = torch.from_numpy(signals[2:] > 0).to(like.device).unbind()
        state = self.spaces.tensor(self.states.copy(), like)
        return Transition(state, reward, terminated, cost if has_cost else None, truncated)

    def restart(self, state: Tensor, over: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        idle = over.numpy(force=True)
        asked = idle.nonzero()[0]
        if not len(asked):
            return state, None
        slots, starts = self.simulator.restart(asked, noise.integers(2**31).tolist())
        self._keep(slots, *starts)
        started = np.zeros_like(idle)
        started[slots] = True
        self.running = (started | ~idle).nonzero()[0]
        state = self.spaces.tensor(self.states.copy(), state)
        return state, None if len(slots) == len(asked) else torch.from_numpy(started).to(over)

    def act(self, function: Callable[[Any], Any], like: Tensor) -> Tensor:
        """The actions of a function that takes one observation, as the simulator gave it."""
        space, running = self.spaces.action_space, set(self.running.tolist())
        real = self.spaces.counts is None
        wide = np.float64 if space.dtype == np.float64 and like.is_cpu else np.float32
        start = getattr(space, "start", 0)
        actions = np.full((len(self.states), *space.shape), start, wide if real else np.int64)
        for slot, observation in zip(*self._observed, strict=True):
            if slot in running:
                chosen = function(observation)
                # Stable-Baselines3's `predict` also returns a state, which is None.
                if isinstance(chosen, tuple) and len(chosen) == 2 and chosen[1] is None:
                    chosen = chosen[0]
                actions[slot] = self.spaces.checked_action(chosen)
        rows = (actions - start).reshape(-1 if len(self.spaces.logits) == 1 else (len(actions), -1))
        return torch.from_numpy(rows).to(like.device)
