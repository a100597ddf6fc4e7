"""CPU fast paths. Selecting in NumPy and sorting integer keys both beat torch's float kernels.

They only choose indices and coefficients; autograd sees ordinary torch operations.
"""

import math
import sys
from collections.abc import Callable

import numpy as np
import torch
from torch import Tensor

_DOT_UP_TO = 2**13
_PIVOT_FROM = 2**17
_PROBE_SIZE, _SORTED_PROBE_SIZE = 2**14, 2**12
_SORT_UP_TO = 2**10
_FEWEST_GROUPS, _LEAST_DEPTH, _BLOCK = 128, 16, 2**17
_SHORT_ROW, _FEW, _MANY_ROWS = 32, 6, 512
_LARGEST_EXPONENT = math.log(sys.float_info.max) / 2
_PACKED_SORT_FROM, _RADIX_SORT_FROM = 512, 2**15
_HIGH_WORD = int(sys.byteorder == "little")


def _no_better_than(
    samples: np.ndarray, pivot: np.ndarray, live: np.ndarray | None, negate: bool = False
) -> np.ndarray:
    """Flat indices of the live samples from the pivot to the bad end, and of any that are NaN."""
    better = samples > pivot if negate else samples < pivot
    if live is None:
        return np.flatnonzero(np.logical_not(better, out=better))
    return np.flatnonzero(np.greater(live, better, out=better))


def _candidates(
    samples: np.ndarray, live: np.ndarray | None, needed: int, tail: float, negate: bool
) -> np.ndarray | None:
    """Indices of a superset of the `needed` worst samples and any NaN, or None for all of them."""
    if len(samples) >= _PIVOT_FROM and tail <= 0.25:
        stride = len(samples) // _PROBE_SIZE | 1
        probe = samples[::stride] if live is None else samples[::stride][live[::stride]]
        expected = tail * len(probe)
        depth = int(expected + 4 * math.sqrt(expected)) + 4
        if depth < len(probe):
            place = depth if negate else -depth
            index = _no_better_than(samples, np.partition(probe, place)[place], live, negate)
            if len(index) >= needed:  # After an unlucky pivot, select among them all.
                return index
    return None if live is None else live.nonzero()[0]


def cvar(values: Tensor, mask: Tensor | None, tail: float, count: float, negate: bool) -> Tensor:
    """The mean of the worst `count` samples of a vector, where `count` may be fractional.

    `negate` gives the result for `-values` without a pass over the vector in each direction.
    """
    samples = values.numpy(force=True)
    needed = math.ceil(count)
    candidates = _candidates(samples, None if mask is None else mask.numpy(), needed, tail, negate)
    if candidates is not None:
        values = values.index_select(0, torch.from_numpy(candidates))
        samples = values.numpy(force=True)
    ranked = samples.copy()
    place = needed - 1 if negate else -needed
    ranked.partition(place)
    level, unit = ranked[place], (-1 if negate else 1) / count
    inside = samples <= level if negate else samples >= level
    coefficients = inside * samples.dtype.type(unit)
    if (reached := np.count_nonzero(inside)) != count:
        tied = (samples == level).nonzero()[0]
        coefficients[tied] = unit * (count - (reached - len(tied))) / max(len(tied), 1)
    factors = torch.from_numpy(coefficients)
    # One autograd node is most of a small batch's cost, but a long dot product loses digits.
    total = values.dot(factors) if len(samples) <= _DOT_UP_TO else (values * factors).sum()
    if math.isfinite(total.item()):
        return total
    if math.isnan(samples.max()):
        return values.sum() * math.nan
    return (values.masked_fill(factors == 0, 0) * factors).sum()


def _shortlist(rows: np.ndarray, count: int) -> np.ndarray:
    """Shorter rows, padded with -inf, that have the same `count` largest."""
    groups = max(4 * count, _FEWEST_GROUPS)
    depth = rows.shape[1] // groups
    if depth < _LEAST_DEPTH or rows.size < _BLOCK // 4:
        return rows
    # At least `count` samples reach the `count`-th largest of the groups' maxima, and few more.
    maxima = rows[:, : depth * groups].reshape(-1, depth, groups).max(1)
    index = _no_better_than(rows, np.partition(maxima, -count)[:, -count, None], None)
    sizes = np.diff(index.searchsorted(np.arange(len(rows) + 1) * rows.shape[1]))
    short = np.full((len(rows), sizes.max()), -math.inf, rows.dtype)
    short[np.arange(short.shape[1]) < sizes[:, None]] = rows.ravel()[index]
    return short


def _in_blocks(function: Callable[[slice], np.ndarray], rows: np.ndarray) -> np.ndarray:
    """Join the results for blocks of rows, whose copies are small enough to stay in the cache."""
    step = max(_BLOCK // rows.shape[1], 1)
    starts = range(0, max(len(rows), 1), step)
    return np.concatenate([function(slice(start, start + step)) for start in starts])


def _largest_of_block(rows: np.ndarray, count: int) -> np.ndarray:
    if rows.shape[1] > _SHORT_ROW or count > _FEW or len(rows) < _MANY_ROWS:
        return np.partition(_shortlist(rows, count), -count)[:, -count:]
    # A partition pays for each row, so short ones take an insertion sort, all at once.
    top = np.full((count + 1, len(rows)), -math.inf, rows.dtype)
    top[0] = math.inf
    for column in np.ascontiguousarray(rows.T):
        np.maximum(top[1:], np.minimum(top[:-1], column), out=top[1:])
    return top[:0:-1].T


def largest(values: Tensor, count: int) -> Tensor:
    """The `count` largest of each row, in no order except that the least of them comes first.

    A row that holds NaN gives at least one.
    """
    rows = values.contiguous().numpy(force=True).reshape(-1, values.shape[-1])
    top = _in_blocks(lambda at: _largest_of_block(rows[at], count), rows)
    return torch.from_numpy(top.reshape(*values.shape[:-1], count))


def cvar_of_rows(values: Tensor, mask: Tensor | None, level: Tensor, count: Tensor) -> Tensor:
    """The mean of each row's worst `count` samples, the last of which equals its `level`."""
    values, levels, counts = values.contiguous(), level.numpy().ravel(), count.numpy().ravel()
    size = values.shape[-1]
    samples = values.numpy(force=True).reshape(-1, size)
    live = None if mask is None else mask.numpy().reshape(-1, size)

    def tails(at: slice) -> np.ndarray:
        found = _no_better_than(samples[at], levels[at, None], None if live is None else live[at])
        return found + at.start * size

    index = _in_blocks(tails, samples)
    chosen = values.view(-1).index_select(0, torch.from_numpy(index))
    if mask is None and len(levels) and len(index) == len(levels) * counts[0]:
        # Every tail is whole, and none ends in a tie.
        return chosen.view(*values.shape[:-1], -1).mean(-1)
    row = index // size
    tied = chosen.numpy(force=True) == levels[row]
    sizes = np.bincount(2 * row + tied, minlength=2 * len(levels))
    # Each row has one coefficient for the samples beyond its level, and one for those on it.
    table = np.stack([1 / counts, (1 - sizes[::2] / counts) / np.maximum(sizes[1::2], 1)], 1)
    terms = chosen * torch.from_numpy(table.ravel()[2 * row + tied])
    totals = terms.new_zeros(len(levels)).scatter_add_(0, torch.from_numpy(row), terms)
    return totals.to(values.dtype).view(values.shape[:-1])


def _level_of_mass(samples: np.ndarray, weights: np.ndarray, mass: float) -> np.ndarray:
    """The sample at which the weights, summed from the worst, reach `mass`; or else the best."""
    while len(samples) > _SORT_UP_TO:
        probe = np.sort(samples[:: len(samples) // 64])
        pivot = probe[len(probe) // 2]
        side = np.flatnonzero(samples > pivot)
        beyond = weights[side].sum()
        if beyond < mass:
            mass -= beyond + weights[samples == pivot].sum()
            side = np.flatnonzero(samples < pivot)
        if mass <= 0 or not len(side):
            return pivot
        samples, weights = samples[side], weights[side]
    order = samples.argsort()[::-1]
    place = int(weights[order].cumsum().searchsorted(mass))
    return samples[order[min(place, len(order) - 1)]]


def weighted_tail(
    values: Tensor, weights: Tensor | None, log_ratio: Tensor | None, mass: float
) -> tuple[float, Tensor]:
    """The level at which a vector's worst `mass` ends, and the indices of the samples up to it.

    A sample's mass is its weight times its ratio, which is worked out only near the tail. Any NaN
    makes the level NaN.
    """
    samples = values.numpy(force=True)
    factors, exponents = (None if x is None else x.numpy(force=True) for x in (weights, log_ratio))
    live = None if factors is None else factors != 0

    def weighed(index: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        masses = np.ones(len(index)) if factors is None else factors[index].astype(float)
        if exponents is not None:
            masses *= np.exp(np.minimum(exponents[index], _LARGEST_EXPONENT, dtype=float))
        return (index, masses) if masses.all() else (index[masses != 0], masses[masses != 0])

    index, masses = np.zeros(0, int), np.zeros(0)
    if len(samples) >= _PIVOT_FROM and (exponents is None or not math.isnan(exponents.max())):
        stride = len(samples) // _SORTED_PROBE_SIZE | 1
        order = samples[::stride].argsort()[::-1] * stride
        order, masses = weighed(order if live is None else order[live[order]])
        expected = masses.cumsum().searchsorted(mass / stride)
        depth = int(expected + 4 * math.sqrt(expected)) + 8
        if depth < len(order):
            index, masses = weighed(_no_better_than(samples, samples[order[depth]], live))
    if not len(index) or not masses.sum() > mass:
        index, masses = weighed(np.arange(len(samples)) if live is None else live.nonzero()[0])
    chosen = samples[index]
    if not len(index) or math.isnan(mass + masses.sum()) or math.isnan(chosen.max()):
        return math.nan, torch.from_numpy(index)
    level = _level_of_mass(chosen, masses, mass)
    return float(level), torch.from_numpy(index[chosen >= level])


def argsort_descending(values: Tensor) -> Tensor:
    count = values.shape[-1]
    if not _PACKED_SORT_FROM <= count < 2**32:
        return values.argsort(dim=-1, descending=True)
    if values.dtype != torch.float32:
        return torch.from_numpy(np.argsort(-values.numpy(force=True), axis=-1))
    bits = values.view(torch.int32)
    keys = (bits >> 31).bitwise_and_(0x7FFFFFFF).bitwise_xor_(bits).bitwise_not_()
    if values.ndim == 1 and count >= _RADIX_SORT_FROM:
        return keys.argsort()  # torch has a radix sort for long integer vectors.
    # Sorting one array of (order-preserving key, index) words beats any indirect sort.
    packed = torch.arange(count, device=values.device).expand(values.shape).contiguous()
    packed.view(torch.int32)[..., _HIGH_WORD::2] = keys
    packed.numpy().sort(axis=-1)
    return packed.bitwise_and_(0xFFFFFFFF)


def share_ties(values: Tensor, weights: Tensor) -> Tensor:
    """Average the weights over each run of equal values in a sorted vector, in place."""
    ranked = values.numpy(force=True)
    repeats = ranked[1:] == ranked[:-1]
    if not repeats.any():
        return weights
    tied = np.append(repeats, False)
    tied[1:] |= repeats
    index = torch.from_numpy(tied.nonzero()[0])
    _, group, sizes = values.detach()[index].unique_consecutive(
        return_inverse=True, return_counts=True
    )
    shares = weights[index].double()
    means = shares.new_zeros(len(sizes)).index_add(0, group, shares) / sizes
    return weights.index_copy_(0, index, means[group].to(weights.dtype))
