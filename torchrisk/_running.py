"""The running location and scale behind every unit and step size, which one wild value passes."""

import math
from collections.abc import Callable, Sequence
from typing import Self

import torch
from torch import Tensor, nn

from torchrisk._device import wide_dtype, without_narrowing
from torchrisk._distributed import sum_over_processes

# An update is wild if it lies this many times further out than all but an eighth of the updates.
_WILD = 5.0


def is_tame(squares: Tensor, finite: Tensor) -> Tensor:
    """Which of a window's squared distances are not wild, judged by their `finite` copies."""
    largest = finite.sort(0, descending=True).values
    octile = largest.gather(0, (largest.count_nonzero(0)[None] + 6) // 8)
    return squares <= _WILD**2 * octile


class Stateful(nn.Module):
    """A module whose buffers keep their precision, and follow the samples to their device."""

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_narrowing(fn), recurse)

    def follow(self, device: torch.device) -> None:
        """Move to the samples, since a criterion is seldom moved with its model."""
        if next(self.buffers()).device != device:
            self.to(device)


class RunningMoments(Stateful):
    """The mean and standard deviation of the last `window` updates, less the wild ones.

    This is Hampel's skipped mean over a moving window, for each feature apart. An update is skipped
    while its root mean square distance from the window's median is over 5 times the upper octile of
    those distances that are not zero. So:

    - A spike never counts, unless it is among the first two values: then only until the third.
    - A lasting rise of scale counts after an eighth of the window, and a fall after all of it.
    - A feature that is rarely non-zero is judged by its other non-zero values.

    Values that are not finite are left out. While a feature does not vary, it keeps its last scale,
    which is 0 if it never has.

    Args:
        shape: The shape of one value.
        window: How many updates are remembered.

    Attributes:
        history: The count, mean and variance of each update, newest first.
        estimate: The location, the scale and the count.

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
        self.register_buffer("estimate", torch.zeros(3, *shape, dtype=wide))

    @property
    def location(self) -> Tensor:
        """The mean, in float64 where the device has it. The next update overwrites it."""
        return self.estimate[0]

    @property
    def scale(self) -> Tensor:
        """The standard deviation, likewise."""
        return self.estimate[1]

    @property
    def count(self) -> Tensor:
        """How many values they rest on. From 3 on, a wild first value is not among them."""
        return self.estimate[2]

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
        variance = total(offsets.square()) / count - error.square()
        self.add(count * (variance < math.inf), mean + error, variance)

    @torch.no_grad()
    def add(self, count: Tensor, mean: Tensor, variance: Tensor) -> None:
        """Take in a batch by its moments, which must be finite unless `count` is 0 or NaN."""
        rows = self.history.flatten(0, 1)
        history = torch.cat([count[None], mean[None], variance[None], rows[:-3]])
        history = torch.nan_to_num(history, out=rows)
        counts, means, variances = history.view_as(self.history).unbind(1)

        # Empty updates become NaN, which sorts last and fails every comparison.
        means = means * (counts / counts)
        median = means.sort(0).values.gather(0, counts.count_nonzero(0)[None] // 2)[0]
        offsets = means - median
        squares = torch.addcmul(variances, offsets, offsets)
        weights = counts * is_tame(squares, squares.nan_to_num())

        count = weights.sum(0)
        shift, square = (torch.stack([offsets, squares]) * weights).nansum(1) / count
        scale = torch.addcmul(square, shift, shift, value=-1).sqrt()
        known = torch.stack([count, scale, count]) > 0
        estimate = torch.stack([median + shift, scale, count])
        torch.where(known, estimate, self.estimate, out=self.estimate)

    @torch.no_grad()
    def fill(self, location: Tensor, scale: Tensor, count: Tensor | float = 1.0) -> None:
        """Start as if every update of the window had been `count` values with these moments."""
        self.estimate[0], self.estimate[1] = location, scale
        self.estimate[2], self.history[:, 0] = count * len(self.history), count
        self.history[:, 1], self.history[:, 2] = self.location, self.scale.square()
