"""Keeps parameters inside a box, or any other set."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

Bounds = tuple[float | Tensor | None, float | Tensor | None]
Projection = Callable[[list[Tensor]], Any]


def check_bounds(bounds: Any, parameters: Sequence[Tensor]) -> Bounds | None:
    """`(low, high)` as tensors that broadcast to every parameter. None leaves a side open."""
    if bounds is None:
        return None
    if not isinstance(bounds, Sequence) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (low, high), got {bounds!r}")
    low, high = (
        torch.as_tensor(
            sign * torch.inf if side is None else side, dtype=torch.float64, device="cpu"
        )
        for sign, side in zip((-1, 1), bounds, strict=True)
    )
    for parameter in parameters:
        try:
            low.expand(parameter.shape), high.expand(parameter.shape)
        except RuntimeError:
            raise ValueError(
                f"bounds must broadcast to each parameter, got shapes {list(low.shape)} and "
                f"{list(high.shape)} for {list(parameter.shape)}"
            ) from None
    if not (low <= high).all():
        raise ValueError(f"bounds must have low <= high, got {bounds!r}")
    return low.detach(), high.detach()


def clamp_(parameters: Sequence[Tensor], bounds: Any) -> None:
    if bounds is not None:
        for parameter in parameters:
            parameter.clamp_(bounds[0].to(parameter), bounds[1].to(parameter))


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
