"""The episodes in play in a vector environment that takes and gives tensors, on any device."""

from collections.abc import Callable, Mapping
from typing import Any

import numpy as np
import torch
from torch import Tensor

from torchrisk._random import Noise
from torchrisk.envs._base import Transition, where_rows
from torchrisk.envs._gymnasium._conventions import (
    DISABLED,
    SAME_STEP,
    Info,
    final_observation,
    five_values,
)
from torchrisk.envs._gymnasium._host_slots import Cost
from torchrisk.envs._gymnasium._simulators import Batched
from torchrisk.envs._gymnasium._spaces import Spaces, leaves


def actor_group(space: Any) -> str | None:
    """Isaac Lab's policy gets one group of observations. The others are for critics or for logs."""
    return "policy" if "policy" in getattr(space, "keys", tuple)() else None


class TensorSlots:
    """`reset`, `step` and `restart` of an `Env`, with tensors like `like`.

    Whatever is kept is a copy, since simulators write into their buffers again. Nothing is read
    back in a step, unless the simulator needs telling which slots to reset.
    """

    def __init__(self, simulator: Batched, spaces: Spaces, cost: Cost | None, horizon: int) -> None:
        assert simulator.device is not None
        self.simulator, self.spaces, self.cost, self.horizon = simulator, spaces, cost, horizon
        self.device, self.size = simulator.device, simulator.size
        self._group = actor_group(simulator.observation_space)
        # A discrete leaf has a one-hot code: the entry that each column tests, and for what.
        self._leaves: list[tuple[tuple[Any, ...], Tensor | None]] = []
        for path, space in leaves(spaces.observation_space):
            code = None
            if hasattr(space, "start") and not spaces.indexed:
                counts = np.ravel(space.nvec if hasattr(space, "nvec") else space.n)
                pairs = enumerate(zip(np.ravel(space.start), counts, strict=True))
                code = self._constant([(i, a + k) for i, (a, n) in pairs for k in range(n)]).T
            self._leaves.append((path, code))
        space = spaces.action_space
        self._action_dtype = torch.from_numpy(np.zeros(0, space.dtype)).dtype
        if self._action_dtype == torch.float64 and self.device.type == "mps":
            self._action_dtype = torch.float32
        if spaces.counts is None:
            self._bounds = self._constant([space.low, space.high], np.float32).unbind()
        else:
            self._start = self._constant(getattr(space, "start", 0))
            self._offered = self._constant(spaces.offered, bool)
            self._joined = self._constant(spaces.offered.cumsum() - 1)

    def _constant(self, values: Any, dtype: type = np.int64) -> Tensor:
        return torch.from_numpy(np.array(values, dtype)).to(self.device)

    def _mask(self, info: Info) -> Tensor | None:
        method = self.simulator.masks
        mask = info.get("action_mask") if "action_mask" in info or method is None else method()
        if mask is None or self.spaces.counts is None:
            return None
        if not isinstance(mask, Tensor):
            mask = self._constant(mask, bool)
        mask = mask.reshape(self.size, -1)
        if mask.shape[1] != sum(self.spaces.counts):
            raise ValueError(
                f"env must mask each of its {sum(self.spaces.counts)} actions, got masks of shape "
                f"{list(mask.shape)}"
            )
        return (mask[:, self._joined] != 0) & self._offered.flatten()

    def _seen(self, observation: Any) -> Any:
        return observation if self._group is None else observation[self._group]

    def _rows(self, observation: Any, legal: Tensor | None, dtype: torch.dtype) -> Tensor:
        """The states that `Spaces.states` gives for NumPy."""
        columns, spaces = [], self.spaces
        for path, code in self._leaves:
            leaf = self._seen(observation)
            for key in path:
                leaf = leaf[key]
            leaf = leaf.reshape(self.size, -1)
            columns.append(leaf if code is None else leaf[:, code[0]] == code[1])
        if spaces.indexed:
            columns, dtype = [columns[0] - int(spaces.observation_space.start)], torch.long
        if (found := sum(column.shape[1] for column in columns)) != spaces.size:
            raise ValueError(
                f"env must give {spaces.size} numbers for each slot, as its "
                f"single_observation_space says, got {found}"
            )
        columns += [] if legal is None else [legal]
        rows = torch.cat([column.to(dtype) for column in columns], 1)
        return rows.squeeze(1) if spaces.indexed and legal is None else rows

    def _begin(self, seed: int | None, dtype: torch.dtype) -> None:
        self._observation, info = self.simulator.env.reset(seed=seed)
        self._legal = self._mask(info)
        self._states = self._rows(self._observation, self._legal, dtype)
        # The slots that the environment has yet to reset, and those at their first observation.
        self._ended = self._fresh = torch.zeros(self.size, dtype=torch.bool, device=self.device)
        self._steps = 0

    def _reset_some(self, slots: Tensor) -> None:
        if not slots.any():
            return
        # Gymnasium's conversion wrappers take tensors, and pass on what the simulator takes.
        self._observation, info = self.simulator.env.reset(options={"reset_mask": slots.clone()})
        if self._legal is not None and (legal := self._mask(info)) is not None:
            self._legal = where_rows(slots, legal, self._legal)
        self._states = self._rows(self._observation, self._legal, self._states.dtype)
        self._ended, self._fresh = self._ended & ~slots, self._fresh | slots

    def _for(self, rows: Tensor, like: Tensor) -> Tensor:
        return rows[: self._count].to(like.device)

    def reset(self, noise: Noise, like: Tensor) -> Tensor:
        self._count = noise.batch_size
        self._begin(int(noise.integers(2**31)[0]), like.dtype)
        return self._for(self._states, like)

    def _for_all(self, rows: Tensor) -> Tensor:
        """Slots beyond the batch copy its first."""
        rows, spare = rows.to(self.device), self.size - self._count
        return torch.cat([rows, rows[:1].expand(spare, *rows.shape[1:])]) if spare else rows

    def _actions(self, action: Tensor) -> Tensor:
        spaces, action = self.spaces, self._for_all(action)
        shape = (self.size, *spaces.action_space.shape)
        if spaces.counts is None:
            action = action.reshape(shape).clamp(*self._bounds)
            whole = not self._action_dtype.is_floating_point
            return (action.round() if whole else action).to(self._action_dtype)
        if self._legal is not None:  # A slot whose episode is not read must move legally too.
            legal, action = self._legal.view(self.size, *spaces.logits), action.unsqueeze(-1)
            first = legal.long().argmax(-1, keepdim=True)
            action = torch.where(legal.gather(-1, action) | ~legal.any(-1, True), action, first)
        return (action.reshape(shape) + self._start).to(self._action_dtype)

    def _column(self, values: Any, dtype: torch.dtype) -> Tensor:
        return torch.as_tensor(values).reshape(self.size).to(self.device, dtype, copy=True)

    def _cost(self, observation: Any, action: Tensor, reward: Tensor, info: Info) -> Tensor | None:
        cost = info.get("cost")
        if self.cost is not None:
            cost = self.cost(self._seen(observation), action, reward, info)
        if cost is None:
            return None
        if not isinstance(cost, Tensor) or cost.numel() != self.size:
            raise ValueError(
                f"cost must be a tensor with one number for each of {self.size} slots, got {cost!r}"
            )
        return self._column(cost, reward.dtype)

    def step(self, action: Tensor, like: Tensor) -> Transition:
        simulator = self.simulator
        if simulator.mode == DISABLED:
            self._reset_some(self._ended)
        given = self._actions(action)
        self._observation, reward, *flags, info = five_values(simulator.env.step(given))
        reward = self._column(reward, like.dtype)
        terminated, truncated = (self._column(flag, torch.bool) for flag in flags)
        ended, self._steps = terminated | truncated, self._steps + 1
        if self._legal is not None:
            legal = self._mask(info)
            self._legal = self._offered.flatten().expand(self.size, -1) if legal is None else legal
        reached = self._states = self._rows(self._observation, self._legal, like.dtype)
        cost = self._cost(self._observation, given, reward, info)

        # In same-step mode the plain entries already belong to the next episode.
        final = final_observation(info)
        if isinstance(final, Tensor | Mapping | tuple):
            simulator.mode = SAME_STEP
            reached = where_rows(ended, self._rows(final, self._legal, like.dtype), reached)
            last = self._cost(final, given, reward, info.get("final_info", info))
            if last is not None:
                cost = last if cost is None else torch.where(ended, last, cost)
        if simulator.mode == SAME_STEP:
            self._fresh = ended
        else:
            self._fresh, self._ended = self._ended, ended
        fields = (reached, reward, terminated, cost, truncated)
        kept: list[Any] = [None if each is None else self._for(each, like) for each in fields]
        return Transition(*kept)

    def _all_outlast_horizon(self, over: Tensor) -> bool:
        """Such episodes might never end, and only all can be reset. It looks once a horizon."""
        due = self._steps % self.horizon == 0 and self.simulator.time_limit != self.horizon
        return due and bool((over & ~self._fresh).all())

    def restart(self, state: Tensor, over: Tensor, noise: Noise) -> tuple[Tensor, Tensor | None]:
        simulator, asked = self.simulator, self._for_all(over)
        if simulator.takes_reset_mask:
            self._reset_some(asked & ~self._fresh)
        elif self._all_outlast_horizon(asked):
            self._begin(None, self._states.dtype)
            self._fresh = asked
        started = over & self._for(self._fresh, over)
        return where_rows(started, self._for(self._states, state), state), started

    def act(self, function: Callable[[Any], Any], like: Tensor) -> Tensor:
        """The actions of a function that takes the simulator's whole batch of observations."""
        action = torch.as_tensor(function(self._seen(self._observation)), device=self.device)
        action = action.expand(self.size) if action.ndim == 0 else action
        if self.spaces.counts is not None:
            action = (action.long() - self._start).reshape(self.size, *self.spaces.logits[:-1])
        return self._for(action, like)
