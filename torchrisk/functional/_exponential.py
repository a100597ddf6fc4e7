"""Entropic risk and EVaR of a batch: the measures built on the moment generating function."""

import math

import torch
from torch import Tensor

from torchrisk._device import wide_dtype
from torchrisk.functional._batch import Batch, weighted_sum
from torchrisk.functional._parameters import Number, beside

_LOG_TILT_RANGE = (-12.0, 36.0)
_BISECTIONS, _NEWTON_STEPS = 12, 3


def _below_worst(batch: Batch) -> tuple[Tensor, Tensor]:
    """The worst sample, and each sample's offset from it in the wide dtype."""
    wide = wide_dtype(batch.values.device)
    worst = batch.worst().detach().to(wide)
    offsets = batch.values.to(wide) - worst.masked_fill(worst.isinf(), 0)
    return worst, offsets


def entropic_risk(batch: Batch, aversion: Number) -> Tensor:
    worst, offsets = _below_worst(batch)
    aversion = beside(aversion, offsets)
    growth = (aversion * offsets + batch.log_mass()).logsumexp(-1, keepdim=True)
    return (worst + growth / aversion).squeeze(-1).to(batch.values.dtype)


def entropic_advantage(batch: Batch, aversion: Number) -> Tensor:
    """The risk minus the risk of the other samples."""
    offsets = _below_worst(batch)[1]
    aversion = beside(aversion, offsets)
    exponents = aversion * offsets
    if batch.live is not None:
        exponents = exponents.masked_fill(~batch.live, -math.inf)
    total = exponents.logsumexp(-1, keepdim=True)
    # Only the worst sample can dominate the total, so that subtracting it would cancel.
    worst = exponents.argmax(-1, keepdim=True)
    others = exponents.scatter(-1, worst, -math.inf).logsumexp(-1, keepdim=True)
    gain = (-torch.log1p(-(exponents - total).exp())).scatter(-1, worst, total - others)
    count = batch.count.to(gain.dtype)
    return (gain + torch.log1p(-1 / count)).masked_fill(count <= 1, 0) / aversion


def _best_tilt(scaled: Tensor, log_mass: Tensor | float, budget: Number) -> Tensor:
    """The exponential tilt whose divergence is `budget`, in a fixed number of steps."""

    # Quoted, since torch 2.6 cannot trace a subscripted annotation.
    def excess_and_slope(log_tilt: Tensor) -> "tuple[Tensor, Tensor]":
        exponents = log_tilt.exp() * scaled
        normaliser = (exponents + log_mass).logsumexp(-1, keepdim=True)
        tilted = (exponents + log_mass - normaliser).exp()
        mean = (tilted * exponents).sum(-1, keepdim=True)
        variance = (tilted * (exponents - mean).square()).sum(-1, keepdim=True)
        return mean - normaliser - budget, variance

    low, high = _LOG_TILT_RANGE
    log_tilt = torch.full_like(scaled[..., :1], (low + high) / 2)
    reach = (high - low) / 2
    for _ in range(_BISECTIONS):
        reach /= 2
        log_tilt = log_tilt - reach * excess_and_slope(log_tilt)[0].sign()
    for _ in range(_NEWTON_STEPS):
        excess, slope = excess_and_slope(log_tilt)
        log_tilt = log_tilt - (excess / slope.clamp(min=1e-30)).clamp(-reach, reach)
    return log_tilt.exp()


def evar(batch: Batch, tail: Number) -> Tensor:
    values = batch.values
    mass = torch.full_like(values, 1 / values.shape[-1]) if batch.mass is None else batch.mass
    total = mass.sum(-1, keepdim=True)
    mean = weighted_sum(values, mass / total)
    if not isinstance(tail, Tensor) and tail == 1:
        return mean

    worst, offsets = _below_worst(batch)
    tail = beside(tail, offsets)
    budget = -tail.log() if isinstance(tail, Tensor) else -math.log(tail)
    absent = (mass == 0) | offsets.isinf()
    offsets = offsets.masked_fill(absent, 0)
    log_mass = torch.zeros_like(offsets).masked_fill(absent, -math.inf) + batch.log_mass()
    spread = -offsets.detach().amin(-1, keepdim=True)
    spread = spread.masked_fill(spread == 0, 1)
    # By the envelope theorem the optimal tilt needs no gradient.
    with torch.no_grad():
        tilt = _best_tilt(offsets.detach() / spread, log_mass.detach(), budget) / spread
    bound = worst + ((tilt * offsets + log_mass).logsumexp(-1, keepdim=True) + budget) / tilt

    # No finite tilt is optimal once the worst sample fills the tail by itself.
    at_worst = mass * (values == worst)
    filled = at_worst.sum(-1, keepdim=True)
    maximum = weighted_sum(values, at_worst / filled)
    saturated = ((filled >= tail) | worst.isinf()).squeeze(-1)
    risk = torch.where(saturated, maximum, bound.squeeze(-1).to(values.dtype))
    return torch.where((total.clamp(max=1) <= tail).squeeze(-1), mean, risk)
