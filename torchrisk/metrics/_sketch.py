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

    def empty(self) -> Tensor:
        return torch.zeros(2, 2 * (self.finite_buckets + 1) + 2, dtype=torch.float64)

    def add_(self, histogram: Tensor, values: Tensor, weights: Tensor) -> None:
        offsets = values - self.origin
        level = ((offsets.abs().log() - math.log(_SMALLEST)) / self.width).floor() + 2
        level = level.clamp(1, self.finite_buckets) + offsets.isinf()
        bucket = self.finite_buckets + 1 + offsets.sign() * level
        bucket = bucket.masked_fill(offsets.isnan(), histogram.shape[1] - 1).long()
        sums = offsets.masked_fill(weights == 0, 0) * weights
        histogram.index_add_(1, bucket, torch.stack([weights, sums]))

    def distribution(self, histogram: Tensor) -> tuple[Tensor, Tensor]:
        mass, sums = histogram[:, histogram[0] != 0]
        return sums / mass + self.origin, mass
