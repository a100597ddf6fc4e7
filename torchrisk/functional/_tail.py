"""VaR and CVaR of a batch. They need only a selection, not a full sort."""

import math

import torch
from torch import Tensor

from torchrisk._device import on_host, wide_dtype
from torchrisk.functional import _host
from torchrisk.functional._batch import Batch, ratio, weighted_sum
from torchrisk.functional._parameters import Number, wide_beside
from torchrisk.functional._ranking import rank

_LONG_ROW = 2**12
_EPSILON = 2.0**-52


def tail_count(tail: float, size: int) -> float:
    """How many samples the tail holds. A count within rounding error of a whole number is it."""
    count = tail * size
    whole = math.floor(count + 0.5)
    return float(whole) if whole >= 1 and abs(count - whole) <= 2 * _EPSILON * size else count


def _rounding(tail: Number, batch: Batch) -> float:
    """The relative error with which a tail meets a batch's masses."""
    single = isinstance(tail, Tensor) and tail.dtype != torch.float64
    if single or wide_dtype(batch.samples.device) == torch.float32:
        return 2.0**-22
    return max(batch.rounding, 1e-12)


def tail_counts(tail: Number, batch: Batch) -> Tensor:
    """The `tail_count` of each row's unmasked samples, with the last dimension kept."""
    size = batch.count.clamp(min=1).to(wide_dtype(batch.samples.device))
    count = wide_beside(tail, batch) * size
    whole, slack = count.round(), 2 * torch.finfo(size.dtype).eps * size
    if isinstance(tail, Tensor):
        slack = _rounding(tail, batch) * count
    return torch.where(((count - whole).abs() <= slack) & (whole >= 1), whole, count)


def _depth(tail: Number, size: int, beyond: int) -> int:
    """How many of the worst samples hold any row's tail, whatever its mask, and `beyond` more."""
    if isinstance(tail, Tensor):
        return size
    return min(math.floor(tail_count(tail, size)) + beyond, size)


def nth_worst(values: Tensor, n: int) -> Tensor:
    """The n-th largest sample, counted from 1, with the last dimension kept."""
    if on_host(values):
        return _host.largest(values, n)[..., :1]
    return values.detach().topk(n, dim=-1, sorted=False).values.amin(-1, keepdim=True)


def nth_worst_unmasked(batch: Batch, n: Tensor, tail: Number) -> Tensor:
    """Each row's n-th largest unmasked samples, for `n` at most two past the end of the tail."""
    values, size = batch.samples.detach(), batch.samples.shape[-1]
    if batch.live is not None:
        values = values.masked_fill(~batch.live, -math.inf)
    place = torch.minimum(n.long(), batch.count).clamp(min=1) - 1
    depth = _depth(tail, size, 2)
    if not on_host(values):
        return values.topk(depth, dim=-1).values.gather(-1, place)
    worst = _host.largest(values, depth)
    worst.numpy().sort(axis=-1)
    return worst.gather(-1, depth - 1 - place)


def _end_of_tail(batch: Batch, tail: Number, inside: bool) -> Number:
    """The mass, counted from the bad end, at which to read the threshold despite rounding."""
    rounding, tail = _rounding(tail, batch), wide_beside(tail, batch)
    if isinstance(tail, Tensor):
        return (tail.detach() * (1 - rounding if inside else 1 + rounding)).clamp(max=1)
    slack = tail * rounding + min(2 * _EPSILON, tail / 2)
    return tail - slack if inside else min(tail + slack, 1.0)


def _share_out(values: Tensor, mass: Tensor, level: Number, tail: Number) -> Tensor:
    """The CVaR of weighted samples whose tail ends at `level`."""
    beyond, tied = mass * (values > level), mass * (values == level)
    on_level = tied.sum(-1, keepdim=True)
    share = (tail - beyond.sum(-1, keepdim=True)) / on_level.masked_fill(on_level == 0, 1)
    return weighted_sum(values, (beyond + tied * share) / tail)


def _select(batch: Batch, end: Number) -> tuple[float, Tensor, float]:
    """A weighted vector's level and tail on the host, and the sum of its weights."""
    weights = batch.weights
    total = len(batch.samples) if weights is None else weights.numpy(force=True).sum(dtype=float)
    return *_host.weighted_tail(batch.samples, weights, batch.log_ratio, float(end) * total), total


def _weighted_cvar(batch: Batch, tail: Number) -> Tensor:
    if batch.samples.ndim > 1 or not on_host(batch.samples) or isinstance(tail, Tensor):
        levels = threshold(batch, tail, inside=True)
        return _share_out(batch.values, batch.probabilities(), levels, wide_beside(tail, batch))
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
    values = batch.samples
    if on_host(values):
        count = tail_counts(tail, batch)
        level = nth_worst_unmasked(batch, count.ceil(), tail)
        risk = _host.cvar_of_rows(values, mask, level, count)
        return risk.masked_fill(batch.count.squeeze(-1) == 0, math.nan)
    size = batch.count.to(wide_dtype(values.device))
    count, place = size * tail, (size * _end_of_tail(batch, tail, True)).long()
    unmasked = torch.where(mask, values.detach(), -math.inf)
    top = unmasked.topk(_depth(tail, values.shape[-1], 1)).values
    level = top.gather(-1, place)
    tied = (unmasked == level) & mask
    share = (count - (top > level).sum(-1, keepdim=True)) / tied.sum(-1, keepdim=True)
    terms = values * torch.where(tied, share.to(values.dtype), 1)
    # Masked or below the level, in one launch. A row with no samples comes to 0 / 0.
    outside = mask <= (unmasked < level)
    return terms.masked_fill_(outside, 0).sum(-1) / count.squeeze(-1).to(values.dtype)


def _plain_cvar(values: Tensor, count: float, negate: bool) -> Tensor:
    """The mean of each row's worst `count` samples, in as few launches as an accelerator can."""
    count = max(count, 1.0)
    needed, unit, samples = math.ceil(count), (-1 if negate else 1) / count, values.detach()
    top = samples.topk(needed, largest=not negate, sorted=False).values
    level = top.amax(-1, keepdim=True) if negate else top.amin(-1, keepdim=True)
    tied = samples == level
    # The tied samples share the places that they take in `top`, less what it has over `count`.
    places = (top == level).sum(-1, keepdim=True, dtype=values.dtype)
    share = torch.rsub(places, (count - needed) * unit, alpha=-unit)
    share = share / tied.sum(-1, keepdim=True, dtype=values.dtype)
    # NaN is not outside, so it propagates. An infinity that is outside leaves no trace.
    outside = samples > level if negate else samples < level
    return (values * torch.where(tied, share, unit)).masked_fill_(outside, 0).sum(-1)


def cvar(batch: Batch, tail: Number, *, negate: bool = False) -> Tensor:
    """The CVaR of the batch's values, or of their negatives."""
    values, mask = batch.samples, batch.weights
    if batch.weighted or isinstance(tail, Tensor):
        return _weighted_cvar(batch.negated() if negate else batch, tail)
    host = on_host(values)
    if host and values.ndim == 1:
        size = values.shape[0] if mask is None else int(batch.count)
        return _host.cvar(values, mask, tail, tail_count(tail, size), negate)
    if mask is not None:
        return _masked_cvar(batch.negated() if negate else batch, mask, tail)
    count = tail_count(tail, values.shape[-1])
    if not host:
        return _plain_cvar(values, count, negate)
    values = (-values if negate else values).contiguous()
    level = nth_worst(values, math.ceil(count))
    counts = torch.full_like(level, count, dtype=torch.float64)
    return _host.cvar_of_rows(values, None, level, counts)


def _weighted_threshold(batch: Batch, end: Number) -> Tensor:
    values, size = batch.values, batch.samples.shape[-1]
    if on_host(values) and size >= _LONG_ROW:
        ends = torch.as_tensor(end, dtype=torch.float64).expand(*values.shape[:-1], 1)
        masses = batch.probabilities().reshape(-1, size)
        rows = zip(values.reshape(-1, size), masses, ends.flatten().tolist(), strict=True)
        levels = [_host.weighted_tail(row, mass, None, own)[0] for row, mass, own in rows]
        return values.new_tensor(levels).view(ends.shape)
    ranking = rank(batch)
    place = (ranking.exceedance()[..., 1:] < end).sum(-1, keepdim=True)
    return ranking.values.gather(-1, place.expand(*values.shape[:-1], 1))


def threshold(batch: Batch, tail: Number, *, inside: bool = False) -> Tensor:
    """The VaR, detached and with the last dimension kept.

    With `inside`, the last sample that the tail holds. The two differ only when the tail ends
    exactly between two samples.
    """
    batch = batch.detach()
    if batch.weighted or isinstance(tail, Tensor):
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


def value_at_risk(batch: Batch, tail: Number) -> Tensor:
    level = threshold(batch, tail)
    tied = (batch.values == level) & level.isfinite()
    share = tied.to(level.dtype) if batch.mass is None else tied * batch.mass.detach()
    share = share / share.sum(-1, keepdim=True).clamp(min=torch.finfo(share.dtype).tiny)
    # The offsets are all zero: they carry the gradient and leave the value an exact sample.
    offsets = (batch.values - level).masked_fill(~tied, 0)
    return level.squeeze(-1) + weighted_sum(offsets, share)
