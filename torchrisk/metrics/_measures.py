"""The metrics that reduce a whole distribution."""

from collections.abc import Sequence
from typing import Any

import numpy as np
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_tail, warn_if_confidence_level
from torchrisk._device import at_least_float32
from torchrisk.functional._batch import make_batch
from torchrisk.functional._distortions import check_distortion
from torchrisk.functional._preferences import resolve_preferences
from torchrisk.metrics._asymptotic import Doubts
from torchrisk.metrics._distribution import DistributionMetric, NanStrategy
from torchrisk.metrics._influence import Sample, check_stateless
from torchrisk.metrics._intervals import Interval, Request, quantile_interval
from torchrisk.nn import CPTLoss, CVaRLoss, RiskLoss, SpectralRiskLoss


def _as_written(tail: Any) -> Any:
    """Arrays as Python's numbers. Float32's 0.01 is a little less, which would move a quantile."""
    if isinstance(tail, Tensor):
        tail = at_least_float32(tail).numpy(force=True)
    if getattr(tail, "dtype", None) == np.float32:
        tail = tail.astype(str).astype(float)
    return tail.tolist() if hasattr(tail, "tolist") else tail


class _TailMetric(DistributionMetric):
    tail: float | tuple[float, ...]

    def __init__(
        self,
        tail: float | Sequence[float] | Tensor,
        *,
        maximize: bool = False,
        relative_accuracy: float | None = None,
        nan_strategy: NanStrategy = "disable",
        num_outputs: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            maximize=maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            num_outputs=num_outputs,
            **kwargs,
        )
        given = _as_written(tail)
        several = isinstance(given, list | tuple) and len(given) > 0
        self.tail = tuple(map(check_tail, given)) if several else check_tail(given)
        warn_if_confidence_level(self, max((t for t in self._levels() if t < 1), default=None))

    def _levels(self) -> list[float]:
        return list(self.tail) if isinstance(self.tail, tuple) else [self.tail]


class CVaR(_TailMetric):
    """The mean of the worst `tail` of all samples seen.

    Args:
        tail: The probability mass of the bad tail, in (0, 1]. A list gives a value for each.
        maximize: Whether the samples are rewards. The result keeps their sign either way.
        relative_accuracy: None keeps every sample and is exact. A number keeps a histogram of
            fixed size instead, which moves no sample by more than that fraction of itself.
        nan_strategy: "disable" lets NaN reach the result; "error" raises; "warn" and "ignore"
            leave NaN out; a number replaces it.
        num_outputs: Give a value for each of this many columns, the samples' last dimension. With
            several tails too, the result is `[tails, num_outputs]`, less any dimension of size 1.
        **kwargs: Options of `torchmetrics.Metric`.

    Examples:
        >>> import torch
        >>> metric = CVaR(0.5)
        >>> metric.update(torch.tensor([1.0, 2.0]))
        >>> metric.update(torch.tensor([3.0, 4.0]))
        >>> metric.compute()
        tensor(3.5000)
        >>> CVaR([0.5, 0.25])(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor([3.5000, 4.0000])
    """

    def _measure(self, level: float, losses: Tensor, **options: Any) -> Tensor:
        return RF.cvar(losses, level, **options)

    def _as_loss(self, level: float) -> RiskLoss:
        return CVaRLoss(level)


class ValueAtRisk(_TailMetric):
    """The quantile at which the worst `tail` begins. The arguments are those of `CVaR`."""

    def _measure(self, level: float, losses: Tensor, **options: Any) -> Tensor:
        return RF.value_at_risk(losses, level, **options)

    def _interval(self, level: float, sample: Sample, request: Request) -> tuple[Interval, Doubts]:
        return quantile_interval(level, sample, request)


class SpectralRisk(DistributionMetric):
    """The spectral risk under `distortion`. The keywords are those of `CVaR`."""

    def __init__(
        self,
        distortion: RF.Distortion,
        *,
        maximize: bool = False,
        relative_accuracy: float | None = None,
        nan_strategy: NanStrategy = "disable",
        num_outputs: int = 1,
        **kwargs: Any,
    ) -> None:
        super().__init__(
            maximize=maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            num_outputs=num_outputs,
            **kwargs,
        )
        check_distortion("distortion", distortion)
        self.distortion = distortion

    def _measure(self, level: None, losses: Tensor, **options: Any) -> Tensor:
        return RF.spectral_risk(losses, self.distortion, **options)

    def _as_loss(self, level: None) -> RiskLoss:
        return SpectralRiskLoss(self.distortion)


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
        num_outputs: int = 1,
        **kwargs: Any,
    ) -> None:
        preferences = resolve_preferences(preferences)
        super().__init__(
            maximize=maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            num_outputs=num_outputs,
            origin=float(preferences.reference) * (1 if maximize else -1),
            **kwargs,
        )
        self.preferences = preferences

    def _measure(self, level: None, losses: Tensor, **options: Any) -> Tensor:
        return -RF.cpt_value(-losses, self.preferences, **options)

    def _as_loss(self, level: None) -> RiskLoss:
        return CPTLoss(self.preferences, maximize=False)


class Risk(DistributionMetric):
    """Any loss module that keeps no state, your own included, as a metric with an interval.

    Like every metric it reports in its input's own sign, which is minus the loss's value if that
    has `maximize=True`. The other keywords are those of `CVaR`.

    Examples:
        >>> import torch
        >>> from torchrisk import ChiSquareLoss
        >>> Risk(ChiSquareLoss(0.125))(torch.tensor([1.0, 3.0]))
        tensor(2.5000)
    """

    def __init__(
        self,
        loss: RiskLoss,
        *,
        relative_accuracy: float | None = None,
        nan_strategy: NanStrategy = "disable",
        num_outputs: int = 1,
        **kwargs: Any,
    ) -> None:
        check_stateless("loss", loss)
        if "maximize" in kwargs:
            raise TypeError("maximize belongs to the loss, as in Risk(MeanLoss(maximize=True))")
        super().__init__(
            maximize=loss.maximize,
            relative_accuracy=relative_accuracy,
            nan_strategy=nan_strategy,
            num_outputs=num_outputs,
            **kwargs,
        )
        self.loss = loss

    def _measure(self, level: None, losses: Tensor, **options: Any) -> Tensor:
        return self.loss._risk(make_batch("samples", losses, **options))

    def _as_loss(self, level: None) -> RiskLoss:
        return self.loss
