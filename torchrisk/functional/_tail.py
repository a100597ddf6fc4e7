"""VaR and CVaR of a batch. Equally likely samples need only a selection, not a full sort."""

import math

import torch
from torch import Tensor

from torchrisk._device import on_host
from torchrisk.functional import _host
from torchrisk.functional._batch import Batch, weighted_sum
from torchrisk.functional._ranking import Ranking, rank

_EPSILON = 2.0**-52


def tail_count(tail: float, size: int) -> float:
    """How many samples the tail holds. A count within rounding error of a whole number is it."""
    count = tail * size
    whole = math.floor(count + 0.5)
    return float(whole) if whole >= 1 and abs(count - whole) <= 2 * _EPSILON * size else count


def nth_worst(values: Tensor, n: int) -> Tensor:
    """The n-th largest sample, counted from 1, with the last dimension kept."""
    return values.detach().topk(n, dim=-1, sorted=False).values.amin(-1, keepdim=True)


def _tail_weights(ranking: Ranking, tail: float, rounding: float) -> Tensor:
    exceedance = ranking.exceedance()
    filled = exceedance >= tail * (1 - rounding) - min(2 * _EPSILON, tail / 2)
    return (exceedance / tail).masked_fill(filled, 1).diff()


def cvar(batch: Batch, tail: float, *, negate: bool = False) -> Tensor:
    """The CVaR of the batch's values, or of their negatives."""
    values = batch.values
    count = tail_count(tail, values.shape[-1])
    if batch.mass is None and values.ndim == 1 and on_host(values):
        return _host.cvar(values, count, negate=negate)
    if negate:
        values = -values
    if batch.mass is not None:
        ranking = rank(batch._replace(values=values))
        return ranking.total(_tail_weights(ranking, tail, batch.rounding))
    threshold = nth_worst(values, math.ceil(count))
    beyond, tied = values > threshold, values == threshold
    # The whole part is subtracted as an integer, which stays exact beyond 2^24 samples.
    whole = math.floor(count)
    left = (whole - beyond.sum(-1, keepdim=True)).to(values.dtype) + (count - whole)
    share = left / tied.sum(-1, keepdim=True).clamp(min=1)
    return weighted_sum(values, torch.where(tied, share, beyond.to(values.dtype)) / count)


def threshold(batch: Batch, tail: float, *, inside: bool = False) -> Tensor:
    """The VaR, detached and with the last dimension kept.

    With `inside`, the last sample that the tail holds. The two differ only when the tail ends
    exactly between two samples.
    """
    batch = batch.detach()
    if batch.mass is None:
        size = batch.values.shape[-1]
        count = tail_count(tail, size)
        level = nth_worst(batch.values, math.ceil(count) if inside else min(int(count) + 1, size))
    else:
        ranking = rank(batch)
        through = ranking.exceedance()[..., 1:]
        slack = tail * batch.rounding + min(2 * _EPSILON, tail / 2)
        before = through < tail - slack if inside else (through <= tail + slack) & (through < 1)
        level = ranking.values.gather(-1, before.sum(-1, keepdim=True))
    return level.masked_fill(batch.values.isnan().any(-1, keepdim=True), math.nan)


def value_at_risk(batch: Batch, tail: float) -> Tensor:
    level = threshold(batch, tail)
    tied = (batch.values == level) & level.isfinite()
    share = tied.to(level.dtype) if batch.mass is None else tied * batch.mass.detach()
    share = share / share.sum(-1, keepdim=True).clamp(min=torch.finfo(share.dtype).tiny)
    # The offsets are all zero: they carry the gradient and leave the value an exact sample.
    offsets = (batch.values - level).masked_fill(~tied, 0)
    return level.squeeze(-1) + weighted_sum(offsets, share)
