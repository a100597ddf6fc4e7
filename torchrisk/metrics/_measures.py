"""The metrics that reduce a whole distribution."""

import math
from numbers import Real
from typing import Any

import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

import torchrisk.functional as RF
from torchrisk._checks import check_number, check_tail
from torchrisk.functional._distortions import check_distortion
from torchrisk.functional._preferences import resolve_preferences
from torchrisk.metrics._base import DistributionMetric, NanStrategy
from torchrisk.metrics._intervals import (
    Interval,
    asymptotic_interval,
    guaranteed_interval,
    quantile_interval,
)


def _check_support(support: Any, values: Tensor) -> Interval:
    ends = support.tolist() if hasattr(support, "tolist") else support
    if not (
        isinstance(ends, tuple | list)
        and len(ends) == 2
        and all(isinstance(end, Real | Tensor) for end in ends)
        and ends[0] <= ends[1]
    ):
        raise ValueError(f"support must be a pair (least, most), got {support!r}")
    least, most = map(float, ends)
    # A sample in single precision may have been rounded past an end.
    rounded = torch.tensor([least, most], dtype=torch.float32).tolist()
    least, most = min(least, rounded[0]), max(most, rounded[1])
    if (outside := values[(values < least) | (values > most)]).numel():
        raise ValueError(f"support must hold every sample, got {support!r} and {outside[0]:g}")
    return least, most


class _RankedMetric(DistributionMetric):
    """A metric that weights samples by their rank, and so has a confidence interval."""

    def _distortion(self) -> RF.Distortion:
        raise NotImplementedError

    def _interval(
        self, losses: Tensor, mass: Tensor | None, confidence: float, support: Interval | None
    ) -> Interval:
        if support is None:
            return asymptotic_interval(losses, mass, self._distortion(), confidence)
        return guaranteed_interval(losses, self._distortion(), confidence, support)

    def interval(
        self, confidence: float = 0.95, *, support: tuple[float, float] | None = None
    ) -> tuple[Tensor, Tensor]:
        """A confidence interval `(low, high)` for the risk of the samples' distribution.

        The samples must be independent. A weight is a sample's importance, not a count of
        repeats. Like `compute`, every process must call this.

        Args:
            confidence: Each end misses with half the remaining chance, so 0.9 gives two one-sided
                95% bounds.
            support: The least and the most that a sample can be; either may be infinite. With it,
                the interval is guaranteed for any distribution and any number of samples. Without
                it, the interval is asymptotic, and warns if the tail has too few samples.

        Examples:
            >>> metric = CVaR(0.1)
            >>> metric.update(torch.linspace(0, 1, 1000))
            >>> [round(end.item(), 2) for end in metric.interval()]
            [0.94, 0.96]
        """
        check_number("confidence", confidence, above=0, below=1)
        if self._sketch is not None:
            raise ValueError(
                f"interval needs relative_accuracy=None, got {self.relative_accuracy}: a histogram "
                "forgets the samples. RecursiveCVaR gives an interval in constant memory."
            )
        syncs = self.sync_on_compute and not self._is_synced
        with self.sync_context(self.dist_sync_fn, should_sync=syncs, should_unsync=syncs):
            pairs = dim_zero_cat(self.pairs if len(self.pairs) else self._no_pairs())
            dtype = torch.float64 if self.saw_double else torch.float32
        values, mass = self._without_nan(*pairs.cpu().double().T)
        ends = self._signed_interval(values[mass != 0], mass[mass != 0], confidence, support)
        low, high = torch.tensor(ends, dtype=dtype, device=self.device)
        return low, high

    def _signed_interval(
        self, values: Tensor, mass: Tensor, confidence: float, support: Interval | None
    ) -> Interval:
        equal = bool((mass == mass[:1]).all())
        if support is not None:
            least, most = _check_support(support, values)
            support = (-most, -least) if self.maximize else (least, most)
            if not equal:
                raise ValueError(
                    "support guarantees nothing for unequal weights: leave it out, or give weights "
                    "that only mask"
                )
        if not len(values) or values.isnan().any():
            return math.nan, math.nan
        # Ties go in order of weight, so that the order of the samples does not matter.
        mass, order = (mass / mass.sum()).sort()
        losses, order = (-values if self.maximize else values)[order].sort(
            descending=True, stable=True
        )
        low, high = self._interval(losses, None if equal else mass[order], confidence, support)
        return (-high, -low) if self.maximize else (low, high)


class _TailMetric(_RankedMetric):
    def __init__(
        self,
        tail: float,
        *,
        maximize: bool = False,
        relative_accuracy: float | None = None,
        nan_strategy: NanStrategy = "disable",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            maximize=maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            **kwargs,
        )
        self.tail = check_tail(tail)


class CVaR(_TailMetric):
    """The mean of the worst `tail` of all samples seen.

    Args:
        tail: The probability mass of the bad tail, in (0, 1].
        maximize: Whether the samples are rewards. The result keeps their sign either way.
        relative_accuracy: None keeps every sample and is exact. A number keeps a histogram of
            fixed size instead, which moves no sample by more than that fraction of itself.
        nan_strategy: "disable" lets NaN reach the result; "error" raises; "warn" and "ignore"
            leave NaN out; a number replaces it.
        **kwargs: Options of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> metric = CVaR(0.5)
        >>> metric.update(torch.tensor([1.0, 2.0]))
        >>> metric.update(torch.tensor([3.0, 4.0]))
        >>> metric.compute()
        tensor(3.5000)
    """

    def _measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        sign = -1 if self.maximize else 1
        return sign * RF.cvar(sign * values, self.tail, weights=weights)

    def _distortion(self) -> RF.Distortion:
        return RF.CVaRDistortion(self.tail)


class ValueAtRisk(_TailMetric):
    """The quantile at which the worst `tail` begins. The arguments are those of `CVaR`."""

    def _measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        sign = -1 if self.maximize else 1
        return sign * RF.value_at_risk(sign * values, self.tail, weights=weights)

    def _interval(
        self, losses: Tensor, mass: Tensor | None, confidence: float, support: Interval | None
    ) -> Interval:
        return quantile_interval(losses, mass, self.tail, confidence, support)


class SpectralRisk(_RankedMetric):
    """The spectral risk under `distortion`. The keywords are those of `CVaR`."""

    def __init__(
        self,
        distortion: RF.Distortion,
        *,
        maximize: bool = False,
        relative_accuracy: float | None = None,
        nan_strategy: NanStrategy = "disable",
        **kwargs: Any,
    ) -> None:
        super().__init__(
            maximize=maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            **kwargs,
        )
        check_distortion("distortion", distortion)
        self.distortion = distortion

    def _measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        sign = -1 if self.maximize else 1
        return sign * RF.spectral_risk(sign * values, self.distortion, weights=weights)

    def _distortion(self) -> RF.Distortion:
        return self.distortion


class CPTValue(DistributionMetric):
    """The CPT value of gains, or with `maximize=False` minus that of the negated samples.

    The other keywords are those of `CVaR`; `relative_accuracy` is relative to the distance from
    the reference point.
    """

    def __init__(
        self,
        preferences: RF.CPTPreferences | None = None,
        *,
        maximize: bool = True,
        relative_accuracy: float | None = None,
        nan_strategy: NanStrategy = "disable",
        **kwargs: Any,
    ) -> None:
        preferences = resolve_preferences(preferences)
        super().__init__(
            maximize=maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            origin=preferences.reference if maximize else -preferences.reference,
            **kwargs,
        )
        self.preferences = preferences

    def _measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        sign = 1 if self.maximize else -1
        return sign * RF.cpt_value(sign * values, self.preferences, weights=weights)
