"""The running location and scale behind every unit and step size, which one wild value passes."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from torchrisk._device import wide_dtype, without_narrowing
from torchrisk._distributed import sum_over_processes

# An update is wild if it lies this many times further out than this quantile of the updates.
_WILD, _QUANTILE = 5.0, 0.9


class Stateful(nn.Module):
    """A module whose buffers keep their precision, and follow the samples to their device."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_narrowing(fn), recurse)

    def follow(self, device: torch.device) -> None:
        """Move to the samples, since a criterion is seldom moved with its model."""
        if next(self.buffers()).device != device:
            self.to(device)


def _quantile(values: Tensor, valid: Tensor, level: float) -> Tensor:
    """The lower quantile of the valid rows, or infinity if there are none."""
    place = ((valid.sum(0, keepdim=True) - 1) * level).long()
    return torch.where(valid, values, math.inf).sort(0).values.gather(0, place)[0]


class RunningMoments(Stateful):
    """The mean and standard deviation of the last `window` updates, less the wild ones.

    This is Hampel's skipped mean over a moving window, for each feature apart. An update is skipped
    while its root mean square distance from the window's median is over 5 times the 0.9 quantile of
    those distances that are not zero. So:

    - A spike never counts, unless it is among the first two values: then only until the third.
    - A lasting rise of scale counts after a tenth of the window, and a fall after all of it.
    - A feature that is rarely non-zero is judged by its other non-zero values.

    Values that are not finite are left out. While a feature does not vary, it keeps its last scale,
    which is 0 if it never has.

    Args:
        shape: The shape of one value.
        window: How many updates are remembered.

    Attributes:
        history: The count, mean and variance of each update, newest first.
        estimate: The location and the scale.

    Examples:
        >>> moments = RunningMoments()
        >>> for value in (1e9, 1.0, 3.0, 1.0, 3.0):
        ...     moments.update(torch.tensor(value))
        >>> float(moments.location), float(moments.scale)
        (2.0, 1.0)
    """

    history: Tensor
    estimate: Tensor

    def __init__(self, shape: Sequence[int] = (), *, window: int = 50) -> None:
        super().__init__()
        wide = wide_dtype(torch.get_default_device())
        self.register_buffer("history", torch.zeros(window, 3, *shape, dtype=wide))
        self.register_buffer("estimate", torch.zeros(2, *shape, dtype=wide))

    @property
    def location(self) -> Tensor:
        """The mean, in float64 where the device has it. The next update overwrites it."""
        return self.estimate[0]

    @property
    def scale(self) -> Tensor:
        """The standard deviation, likewise."""
        return self.estimate[1]

    @torch.no_grad()
    def update(
        self, values: Tensor, mask: Tensor | None = None, *, sync_dist: bool = False
    ) -> None:
        """Take in one value, or a batch with any leading dimensions.

        Args:
            values: Of shape `(..., *shape)`.
            mask: True where a value counts. It has the leading dimensions, or all of them.
            sync_dist: Whether the batch is that of all processes, each of which must make the call.
        """
        self.follow(values.device)
        values = values.to(self.estimate.dtype)
        live = values.abs() < math.inf
        if mask is not None:
            live = live & mask.reshape(*mask.shape, *[1] * (values.ndim - mask.ndim))
        rows = (math.prod(values.shape[: values.ndim - self.location.ndim]), *self.location.shape)
        values, live = values.reshape(rows), live.reshape(rows)

        def total(terms: Tensor) -> Tensor:
            return sum_over_processes(terms.sum(0)) if sync_dist else terms.sum(0)

        count = total(live.to(values.dtype))
        mean = total(torch.where(live, values, 0)) / count
        # A second pass removes the rounding of the first, so that a constant has no variance.
        offsets = torch.where(live, values - mean, 0)
        error = total(offsets) / count
        self.add(count, mean + error, total(offsets.square()) / count - error.square())

    @torch.no_grad()
    def add(self, count: Tensor, mean: Tensor, variance: Tensor) -> None:
        """Take in a batch by its moments, each of the shape of one value."""
        new = torch.stack([count, mean, variance])
        new = torch.where(new.sum(0).abs() < math.inf, new, 0)
        self.history.copy_(torch.cat([new[None], self.history[:-1]]))
        counts, means, variances = self.history.unbind(1)

        filled = counts > 0
        median = _quantile(means, filled, 0.5)
        offsets = means - median
        squares = torch.addcmul(variances, offsets, offsets) * filled
        kept = squares <= _WILD**2 * _quantile(squares, squares > 0, _QUANTILE)
        weights = counts * kept
        shift, square = (torch.stack([offsets, squares]) * weights).nansum(1) / weights.sum(0)
        scale = torch.addcmul(square, shift, shift, value=-1).sqrt()
        estimate = torch.stack([median + shift, torch.where(scale > 0, scale, self.scale)])
        self.estimate.copy_(torch.where(shift.isnan(), self.estimate, estimate))

    @torch.no_grad()
    def fill(self, location: Tensor, scale: Tensor, count: Tensor | float = 1.0) -> None:
        """Start as if every update of the window had been `count` values with these moments."""
        self.estimate[0], self.estimate[1] = location, scale
        self.history[:, 0] = count
        self.history[:, 1], self.history[:, 2] = self.location, self.scale.square()
