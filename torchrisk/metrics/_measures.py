"""The metrics that reduce a whole distribution."""

from typing import Any

from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_tail
from torchrisk.functional._distortions import check_distortion
from torchrisk.functional._preferences import resolve_preferences
from torchrisk.metrics._base import DistributionMetric, NanStrategy


class _TailMetric(DistributionMetric):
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


class ValueAtRisk(_TailMetric):
    """The quantile at which the worst `tail` begins. The arguments are those of `CVaR`."""

    def _measure(self, values: Tensor, weights: Tensor | None) -> Tensor:
        sign = -1 if self.maximize else 1
        return sign * RF.value_at_risk(sign * values, self.tail, weights=weights)


class SpectralRisk(DistributionMetric):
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
