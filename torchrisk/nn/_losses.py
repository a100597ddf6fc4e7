"""The loss modules. `RiskLoss` documents the call and the keywords that they share."""

import warnings
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import warn_if_confidence_level
from torchrisk._device import at_least_float32, is_eager, on_host
from torchrisk._distributed import mean_over_processes
from torchrisk.functional import _exponential, _preferences, _tail
from torchrisk.functional._batch import Batch, Dim
from torchrisk.functional._distortions import (
    TRIM,
    CVaRDistortion,
    Distortion,
    TrimmedCVaRDistortion,
    check_distortion,
    trimming,
)
from torchrisk.functional._parameters import (
    AVERSION,
    TAIL,
    Number,
    Parameters,
    beside,
    kind_of,
)
from torchrisk.functional._preferences import CPTPreferences
from torchrisk.nn._base import RiskLoss
from torchrisk.nn._memory import RankedLoss, ample_memory
from torchrisk.nn._registered import Registered
from torchrisk.nn._watch import Watch

# A learnt threshold is judged over this many steps, and this many samples that belong beyond it.
_LAG_STEPS, _LAG_SAMPLES = 200, 100
_LAG_FACTOR = 3


def _excess_advantage(batch: Batch, threshold: Tensor, tail: Number) -> Tensor:
    mass = 1 / batch.values.shape[-1] if batch.mass is None else batch.mass
    return (batch.values - threshold).clamp(min=0) * mass / beside(tail, batch.values)


class MeanLoss(RiskLoss):
    """The plain mean. With `log_prob` it is REINFORCE with the leave-one-out baseline."""

    def _declared_tail(self) -> float:
        return 1.0

    def _risk(self, batch: Batch) -> Tensor:
        return batch.expect(batch.values)

    def _unbiased_advantage(self, batch: Batch) -> Tensor:
        deviations = batch.values - batch.expect(batch.values).unsqueeze(-1)
        return deviations / (batch.count - 1).clamp(min=1)

    def _influence(self, batch: Batch) -> Tensor:
        values, mass = batch.values, batch.mass
        assert mass is not None
        return mass * (values - (batch.expect(values) / mass.sum(-1)).unsqueeze(-1))


class _TailLoss(RiskLoss):
    tail: Number
    _RANGES = (TAIL,)

    def __init__(
        self,
        tail: Number,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.tail = TAIL.check(tail)
        warn_if_confidence_level(self, self._tail_if_free())


class CVaRLoss(RankedLoss):
    """The mean of the worst `tail` of the samples. See [`cvar`][torchrisk.functional.cvar].

    Args:
        tail: The probability mass of the bad tail, in (0, 1].
        memory: Rank each batch among this many of the latest training samples, its own included,
            so that small batches and gradient accumulation have the right gradient.

    Examples:
        >>> CVaRLoss(0.5)(torch.tensor([1.0, 2.0, 3.0, 4.0]))
        tensor(3.5000)
    """

    tail: Number
    _RANGES = (TAIL,)

    def __init__(
        self,
        tail: Number,
        *,
        memory: int | None = None,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(
            memory=memory, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist
        )
        self.tail = TAIL.check(tail)
        warn_if_confidence_level(self, self._tail_if_free())

    def _distortion(self) -> Distortion:
        return CVaRDistortion(self.tail)

    def _risk(self, batch: Batch) -> Tensor:
        return _tail.cvar(batch, self.tail)

    def _risk_of_rewards(self, batch: Batch) -> Tensor:
        return _tail.cvar(batch, self.tail, negate=True)

    def _influence(self, batch: Batch) -> Tensor:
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
        memory: As for `CVaRLoss`.
    """

    def __init__(
        self,
        tail: Number,
        *,
        maximize: bool,
        unbiased: bool = True,
        memory: int | None = None,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(
            tail, memory=memory, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist
        )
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

    def _influence(self, batch: Batch) -> Tensor:
        baseline = _tail.threshold(batch, self.tail, inside=not self.unbiased)
        return _excess_advantage(batch, baseline, self.tail)

    def _unbiased_advantage(self, batch: Batch) -> Tensor:
        if not self.unbiased:
            return self._influence(batch)
        # A fractional tail is a mixture of the two whole ones around it.
        count = _tail.tail_counts(self.tail, batch)
        whole = count.floor()
        levels = _tail.nth_worst_unmasked(batch, torch.cat([whole + 1, whole + 2], -1), self.tail)
        narrow, wide = (_excess_advantage(batch, each, self.tail) for each in levels.split(1, -1))
        advantage = torch.where(count > whole, narrow.lerp(wide, (count - whole).to(wide)), narrow)
        # Past this point no sample is left outside the tail to serve as a baseline. Up to a tail
        # of a half that takes a lone sample, whose advantage is zero either way.
        crowded = count > batch.count - 1
        narrow_tail = not isinstance(self.tail, Tensor) and self.tail <= 0.5
        if narrow_tail or (on_host(crowded) and not crowded.any()):
            return advantage
        return torch.where(crowded, super()._unbiased_advantage(batch), advantage)


class RockafellarUryasevLoss(_TailLoss):
    """`threshold + E[(loss - threshold)+] / tail`, whose minimum over `threshold` is the CVaR.

    It is a plain mean over samples, so its gradient is right for any batch size and under gradient
    accumulation. Give this module's parameters to the optimizer along with the model's. The
    threshold must keep up with the losses, and a warning says when it does not.

    Attributes:
        threshold: One learnable number for each tail, on the scale of losses (negated rewards under
            `maximize`). The first finite training batch sets it to that batch's VaR, or to its
            second worst loss if that is less. It stays in single precision when the module is cast
            to half, and follows the samples to their device.
    """

    initialized: Tensor

    def __init__(
        self,
        tail: Number,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(tail, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.threshold = nn.Parameter(at_least_float32(torch.zeros(getattr(tail, "shape", ()))))
        self.register_buffer("initialized", torch.zeros((), dtype=torch.bool))

    def _start_watches(self) -> None:
        super()._start_watches()
        self._lag = Watch(_LAG_STEPS)

    def _follow(self, device: torch.device) -> None:
        held = self.threshold
        with torch.inference_mode(False):
            self.to(device)
        # On some devices a move makes a new parameter, but the optimizer holds the old one.
        if self.threshold is not held:
            torch.utils.swap_tensors(held, self.threshold)
            self.threshold = held

    def _start_at_value_at_risk(self, batch: Batch) -> None:
        # A small batch has its worst loss as VaR, and the threshold would stick at a wild one.
        second = _tail.nth_worst_unmasked(batch, torch.full_like(batch.count, 2), self.tail)
        start = _tail.threshold(batch, self.tail).minimum(second)
        start, shape = start.squeeze(-1), self.threshold.shape
        known = ~start.isnan()
        start = start.where(known, 0).sum_to_size(shape) / known.sum_to_size(shape)
        # Processes start alike, since DDP never reconciles parameters that differ.
        start = mean_over_processes(start)
        sound = start.isfinite().all()
        self.threshold.copy_(torch.where(self.initialized | ~sound, self.threshold, start))
        self.initialized.logical_or_(sound)

    def _risk(self, batch: Batch) -> Tensor:
        if self.initialized.device != batch.samples.device:
            self._follow(batch.samples.device)
        # Off the host the flag cannot be read, so the start is computed and masked on every call.
        pending = not (on_host(self.initialized) and self.initialized)
        if self.training and pending and not torch._C._are_functorch_transforms_active():
            with torch.no_grad():
                self._start_at_value_at_risk(batch)
        threshold = self._threshold()
        if self._is_learning() and is_eager(batch.samples) and not self._warned:
            self._warn_if_lagging(batch.detach(), threshold)
        excess, tail = batch.expect((batch.values - threshold).relu()), self.tail
        return self.threshold + excess / (tail.to(excess) if isinstance(tail, Tensor) else tail)

    def _threshold(self) -> Tensor:
        threshold = self.threshold
        return threshold.unsqueeze(-1) if threshold.ndim else threshold

    def _warn_if_lagging(self, batch: Batch, threshold: Tensor) -> None:
        tail = self.tail
        if isinstance(tail, Tensor):
            return
        self._lag.window = max(_LAG_STEPS, _LAG_SAMPLES / (tail * batch.samples.numel()))
        # Samples that tie with the threshold may be counted on either side of it.
        sides = torch.stack([batch.values > threshold, batch.values >= threshold])
        shares = self._lag.add(batch.expect(sides.float()).reshape(2, -1).mean(1))
        if shares and (shares[0] > tail * _LAG_FACTOR or shares[1] < tail / _LAG_FACTOR):
            self._warned = True
            warnings.warn(
                f"The threshold of RockafellarUryasevLoss is not keeping up: {shares[0]:.2%} of "
                f"recent samples lay beyond it, where tail={tail:g} should. Use "
                f"CVaRLoss({tail:g}, memory={ample_memory(tail)}), which has nothing to "
                "tune, or give the threshold to the optimizer with a rate on the losses' scale.",
                stacklevel=2,
            )

    def _influence(self, batch: Batch) -> Tensor:
        return _excess_advantage(batch, self._threshold(), self.tail)


class SpectralRiskLoss(RankedLoss):
    """A rank-weighted mean. See [`spectral_risk`][torchrisk.functional.spectral_risk].

    Args:
        distortion: Maps `P(loss > x)` to a weight.
        memory: As for `CVaRLoss`.
    """

    distortion: Distortion
    _PARTS = ("distortion",)

    def __init__(
        self,
        distortion: Distortion,
        *,
        memory: int | None = None,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(
            memory=memory, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist
        )
        check_distortion("distortion", distortion)
        self.distortion = distortion
        if kind_of(distortion) is not TrimmedCVaRDistortion:
            warn_if_confidence_level(self, self._tail_if_free())

    def _declared_tail(self) -> Number | None:
        return getattr(self.distortion, "tail", super()._declared_tail())

    def _distortion(self) -> Distortion:
        return self.distortion


class TrimmedCVaRLoss(RankedLoss):
    """The mean of the worst `tail` of the samples, leaving out the very worst. It is not convex.

    Args:
        tail: The probability mass of the bad tail, the trimmed part included.
        trim: The share of all samples to leave out. Make it at least the share mislabelled.
        memory: As for `CVaRLoss`.

    Examples:
        >>> TrimmedCVaRLoss(0.6, trim=0.2)(torch.tensor([1.0, 2.0, 3.0, 4.0, 100.0]))
        tensor(3.5000)
    """

    tail: Number
    trim: Number
    _RANGES = (TAIL, TRIM)

    def __init__(
        self,
        tail: Number,
        trim: Number,
        *,
        memory: int | None = None,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(
            memory=memory, maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist
        )
        self.tail = TAIL.check(tail)
        self.trim = TRIM.check(trim)
        self._distortion()  # It refuses a trim that leaves nothing.

    def _own_parameters(self) -> Parameters:
        return trimming(self.tail, self.trim)

    def _distortion(self) -> Distortion:
        return TrimmedCVaRDistortion(self.tail, self.trim)


class CPTLoss(RiskLoss):
    """Minus the [`cpt_value`][torchrisk.functional.cpt_value] of the outcomes.

    `maximize` must be stated. With False the outcomes are the negated samples, and the
    preferences' `reference` applies to those.
    """

    preferences: CPTPreferences
    _PARTS = ("preferences",)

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

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        # Before format 3, modules among the preferences were not registered.
        self.preferences = self.preferences

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # Nor were they saved, so an older state leaves them as they are.
        stem = prefix + "preferences."
        saved = any(key.startswith(stem) for key in state_dict)
        if isinstance(self.preferences, Registered) and not saved:
            for name, part in self.preferences.named_children():
                if not isinstance(part, Registered):
                    part.state_dict(destination=state_dict, prefix=f"{stem}{name}.")
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def _risk(self, batch: Batch) -> Tensor:
        return -_preferences.cpt_value(batch.negated(), self.preferences)

    def _unbiased_advantage(self, batch: Batch) -> Tensor:
        return -_preferences.cpt_advantage(batch.negated(), self.preferences)


class EntropicRiskLoss(RiskLoss):
    """See [`entropic_risk`][torchrisk.functional.entropic_risk]."""

    aversion: Number
    _RANGES = (AVERSION,)

    def __init__(
        self,
        aversion: Number,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.aversion = AVERSION.check(aversion)

    def _risk(self, batch: Batch) -> Tensor:
        return _exponential.entropic_risk(batch, self.aversion)

    def _unbiased_advantage(self, batch: Batch) -> Tensor:
        return _exponential.entropic_advantage(batch, self.aversion)


class EVaRLoss(_TailLoss):
    """See [`evar`][torchrisk.functional.evar].

    Its likelihood-ratio gradient is the plug-in one: consistent, but biased in small batches.
    """

    def _reduce(self, batch: Batch, log_prob: Tensor | None, weights: Tensor | None) -> Tensor:
        if (tail := self._tail_if_free()) is not None:
            self._warn_if_thin(batch, tail, "")
        return super()._reduce(batch, log_prob, weights)

    def _risk(self, batch: Batch) -> Tensor:
        return _exponential.evar(batch, self.tail)
