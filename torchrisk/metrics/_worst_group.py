"""The mean of the worst group, as a metric."""

from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_count
from torchrisk.functional._groups import by_group, totals, worst_mean
from torchrisk.metrics._base import BatchValueMetric, result_dtype


class WorstGroup(BatchValueMetric):
    """The mean value in the worst of the groups that have samples.

    Args:
        num_groups: Groups are numbered from 0 to `num_groups - 1`.
        maximize: Whether higher values are better, as for an accuracy. The worst group is then
            the one with the lowest mean. Boolean values need it, unless it is stated to be False.
        **kwargs: Options of `torchmetrics.Metric`.

    Examples:
        >>> correct, labels = torch.tensor([True, True, False]), torch.tensor([0, 1, 1])
        >>> WorstGroup(2, maximize=True)(correct, labels)
        tensor(0.5000)
    """

    sums: Tensor
    sizes: Tensor
    saw_double: Tensor

    def __init__(self, num_groups: int, *, maximize: bool | None = None, **kwargs: Any) -> None:
        super().__init__(maximize=bool(maximize), **kwargs)
        self.num_groups = check_count("num_groups", num_groups)
        self._direction_stated = maximize is not None
        for name in ("sums", "sizes"):
            self.add_state(name, self._zeros(self.num_groups), dist_reduce_fx="sum")
        self.add_state("saw_double", torch.tensor(0), dist_reduce_fx="max")

    def _totals(self, samples: Tensor, groups: Tensor, weights: Tensor | None) -> Tensor:
        values, mass, groups = by_group("samples", samples, groups, weights, self.num_groups)
        if samples.dtype == torch.bool and not self._direction_stated:
            raise ValueError(
                "maximize must be stated for boolean samples: True if they mark correct "
                "predictions, False if they mark errors"
            )
        return totals(torch.stack([mass * values, mass]).detach(), groups, self.num_groups)

    def _worst(self, sums: Tensor, sizes: Tensor) -> Tensor:
        sign = -1 if self.maximize else 1
        return sign * worst_mean(sign * sums, sizes)

    def _batch_value(
        self, samples: Tensor, groups: Tensor, weights: Tensor | None = None
    ) -> Tensor:
        return self._worst(*self._totals(samples, groups, weights)).to(result_dtype(samples))

    def update(self, samples: Tensor, groups: Tensor, weights: Tensor | None = None) -> None:
        """Add values of any shape, with the group of each and optional non-negative weights."""
        sums, sizes = self._totals(samples, groups, weights)
        self.sums, self.sizes = self.sums + sums, self.sizes + sizes
        if samples.dtype == torch.float64:
            self.saw_double = torch.ones_like(self.saw_double)

    def _as_given(self, result: Tensor) -> Tensor:
        return result if self.saw_double else result.float()

    def compute(self) -> Tensor:
        """The worst group's mean, or NaN if there are no samples."""
        return self._as_given(self._worst(self.sums, self.sizes))

    def per_group(self) -> Tensor:
        """Every group's mean; NaN without samples. Like `compute`, every process must call it."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._as_given(self.sums / self.sizes)
