"""The estimator of a stream as a metric."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_number, warn_if_confidence_level
from torchrisk._device import at_least_float32, float64_device, on_host
from torchrisk.estimators._recursion import Recursion, TailEstimate
from torchrisk.estimators._recursive import estimate_of, unpack
from torchrisk.estimators._summary import TailSummary
from torchrisk.functional import CVaRDistortion
from torchrisk.functional._batch import check_inputs, check_weights, make_batch, weighted_sum
from torchrisk.functional._ranking import rank
from torchrisk.metrics._base import BatchValueMetric
from torchrisk.metrics._rows import from_inputs, from_rows, joined, merged

_MOST_WAITING = 2**20


class RecursiveCVaR(BatchValueMetric):
    """The CVaR of an independent stream in constant memory, with a confidence interval.

    Each process keeps the summary of a
    [`RecursiveTailRisk`][torchrisk.estimators.RecursiveTailRisk], and these are pooled. The
    summary stays on the CPU, and reads samples from an accelerator a million at a time.

    Args:
        tail: The probability mass of the bad tail.
        maximize: Whether the samples are rewards. Results keep their sign either way.
        psi: Report the tail mean of `psi(sample)` instead of the sample itself.
        confidence: The level of the interval from `estimate`.
        **kwargs: Options of `torchmetrics.Metric`.
    """

    full_state_update = True
    state: Tensor
    waiting: list[Tensor]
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
        warn_if_confidence_level(self, self._recursion.tail)
        self.add_state("state", TailSummary(self._recursion.tail).pack(), dist_reduce_fx=None)
        # A MetricCollection shares states that look alike, and these depend on the settings.
        settings = torch.tensor([math.log(tail), maximize, id(psi) // 16 % 9973])
        self.add_state("settings", settings, dist_reduce_fx="mean")
        self.add_state("waiting", [], dist_reduce_fx=None)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "waiting" not in self._defaults:  # Older pickles have none.
            self.add_state("waiting", [], None, persistent=self._persistent["state"])

    def _load_from_state_dict(self, state_dict: Any, prefix: str, *args: Any) -> None:
        if f"{prefix}state" in state_dict:
            self.waiting = []
        super()._load_from_state_dict(state_dict, prefix, *args)

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        return super()._apply(fn, ["state"])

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
        if on_host(samples):
            if weights is not None:
                check_weights(weights)
            self._add(samples, log_ratio, weights)
            return
        rows = from_inputs(samples, weights, log_ratio).rows()
        if sum(map(len, self.waiting)) >= _MOST_WAITING:
            self._add_waiting()
        self.waiting = [*merged(self.waiting), rows]

    def _add(self, samples: Tensor, log_ratio: Tensor | None, weights: Tensor | None) -> None:
        if log_ratio is not None:
            self._warn_of_a_mask(log_ratio)
        losses = -at_least_float32(samples) if self.maximize else samples
        self.state = unpack(self._recursion, self.state).updated(losses, log_ratio, weights).pack()

    def _add_waiting(self) -> None:
        if self.waiting:
            samples, weights, log_ratio = from_rows(joined(self.waiting).cpu())
            self._add(samples, log_ratio, weights)
            self.waiting = []

    def _batch_value(
        self, samples: Tensor, log_ratio: Tensor | None = None, *, weights: Tensor | None = None
    ) -> Tensor:
        values, weights, log_ratio = from_inputs(samples, weights, log_ratio)
        if not len(values) or (weights is not None and on_host(weights) and not weights.any()):
            return torch.full((), math.nan, device=samples.device)
        sign = -1 if self.maximize else 1
        ranking = rank(make_batch("samples", sign * values, weights, log_ratio))
        shares = ranking.weights(CVaRDistortion(self._recursion.tail))
        terms = ranking.values
        if self.psi is not None:  # It may be undefined outside the tail.
            terms = self._psi_of_losses(terms).masked_fill((shares == 0) & ~terms.isnan(), 0)
        return sign * weighted_sum(terms, shares).float()

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        self._add_waiting()
        self.state = self.state.to(float64_device(self.device))  # NCCL sends nothing from the CPU.
        super()._sync_dist(*args, **kwargs)

    def _warn_of_a_mask(self, log_ratio: Tensor) -> None:
        if not self._warned and log_ratio.any() and ((log_ratio == 0) | (log_ratio == 1)).all():
            self._warned = True
            warnings.warn(
                "log_ratio holds only zeros and ones, like a mask. RecursiveCVaR reads its second "
                "argument as log importance ratios: give a mask or weights as weights=.",
                stacklevel=5,
            )

    def _estimate(self, *, judge: bool) -> TailEstimate:
        self._add_waiting()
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
