"""A trainer's typed state, and the copy of it that a failed step is rolled back to."""

from collections import defaultdict
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass, fields
from typing import TYPE_CHECKING, Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchrisk.rollout import Episodes

if TYPE_CHECKING:
    from torchrisk.training._base import EpisodicModule

Logged = dict[str, Tensor | float]


@dataclass(eq=False)
class Part:
    """A piece of a trainer, which saves, loads and rolls back any attribute of this type.

    A subclass is a dataclass whose fields are its state. Each has a default, and holds numbers,
    None, tensors, or tuples, lists and dicts of them. A value is replaced and never modified, so a
    shallow copy is a snapshot. A loaded tensor may be on another device. Any other attribute is a
    setting, which comes from the constructor and is not saved.
    """

    def state_dict(self) -> dict[str, Any]:
        return {field.name: getattr(self, field.name) for field in fields(self)}

    def load_state_dict(self, state: dict[str, Any]) -> None:
        for field in fields(self):
            setattr(self, field.name, state.get(field.name, field.default))

    def migrate(self, flat: dict[str, Any]) -> dict[str, Any]:
        """This part's state, from the one dictionary that all shared in formats 1 and 2."""
        return flat

    def validate(self, batch: Episodes) -> Logged:
        """What to log of all processes' validation episodes."""
        return {}

    def conclude(self, module: "EpisodicModule") -> None:
        """Warn of what went wrong, once `fit` is over."""


def running_mean(mean: float, value: Tensor | float, iteration: int, episodes: int) -> float:
    """Take in a batch's value. The mean is over the last few hundred episodes."""
    return mean + max(1 / iteration, min(episodes / 200, 0.5)) * (float(value) - mean)


@torch.no_grad()
def _joined(tensors: Sequence[Tensor]) -> Tensor:
    return torch.cat([tensor.reshape(-1) for tensor in tensors])


def _nested(table: dict[Any, Any]) -> Iterator[dict[Any, Any]]:
    yield table
    for value in table.values():
        if isinstance(value, dict):
            yield from _nested(value)


class TensorSnapshot:
    """The values of many dense tensors, in one copy for each dtype and device."""

    def __init__(self, tensors: Iterable[Tensor]) -> None:
        groups = defaultdict(list)
        for tensor in tensors:
            if tensor.layout == torch.strided:
                groups[tensor.dtype, tensor.device].append(tensor)
        self._saved = [(group, _joined(group)) for group in groups.values()]

    def restore(self) -> None:
        for group, saved in self._saved:
            for tensor, values in zip(group, saved.split([t.numel() for t in group]), strict=True):
                tensor.detach().copy_(values.view(tensor.shape))

    def stayed_finite(self) -> bool:
        """A value that was infinite before, such as the logit of a forbidden action, may stay."""
        pairs = ((_joined(group), saved) for group, saved in self._saved)
        return all((now.isfinite() | (now == saved)).all() for now, saved in pairs)


class Snapshot:
    """Everything that a step can change. Taking it reads nothing back from the device."""

    def __init__(
        self,
        parts: Iterable[Part],
        parameters: Iterable[Tensor],
        buffers: Iterable[Tensor],
        optimizers: Sequence[Optimizer],
    ) -> None:
        tables = [
            table for each in optimizers for table in (*_nested(each.state), *each.param_groups)
        ]
        # An optimizer's tensors change in place, where a part's are replaced.
        values = (value for table in tables for value in table.values())
        tensors = [*buffers, *(value for value in values if isinstance(value, Tensor))]
        tables += map(vars, (*parts, *optimizers))
        self._tables = [(table, dict(table)) for table in tables]
        self.parameters, self._others = TensorSnapshot(parameters), TensorSnapshot(tensors)

    def restore(self) -> None:
        for table, saved in self._tables:
            table.clear()
            table.update(saved)
        self.parameters.restore()
        self._others.restore()
