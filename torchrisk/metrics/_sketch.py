"""A histogram on a fixed logarithmic grid, so that two of them merge by addition."""

import math

import torch
from torch import Tensor

_SMALLEST, _LARGEST = 2.0**-126, 2.0**128


class Sketch:
    """Maps values to buckets whose ends differ by a factor of `1 + relative_accuracy`.

    The grid spans float32's normal range on each side of zero. Zero, each infinity and NaN have a
    bucket to themselves. A bucket holds its mass and its weighted sum and stands for its mean.
    """

    def __init__(self, relative_accuracy: float, origin: float) -> None:
        self.origin = origin
        self.width = math.log1p(relative_accuracy)
        self.finite_buckets = math.ceil(math.log(_LARGEST / _SMALLEST) / self.width) + 2

    @property
    def buckets(self) -> int:
        return 2 * (self.finite_buckets + 1) + 2

    def add_(self, histogram: Tensor, values: Tensor, weights: Tensor) -> None:
        """Add `[samples, ...]` to the masses and sums, `[2, buckets, ...]`."""
        offsets = values - self.origin
        level = ((offsets.abs().log() - math.log(_SMALLEST)) / self.width).floor() + 2
        level = level.clamp(1, self.finite_buckets) + offsets.isinf()
        bucket = self.finite_buckets + 1 + offsets.sign() * level
        bucket = bucket.masked_fill(offsets.isnan(), self.buckets - 1).long()
        terms = torch.stack([weights, offsets.masked_fill(weights == 0, 0) * weights]).to(
            histogram.dtype
        )
        if histogram.dtype == torch.float64:
            histogram.scatter_add_(1, bucket.expand_as(terms), terms)
        else:  # Single samples would round away against a large total.
            histogram += torch.zeros_like(histogram).scatter_add_(1, bucket.expand_as(terms), terms)

    def rows(self, histogram: Tensor) -> Tensor:
        """The mean and the mass of each bucket in use."""
        mass, sums = histogram[:, histogram[0].view(self.buckets, -1).any(1)]
        return torch.stack([sums / mass.masked_fill(mass == 0, 1) + self.origin, mass], -1)
