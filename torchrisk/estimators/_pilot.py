"""Phase one: walk the level out to the tail, fitting a proposal at each stage."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk.estimators._families import Family
from torchrisk.estimators._minimize import minimize
from torchrisk.estimators._proposal import Proposal, mixture_log_ratio

Psi = Callable[[Tensor], Tensor] | None
_MAX_STAGES, _STAGES_AT_THE_TAIL = 12, 2
_ELITE_SHARE = 0.1
_FEWEST_FITTED, _ENOUGH_AT_THE_TAIL, _MOST_FITTED = 10, 300, 8000
# A richer family must cut the held-out second moment by this much to be chosen.
_WORTHWHILE_GAIN = math.log(1.05)


def tail_terms(losses: Tensor, level: float, psi: Psi) -> Tensor:
    """What the VaR and the CVaR each average, `[2, samples]`."""
    gaps = losses - level if psi is None else psi(losses) - psi(losses.new_tensor([level]))
    return torch.stack([torch.ones_like(losses), gaps]).masked_fill(losses <= level, 0)


class TailSample(NamedTuple):
    """Samples beyond a level, and the log of each one's share of the two plain second moments."""

    samples: Tensor
    log_moments: Tensor

    @classmethod
    def select(cls, samples: Tensor, terms: Tensor, log_ratio: Tensor) -> "TailSample":
        index = ((terms[0] > 0) & log_ratio.isfinite()).nonzero().squeeze(1)
        index = index[torch.randperm(len(index), device=index.device)[:_MOST_FITTED]]
        log_moments = (2 * terms[:, index].abs().log() + log_ratio[index]).log_softmax(1)
        return cls(samples[index], log_moments)

    def is_enough(self) -> bool:
        return len(self.samples) >= _FEWEST_FITTED and not self.log_moments.isnan().any()

    def part(self, rows: slice) -> "TailSample":
        return TailSample(self.samples[rows], self.log_moments[:, rows])

    def fit(self, family: Family, moment: int, start: Tensor) -> Tensor:
        """The parameters under which that second moment is least."""
        if not start.numel():
            return start
        offsets = self.log_moments[moment] + family.log_density(family.zero, self.samples)
        return minimize(
            lambda theta: (offsets - family.log_density(theta, self.samples)).logsumexp(0), start
        )

    def refit(self, proposal: Proposal) -> list[Tensor]:
        return [self.fit(proposal._family, *pair) for pair in enumerate(proposal._thetas)]


def _best_proposal(tail: TailSample, families: list[Family], starts: dict[str, Tensor]) -> Proposal:
    """Choose the family on samples that it was not fitted to, then fit it to them all."""
    best, least = families[0], math.inf
    fitted, held_out = tail.part(slice(0, None, 2)), tail.part(slice(1, None, 2))
    for family in families:
        theta = starts[family.name] = fitted.fit(family, 1, starts.get(family.name, family.zero))
        log_ratio = mixture_log_ratio(family.log_tilts([theta], held_out.samples).expand(2, -1))
        score = float((held_out.log_moments[1] + log_ratio).logsumexp(0))
        if score < least - _WORTHWHILE_GAIN:
            best, least = family, score
    return Proposal(best, tail.refit(Proposal(best, [starts[best.name]] * 2)))


def run_pilot(
    evaluate: Callable[[Tensor, Tensor], tuple[Tensor, Tensor]],
    families: list[Family],
    tail: float,
    psi: Psi,
    budget: int,
) -> tuple[Proposal, int]:
    """The fitted proposal, and the number of evaluations spent on it.

    Every stage's samples are kept, weighted as draws from the mixture of all stages so far.
    """
    proposal = Proposal(families[0], [families[0].zero] * 2)
    size = min(max(budget // 40, 200), budget // 10, 12_500)
    used: list[Proposal] = []
    batches: list[tuple[Tensor, Tensor]] = []
    starts: dict[str, Tensor] = {}
    arrivals = 0
    while arrivals <= _STAGES_AT_THE_TAIL and len(used) < min(_MAX_STAGES, budget // 3 // size):
        drawn = proposal._draw(size)
        latest, _ = evaluate(drawn, mixture_log_ratio(proposal._log_tilts(drawn)))
        used.append(proposal)
        batches.append((drawn, latest))
        samples, losses = (torch.cat(column) for column in zip(*batches, strict=True))
        densities = torch.stack([-mixture_log_ratio(each._log_tilts(samples)) for each in used])
        log_ratio = math.log(len(used)) - densities.logsumexp(0).to(losses)

        target = float(RF.value_at_risk(losses, tail, log_ratio=log_ratio))
        elite = max(_ELITE_SHARE, min(2 * _FEWEST_FITTED / size, 0.5))
        level = min(target, float(RF.value_at_risk(latest, elite)))
        # A weak tilt never lifts its elite to the target, but its stages together get there.
        if (losses > target).sum() >= _ENOUGH_AT_THE_TAIL:
            level = target
        arrivals += level == target
        beyond = TailSample.select(samples, tail_terms(losses, level, psi), log_ratio)
        if beyond.is_enough():
            proposal = _best_proposal(beyond, families, starts)
        if not proposal._family.zero.numel() and beyond.is_enough() and len(used) > 1:
            break  # No tilt helps, so the rest of the budget is better spent on the estimate.
    return proposal, len(used) * size
