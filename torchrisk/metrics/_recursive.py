"""The estimator of a stream as a metric."""

import math
import warnings
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_number
from torchrisk._device import at_least_float32
from torchrisk.estimators._recursion import Recursion, TailEstimate
from torchrisk.estimators._recursive import estimate_of, unpack
from torchrisk.estimators._summary import TailSummary
from torchrisk.functional._batch import check_inputs, check_weights
from torchrisk.metrics._base import RiskMetric


class RecursiveCVaR(RiskMetric):
    """The CVaR of an independent stream in constant memory, with a confidence interval.

    Each process keeps the summary of a
    [`RecursiveTailRisk`][torchrisk.estimators.RecursiveTailRisk], and these are pooled.

    Args:
        tail: The probability mass of the bad tail.
        maximize: Whether the samples are rewards. Results keep their sign either way.
        psi: Report the tail mean of `psi(sample)` instead of the sample itself.
        confidence: The level of the interval from `estimate`.
        **kwargs: Options of `torchmetrics.Metric`.
    """

    full_state_update = True
    state: Tensor
    _warned = False

    def __init__(
        self,
        tail: float,
        *,
        maximize: bool = False,
        psi: Callable[[Tensor], Tensor] | None = None,
        confidence: float = 0.95,
        **kwargs: Any,
    ) -> None:
        super().__init__(maximize=maximize, **kwargs)
        self.psi = psi
        self.confidence = check_number("confidence", confidence, above=0, below=1)
        self._recursion = Recursion(tail, self._psi_of_losses if psi else None)
        self.add_state("state", TailSummary(self._recursion.tail).pack(), dist_reduce_fx=None)
        # A MetricCollection shares states that look alike, and these depend on the settings.
        settings = torch.tensor([math.log(tail), maximize, id(psi) // 16 % 9973])
        self.add_state("settings", settings, dist_reduce_fx="mean")

    def _psi_of_losses(self, losses: Tensor) -> Tensor:
        assert self.psi is not None
        return -self.psi(-losses) if self.maximize else self.psi(losses)

    def update(
        self, samples: Tensor, log_ratio: Tensor | None = None, *, weights: Tensor | None = None
    ) -> None:
        """Add samples of any shape, with optional log importance ratios and weights.

        The other metrics take weights second, so give `weights` by keyword to a collection.
        """
        check_inputs("samples", samples, log_ratio=log_ratio, weights=weights)
        if weights is not None:
            check_weights(weights)
        if log_ratio is not None:
            self._warn_of_a_mask(log_ratio)
        losses = -at_least_float32(samples) if self.maximize else samples
        state = unpack(self._recursion, self.state).updated(losses, log_ratio, weights)
        self.state = state.pack().to(self.state.device)

    def _warn_of_a_mask(self, log_ratio: Tensor) -> None:
        if not self._warned and log_ratio.any() and ((log_ratio == 0) | (log_ratio == 1)).all():
            self._warned = True
            warnings.warn(
                "log_ratio holds only zeros and ones, like a mask. RecursiveCVaR reads its second "
                "argument as log importance ratios: give a mask or weights as weights=.",
                stacklevel=4,
            )

    def _estimate(self, *, judge: bool) -> TailEstimate:
        runs = [unpack(self._recursion, state) for state in torch.atleast_2d(self.state)]
        var, cvar, (low, high) = estimate = estimate_of(runs, self.confidence, judge=judge)
        return TailEstimate(-var, -cvar, (-high, -low)) if self.maximize else estimate

    def compute(self) -> Tensor:
        """The CVaR."""
        return torch.tensor(self._estimate(judge=False).cvar, device=self.device)

    def estimate(self) -> TailEstimate:
        """The VaR, the CVaR and its interval. Like `compute`, every process must call it."""
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            return self._estimate(judge=True)
