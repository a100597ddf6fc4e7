"""Accumulates a weighted distribution, exactly or in a sketch, for a measure to reduce."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, Literal

import torch
from torch import Tensor
from torchmetrics import Metric
from torchmetrics.utilities import dim_zero_cat

from torchrisk._checks import check_choice, check_number
from torchrisk._device import without_narrowing
from torchrisk.functional._batch import check_inputs, check_weights
from torchrisk.metrics._sketch import Sketch

NanStrategy = Literal["disable", "error", "warn", "ignore"] | float


class RiskMetric(Metric):
    """A scalar metric whose direction depends on the instance."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, *, maximize: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.maximize = maximize
        vars(self)["higher_is_better"] = maximize  # Metric refuses a plain assignment.

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        # Casting a model must not round the sums that its metrics keep.
        return super()._apply(without_narrowing(fn), exclude_state)

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the current value, or the given values, as any torchmetric does."""
        return self._plot(val, ax)


def _merged(parts: list[Tensor]) -> list[Tensor]:
    """A new list of the same rows, kept short by joining its last parts while they are alike."""
    start, rows = len(parts), 0
    while start > 0 and (rows == 0 or len(parts[start - 1]) <= 2 * rows):
        start -= 1
        rows += len(parts[start])
    return [*parts[:start], torch.cat(parts[start:])] if start < len(parts) - 1 else list(parts)


class DistributionMetric(RiskMetric):
    pairs: list[Tensor]
    histogram: Tensor
    saw_double: Tensor
    _forward_cache: Any

    def __init__(
        self,
        *,
        maximize: bool,
        relative_accuracy: float | None,
        nan_strategy: NanStrategy,
        origin: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(maximize=maximize, **kwargs)
        if isinstance(nan_strategy, bool) or not isinstance(nan_strategy, int | float):
            check_choice("nan_strategy", nan_strategy, ("disable", "error", "warn", "ignore"))
        self.nan_strategy = nan_strategy
        self.relative_accuracy = relative_accuracy
        self._sketch = None
        # The state holds samples as given, whatever the options, because a MetricCollection shares
        # it between metrics whose states look alike.
        if relative_accuracy is None:
            self.add_state("pairs", [], dist_reduce_fx="cat")
        else:
            check_number("relative_accuracy", relative_accuracy, at_least=1e-4, below=1)
            self._sketch = Sketch(relative_accuracy, origin)
            self.add_state("histogram", self._sketch.empty(), dist_reduce_fx="sum")
        self.add_state("saw_double", torch.tensor(0), dist_reduce_fx="max")

    def _measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        raise NotImplementedError

    def _columns(self, samples: Tensor | float, weights: Tensor | None) -> tuple[Tensor, Tensor]:
        if isinstance(samples, int | float):
            samples = torch.tensor(float(samples), dtype=torch.float64, device=self.device)
        check_inputs("samples", samples, weights=weights)
        values = samples.detach().flatten().double()
        if weights is None:
            mass = torch.ones_like(values)
        else:
            check_weights(weights)
            mass = weights.detach().flatten().double()
        # A NaN weight makes its sample NaN, so that one strategy serves both.
        values, mass = values.masked_fill(mass.isnan(), math.nan), mass.masked_fill(mass.isnan(), 1)
        if self.nan_strategy == "error":
            self._without_nan(values, mass)
        return values, mass

    def _without_nan(self, values: Tensor, mass: Tensor) -> tuple[Tensor, Tensor]:
        if self.nan_strategy == "disable":
            return values, mass
        missing = values.isnan() & (mass != 0)
        if not isinstance(self.nan_strategy, str):
            return values.masked_fill(missing, self.nan_strategy), mass
        if self.nan_strategy == "error" and missing.any():
            raise RuntimeError("samples must not contain NaN when nan_strategy='error'")
        if self.nan_strategy == "warn" and missing.any():
            warnings.warn("samples contained NaN, which is left out", stacklevel=2)
        return values[~missing], mass[~missing]

    def _reduce(self, values: Tensor, mass: Tensor, double: bool) -> Tensor:
        values, mass = self._without_nan(values, mass)
        dtype = torch.float64 if double else torch.float32
        if not mass.any():
            return values.new_full((), math.nan, dtype=dtype)
        if (mass == 1).all():
            return self._measure(values, None).to(dtype)
        # Weights that came in single precision keep its allowance for rounding.
        single = mass.float()
        exact = torch.equal(single.double(), mass) and not torch.equal(mass, mass.round())
        return self._measure(values, single if exact else mass).to(dtype)

    def update(self, samples: Tensor | float, weights: Tensor | None = None) -> None:
        """Add samples of any shape, with optional non-negative weights of the same shape."""
        values, mass = self._columns(samples, weights)
        if self._sketch is None:
            self.pairs.append(torch.stack([values, mass], 1))
        else:
            self._sketch.add_(self.histogram, values, mass)
        if getattr(samples, "dtype", None) == torch.float64:
            self.saw_double.fill_(1)

    def forward(self, samples: Tensor | float, weights: Tensor | None = None) -> Tensor:
        """Update, and return the value of this batch alone."""
        columns = self._columns(samples, weights)
        if self.dist_sync_on_step or self._is_synced:
            return super().forward(samples, weights)
        # Metric.forward would copy every stored sample on each call.
        value = self._reduce(*columns, getattr(samples, "dtype", None) == torch.float64)
        # A MetricCollection calls this on every member, even on those that share one state.
        if self._sketch is None:
            self.pairs = _merged(self.pairs)
        else:
            self.histogram = self.histogram.clone()
        self.update(samples, weights)
        self._forward_cache = value
        return value

    def compute(self) -> Tensor:
        """The measure of all samples so far, or NaN if there are none."""
        if self._sketch is None:
            values, mass = dim_zero_cat(self.pairs if len(self.pairs) else self._no_pairs()).T
        else:
            values, mass = self._sketch.distribution(self.histogram)
        return self._reduce(values, mass, bool(self.saw_double))

    def _no_pairs(self) -> list[Tensor]:
        return [torch.zeros(0, 2, dtype=torch.float64, device=self.device)]

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        # A process with no samples must still send the shape and dtype that the others do.
        if self._sketch is None and not self.pairs:
            self.pairs = self._no_pairs()
        super()._sync_dist(*args, **kwargs)
