"""Accumulates a weighted distribution, exactly or in a sketch, for a measure to reduce."""

import math
import warnings
from itertools import product
from typing import Any, Literal

import torch
from torch import Tensor

from torchrisk._checks import check_choice, check_count, check_number, check_type
from torchrisk._device import host_float64, on_host, wide_dtype
from torchrisk.metrics._asymptotic import Doubts, warn_of
from torchrisk.metrics._base import BatchValueMetric, result_dtype
from torchrisk.metrics._influence import Sample
from torchrisk.metrics._intervals import Interval, Request, check_support, risk_interval
from torchrisk.metrics._rows import WIDEST, Columns, from_inputs, from_rows, joined, merged
from torchrisk.metrics._sketch import Sketch
from torchrisk.nn import RiskLoss

NanStrategy = Literal["disable", "error", "warn", "ignore"] | float
_OR_SUPPORT = ", or pass support=(least, most) for an interval that holds at any size"


class DistributionMetric(BatchValueMetric):
    """A risk of all samples seen, with its confidence interval."""

    pairs: list[Tensor]
    histogram: Tensor
    saw_double: Tensor
    num_outputs = 1

    def __init__(
        self,
        *,
        maximize: bool,
        relative_accuracy: float | None,
        nan_strategy: NanStrategy,
        num_outputs: int,
        origin: float = 0.0,
        **kwargs: Any,
    ) -> None:
        super().__init__(maximize=maximize, **kwargs)
        if isinstance(nan_strategy, bool) or not isinstance(nan_strategy, int | float):
            check_choice("nan_strategy", nan_strategy, ("disable", "error", "warn", "ignore"))
        self.nan_strategy = nan_strategy
        self.relative_accuracy = relative_accuracy
        self.num_outputs = check_count("num_outputs", num_outputs)
        self._sketch = None
        # The state holds samples as given, whatever the options, because a MetricCollection shares
        # it between metrics whose states look alike.
        if relative_accuracy is None:
            self.add_state("pairs", [], dist_reduce_fx="cat")
        else:
            check_number("relative_accuracy", relative_accuracy, at_least=1e-4, below=1)
            self._sketch = Sketch(relative_accuracy, origin)
            empty = self._zeros(2, self._sketch.buckets, *self._outputs)
            self.add_state("histogram", empty, dist_reduce_fx="sum")
        self.add_state("saw_double", torch.tensor(0), dist_reduce_fx="max")

    @property
    def _outputs(self) -> tuple[int, ...]:
        return (self.num_outputs,) if self.num_outputs > 1 else ()

    def _levels(self) -> list[Any]:
        """What tells the values apart, where one set of samples has several."""
        return [None]

    def _measure(self, level: Any, losses: Tensor, **options: Any) -> Tensor:
        """The risk, given the `weights`, `log_ratio` and `dim` of a function in `functional`."""
        raise NotImplementedError

    def _as_loss(self, level: Any) -> RiskLoss:
        raise NotImplementedError

    def _interval(self, level: Any, sample: Sample, request: Request) -> tuple[Interval, Doubts]:
        return risk_interval(self._as_loss(level), sample, request)

    def _columns(
        self, samples: Tensor | float, weights: Tensor | None, log_ratio: Tensor | None
    ) -> Columns:
        if isinstance(samples, int | float):
            samples = self._zeros().fill_(samples)
        if log_ratio is not None and self._sketch is not None:
            raise ValueError(
                f"log_ratio needs relative_accuracy=None, got {self.relative_accuracy}. "
                "RecursiveCVaR takes it in constant memory."
            )
        return from_inputs(samples, weights, log_ratio, self.num_outputs)

    def _without_nan(self, columns: Columns) -> Columns:
        if self.nan_strategy == "disable":
            return columns
        missing = columns.missing()
        if not isinstance(self.nan_strategy, str):
            return columns._replace(values=columns.values.masked_fill(missing, self.nan_strategy))
        if self.nan_strategy == "error" and missing.any():
            raise RuntimeError("samples must not contain NaN when nan_strategy='error'")
        if self.nan_strategy == "warn" and missing.any():
            warnings.warn("samples contained NaN, which is left out", stacklevel=2)
        return columns.masked(missing)

    def _shaped(self, results: Tensor) -> Tensor:
        """`[levels, outputs]`, less any dimension of size 1."""
        return results.view(-1, self.num_outputs).squeeze()

    def _reduce(self, columns: Columns) -> Tensor:
        values, weights, log_ratio = self._without_nan(columns)
        levels = self._levels()
        if not len(values) or (weights is not None and on_host(weights) and not weights.any()):
            return self._shaped(values.new_full((len(levels), self.num_outputs), math.nan))
        losses = -values if self.maximize else values
        options = {"weights": weights, "log_ratio": log_ratio, "dim": 0 if self._outputs else None}
        risks = [self._measure(level, losses, **options) for level in levels]
        risk = (torch.stack(risks) if len(risks) > 1 else risks[0]).detach()
        return -risk if self.maximize else risk

    def update(
        self,
        samples: Tensor | float,
        weights: Tensor | None = None,
        *,
        log_ratio: Tensor | None = None,
    ) -> None:
        """Add samples of any shape: one loss or reward each, not predictions and targets.

        Args:
            samples: With `num_outputs`, the last dimension has that size.
            weights: Non-negative, of the same shape, and divided by their sum. Zero masks a sample.
            log_ratio: Log importance ratios, target over proposal, of the same shape.
        """
        columns = self._columns(samples, weights, log_ratio)
        if self.nan_strategy == "error":
            self._without_nan(columns)
        if self._sketch is None:
            self.pairs.append(columns.rows())
        else:
            self._sketch.add_(self.histogram, *columns.rows().unbind(-1))
        if result_dtype(samples) == torch.float64:
            self.saw_double.fill_(1)

    def _batch_value(
        self,
        samples: Tensor | float,
        weights: Tensor | None = None,
        *,
        log_ratio: Tensor | None = None,
    ) -> Tensor:
        return self._reduce(self._columns(samples, weights, log_ratio)).to(result_dtype(samples))

    def _unshare(self) -> None:
        if self._sketch is None:
            self.pairs = merged(self.pairs)
        else:
            self.histogram = self.histogram.clone()

    def _rows(self, width: int = 0) -> Tensor:
        if self._sketch is not None:
            return self._sketch.rows(self.histogram)
        parts = [self.pairs] if isinstance(self.pairs, Tensor) else self.pairs  # Once synchronised.
        return joined(parts or [self._zeros(0, *self._outputs, 2)], width)

    def _result_dtype(self) -> torch.dtype:
        return wide_dtype(self.device) if self.saw_double else torch.float32

    def compute(self) -> Tensor:
        """The measure of all samples so far, or NaN if there are none."""
        return self._reduce(from_rows(self._rows())).to(self._result_dtype())

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        # Every process must send one shape and dtype, even with no samples or no log ratios.
        if self._sketch is None:
            self.pairs = [self._rows(WIDEST)]
        super()._sync_dist(*args, **kwargs)

    def interval(
        self,
        confidence: float = 0.95,
        *,
        support: tuple[float, float] | None = None,
        dependent: bool = False,
    ) -> tuple[Tensor, Tensor]:
        """A confidence interval `(low, high)` for the risk of the samples' distribution.

        Each end has the shape of `compute()`. A weight is a sample's importance, not a count of
        repeats. Like `compute`, every process must call this.

        Args:
            confidence: Each end misses with half the remaining chance, so 0.9 gives two one-sided
                95% bounds.
            support: The least and the most that a sample can be; either may be infinite. With it,
                the interval is guaranteed for any distribution and any number of independent
                samples. Without it, the interval is asymptotic, and warns if it is in doubt.
            dependent: Whether the samples are a series, given in order of time. Otherwise they
                must be independent, and a warning says so if they evidently are not.

        Examples:
            >>> from torchrisk.metrics import CVaR
            >>> metric = CVaR(0.1)
            >>> metric.update(torch.rand(10_000, generator=torch.Generator().manual_seed(0)))
            >>> low, high = metric.interval()
            >>> bool(0.94 < low < 0.95 < high < 0.96)
            True
        """
        check_number("confidence", confidence, above=0, below=1)
        check_type("dependent", dependent, bool)
        if self._sketch is not None:
            raise ValueError(
                f"interval needs relative_accuracy=None, got {self.relative_accuracy}: a histogram "
                "forgets the samples. RecursiveCVaR gives an interval in constant memory."
            )
        syncs = self.sync_on_compute and not self._is_synced
        with self.sync_context(self.dist_sync_fn, should_sync=syncs, should_unsync=syncs):
            rows, dtype = self._rows(), self._result_dtype()
        device = rows.device
        rows = self._without_nan(from_rows(host_float64(rows))).rows()
        sign = -1 if self.maximize else 1
        if support is not None:
            least, most = check_support(support, rows[..., 0][rows[..., 1] != 0], dependent)
            support = (-most, -least) if self.maximize else (least, most)
        request = Request(confidence, support, dependent)
        columns = rows.view(len(rows), self.num_outputs, rows.shape[-1]).unbind(1)
        samples = [_unmasked(column, sign) for column in columns]
        found = [
            ((math.nan, math.nan), Doubts()) if one is None else self._interval(level, one, request)
            for level in self._levels()
            for one in samples
        ]
        doubts = [each for _, each in found]
        offer = _OR_SUPPORT if all(each.takes_support for each in doubts) else ""
        warn_of(doubts, f"Add samples{offer}.")
        ends = sign * torch.tensor([each for each, _ in found], dtype=dtype, device=device)
        return self._shaped(ends.amin(1)), self._shaped(ends.amax(1))

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the current value, or the given values. Each tail and output is named."""
        tails = [f"tail {level:g}" for level in self._levels()] if len(self._levels()) > 1 else []
        outputs = [f"output {i}" for size in self._outputs for i in range(size)]
        names = [", ".join(parts) for parts in product(*filter(None, (tails, outputs)))]
        if len(names) == 1:
            return self._plot(val, ax)

        def named(value: Tensor) -> dict[str, Tensor]:
            return dict(zip(names, value.flatten(), strict=True))

        val = self.compute() if val is None else val
        return self._plot(named(val) if isinstance(val, Tensor) else [*map(named, val)], ax)


def _unmasked(rows: Tensor, sign: int) -> Sample | None:
    """One output's losses, or None if it has none or one is NaN."""
    values, weights, log_ratio = from_rows(rows[rows[:, 1] != 0])
    if not len(values) or values.isnan().any():
        return None
    if weights is None or (weights == weights[0]).all():
        return Sample(sign * values, None, log_ratio)
    return Sample(sign * values, weights.double(), log_ratio)
