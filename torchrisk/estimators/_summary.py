"""A weighted stream of losses in constant memory, from which the VaR and CVaR can be read."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk._device import kth_smallest
from torchrisk.estimators._diagnostics import (
    FEWEST_TAIL_SAMPLES,
    KEPT_TERMS,
    heavy_tail_index,
    normal_quantile,
    skewed_margins,
    warn_of_doubt,
)

# Bins are even in asinh(log(mass above / tail) / _FINEST), and so narrowest at the VaR.
_FINEST, _BINS_PER_UNIT, _LAST_BIN = 0.002, 20, 200
_MOST_ROWS = 4 * _LAST_BIN + 4
_MOST_WAITING = 2048
_BULK_TAILS, _BULK_STRIDE = 4, 16
_SHORT_ERRORS = 4
# An excess's mean square over its squared mean is 2 for an exponential, and 3 at a tail index of 4.
_LIGHT_MOMENT = 2.5
_SCALARS = ("count", "weight", "squared_weight", "origin", "least", "most", "exceedances")
_MARK = -1.0  # The first number of a packed `Recursion` is never negative.


class Reading(NamedTuple):
    value_at_risk: float
    cvar: float
    interval: tuple[float, float]
    tail_samples: float


def _recentred(moments: Tensor, shift: float) -> Tensor:
    """Sums of the powers of y, along the last dimension, as sums of the powers of y - shift."""
    pascal = [[math.comb(k, j) * (-shift) ** max(k - j, 0) for k in range(4)] for j in range(4)]
    return moments @ moments.new_tensor(pascal)


class TailSummary:
    """Rows of neighbouring losses, worst first, each with the sums that an estimate needs.

    The Robbins-Monro recursion judges each sample against the threshold of its time, so every
    error in the threshold raises its CVaR. Rows are judged against the final threshold instead.
    Those near the VaR hold one value each, or at most a ten-thousandth of the tail's mass.

    `moments[row, kind, power]` sums that power of `psi(loss) - origin`, weighted by the sample's
    mass, its square, its cube, or the mass times the weight. A mass is weight x ratio / tail.
    Everything lives on the CPU in float64.
    """

    def __init__(self, tail: float, psi: Callable[[Tensor], Tensor] | None = None) -> None:
        self.tail, self.psi = tail, psi
        self.count = self.weight = self.squared_weight = self.origin = self.exceedances = 0.0
        self.least, self.most = math.inf, -math.inf
        self.largest = torch.zeros(KEPT_TERMS, dtype=torch.float64, device="cpu")
        self.levels, self.moments = self.largest.new_zeros(0), self.largest.new_zeros(0, 4, 4)
        self.waiting = self.largest.new_zeros(3, 0)

    def pack(self) -> Tensor:
        """The state as one vector of fixed length."""
        rows, held = len(self.levels), self.waiting.shape[1]
        scalars = [_MARK, rows, held, *(getattr(self, name) for name in _SCALARS)]
        return torch.cat(
            [
                self.largest.new_tensor(scalars),
                self.largest,
                pad(self.levels, (0, _MOST_ROWS - rows)),
                pad(self.moments.flatten(), (0, 16 * (_MOST_ROWS - rows))),
                pad(self.waiting, (0, _MOST_WAITING - held)).flatten(),
            ]
        )

    @staticmethod
    def is_packed(state: Tensor) -> bool:
        return bool(state[0] == _MARK)

    def unpacked(self, state: Tensor) -> "TailSummary":
        """A summary with these settings and the given state."""
        other = copy.copy(self)
        sizes = [3 + len(_SCALARS), KEPT_TERMS, _MOST_ROWS, 16 * _MOST_ROWS, 3 * _MOST_WAITING]
        scalars, other.largest, levels, moments, waiting = state.cpu().double().split(sizes)
        _, rows, held, *values = scalars.tolist()
        other.levels, other.moments = levels[: int(rows)], moments.view(-1, 4, 4)[: int(rows)]
        other.waiting = waiting.view(3, -1)[:, : int(held)]
        vars(other).update(zip(_SCALARS, values, strict=True))
        return other

    def updated(
        self, samples: Tensor, log_ratio: Tensor | None = None, weights: Tensor | None = None
    ) -> "TailSummary":
        """The state after more losses. This one is left as it was."""
        new = self.largest.new_ones(3, samples.numel())
        new[0] = samples.detach().cpu().flatten()
        if log_ratio is not None:
            new[1] = log_ratio.detach().cpu().double().flatten().exp()
        if weights is not None:
            new[2] = weights.detach().cpu().flatten()
            new = new[:, new[2] != 0]
        other = copy.copy(self)
        other.waiting = torch.cat([self.waiting, new], 1)
        return other.settled() if other.waiting.shape[1] > _MOST_WAITING else other

    def _psi(self, losses: Tensor) -> Tensor:
        return losses if self.psi is None else self.psi(losses)

    def _psi_at(self, level: float) -> float:
        return float(self._psi(self.levels.new_tensor([level])))

    def settled(self) -> "TailSummary":
        """The state with the waiting samples taken into the rows."""
        if not self.waiting.shape[1]:
            return self
        other = copy.copy(self)
        other.waiting = self.waiting.new_zeros(3, 0)
        losses, ratios, weights = self.waiting
        other.count += len(losses)
        other.weight += float(weights.sum())
        other.squared_weight += float(weights @ weights)
        mass = ratios * weights / self.tail
        if not mass.all():
            losses, mass, weights = (each[mass != 0] for each in (losses, mass, weights))
        if losses.isnan().any() or not mass.isfinite().all():
            other.weight = math.nan
        if not len(losses) or math.isnan(other.weight):
            return other

        if len(self.levels) and (mass == mass[0]).all():
            losses, mass, weights = self._thinned(losses, mass, weights)
        values = self._psi(losses)
        finite = values.masked_fill(values.isnan(), math.inf)  # psi may be undefined in the bulk.
        other.least = min(self.least, float(finite.min()))
        other.most = max(self.most, float(finite.max()))
        masses = torch.cat([self._mass(), mass])
        row = other._regroup(torch.cat([self.levels, losses]), masses)
        old, new = row.split([len(self.levels), len(losses)])
        sums = torch.zeros_like(other.levels).index_add_(0, row, masses)
        threshold = other._level_at(1.0, sums)
        level = other._psi_at(threshold)
        if not len(self.levels) and math.isfinite(level):
            other.origin = level

        offsets = values - other.origin
        powers = torch.stack([torch.ones_like(offsets), offsets, offsets**2, offsets**3])
        added = [
            powers.new_zeros(4, len(sums)).index_add_(1, new, powers * kind)
            for kind in (mass, mass**2, mass**3, mass * weights)
        ]
        other.moments = torch.stack(added).permute(2, 0, 1).index_add(0, old, self.moments)
        terms = (mass * (values - level))[losses > threshold].abs()
        other.exceedances += len(terms)
        other.largest = torch.cat([self.largest, terms]).topk(KEPT_TERMS, sorted=False).values
        return other

    def _thinned(self, losses: Tensor, mass: Tensor, weights: Tensor) -> tuple[Tensor, ...]:
        """The batch, with a few samples standing in for all that lie far below the VaR."""
        rank = len(losses) - int(_BULK_TAILS * self.tail * len(losses)) - 256
        if rank < len(losses) / 2:
            return losses, mass, weights
        cut = min(float(kth_smallest(losses, rank)), self._level_at(_BULK_TAILS, self._mass()))
        high = losses >= cut
        bulk = (~high).nonzero().squeeze(1)
        index = torch.cat([bulk[::_BULK_STRIDE], high.nonzero().squeeze(1)])
        mass, kept = mass[index], len(bulk[::_BULK_STRIDE])
        mass[:kept] *= len(bulk) / max(kept, 1)
        return losses[index], mass, weights[index]

    def _mass(self) -> Tensor:
        return self.moments[:, 0, 0]

    def _regroup(self, losses: Tensor, mass: Tensor) -> Tensor:
        """Set `levels` for these losses, and return the row of each."""
        values, value_of = (-losses).unique(return_inverse=True)
        values, mass = -values, torch.zeros_like(values).index_add_(0, value_of, mass)
        edges = (pad(mass.cumsum(0), (1, 0)) / self.weight).log()
        bins = ((edges / _FINEST).asinh() * _BINS_PER_UNIT).floor().clamp(-_LAST_BIN, _LAST_BIN)
        # A value that spans the edge of a bin stands alone, which keeps an atom exact.
        alone = bins.diff() != 0
        starts = alone | pad(alone[:-1], (1, 0), value=True)
        row, tops = starts.cumsum(0) - 1, values[starts]
        total, moment = (
            torch.zeros_like(tops).index_add_(0, row, each) for each in (mass, mass * values)
        )
        # A mean of offsets from the top would cancel in a row that spans many magnitudes.
        means = (moment / total).clamp(values[starts.roll(-1)], tops)
        self.levels = means.where(means.isfinite(), tops)
        return row[value_of]

    def _level_at(self, tails: float, mass: Tensor) -> float:
        """The VaR at this many times the tail."""
        before = int((mass.cumsum(0) <= tails * self.weight * (1 + 1e-12)).sum())
        return float(self.levels[min(before, len(self.levels) - 1)])

    def value_at_risk(self) -> float:
        return self._level_at(1.0, self._mass()) if len(self.levels) else math.nan

    @staticmethod
    def pooled(summaries: Sequence["TailSummary"]) -> "TailSummary":
        """One summary of several independent streams. It is for reading, not for packing."""
        parts = [each.settled() for each in summaries]
        whole = copy.copy(max(parts, key=lambda part: len(part.levels)))
        for name in ("count", "weight", "squared_weight", "exceedances"):
            setattr(whole, name, sum(getattr(part, name) for part in parts))
        whole.least, whole.most = min(p.least for p in parts), max(p.most for p in parts)
        whole.largest = torch.cat([part.largest for part in parts])
        levels, row = torch.cat([-part.levels for part in parts]).unique(return_inverse=True)
        moments = [
            p.moments
            if p.origin == whole.origin
            else _recentred(p.moments, whole.origin - p.origin)
            for p in parts
        ]
        whole.levels = -levels
        whole.moments = levels.new_zeros(len(levels), 4, 4).index_add_(0, row, torch.cat(moments))
        return whole

    def bound_at(self, threshold: float, confidence: float) -> tuple[float, float, float]:
        """Rockafellar and Uryasev's function at a threshold, and the ends of its interval."""
        level = self._psi_at(threshold)
        sums = _recentred(self.moments[self.levels > threshold].sum(0), level - self.origin)
        first, second, third, cross = (
            float(sums[kind, power]) / self.weight**order
            for kind, power, order in ((0, 1, 1), (1, 2, 2), (2, 3, 3), (3, 1, 2))
        )
        share = self.squared_weight / self.weight**2
        variance = (second - 2 * first * cross + first**2 * share) / max(1 - share, 1e-12)
        skew = third - 3 * first * share * second + 2 * first**3 * share**2
        below, above = skewed_margins(variance, skew, confidence)
        return level + first, level + first + below, level + first + above

    def read(self, confidence: float) -> Reading:
        """The estimates of a settled summary, before any doubt about the interval."""
        if not len(self.levels) or math.isnan(self.weight):
            return Reading(math.nan, math.nan, (math.nan, math.nan), 0.0)
        var = self.value_at_risk()
        if math.isinf(var) or self.levels[0] == math.inf:
            return Reading(var, self.most if var > -math.inf else var, (-math.inf, math.inf), 0.0)
        cvar, low, high = self.bound_at(var, confidence)
        # The CVaR is the least bound of all. Where the VaR may be an atom lower, so may that be.
        error = float(self.moments[self.levels >= var, 1, 0].sum().sqrt()) / self.weight
        lower = self._level_at(1 + normal_quantile(confidence) * error, self._mass())
        low = min(low, self.bound_at(lower, confidence)[1])
        beyond = max(int((self.levels > var).sum()), 1)
        mass, squares = self.moments[:beyond, :2, 0].sum(0).tolist()
        effective = mass**2 / squares if squares and self.least < self.most else 0.0
        if float(self._mass().sum()) / self.weight + _SHORT_ERRORS * error < 1 - 1e-9:
            effective = 0.0  # The ratios do not add up to a tail, so the VaR is below every sample.
        cvar = min(max(cvar, self.least), self.most)
        return Reading(var, cvar, (min(low, cvar), max(high, cvar)), effective)

    def _is_light(self, threshold: float) -> bool:
        """Whether the losses beyond a threshold have a tail no heavier than an exponential."""
        sums = self.moments[self.levels > threshold, 0].sum(0)
        mass, first, second, _ = _recentred(sums, self._psi_at(threshold) - self.origin).tolist()
        return second * mass < _LIGHT_MOMENT * first * first

    def judged(
        self,
        reading: Reading,
        remedy: str,
        *,
        fewest: float = FEWEST_TAIL_SAMPLES,
        mixed: bool = False,
        overflows: bool = False,
    ) -> Reading:
        """The reading, with one warning if its interval cannot be trusted."""
        if math.isnan(reading.cvar):
            return reading
        few = reading.tail_samples < fewest * (1 - 1e-9)
        light = mixed and self._is_light(reading.value_at_risk)
        warn_of_doubt(
            remedy,
            few=reading.tail_samples if few else None,
            tied=reading.interval[0] == reading.interval[1],
            overflows=overflows,
            index=heavy_tail_index(self.largest, self.exceedances, mixed=mixed, light=light),
        )
        if few or overflows:
            return reading._replace(interval=(-math.inf if few else reading.interval[0], math.inf))
        return reading
