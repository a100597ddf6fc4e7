"""Phase one: walk the level out to the tail, looking all the while for regions not yet seen."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk._device import wide_dtype
from torchrisk.estimators._families import Family
from torchrisk.estimators._fit import TailSample
from torchrisk.estimators._proposal import PLAIN, SPIKED, WIDE, Proposal, mixture_log_ratio
from torchrisk.estimators._sources import pseudo_random
from torchrisk.estimators._trend import Trend

Psi = Callable[[Tensor], Tensor] | None
_MAX_STAGES, _STAGES_AT_THE_TAIL = 12, 3
_FEWEST_FITTED, _MOST_FITTED = 8, 4000
_ENOUGH_WIDE = 1000
_MOST_STAGE_ELEMENTS = 2**23
# A level needs this share of a stage's size beyond it, in effective samples.
_ELITE_SHARE = 0.04
# Samples are kept down to the VaR at this many times the tail, in case the level must fall.
_KEPT_TAILS = 10


def tail_terms(losses: Tensor, level: float, psi: Psi) -> Tensor:
    """What the VaR and the CVaR each average, `[2, samples]`."""
    gaps = losses - level if psi is None else psi(losses) - psi(losses.new_tensor([level]))
    return torch.stack([torch.ones_like(losses), gaps]).masked_fill(losses <= level, 0)


class Pilot:
    """The high samples of all stages, weighted as draws from the mixture of all their proposals.

    Attributes:
        size: The samples in a stage.
        count: The samples so far.
        level: The highest loss, up to the VaR, with enough effective samples beyond it.
        arrived: Whether that is the VaR.
    """

    def __init__(self, family: Family, tail: float, psi: Psi, budget: int, mixes: bool) -> None:
        self.family, self.tail, self.psi, self.mixes = family, tail, psi, mixes
        room = max(_MOST_STAGE_ELEMENTS // family.sample_shape.numel(), 200)
        self.size = min(max(budget // 40, 200), budget // 10, 12_500, room)
        self.stages = min(_MAX_STAGES, budget // 3 // self.size)
        self.count, self.level, self.arrived = 0, -math.inf, False
        self._floor = -math.inf
        self._elite = max(_ELITE_SHARE * self.size, 2 * _FEWEST_FITTED)
        self._trend = Trend(family.features, wanted=family.features > 2 * self._elite)
        # Its shares are the numbers of samples that each component was expected to give.
        self._history = Proposal(family, family.zero.unsqueeze(0)[:0], (0, 0, 0))
        self._samples = family.draw(family.zero, 1, pseudo_random)[:0]
        dtype = wide_dtype(family.device)
        self._losses = self._log_mass = torch.zeros(0, dtype=dtype, device=family.device)
        self._explorers = self._losses.new_zeros(2, 0)

    def run(self, evaluate: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]]) -> Proposal:
        """Spend up to a third of the budget, and return the proposal for the rest."""
        proposal, arrivals = Proposal._untilted(self.family, 0.2, 0.3), 0
        for stage in range(1, self.stages + 1):
            samples = proposal._draw(self.size)
            log_tilts = proposal._log_tilts(samples)
            losses, _ = evaluate(samples, mixture_log_ratio(log_tilts, proposal._shares[0]))
            self.absorb(proposal, samples, losses, log_tilts)
            if self._trend.learning:
                usual = (log_tilts[WIDE] < 0) & losses.isfinite()
                self._trend.add(self.family.standardize(samples[usual]), losses[usual])
            arrivals += self.arrived
            if (self.arrived and arrivals >= _STAGES_AT_THE_TAIL) or stage == self.stages:
                break
            if (beyond := self.beyond()) is not None:
                may_scout = self.mixes and bool(self._history._shares[0, WIDE] < _ENOUGH_WIDE)
                proposal, scouts = beyond.exploring(self.family, may_scout=may_scout)
                arrivals *= not scouts
        return self.proposal()

    def proposal(self) -> Proposal:
        """The best proposal for the estimate, from the samples so far."""
        if (beyond := self.beyond()) is None:
            if self.mixes:
                return Proposal._untilted(self.family, 0.1, 0.1)
            return Proposal(self.family, torch.stack([self.family.zero] * 2))
        if self.mixes:
            return beyond.mixture(self.family, may_be_plain=self.arrived)
        return beyond.two_tilts(self.family)

    def absorb(self, source: Proposal, samples: Tensor, losses: Tensor, log_tilts: Tensor) -> None:
        """Add a batch that `source` drew, and move the level. A loss of -inf is left out."""
        count, high = len(samples), losses > self._floor
        old, new = self._history._shares[0], count * source._shares[0]
        shares = torch.cat([old[:SPIKED], new[:SPIKED], old[SPIKED:] + new[SPIKED:]])
        thetas = torch.cat([self._history._thetas, source._thetas])
        self._history = Proposal(self.family, thetas, shares)
        samples, explorers = samples[high], log_tilts[SPIKED:PLAIN, high]
        if len(samples) and not source._shares[0, SPIKED:PLAIN].any():
            explorers = self.family.log_explorers(samples).to(explorers)
        added = math.log(count) - source._log_ratio(self._samples, self._explorers)
        earlier = -torch.logaddexp(-self._log_mass, added)
        log_mass = torch.cat([earlier, self._history._log_ratio(samples, explorers)])
        losses = torch.cat([self._losses, losses[high]])
        self.count += count
        ranked, order = losses.sort(descending=True)
        self._move_level(ranked, log_mass[order])
        kept, held = losses > self._floor, len(self._samples)
        self._samples = torch.cat([self._samples[kept[:held]], samples[kept[held:]]])
        self._explorers = torch.cat([self._explorers, explorers], 1)[:, kept]
        self._losses, self._log_mass = losses[kept], log_mass[kept]

    def _move_level(self, losses: Tensor, log_mass: Tensor) -> None:
        """Levels lie between distinct losses, so that a flat stretch or an atom is passed whole."""
        below = pad(losses[1:], (0, 1), value=self._floor)[: len(losses)]
        cuts = ((below < losses) & below.isfinite()).nonzero().squeeze(1)
        if not len(cuts):
            return
        tails = (log_mass - math.log(self.tail)).exp()
        mass, squares, levels = tails.cumsum(0)[cuts], tails.square().cumsum(0)[cuts], below[cuts]
        # Where the worst loss fills the tail alone, the level stays just under it.
        target = max(int((mass <= 1).sum()) - 1, 0)
        enough = mass.square() >= squares * self._elite
        enough &= squares > 0
        enough[-1] = True
        chosen = target + int(enough[target:].int().argmax())
        self.level = float(levels[chosen])
        self.arrived = chosen == target and bool(
            mass[target] ** 2 > _FEWEST_FITTED * squares[target]
        )
        lowest = min(max(int((mass <= _KEPT_TAILS).sum()), chosen), len(levels) - 1)
        self._floor = float(levels[lowest])

    def beyond(self) -> TailSample | None:
        """The samples beyond the level, in random order, if there are enough to fit to."""
        index = (self._losses > self.level).nonzero().squeeze(1)
        if len(index) < _FEWEST_FITTED or self.level == -math.inf:
            return None
        # A thinning that keeps every heavy sample, since it may be all that is known of a region.
        mass = self._log_mass[index].softmax(0)
        chances = (_MOST_FITTED * (mass + 1 / len(mass)) / 2).clamp(max=1)
        if len(index) <= _MOST_FITTED:
            chances = torch.ones_like(chances)
        order = torch.randperm(len(index), device=index.device)
        order = order[torch.rand_like(chances) < chances[order]]
        index, log_ratio = index[order], (self._log_mass[index] - chances.log())[order]
        terms = tail_terms(self._losses[index], self.level, self.psi).abs()
        samples = self._samples[index]
        features = self.family.standardize(samples)
        if features.shape[1] <= 64:
            features = features.to(terms.dtype)
        log_terms = terms.log().nan_to_num(0, 0, -700)
        trend = self._trend.direction
        trend = torch.zeros_like(features[0]) if trend is None else trend.to(features)
        return TailSample(samples, features, log_ratio, self._explorers[:, index], log_terms, trend)
