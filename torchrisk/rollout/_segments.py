"""Segments of fixed shape: a number of slots, each playing one episode after another."""

from collections.abc import Sequence
from functools import partial
from typing import Any, NamedTuple, cast

import torch
from torch import Tensor
from torch.utils._pytree import tree_map_only

from torchrisk._device import on_host
from torchrisk._random import Draw, Noise
from torchrisk.envs import Env
from torchrisk.policies import Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import checked
from torchrisk.rollout._compiled import Compile, _Drawn, _Noting, _Unused
from torchrisk.rollout._graphs import Graph

_STEPS_TOGETHER = 4  # Calling a graph costs as much as a small step.

Row = tuple[Any, ...]


class Slots(NamedTuple):
    """The episodes in play, one a row. They are carried from one segment to the next.

    Attributes:
        waiting: The slot's episode is over, and the simulator has yet to begin another.
    """

    state: Tensor
    return_so_far: Tensor
    cost_so_far: Tensor
    step: Tensor
    waiting: Tensor

    @classmethod
    def start(cls, env: Env, noise: Noise) -> "Slots":
        state = env.reset(noise)
        kinds = (torch.float32, torch.float32, torch.long, torch.bool)
        return cls(state, *(state.new_zeros(noise.batch_size, dtype=kind) for kind in kinds))


class RolloutBuffer(NamedTuple):
    """A segment, `[time, slots, ...]`.

    The first four fields are the networks' inputs. They have one more time step than the others,
    where the next segment will begin, so that a critic can bootstrap from it.

    Attributes:
        output: What the policy's `forward` gave.
        returns: The episode's return with this step's reward. `costs` is alike.
        valid: False where the slot was waiting, and the step belongs to no episode.
        ended: The step is its episode's last, whether `terminated` or cut off.
    """

    observation: Tensor
    return_so_far: Tensor
    cost_so_far: Tensor
    step: Tensor
    mask: Tensor | None
    output: Tensor
    action: Tensor
    returns: Tensor
    costs: Tensor
    valid: Tensor
    ended: Tensor
    terminated: Tensor

    @property
    def inputs(self) -> tuple[Tensor, ...]:
        """The networks' inputs, with one row for each step."""
        return tuple(field.flatten(0, 1) for field in self[:4])


def hide_totals(inputs: Sequence[Tensor], shown: int) -> tuple[Any, ...]:
    """A `Network` does less work if the totals that it ignores are None. The return comes first."""
    observation, *totals, step = inputs
    return observation, *totals[:shown], *[None] * (2 - shown), step


def _advance(env: Env, policy: Policy, shown: int, slots: Slots, noise: Noise) -> tuple[Slots, Row]:
    """One step of every slot, and its row of the buffer."""
    state, return_so_far, cost_so_far, step, waiting = slots
    inputs, mask = (env.observe(state), return_so_far, cost_so_far, step), env.action_mask(state)
    output = policy(*policy_inputs(policy, *hide_totals(inputs, shown)))
    action = checked(policy.action_distribution(output, mask), len(step)).sample(noise)
    move = env.step(state, action, noise)

    returns = return_so_far + move.reward
    costs = cost_so_far if move.cost is None else cost_so_far + move.cost
    over = move.terminated | (step >= env.horizon - 1) | waiting
    if move.truncated is not None:
        over = over | move.truncated
    state, started = env.restart(move.state, over, noise)
    after = Slots(
        state,
        torch.where(over, 0, returns),
        torch.where(over, 0, costs),
        torch.where(over, 0, step + 1),
        torch.zeros_like(over) if started is None else over > started,
    )
    return after, (*inputs, mask, output, action, returns, costs, waiting, over, move.terminated)


def _advance_by(
    count: int, env: Env, policy: Policy, shown: int, slots: Slots, noise: Noise
) -> tuple[Slots, list[Row]]:
    rows = []
    for _ in range(count):
        slots, row = _advance(env, policy, shown, slots, noise)
        rows.append(row)
    return slots, rows


def _advance_on(
    draws: tuple[Draw, ...], numbers: list[Tensor], count: int, *arguments: Any
) -> tuple[Slots, list[Row]]:
    """The same as a pure function of tensors, since no graph can hold a generator."""
    env, policy, shown, slots = arguments
    return _advance_by(count, env, policy, shown, slots, _Drawn(draws, numbers, slots.step))


class Collector:
    """Plays segments. No episode is dropped, and nothing is read back from the device.

    Args:
        env: The environment. Its simulators, if it has any, are forked where they can be.
        compile: Run the time steps as a compiled graph, on the same random numbers.
    """

    def __init__(self, env: Env, compile: Compile = False) -> None:
        self._env, self._source = env.fork(), env
        self._resets: int | None = None if env._holds_simulators else self._env._resets
        self._draws: tuple[Draw, ...] | None = None
        name = f"A step of {type(env).__name__}"
        self._graph = Graph(_advance_on, env.compilable and compile, name)

    @property
    def shares_simulators(self) -> bool:
        """Whether any other rollout abandons the episodes in play."""
        return self._env is self._source and self._env._holds_simulators

    def _steps(
        self, most: int, policy: Policy, shown: int, slots: Slots, noise: Noise
    ) -> tuple[Slots, list[Row]]:
        """Play some of the steps that are left."""
        arguments = self._env, policy, shown, slots
        if self._graph.compiled is None:
            return _advance_by(most, *arguments, noise)
        count = min(most, _STEPS_TOGETHER)
        if self._draws is None:
            noting = _Noting(noise)
            played = _advance_by(count, *arguments, noting)
            self._draws = tuple(noting.draws[: len(noting.draws) // count])
            return played
        draws = self._draws * count
        numbers = [noise._draw(draw) for draw in draws]
        eagerly = partial(_advance_by, count, *arguments, _Unused(noise, draws, numbers))
        played = self._graph(draws, numbers, count, *arguments, otherwise=eagerly)
        # A CUDA graph writes its next outputs over these.
        return played if on_host(slots.step) else tree_map_only(Tensor, Tensor.clone, played)

    @torch.no_grad()
    def collect(
        self, policy: Policy, slots: Slots | None, length: int, noise: Noise, totals_shown: int = 2
    ) -> tuple[RolloutBuffer, Slots]:
        """Play `length` steps in each of `noise.batch_size` slots, going on from `slots`."""
        env = self._env
        if slots is None or len(slots.step) != noise.batch_size or env._resets != self._resets:
            slots = Slots.start(env, noise)
        rows: list[Row] = []
        while len(rows) < length:
            slots, more = self._steps(length - len(rows), policy, totals_shown, slots, noise)
            rows += more
        self._resets = env._resets

        columns = [list(column) for column in zip(*rows, strict=True)]
        for column, onward in zip(columns, (env.observe(slots.state), *slots[1:4]), strict=False):
            column.append(onward)
        fields: Any = [None if column[0] is None else torch.stack(column) for column in columns]
        *others, waiting, over, terminated = fields
        return RolloutBuffer._make([*others, ~waiting, over > waiting, terminated]), slots

    def close(self) -> None:
        if self._env is not self._source and hasattr(self._env, "close"):
            cast(Any, self._env).close()
