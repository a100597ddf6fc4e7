"""Translates between Gymnasium's spaces and tensors."""

import math
import warnings
from collections.abc import Iterator, Mapping, Sequence
from typing import Any, TypeVar

import numpy as np
import torch
from torch import Tensor

from torchrisk._extras import import_extra
from torchrisk.envs._fit import check_choices, first_output
from torchrisk.envs._gymnasium._conventions import Info
from torchrisk.policies import NetworkPolicy, Policy

_Rows = TypeVar("_Rows", Tensor, np.ndarray)


def leaves(space: Any, path: tuple[Any, ...] = ()) -> Iterator[tuple[tuple[Any, ...], Any]]:
    """The spaces inside any `Dict` or `Tuple`, with their keys, in the order that they flatten."""
    parts = getattr(space, "spaces", None)
    if parts is None or not isinstance(space, Mapping | Sequence):
        yield path, space
        return
    for key, part in parts.items() if isinstance(parts, Mapping) else enumerate(parts):
        yield from leaves(part, (*path, key))


class Spaces:
    """A state is the flat observation or its index, then any action mask from the step's `info`.

    Attributes:
        counts: The number of actions in each discrete choice, or None for `Box` actions.
        logits: The shape of one episode's logits. Several choices are padded to the widest.
    """

    def __init__(self, observation_space: Any, action_space: Any) -> None:
        spaces = import_extra("gymnasium", "gym").spaces
        self.observation_space, self.action_space = observation_space, action_space
        self.indexed = isinstance(observation_space, spaces.Discrete)
        self.boxed = isinstance(observation_space, spaces.Box)
        self.size = 1 if self.indexed else spaces.flatdim(observation_space)
        self.binary = isinstance(action_space, spaces.MultiBinary)
        self._flatten = spaces.flatten
        self.counts: list[int] | None = None
        self.logits: tuple[int, ...] = ()
        if isinstance(action_space, spaces.Discrete):
            self.counts, self.logits = [int(action_space.n)], (int(action_space.n),)
        elif self.binary or isinstance(action_space, spaces.MultiDiscrete):
            counts = np.broadcast_to(2 if self.binary else action_space.nvec, action_space.shape)
            self.counts, self.logits = counts.ravel().tolist(), (counts.size, int(counts.max()))
        elif not isinstance(action_space, spaces.Box):
            raise ValueError(
                "env must have Discrete, MultiDiscrete, MultiBinary or Box actions, got "
                f"{action_space}"
            )
        counts = np.array(self.counts or [1])
        self._offered = np.arange(counts.max()) < counts[:, None]

    @property
    def offered(self) -> np.ndarray:
        """`[choices, most actions]`: which logits are not padding."""
        return self._offered

    def layout(self) -> dict[str, Any]:
        """The observations, as `NetworkPolicy` takes them."""
        if self.indexed:
            return {"observation_shape": (), "num_states": int(self.observation_space.n)}
        spaces = import_extra("gymnasium", "gym").spaces
        parts: list[tuple[int, ...]] = []
        for _, leaf in leaves(self.observation_space):
            if isinstance(leaf, spaces.Box) and len(leaf.shape) == 3:
                parts.append(leaf.shape)
            else:
                before = parts.pop()[0] if parts and len(parts[-1]) == 1 else 0
                parts.append((before + spaces.flatdim(leaf),))
        if self.boxed or all(len(part) == 1 for part in parts):
            return {"observation_shape": parts[0], "num_states": None}
        return {"observation_shape": (self.size,), "num_states": None, "parts": parts}

    def choices(self) -> dict[str, Any]:
        """The actions, as `NetworkPolicy` takes them."""
        if self.counts is None:
            return {"action_bounds": (self.action_space.low, self.action_space.high)}
        return {"num_actions": self.counts if len(self.logits) == 2 else self.counts[0]}

    def _legal(self, info: Info) -> np.ndarray:
        """Masks are those that the space's own `sample` takes, or are joined end to end."""
        mask, legal = info.get("action_mask"), self._offered.copy()
        if mask is None:
            return legal
        flat = np.concatenate([np.ravel(m) for m in mask]) if isinstance(mask, tuple) else mask
        flat = np.ravel(flat)
        if self.binary and len(flat) == len(legal):
            return np.stack([flat != 1, flat != 0], 1)
        if len(flat) == legal.sum():
            legal[self._offered] = flat != 0
        else:
            warnings.warn(
                f"info['action_mask'] is ignored, as its {len(flat)} entries do not fit "
                f"{self.action_space}. Give one entry for each action.",
                stacklevel=1,
            )
        return legal

    def has_mask(self, infos: Sequence[Info]) -> bool:
        return self.counts is not None and any("action_mask" in info for info in infos)

    def states(self, observations: Sequence[Any], infos: Sequence[Info] | None) -> np.ndarray:
        """One row an episode, with the masks of any `infos`."""
        space = self.observation_space
        if self.indexed:
            rows = np.array(observations, dtype=np.int64).reshape(-1) - space.start
        elif self.boxed:
            rows = np.array(observations, dtype=space.dtype).reshape(len(observations), self.size)
        else:
            rows = np.stack([self._flatten(space, each) for each in observations])
        if infos is not None:
            rows = np.column_stack([rows, np.stack([self._legal(info).ravel() for info in infos])])
        return rows

    def tensor(self, states: np.ndarray, like: Tensor) -> Tensor:
        return torch.from_numpy(states).to(like.device, None if self.indexed else like.dtype)

    def is_masked(self, state: Tensor | np.ndarray) -> bool:
        return math.prod(state.shape[1:]) > self.size

    def observe(self, state: _Rows) -> _Rows:
        if not self.is_masked(state):
            return state
        return state[:, 0] if self.indexed else state[:, : self.size]

    def action_mask(self, state: Tensor) -> Tensor | None:
        if self.is_masked(state):
            return state[:, self.size :].unflatten(1, self.logits) != 0
        if self._offered.all():
            return None
        return torch.as_tensor(self._offered, device=state.device).expand(len(state), -1, -1)

    def actions(self, action: np.ndarray) -> np.ndarray:
        """Members of the action space, one a row."""
        space = self.action_space
        rows = action.reshape(len(action), *space.shape)
        if self.counts is None:
            rows = np.minimum(np.maximum(rows, space.low), space.high)
            return (rows if space.dtype.kind == "f" else np.rint(rows)).astype(space.dtype)
        return (rows + getattr(space, "start", 0)).astype(space.dtype)

    def checked_action(self, action: Any) -> np.ndarray:
        """What a plain function chose, in the action space's shape. A real one is not clipped."""
        space = self.action_space
        chosen = action.numpy(force=True) if isinstance(action, Tensor) else np.asarray(action)
        if chosen.size == math.prod(space.shape) and chosen.dtype.kind in "biuf":
            chosen = chosen.reshape(space.shape)
            index = np.ravel(chosen - getattr(space, "start", 0))
            if (
                self.counts is None
                or ((index % 1 == 0) & (index >= 0) & (index < self.counts)).all()
            ):
                return chosen
        raise ValueError(f"a function must give one member of {space}, got {action!r}")

    def observation_shape_for(self, policy: Policy, like: Tensor) -> tuple[int, ...]:
        """The shape of observation that the policy takes, once its actions are known to fit.

        That is the flat one wherever it works, and otherwise the space's own.
        """
        shapes: list[tuple[int, ...]] = [() if self.indexed else (self.size,)]
        if self.boxed and len(self.observation_space.shape) > 1:
            shapes.append(self.observation_space.shape)
        real, failures, space = self.counts is None, [], self.action_space
        if real and isinstance(policy, NetworkPolicy) and policy._bounds is not None:
            own = policy._bounds.float().numpy(force=True)
            wanted = np.stack([space.low.ravel(), space.high.ravel()])
            if own.shape == wanted.shape and not np.allclose(own, wanted, rtol=0.01, atol=0):
                raise ValueError(
                    f"policy must be made for the bounds of {space}, got {own.tolist()}"
                )
        for shape in shapes:
            try:
                output = first_output(policy, self.example(shape, like))
            except (RuntimeError, ValueError, IndexError) as error:
                failures.append(error)
                continue
            check_choices(policy, output, space.shape if real else self.logits, real=real)
            return shape
        raise ValueError(
            f"policy must take observations from {self.observation_space}, but it raised: "
            f"{failures[-1]}; env.make_policy() gives one that fits"
        ) from failures[-1]

    def example(self, shape: Sequence[int], like: Tensor) -> Tensor:
        """Two observations to try a policy on."""
        if self.indexed:
            return torch.full((2,), int(self.observation_space.n) - 1, device=like.device)
        return like.new_zeros(2, *shape)
