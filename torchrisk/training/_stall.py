"""Notices when training on a tail has stopped short of better episodes.

The gradient of a CVaR comes only from episodes below the VaR. That stalls it in two ways.

- Flat: no episode is below the VaR, so nothing moves a policy that is still undecided.
- Settled: the policy has secured a modest return, and no longer meets the successes that would
  lead further. From inside, that looks like an optimum, so it is reported only where the first
  batch had episodes as good, and could not have tried every way of acting.
"""

import math
import warnings

import torch

import torchrisk.functional as RF
from torchrisk._device import wide_dtype
from torchrisk.nn import RiskLoss
from torchrisk.rollout import Episodes
from torchrisk.training._base import EpisodicModule

_WINDOW = 25
_MOSTLY = 0.9
_PROGRESS = 0.02  # Of the CVaR's gain so far, in a window.
_UNDECIDED = 0.3  # Nats of surprise in an episode's actions.
_TRIES = 10  # How often a way of acting must be played to count as tried.


class StalledTailWarning(UserWarning):
    """Training on a tail has stopped improving, and there is reason to think that it could."""


def _summary(batch: Episodes, tail: float) -> list[float]:
    returns, surprise = batch.returns, -batch.log_prob.detach()
    var = -RF.value_at_risk(-returns, tail, log_ratio=batch.log_ratio)
    log_ratio = torch.zeros_like(returns) if batch.log_ratio is None else batch.log_ratio
    weights = log_ratio.softmax(0)
    rounding = 8 * torch.finfo(returns.dtype).eps * var.abs()
    below, above = returns < var - rounding, returns > var + rounding
    cvar = var - (weights * (var - returns).relu()).sum() / tail
    numbers = (
        *(var, cvar, rounding, returns.min()),
        *((weights * part).sum() for part in (below, above, surprise)),
        (surprise * ~above).sum() / (~above).sum(),
    )
    dtype = wide_dtype(returns.device)
    return torch.stack([number.to(dtype) for number in numbers]).tolist()


@torch.no_grad()
def watch_tail(module: EpisodicModule, risk: RiskLoss, batch: Episodes) -> None:
    """Warn once of a stall. The state is in `_progress`, and is saved and rolled back with it."""
    scheduled = module._tail_schedule is not None
    tail, size = module.tail if scheduled else getattr(risk, "tail", 1), len(batch.returns)
    seen = dict(module._progress.get("stall", ()))
    if seen.get("warned") or tail == 1 or tail * size < 2:
        return
    level, value, rounding, worst, below, above, surprise, in_tail = _summary(batch, tail)
    if not seen:
        upper = float(RF.cvar(batch.returns, tail, log_ratio=batch.log_ratio))
        seen = {"first": value, "upper": upper, "surprise": surprise, "worst": worst}
        seen.update(previous=-math.inf, count=0, total=0.0, flat=0, settled=0)
    seen["worst"] = min(seen["worst"], worst)
    module._progress["stall"] = seen
    if scheduled and module._tail_at(module.iteration) != tail:
        return
    narrowed = scheduled and module._tail_at(1) > tail

    undecided = in_tail > _UNDECIDED and above > tail / 2
    seen["flat"] += below == 0 and (undecided or level <= seen["worst"] + rounding)
    if narrowed:
        # A wider tail has weighed the better episodes, so only a nearly flat one is suspect.
        committed = below < tail / 4
    else:
        committed = surprise < seen["surprise"] / 4 or 1 - below - above > tail / 2
    untried = seen["surprise"] > math.log(max(size / _TRIES, _TRIES))
    seen["settled"] += committed and untried and level <= seen["upper"] + rounding
    seen["count"] += 1
    seen["total"] += value
    if seen["count"] < _WINDOW:
        return

    mean = seen["total"] / _WINDOW
    stopped = mean - seen["previous"] <= _PROGRESS * abs(mean - seen["first"])
    finding = None
    if seen["flat"] >= _MOSTLY * _WINDOW:
        finding = (
            f"the worst {100 * tail:.3g}% of episodes all return {level:.4g}, which gives the "
            "policy no gradient"
        )
    elif stopped and seen["settled"] >= _MOSTLY * _WINDOW:
        finding = (
            f"the CVaR has settled at {mean:.4g}, which may be far from the best, since the "
            f"gradient ignores episodes above {level:.4g}, and the first policy's best averaged "
            f"{seen['upper']:.4g}"
        )
    seen.update(previous=mean, count=0, total=0.0, flat=0, settled=0, warned=finding is not None)
    if finding is not None:
        remedy = f"Give CVaRSGD a schedule such as tail=LinearSchedule(1.0, {tail:g}, steps // 2)"
        if narrowed:
            remedy = "Narrow the tail more slowly or from another start, add an entropy bonus"
        warnings.warn(
            f"The tail has stalled by iteration {module.iteration}: {finding}. {remedy}, or use "
            "CVaRPPO, which needs no tuning.",
            StalledTailWarning,
            stacklevel=2,
        )
