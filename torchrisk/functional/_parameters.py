"""The parameters of a risk, each of which may be a number or a tensor.

Tensors broadcast against the result. `broadcast` checks them and repeats the batch to match, so a
measure only ever meets one value for each of its rows.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, ClassVar, NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk._checks import check_number, check_tail
from torchrisk._device import on_host, to_device, wide_dtype
from torchrisk.functional._batch import Batch

Number = float | Tensor


class Range(NamedTuple):
    """A parameter's name, and the values that it may take."""

    name: str
    above: float | None = None
    at_least: float | None = None
    below: float | None = None
    at_most: float | None = None

    def holds(self, value: Tensor) -> Tensor:
        low = -math.inf if self.above is None else self.above
        high = math.inf if self.below is None else self.below
        over = value > low if self.at_least is None else value >= self.at_least
        return over & (value < high if self.at_most is None else value <= self.at_most)

    def check(self, value: Number) -> Number:
        """Return a number as a float, and a tensor as it is. It is read only where that is free."""
        name, above, at_least, below, at_most = self
        if isinstance(value, Tensor):
            if value.dtype == torch.bool or value.is_complex() or value.numel() == 0:
                raise TypeError(f"{name} must hold real numbers, got {value!r}")
            if on_host(value) and not (inside := self.holds(value)).all():
                self.check(value[~inside][0].item())
            return value
        if isinstance(value, (list, tuple, np.ndarray)):
            raise TypeError(f"{name} must be a number or a Tensor, got {value!r}")
        if name == "tail":
            return check_tail(value)
        return check_number(
            name, value, above=above, at_least=at_least, below=below, at_most=at_most
        )


TAIL = Range("tail", above=0, at_most=1)
AVERSION = Range("aversion", above=0)

Parameters = Iterable[tuple[Range, Number]]


class Parametric:
    """Something whose attributes include parameters.

    Attributes:
        _RANGES: Those that are numbers or tensors.
        _PARTS: The names of those that may have parameters in turn, such as a distortion.
    """

    _RANGES: ClassVar[tuple[Range, ...]] = ()
    _PARTS: ClassVar[tuple[str, ...]] = ()

    def _own_parameters(self) -> Parameters:
        return [(allowed, getattr(self, allowed.name)) for allowed in self._RANGES]

    def __post_init__(self) -> None:
        for allowed, value in self._own_parameters():
            allowed.check(value)


def kind_of(owner: object) -> Any:
    """The class of a distortion or of preferences, also once a loss has made a module of them."""
    return getattr(owner, "_kind", type(owner))


def parameters_of(owner: object) -> Parameters:
    """All the parameters of `owner` and of its parts. Those of a caller's own class are unknown."""
    if not isinstance(owner, Parametric):
        return []
    found = [*owner._own_parameters()]
    for name in owner._PARTS:
        found += parameters_of(getattr(owner, name))
    return found


def may_learn(owner: object) -> bool:
    """Whether anything in `owner` may have a gradient. A caller's own function might."""
    if not isinstance(owner, Parametric):
        return True
    values = [value for _, value in owner._own_parameters()]
    values += owner.parameters() if isinstance(owner, torch.nn.Module) else []
    if any(isinstance(value, Tensor) and value.requires_grad for value in values):
        return True
    return any(may_learn(getattr(owner, name)) for name in owner._PARTS)


def beside(value: Number, like: Tensor, dtype: torch.dtype | None = None) -> Number:
    """A parameter ready to meet rows of samples, on their device and by default in their dtype."""
    if not isinstance(value, Tensor):
        return value
    value = to_device(value, like.device).to(dtype or like.dtype)
    return value.unsqueeze(-1) if value.ndim else value


def wide_beside(value: Number, batch: Batch) -> Number:
    """A parameter ready to meet a batch's probabilities."""
    if not isinstance(value, Tensor):
        return value
    return beside(value, batch.samples, wide_dtype(batch.samples.device))


def broadcast(
    batch: Batch, parameters: Parameters, kept: Sequence[int] | None
) -> tuple[Batch, Tensor | None]:
    """The batch with a row for each element of the result, and which of those must be NaN.

    Args:
        batch: The samples.
        parameters: Checked again here, since a tensor may have changed.
        kept: The shape of the result under `keepdim`, and otherwise None.
    """
    tensors = [(allowed, value) for allowed, value in parameters if isinstance(value, Tensor)]
    if not tensors:
        return batch, None
    samples, weights, size = batch.samples, batch.weights, batch.samples.shape[-1]
    shaped = any(value.ndim for _, value in tensors)
    shape = rows = tuple(samples.shape[:-1] if kept is None or not shaped else kept)
    void = None
    if weights is not None and weights.ndim > 1 and any(each.requires_grad for _, each in tensors):
        # A row with no samples is NaN only afterwards, or its parameters' gradient would be too.
        empty = batch.count == 0
        samples, weights = samples.masked_fill(empty, 0), weights.masked_fill(empty, 1)
        void = empty.reshape(rows)
    for allowed, value in tensors:
        if any(1 != a != b != 1 for a, b in zip(shape[::-1], value.shape[::-1], strict=False)):
            raise ValueError(
                f"{allowed.name} must broadcast against the result's shape, {list(shape)}, "
                f"got {list(value.shape)}"
            )
        shape = tuple(torch.broadcast_shapes(shape, value.shape))
        allowed.check(value)
        if not on_host(value):
            # Where reading values back would stall the device, bad ones give NaN instead.
            wrong = ~allowed.holds(value).to(samples.device)
            void = wrong if void is None else void | wrong

    def repeated(tensor: Tensor) -> Tensor:
        return tensor.reshape(*rows, size).expand(*shape, size)

    weights, log_ratio = (None if x is None else repeated(x) for x in (weights, batch.log_ratio))
    return Batch(repeated(samples), weights, log_ratio, batch.rounding), void
