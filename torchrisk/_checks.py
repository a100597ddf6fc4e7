"""Argument checks. Each error names the argument, the value received and what is allowed."""

import math
import operator
import sys
import warnings
from collections.abc import Collection, Sequence
from numbers import Real
from typing import Any

import torch
from torch import Tensor


def check_number(
    name: str,
    value: Any,
    *,
    above: float | None = None,
    at_least: float | None = None,
    below: float | None = None,
    at_most: float | None = None,
) -> float:
    """Return `value` as a finite float inside the given bounds."""
    if isinstance(value, bool) or not isinstance(value, (int, float, Real)):
        raise TypeError(f"{name} must be a number, got {value!r}")
    number = float(value)
    if (
        -math.inf < number < math.inf
        and (above is None or number > above)
        and (at_least is None or number >= at_least)
        and (below is None or number < below)
        and (at_most is None or number <= at_most)
    ):
        return number
    low = f"[{at_least}" if at_least is not None else f"({-math.inf if above is None else above}"
    high = f"{at_most}]" if at_most is not None else f"{math.inf if below is None else below})"
    raise ValueError(f"{name} must be in {low}, {high}, got {value!r}")


def check_tail(tail: Any) -> float:
    if isinstance(tail, (int, float)) and tail > 1:
        raise ValueError(f"tail must be in (0, 1], got {tail!r}; the worst 5% is tail=0.05")
    return check_number("tail", tail, above=0, at_most=1)


def warn_if_confidence_level(owner: object, tail: float | None) -> None:
    """For the constructor of `owner`. What the library builds for itself passes in silence."""
    if tail is None or not 0.95 <= tail < 1:
        return
    caller, depth = sys._getframe(1), 2
    while caller.f_back is not None and (
        caller.f_locals.get("self") is owner or caller.f_code.co_name == "__new__"
    ):
        caller, depth = caller.f_back, depth + 1
    if not caller.f_globals.get("__name__", "").startswith("torchrisk."):
        warnings.warn(
            f"tail={tail:g} is the worst {tail:.1%} of the samples, which is nearly all of them. "
            f"For a confidence level of {tail:.1%}, give {type(owner).__name__} tail={1 - tail:g}.",
            stacklevel=depth,
        )


def check_count(name: str, value: Any, *, at_least: int = 1, at_most: int | None = None) -> int:
    if isinstance(value, bool) or not hasattr(value, "__index__"):
        raise TypeError(f"{name} must be an integer, got {value!r}")
    count = operator.index(value)
    if count < at_least or (at_most is not None and count > at_most):
        allowed = f"at least {at_least}" if at_most is None else f"from {at_least} to {at_most}"
        raise ValueError(f"{name} must be {allowed}, got {value!r}")
    return count


def check_choice(name: str, value: Any, choices: Collection[Any]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, got {value!r}")


def check_type(name: str, value: Any, kind: type, hint: str = "") -> None:
    if not isinstance(value, kind):
        wanted = f"{'an' if kind.__name__[0] in 'AEIO' else 'a'} {kind.__name__}"
        raise TypeError(f"{name} must be {wanted}, got {type(value).__name__}{hint}")


def check_table(name: str, value: Any, shape: Sequence[int]) -> Tensor:
    """Return `value` as a finite floating-point tensor of the given shape."""
    table = torch.as_tensor(value)
    if table.shape != tuple(shape):
        raise ValueError(f"{name} must have shape {list(shape)}, got {list(table.shape)}")
    if not table.isfinite().all():
        raise ValueError(f"{name} must be finite, got {table[~table.isfinite()][0].item()}")
    return table if table.is_floating_point() else table.to(torch.get_default_dtype())


def check_probabilities(name: str, rows: Tensor) -> None:
    """Require a probability vector along the last dimension."""
    rows = rows.detach()
    if not (rows >= 0).all():
        raise ValueError(f"{name} must be non-negative, got {rows.min().item():g}")
    sums = rows.sum(-1)
    wrong = ~torch.isclose(sums, torch.ones_like(sums), rtol=0, atol=1e-5)
    if wrong.any():
        index = wrong.nonzero()[0].tolist()
        where = f"{name}{index}" if index else name
        raise ValueError(
            f"each row of {name} must sum to 1, but {where} sums to {sums[wrong][0].item():g}"
        )
