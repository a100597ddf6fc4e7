"""Notices when training on a tail has stopped short of better episodes.

The gradient of a CVaR comes only from episodes below the VaR. That stalls it in two ways.

- Flat: no episode is below the VaR, so nothing moves a policy that is still undecided.
- Settled: the policy has secured a modest return, and no longer meets the successes that would
  lead further. From inside, that looks like an optimum, so it is reported only where the first
  batch had episodes as good, and could not have tried every way of acting.
"""

import math
import warnings
from dataclasses import dataclass
from typing import Any, NamedTuple

import torch

import torchrisk.functional as RF
from torchrisk._device import wide_dtype
from torchrisk.nn import RiskLoss
from torchrisk.rollout import Episodes
from torchrisk.training._base import EpisodicModule
from torchrisk.training._state import Part

_WINDOW = 25  # Iterations that are judged together.
_MOSTLY = 0.9
_PROGRESS = 0.02  # Of the CVaR's gain so far.
_PATIENCE = 8  # Windows without progress, if training goes on that long.
_UNDECIDED = 0.3  # Nats of surprise in an episode's actions.
_TRIES = 10  # How often a way of acting must be played to count as tried.


class StalledTailWarning(UserWarning):
    """Training on a tail has stopped improving, and there is reason to think that it could."""


class _Summary(NamedTuple):
    var: float
    cvar: float
    rounding: float
    worst: float
    # The shares of episodes on either side of the VaR.
    below: float
    above: float
    # The mean of `-log_prob`.
    surprise: float
    tail_surprise: float


def _summary(batch: Episodes, tail: float) -> _Summary:
    returns, surprise = batch.returns, -batch.log_prob.detach()
    var = -RF.value_at_risk(-returns, tail, log_ratio=batch.log_ratio)
    log_ratio = torch.zeros_like(returns) if batch.log_ratio is None else batch.log_ratio
    weights = log_ratio.softmax(0)
    rounding = 8 * torch.finfo(returns.dtype).eps * var.abs()
    below, above = returns < var - rounding, returns > var + rounding
    cvar = var - (weights * (var - returns).relu()).sum() / tail
    numbers = (
        *(var + 0, cvar, rounding, returns.min()),  # Adding 0 turns -0 into 0.
        *((weights * part).sum() for part in (below, above, surprise)),
        (surprise * ~above).sum() / (~above).sum(),
    )
    dtype = wide_dtype(returns.device)
    return _Summary(*torch.stack([number.to(dtype) for number in numbers]).tolist())


@dataclass(eq=False)
class StallWatch(Part):
    """Warns once of a stall.

    Attributes:
        first: The first batch's CVaR. `upper` is the mean of its best returns, and `surprise` the
            mean of its `-log_prob`.
        narrowed: Whether a schedule began with a wider tail.
        level: The CVaR when it last made progress, `idle` windows ago.
        count: The iterations in this window, `total` the sum of their CVaRs, and `flat` and
            `settled` how many looked so.
    """

    first: float | None = None
    upper: float = 0.0
    surprise: float = 0.0
    worst: float = math.inf
    tail: float = 1.0
    narrowed: bool = False
    level: float = -math.inf
    idle: int = 0
    warned: bool = False
    count: int = 0
    total: float = 0.0
    flat: int = 0
    settled: int = 0

    def migrate(self, flat: dict[str, Any]) -> dict[str, Any]:
        return flat.get("stall", {})

    def _is_flat(self, now: _Summary) -> bool:
        undecided = now.tail_surprise > _UNDECIDED and now.above > self.tail / 2
        return now.below == 0 and (undecided or now.var <= self.worst + now.rounding)

    def _is_settled(self, now: _Summary, size: int) -> bool:
        if self.narrowed:
            # A wider tail has weighed the better episodes, so only a nearly flat one is suspect.
            committed = now.below < self.tail / 4
        else:
            at_the_var = 1 - now.below - now.above
            committed = now.surprise < self.surprise / 4 or at_the_var > self.tail / 2
        untried = self.surprise > math.log(max(size / _TRIES, _TRIES))
        return committed and untried and now.var <= self.upper + now.rounding

    def _warn(self, iteration: int, finding: str) -> None:
        remedy = (
            f"Give CVaRSGD a schedule such as tail=LinearSchedule(1.0, {self.tail:g}, steps // 2)"
        )
        if self.narrowed:
            remedy = "Narrow the tail more slowly or from another start, add an entropy bonus"
        warnings.warn(
            f"The tail has stalled by iteration {iteration}: {finding}. {remedy}, or use "
            "CVaRPPO, which learns from every episode.",
            StalledTailWarning,
            stacklevel=3,
        )

    def conclude(self, module: EpisodicModule) -> None:
        """Report a CVaR that has made no progress in the latest window."""
        if self.idle and not self.warned:
            self._warn(
                module.iteration,
                f"the CVaR has settled near {self.level:.4g}, which may be far from the best, "
                "since its gradient ignores good episodes, such as the first policy's best, which "
                f"averaged {self.upper:.4g}",
            )

    @torch.no_grad()
    def observe(self, module: EpisodicModule, risk: RiskLoss, batch: Episodes) -> None:
        scheduled = module._tail_schedule is not None
        tail, size = module.tail if scheduled else risk.tail_mass or 1, len(batch.returns)
        if self.warned or tail == 1 or tail * size < 2:
            return
        now = _summary(batch, tail)
        if self.first is None:
            self.first, self.surprise = now.cvar, now.surprise
            self.upper = float(RF.cvar(batch.returns, tail, log_ratio=batch.log_ratio))
        self.tail, self.narrowed = tail, scheduled and module._tail_at(1) > tail
        self.worst = min(self.worst, now.worst)
        if scheduled and module._tail_at(module.iteration) != tail:
            return
        self.flat += self._is_flat(now)
        self.settled += self._is_settled(now, size)
        self.total += now.cvar
        self.count += 1
        if self.count < _WINDOW:
            return

        mean = self.total / _WINDOW
        stopped = mean - self.level <= _PROGRESS * abs(mean - self.first)
        if stopped and self.settled >= _MOSTLY * _WINDOW:
            self.idle += 1
        else:
            self.level, self.idle = mean, 0
        if self.flat >= _MOSTLY * _WINDOW:
            finding = f"the worst {100 * tail:.3g}% of episodes all return {now.var:.4g}"
            self._warn(module.iteration, f"{finding}, which gives the policy no gradient")
            self.warned = True
        elif self.idle >= _PATIENCE:
            self.conclude(module)
            self.warned = True
        self.count, self.total, self.flat, self.settled = 0, 0.0, 0, 0
