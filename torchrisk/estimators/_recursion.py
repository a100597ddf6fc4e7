"""The Robbins-Monro recursion for VaR and CVaR of Bardou, Frikha and Pagès."""

import copy
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_number, check_tail
from torchrisk.estimators._diagnostics import (
    FEWEST_TAIL_SAMPLES,
    KEPT_TERMS,
    heavy_tail_index,
    normal_quantile,
    warn_of_doubt,
)
from torchrisk.functional._batch import check_inputs
from torchrisk.functional._measures import value_at_risk

_SCALARS = (
    "count",
    "threshold",
    "cvar",
    "excess",
    "spread",
    "hit_moment",
    "exceedances",
    "mean_threshold",
    "mean",
    "squares",
)


class TailEstimate(NamedTuple):
    """VaR, CVaR, and a confidence interval `(low, high)` for the CVaR."""

    value_at_risk: float
    cvar: float
    cvar_interval: tuple[float, float]


class Recursion:
    """The recursion's state, which lives on the CPU in float64 and never grows.

    Steps are measured in mean excesses over the threshold, and time in tail samples seen, so the
    same defaults suit any scale and any tail. Just under an atom the excess vanishes, so a step is
    at least as long as `gap`, the distance below the threshold that holds one more tail of mass.
    """

    gap = 0.0

    def __init__(
        self,
        tail: float,
        psi: Callable[[Tensor], Tensor] | None = None,
        decay: tuple[float, float] = (0.75, 0.75),
        warmup: int | None = None,
        decay_offset: float = 1.0,
    ) -> None:
        self.tail = check_tail(tail)
        self.psi = psi
        self.decay = [check_number("decay", each, above=0.5, at_most=1) for each in decay]
        self.decay_offset = decay_offset
        if warmup is None:
            warmup = min(max(math.ceil(20 / tail), 100), 20_000)
        self.warmup = check_count("warmup", warmup)
        self.count = self.threshold = self.cvar = self.excess = self.spread = 0.0
        self.hit_moment = self.exceedances = self.mean_threshold = self.mean = self.squares = 0.0
        self.waiting = torch.zeros(2, 0, dtype=torch.float64)
        self.largest = torch.zeros(KEPT_TERMS, dtype=torch.float64)

    def pack(self) -> Tensor:
        """The state as one vector of fixed length."""
        held = self.waiting.shape[1]
        scalars = self.largest.new_tensor([held, *(getattr(self, name) for name in _SCALARS)])
        waiting = torch.nn.functional.pad(self.waiting, (0, self.warmup - held))
        return torch.cat([scalars, self.largest, waiting.flatten(), scalars.new_tensor([self.gap])])

    def unpacked(self, state: Tensor) -> "Recursion":
        """A recursion with these settings and the given state."""
        other = copy.copy(self)
        sizes = [1 + len(_SCALARS), KEPT_TERMS, 2 * self.warmup]
        state, gap = state.cpu().double().tensor_split([sum(sizes)])
        other.gap = float(gap.sum())  # Format 1 has none.
        scalars, other.largest, waiting = state.split(sizes)
        held, *values = scalars.tolist()
        other.waiting = waiting.view(2, -1)[:, : int(held)]
        vars(other).update(zip(_SCALARS, values, strict=True))
        return other

    def updated(
        self, samples: Tensor, log_ratio: Tensor | None = None, weights: Tensor | None = None
    ) -> "Recursion":
        """The state after more losses. This one is left as it was."""
        check_inputs("samples", samples, log_ratio=log_ratio)
        losses = samples.detach().cpu().double().flatten()
        ratios = torch.ones_like(losses)
        if log_ratio is not None:
            ratios = log_ratio.detach().cpu().double().flatten().exp()
        pending = torch.stack([losses.masked_fill(ratios == 0, 0), ratios])
        if weights is not None:
            # The recursion keeps no total of weights, so they count within their batch.
            weights = weights.detach().cpu().double().flatten()
            pending, weights = pending[:, weights != 0], weights[weights != 0]
            pending[1] *= weights / weights.mean()
        other = copy.copy(self)
        if other.count == 0:
            other.waiting = torch.cat([other.waiting, pending], 1)
            return other.started() if other.waiting.shape[1] >= other.warmup else other
        while pending.shape[1]:
            # A threshold learnt from n samples is used for at most n more.
            size = int(other.count)
            other._step(*pending[:, :size])
            pending = pending[:, size:]
        return other

    def started(self) -> "Recursion":
        """The state with any waiting samples taken in, their own VaR being the first threshold."""
        if self.waiting.shape[1] == 0:
            return self
        other = copy.copy(self)
        losses, ratios = self.waiting
        other.waiting = self.waiting.new_zeros(2, 0)
        other.threshold = self._own_threshold(losses, ratios)
        other._step(losses, ratios)
        return other

    def _move_threshold(self, step: float, losses: Tensor, ratios: Tensor) -> None:
        """Never step past the batch's own VaR. Hovering about an atom would bias the CVaR."""
        low, high = sorted((self.threshold, self.threshold + step))
        self.threshold += step
        if ((low <= losses) & (losses <= high)).any():
            self.threshold = min(max(self._own_threshold(losses, ratios), low), high)

    def _own_threshold(self, losses: Tensor, ratios: Tensor) -> float:
        log_ratio = None if (ratios == 1).all() else ratios.log()
        return float(value_at_risk(losses, self.tail, log_ratio=log_ratio))

    def _step(self, losses: Tensor, ratios: Tensor) -> None:
        size, first = len(losses), self.count == 0
        offsets = losses - self.threshold
        hits = (offsets > 0) * ratios / self.tail
        level, gaps = self.threshold, offsets
        if self.psi is not None:
            level = float(self.psi(losses.new_tensor([level])))
            gaps = self.psi(losses) - level
        terms = torch.where(offsets <= 0, 0, gaps * ratios / self.tail)
        moments = [hits, hits.square(), hits * offsets.clamp(min=0), ratios * offsets.abs(), terms]
        self.gap = max(self.gap, self.spread * self.tail)
        moments.append(((offsets < 0) & (offsets >= -self.gap)) * ratios / self.tail)
        hit, hit_moment, excess, spread, term, near = torch.stack(moments).mean(1).tolist()

        self.count += size
        share = size / self.count
        self.hit_moment += share * (hit_moment - self.hit_moment)
        # One plain sample is worth `tail` tail samples; a well-tilted one is worth more.
        worth = max(self.tail, 1 / max(self.hit_moment, 1)) if self.hit_moment else self.tail
        worth = min(worth, 1 / size)  # However large, a batch earns one full step.
        var_step, cvar_step = (
            1.0 if first else size * worth / (1 + self.count * worth / self.decay_offset) ** decay
            for decay in self.decay
        )
        if not first:
            # A large batch with an empty tail means that the stream has fallen away.
            stranded = hit == 0 and self.tail * size >= 10
            scale = max(self.excess, self.spread if stranded else self.gap)
            self._move_threshold(scale * min(var_step * (hit - 1), 2.0), losses, ratios)
        self.cvar += cvar_step * (level + term - self.cvar)
        self.excess += cvar_step * (excess - self.excess)
        self.spread += cvar_step * (spread - self.spread)
        self.gap = min(self.gap * math.exp(max(var_step * (1 - near), -1)), self.spread)
        if math.isnan(term):
            self.threshold = math.nan

        self.mean_threshold += share * (self.threshold - self.mean_threshold)
        shift = level + term - self.mean
        self.mean += share * shift
        self.squares += float((terms - term).square().sum()) + shift * shift * size * (1 - share)
        if hit > 0:
            self.exceedances += int(hits.count_nonzero())
            self.largest = torch.cat([self.largest, terms.abs()]).topk(KEPT_TERMS).values


def pooled_estimate(
    recursions: Sequence[Recursion], confidence: float, remedy: str | None
) -> TailEstimate:
    """The Ruppert-Polyak averages of independent runs. Given a `remedy`, it may warn."""
    runs = [run for run in (each.started() for each in recursions) if run.count]
    if not runs:
        return TailEstimate(math.nan, math.nan, (math.nan, math.nan))
    count = sum(run.count for run in runs)
    var = sum(run.count * run.mean_threshold for run in runs) / count
    cvar = sum(run.count * run.mean for run in runs) / count
    squares = sum(run.squares + run.count * (run.mean - cvar) ** 2 for run in runs)
    exceedances = sum(run.exceedances for run in runs)
    error = math.sqrt(squares / (count - 1) / count) if count > 1 else math.inf
    margin = normal_quantile(confidence) * error
    if remedy is not None and not math.isnan(cvar):
        few = exceedances < FEWEST_TAIL_SAMPLES
        index = heavy_tail_index(torch.cat([run.largest for run in runs]), exceedances)
        warn_of_doubt(remedy, few=exceedances if few else None, index=index)
        margin = math.inf if few else margin
    return TailEstimate(var, cvar, (cvar - margin, cvar + margin))
