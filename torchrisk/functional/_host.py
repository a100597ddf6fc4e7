"""CPU fast paths. Selecting in NumPy and sorting integer keys both beat torch's float kernels.

They only choose indices and coefficients; autograd sees ordinary torch operations.
"""

import math
import sys

import numpy as np
import torch
from torch import Tensor

_DENSE_UP_TO = 2**13
_PIVOT_FROM = 2**17
_PROBE_SIZE = 2**14
_PACKED_SORT_FROM, _RADIX_SORT_FROM = 512, 2**15
_HIGH_WORD = int(sys.byteorder == "little")


def _candidates(samples: np.ndarray, needed: int, negate: bool) -> np.ndarray | None:
    """Indices of a superset of the `needed` worst samples and any NaN, or None for all of them."""
    if len(samples) < _PIVOT_FROM or needed > len(samples) // 4:
        return None
    probe = samples[:: len(samples) // _PROBE_SIZE | 1]
    expected = needed * len(probe) / len(samples)
    depth = int(expected + 4 * math.sqrt(expected)) + 4
    # Written as "not better than the pivot", which NaN passes too.
    if negate:
        better = samples > np.partition(probe, depth)[depth]
    else:
        better = samples < np.partition(probe, -depth)[-depth]
    index = np.logical_not(better, out=better).nonzero()[0]
    return index if len(index) >= needed else None  # An unlucky pivot: select among them all.


def cvar(values: Tensor, count: float, *, negate: bool = False) -> Tensor:
    """The mean of the worst `count` samples of a vector, where `count` may be fractional.

    `negate` gives the result for `-values` without a pass over the vector in each direction.
    """
    samples = values.numpy(force=True)
    needed = math.ceil(count)
    candidates = _candidates(samples, needed, negate)
    if candidates is not None:
        samples = samples[candidates]
    ranked = samples.copy()
    place = needed - 1 if negate else -needed
    ranked.partition(place)
    beyond = samples < ranked[place] if negate else samples > ranked[place]
    tied = (samples == ranked[place]).nonzero()[0]
    unit = (-1 if negate else 1) / count
    coefficients = beyond * samples.dtype.type(unit)
    coefficients[tied] = unit * (count - np.count_nonzero(beyond)) / max(len(tied), 1)
    if len(values) <= _DENSE_UP_TO:
        # One autograd node instead of three, which is most of a small batch's cost.
        total = values.dot(torch.from_numpy(coefficients))
        if math.isfinite(total.item()):
            return total
    if math.isnan(samples.max()):
        return values.sum() * math.nan
    index = (coefficients != 0).nonzero()[0]
    places = index if candidates is None else candidates[index]
    chosen = values.index_select(0, torch.from_numpy(places))
    return (chosen * torch.from_numpy(coefficients[index])).sum()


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
