"""VaR and CVaR of a batch. They need only a selection, not a full sort."""

import math

import torch
from torch import Tensor

from torchrisk._device import on_host, wide_dtype
from torchrisk.functional import _host
from torchrisk.functional._batch import Batch, ratio, weighted_sum
from torchrisk.functional._ranking import rank

_LONG_ROW = 2**12
_EPSILON = 2.0**-52


def tail_count(tail: float, size: int) -> float:
    """How many samples the tail holds. A count within rounding error of a whole number is it."""
    count = tail * size
    whole = math.floor(count + 0.5)
    return float(whole) if whole >= 1 and abs(count - whole) <= 2 * _EPSILON * size else count


def tail_counts(tail: float, batch: Batch) -> Tensor:
    """The `tail_count` of each row's unmasked samples, with the last dimension kept."""
    size = batch.count.clamp(min=1).to(wide_dtype(batch.samples.device))
    count = tail * size
    whole = count.round()
    close = (count - whole).abs() <= 2 * torch.finfo(size.dtype).eps * size
    return torch.where(close & (whole >= 1), whole, count)


def nth_worst(values: Tensor, n: int) -> Tensor:
    """The n-th largest sample, counted from 1, with the last dimension kept."""
    if on_host(values):
        return _host.largest(values, n)[..., :1]
    return values.detach().topk(n, dim=-1, sorted=False).values.amin(-1, keepdim=True)


def nth_worst_unmasked(batch: Batch, n: Tensor, tail: float) -> Tensor:
    """Each row's n-th largest unmasked samples, for `n` at most two past the end of the tail."""
    values, size = batch.samples.detach(), batch.samples.shape[-1]
    if batch.live is not None:
        values = values.masked_fill(~batch.live, -math.inf)
    place = torch.minimum(n.long(), batch.count).clamp(min=1) - 1
    # The tail of the unmasked samples is no longer than the tail of them all.
    depth = min(math.floor(tail_count(tail, size)) + 2, size)
    if not on_host(values):
        return values.topk(depth, dim=-1).values.gather(-1, place)
    worst = _host.largest(values, depth)
    worst.numpy().sort(axis=-1)
    return worst.gather(-1, depth - 1 - place)


def _end_of_tail(batch: Batch, tail: float, inside: bool) -> float:
    """The mass, counted from the bad end, at which to read the threshold despite rounding."""
    slack = tail * batch.rounding + min(2 * _EPSILON, tail / 2)
    return tail - slack if inside else min(tail + slack, 1.0)


def _share_out(values: Tensor, mass: Tensor, level: Tensor | float, tail: float) -> Tensor:
    """The CVaR of weighted samples whose tail ends at `level`."""
    beyond, tied = mass * (values > level), mass * (values == level)
    on_level = tied.sum(-1, keepdim=True)
    share = (tail - beyond.sum(-1, keepdim=True)) / on_level.masked_fill(on_level == 0, 1)
    return weighted_sum(values, (beyond + tied * share) / tail)


def _select(batch: Batch, end: float) -> tuple[float, Tensor, float]:
    """A weighted vector's level and tail on the host, and the sum of its weights."""
    weights = batch.weights
    total = len(batch.samples) if weights is None else weights.numpy(force=True).sum(dtype=float)
    return *_host.weighted_tail(batch.samples, weights, batch.log_ratio, end * total), total


def _weighted_cvar(batch: Batch, tail: float) -> Tensor:
    if batch.samples.ndim > 1 or not on_host(batch.samples):
        assert batch.mass is not None
        return _share_out(batch.values, batch.mass, threshold(batch, tail, inside=True), tail)
    level, index, total = _select(batch, _end_of_tail(batch, tail, True))
    values, weights = batch.samples.index_select(0, index), batch.weights
    if math.isnan(level):
        return values.sum() * math.nan
    if weights is None:
        mass = torch.full_like(values, 1 / total, dtype=torch.float64)
    else:
        mass = weights.index_select(0, index).double()
        mass = mass / (weights.double().sum() if weights.requires_grad else total)
    if batch.log_ratio is not None:
        mass = mass * ratio(batch.log_ratio.index_select(0, index))
    return _share_out(values, mass, level, tail)


def _masked_cvar(batch: Batch, mask: Tensor, tail: float) -> Tensor:
    count = tail_counts(tail, batch)
    level = nth_worst_unmasked(batch, count.ceil(), tail)
    if on_host(batch.samples):
        risk = _host.cvar_of_rows(batch.samples, mask, level, count)
        return risk.masked_fill(batch.count.squeeze(-1) == 0, math.nan)
    values = batch.values
    beyond, tied = (values > level) & mask, (values == level) & mask
    share = (count - beyond.sum(-1, keepdim=True)) / tied.sum(-1, keepdim=True).clamp(min=1)
    coefficients = torch.where(tied, share.to(values.dtype), beyond.to(values.dtype))
    return weighted_sum(values, coefficients / count.to(values.dtype))


def cvar(batch: Batch, tail: float, *, negate: bool = False) -> Tensor:
    """The CVaR of the batch's values, or of their negatives."""
    values, mask = batch.samples, batch.weights
    if values.ndim == 1 and not batch.weighted and on_host(values):
        size = values.shape[0] if mask is None else int(batch.count)
        return _host.cvar(values, mask, tail, tail_count(tail, size), negate)
    if negate:
        return cvar(batch.negated(), tail)
    if batch.weighted:
        return _weighted_cvar(batch, tail)
    if mask is not None:
        return _masked_cvar(batch, mask, tail)
    count, values = tail_count(tail, values.shape[-1]), values.contiguous()
    level = nth_worst(values, math.ceil(count))
    if on_host(values):
        counts = torch.full_like(level, count, dtype=torch.float64)
        return _host.cvar_of_rows(values, None, level, counts)
    beyond, tied = values > level, values == level
    # The whole part is subtracted as an integer, which stays exact beyond 2^24 samples.
    whole = math.floor(count)
    left = (whole - beyond.sum(-1, keepdim=True)).to(values.dtype) + (count - whole)
    share = left / tied.sum(-1, keepdim=True).clamp(min=1)
    return weighted_sum(values, torch.where(tied, share, beyond.to(values.dtype)) / count)


def _weighted_threshold(batch: Batch, end: float) -> Tensor:
    values, mass, size = batch.values, batch.mass, batch.samples.shape[-1]
    assert mass is not None
    if on_host(values) and size >= _LONG_ROW:
        rows = zip(values.reshape(-1, size), mass.reshape(-1, size), strict=True)
        levels = [_host.weighted_tail(*row, None, end)[0] for row in rows]
        return values.new_tensor(levels).view(*values.shape[:-1], 1)
    ranking = rank(batch)
    return ranking.values.gather(-1, (ranking.exceedance()[..., 1:] < end).sum(-1, keepdim=True))


def threshold(batch: Batch, tail: float, *, inside: bool = False) -> Tensor:
    """The VaR, detached and with the last dimension kept.

    With `inside`, the last sample that the tail holds. The two differ only when the tail ends
    exactly between two samples.
    """
    batch = batch.detach()
    if batch.weighted:
        end = _end_of_tail(batch, tail, inside)
        if batch.samples.ndim == 1 and on_host(batch.samples):
            return batch.samples.new_full((1,), _select(batch, end)[0])
        level = _weighted_threshold(batch, end)
    elif batch.weights is not None:
        counts = tail_counts(tail, batch)
        level = nth_worst_unmasked(batch, counts.ceil() if inside else counts.floor() + 1, tail)
    else:
        size = batch.values.shape[-1]
        count = tail_count(tail, size)
        level = nth_worst(batch.values, math.ceil(count) if inside else min(int(count) + 1, size))
    return level.masked_fill(batch.values.isnan().any(-1, keepdim=True), math.nan)


def value_at_risk(batch: Batch, tail: float) -> Tensor:
    level = threshold(batch, tail)
    tied = (batch.values == level) & level.isfinite()
    share = tied.to(level.dtype) if batch.mass is None else tied * batch.mass.detach()
    share = share / share.sum(-1, keepdim=True).clamp(min=torch.finfo(share.dtype).tiny)
    # The offsets are all zero: they carry the gradient and leave the value an exact sample.
    offsets = (batch.values - level).masked_fill(~tied, 0)
    return level.squeeze(-1) + weighted_sum(offsets, share)
