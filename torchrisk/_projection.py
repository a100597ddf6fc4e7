"""Keeps parameters inside a box, or any other set."""

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any, Protocol

import numpy as np
import torch
from torch import Tensor

from torchrisk._device import host_float64


class _SciPyBounds(Protocol):
    lb: Any
    ub: Any


Bounds = Sequence[Any] | np.ndarray | _SciPyBounds
Projection = Callable[[list[Tensor]], Any]
# One tensor that broadcasts to every parameter, or one for each.
Elementwise = Tensor | list[Tensor]
Box = tuple[Elementwise, Elementwise]


def for_parameter(values: Elementwise, position: int) -> Tensor:
    return values[position] if isinstance(values, list) else values


def check_elementwise(name: str, values: Any, parameters: Sequence[Tensor]) -> Elementwise:
    """Numbers that broadcast to each parameter, or a flat list with one for every element."""
    try:
        table = host_float64(values).detach()
    except (TypeError, ValueError, RuntimeError):
        raise TypeError(f"{name} must hold numbers, got {values!r}") from None
    with suppress(RuntimeError):
        for parameter in parameters:
            table.expand(parameter.shape)
        return table
    sizes = [parameter.numel() for parameter in parameters]
    if table.shape != (sum(sizes),):
        raise ValueError(
            f"{name} must broadcast to each parameter or list all {sum(sizes)} elements, got shape "
            f"{list(table.shape)} for {[list(parameter.shape) for parameter in parameters]}"
        )
    return [part.reshape(p.shape) for part, p in zip(table.split(sizes), parameters, strict=True)]


def _box(low: Any, high: Any, parameters: Sequence[Tensor]) -> Box:
    low = check_elementwise("bounds", -torch.inf if low is None else low, parameters)
    high = check_elementwise("bounds", torch.inf if high is None else high, parameters)
    for position in range(len(parameters)):
        least, most = torch.broadcast_tensors(*(for_parameter(s, position) for s in (low, high)))
        if (wrong := ~(least <= most)).any():
            raise ValueError(
                f"bounds must have low <= high, got {least[wrong][0]:g} and {most[wrong][0]:g}"
            )
    return low, high


def _box_from_pairs(pairs: Any, parameters: Sequence[Tensor]) -> Box:
    low = [-torch.inf if pair[0] is None else pair[0] for pair in pairs]
    high = [torch.inf if pair[1] is None else pair[1] for pair in pairs]
    return _box(low, high, parameters)


def _is_pairs(bounds: Any) -> bool:
    if isinstance(bounds, np.ndarray):
        return bounds.ndim == 2 and bounds.shape[1] == 2
    return isinstance(bounds, Sequence) and all(
        isinstance(pair, list | tuple) and len(pair) == 2 for pair in bounds
    )


def _read_two_pairs(pairs: Any, parameters: Sequence[Tensor]) -> Box:
    """Two pairs can be `(low, high)`, which wins, or SciPy's pair for each element."""
    try:
        box = _box(pairs[0], pairs[1], parameters)
    except (TypeError, ValueError):
        return _box_from_pairs(pairs, parameters)
    (a, b), (c, d) = pairs
    if all(np.ndim(end) == 0 for end in (a, b, c, d)) and a < b and c < d:
        warnings.warn(
            f"bounds={pairs!r} is ambiguous, and is read as (low, high): the first element lies in "
            f"[{a}, {c}] and the second in [{b}, {d}]. For SciPy's meaning, pass "
            f"(torch.tensor([{a}, {c}]), torch.tensor([{b}, {d}])). Tensors never warn.",
            stacklevel=3,
        )
    return box


def check_bounds(bounds: Any, parameters: Sequence[Tensor]) -> Box | None:
    """Read `(low, high)`, a pair for each element, or SciPy's `Bounds`. None leaves a side open."""
    if bounds is None:
        return None
    if hasattr(bounds, "lb") and hasattr(bounds, "ub"):
        # SciPy stores a number as an array of one, which would not broadcast to a scalar.
        low, high = (np.array(side, dtype=float).squeeze() for side in (bounds.lb, bounds.ub))
        return _box(low, high, parameters)
    if _is_pairs(bounds):
        if len(bounds) == 2 and isinstance(bounds, Sequence):
            return _read_two_pairs(bounds, parameters)
        return _box_from_pairs(bounds, parameters)
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(
            "bounds must be a pair (low, high), a list with such a pair for each element, or a "
            f"scipy.optimize.Bounds, got {bounds!r}"
        )
    return _box(bounds[0], bounds[1], parameters)


def sides(box: Box, position: int, parameter: Tensor) -> tuple[Tensor, Tensor]:
    """The bounds of the parameter at this position, in its dtype and on its device."""
    low, high = (for_parameter(side, position).to(parameter) for side in box)
    return low, high


def same_box(box: Box, other: Box | None, parameters: int) -> bool:
    return other is not None and all(
        bool((for_parameter(mine, each) == for_parameter(theirs, each).cpu()).all())
        for mine, theirs in zip(box, other, strict=True)
        for each in range(parameters)
    )


def clamp_(parameters: Sequence[Tensor], box: Box | None) -> None:
    if box is not None:
        for position, parameter in enumerate(parameters):
            parameter.clamp_(*sides(box, position, parameter))


def project_(parameters: list[Tensor], projection: Projection | None) -> None:
    """A projection may work in place, or return the new values."""
    projected = None if projection is None else projection(parameters)
    if isinstance(projected, Tensor) and len(parameters) == 1:
        projected = [projected]
    if isinstance(projected, list | tuple):
        for parameter, value in zip(parameters, projected, strict=True):
            parameter.copy_(value)


def all_finite(tensors: Sequence[Tensor]) -> bool:
    # The extremes show any NaN or infinity, without a temporary as large as the tensor.
    ends = [end for tensor in tensors if tensor.numel() for end in torch.aminmax(tensor)]
    return not ends or bool(torch.stack([end.to(ends[0].device) for end in ends]).isfinite().all())
