"""The loss modules. `RiskLoss` documents the call and the keywords that they share."""

import math

import torch
from torch import Tensor, nn

from torchrisk._checks import check_number, check_tail
from torchrisk._device import on_host
from torchrisk._distributed import mean_over_processes
from torchrisk.functional import _exponential, _preferences, _tail
from torchrisk.functional._batch import Batch, Dim
from torchrisk.functional._distortions import CVaRDistortion, Distortion, check_distortion
from torchrisk.functional._preferences import CPTPreferences
from torchrisk.functional._ranking import rank, replacement_advantage
from torchrisk.nn._base import RiskLoss


def _spectral_advantage(batch: Batch, distortion: Distortion) -> Tensor | None:
    if batch.mass is not None:
        return None
    ranking = rank(batch)
    return ranking.unsort(replacement_advantage(ranking.values, ranking.weights(distortion)))


def _excess_advantage(batch: Batch, threshold: Tensor, tail: float) -> Tensor:
    mass = 1 / batch.values.shape[-1] if batch.mass is None else batch.mass
    return (batch.values - threshold).clamp(min=0) * mass / tail


class MeanLoss(RiskLoss):
    """The plain mean. With `log_prob` it is REINFORCE with the leave-one-out baseline."""

    def _risk(self, batch: Batch) -> Tensor:
        return batch.expect(batch.values)

    def _advantage(self, batch: Batch) -> Tensor:
        values, mass = batch.values, batch.mass
        if mass is None:
            return (values - values.mean(-1, keepdim=True)) / max(values.shape[-1] - 1, 1)
        return mass * (values - (batch.expect(values) / mass.sum(-1)).unsqueeze(-1))


class _TailLoss(RiskLoss):
    def __init__(
        self,
        tail: float,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.tail = check_tail(tail)


class CVaRLoss(_TailLoss):
    """The mean of the worst `tail` of the samples. See [`cvar`][torchrisk.functional.cvar].

    Examples:
        >>> CVaRLoss(0.5)(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor(3.5000)
    """

    def _risk(self, batch: Batch) -> Tensor:
        self._warn_if_thin(batch, self.tail)
        return _tail.cvar(batch, self.tail)

    def _risk_of_rewards(self, batch: Batch) -> Tensor:
        self._warn_if_thin(batch, self.tail)
        return _tail.cvar(batch, self.tail, negate=True)

    def _advantage(self, batch: Batch) -> Tensor | None:
        if batch.mass is None:
            return _spectral_advantage(batch, CVaRDistortion(self.tail))
        return _excess_advantage(batch, _tail.threshold(batch, self.tail), self.tail)


class GCVaRLoss(CVaRLoss):
    """CVaR with the likelihood-ratio gradient of Tamar, Glassner and Mannor.

    With k = tail x N, sample i's coefficient is `(loss_i - baseline)+ / k`. It is zero outside the
    tail, so only the tail's log-probabilities need a backward pass. With `log_ratio` this is
    IS-GCVaR. `log_prob` is required.

    Args:
        tail: The probability mass of the bad tail.
        maximize: Whether the samples are rewards. It must be stated.
        unbiased: Take as the baseline the VaR of the other samples (the (k+1)-th worst), which
            gives the exact gradient of the expected batch CVaR. False takes the k-th worst, as
            the paper's equation (6) does, which shrinks the gradient by about 1/k.
    """

    def __init__(
        self,
        tail: float,
        *,
        maximize: bool,
        unbiased: bool = True,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(tail, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.unbiased = unbiased

    def forward(
        self,
        samples: Tensor,
        log_prob: Tensor | None = None,
        *,
        weights: Tensor | None = None,
        log_ratio: Tensor | None = None,
    ) -> Tensor:
        if log_prob is None:
            raise ValueError("log_prob is required, got None; CVaRLoss has the pathwise gradient")
        return super().forward(samples, log_prob, weights=weights, log_ratio=log_ratio)

    def _advantage(self, batch: Batch) -> Tensor | None:
        if not self.unbiased or batch.mass is not None:
            baseline = _tail.threshold(batch, self.tail, inside=not self.unbiased)
            return _excess_advantage(batch, baseline, self.tail)
        size = batch.values.shape[-1]
        count = _tail.tail_count(self.tail, size)
        if count > size - 1:  # No sample is left outside the tail to serve as a baseline.
            return super()._advantage(batch)
        # A fractional tail is a mixture of the two whole ones around it.
        whole = math.floor(count)
        advantage = _excess_advantage(batch, _tail.nth_worst(batch.values, whole + 1), self.tail)
        if count > whole:
            wider = _excess_advantage(batch, _tail.nth_worst(batch.values, whole + 2), self.tail)
            advantage = torch.lerp(advantage, wider, count - whole)
        return advantage


class RockafellarUryasevLoss(_TailLoss):
    """`threshold + E[(loss - threshold)+] / tail`, whose minimum over `threshold` is the CVaR.

    It is a plain mean over samples, so its gradient is right for any batch size and under gradient
    accumulation. Give this module's parameters to the optimizer along with the model's.

    Attributes:
        threshold: One learnable number, on the scale of losses (negated rewards under
            `maximize`). The first finite training batch sets it to that batch's VaR.
    """

    initialized: Tensor

    def __init__(
        self,
        tail: float,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(tail, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.threshold = nn.Parameter(torch.zeros(()))
        self.register_buffer("initialized", torch.zeros((), dtype=torch.bool))

    def _start_at_value_at_risk(self, batch: Batch) -> None:
        # Processes start alike, since DDP never reconciles parameters that differ.
        start = mean_over_processes(_tail.threshold(batch, self.tail).mean())
        keep = self.initialized | ~start.isfinite()
        self.threshold.copy_(torch.where(keep, self.threshold, start))
        self.initialized.logical_or_(start.isfinite())

    def _risk(self, batch: Batch) -> Tensor:
        # Off the host the flag cannot be read, so the start is computed and masked on every call.
        pending = not (on_host(self.initialized) and self.initialized)
        if self.training and pending and not torch._C._are_functorch_transforms_active():
            with torch.no_grad():
                self._start_at_value_at_risk(batch)
        return self.threshold + batch.expect((batch.values - self.threshold).relu()) / self.tail

    def _advantage(self, batch: Batch) -> Tensor:
        return _excess_advantage(batch, self.threshold.detach(), self.tail)


class SpectralRiskLoss(RiskLoss):
    """A rank-weighted mean. See [`spectral_risk`][torchrisk.functional.spectral_risk]."""

    def __init__(
        self,
        distortion: Distortion,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        check_distortion("distortion", distortion)
        self.distortion = distortion

    def _risk(self, batch: Batch) -> Tensor:
        ranking = rank(batch)
        return ranking.total(ranking.weights(self.distortion))

    def _advantage(self, batch: Batch) -> Tensor | None:
        return _spectral_advantage(batch, self.distortion)


class CPTLoss(RiskLoss):
    """Minus the [`cpt_value`][torchrisk.functional.cpt_value] of the outcomes.

    `maximize` must be stated. With False the outcomes are the negated samples, and the
    preferences' `reference` applies to those.
    """

    def __init__(
        self,
        preferences: CPTPreferences | None = None,
        *,
        maximize: bool,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.preferences = _preferences.resolve_preferences(preferences)

    def _risk(self, batch: Batch) -> Tensor:
        return -_preferences.cpt_value(batch.negated(), self.preferences)

    def _advantage(self, batch: Batch) -> Tensor | None:
        if batch.mass is not None:
            return None
        return -_preferences.cpt_advantage(batch.negated(), self.preferences)


class EntropicRiskLoss(RiskLoss):
    """See [`entropic_risk`][torchrisk.functional.entropic_risk]."""

    def __init__(
        self,
        aversion: float,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.aversion = check_number("aversion", aversion, above=0)

    def _risk(self, batch: Batch) -> Tensor:
        return _exponential.entropic_risk(batch, self.aversion)

    def _advantage(self, batch: Batch) -> Tensor | None:
        if batch.mass is not None:
            return None
        return _exponential.entropic_advantage(batch, self.aversion)


class EVaRLoss(_TailLoss):
    """See [`evar`][torchrisk.functional.evar].

    Its likelihood-ratio gradient is the plug-in one: consistent, but biased in small batches.
    """

    def _risk(self, batch: Batch) -> Tensor:
        self._warn_if_thin(batch, self.tail)
        return _exponential.evar(batch, self.tail)
