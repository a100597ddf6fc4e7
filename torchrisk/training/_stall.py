"""Notices when training on a tail has stopped short of better episodes.

The gradient of a CVaR comes only from episodes below the VaR. That stalls it in two ways.

- Flat: no episode is below the VaR, so nothing moves a policy that is still undecided.
- Settled: the policy has secured a modest return, and no longer meets the successes that would
  lead further. From inside, that looks like an optimum, so it is reported only where the first
  batch had episodes as good, and could not have tried every way of acting.
"""

import math
import warnings
from typing import Any, NamedTuple

import torch

import torchrisk.functional as RF
from torchrisk._device import wide_dtype
from torchrisk.nn import RiskLoss
from torchrisk.rollout import Episodes
from torchrisk.training._base import EpisodicModule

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


def _is_flat(now: _Summary, seen: dict[str, Any], tail: float) -> bool:
    undecided = now.tail_surprise > _UNDECIDED and now.above > tail / 2
    return now.below == 0 and (undecided or now.var <= seen["worst"] + now.rounding)


def _is_settled(now: _Summary, seen: dict[str, Any], tail: float, size: int) -> bool:
    if seen["narrowed"]:
        # A wider tail has weighed the better episodes, so only a nearly flat one is suspect.
        committed = now.below < tail / 4
    else:
        committed = now.surprise < seen["surprise"] / 4 or 1 - now.below - now.above > tail / 2
    untried = seen["surprise"] > math.log(max(size / _TRIES, _TRIES))
    return committed and untried and now.var <= seen["upper"] + now.rounding


def _warn(module: EpisodicModule, finding: str) -> None:
    seen = module._progress["stall"]
    remedy = (
        f"Give CVaRSGD a schedule such as tail=LinearSchedule(1.0, {seen['tail']:g}, steps // 2)"
    )
    if seen["narrowed"]:
        remedy = "Narrow the tail more slowly or from another start, add an entropy bonus"
    warnings.warn(
        f"The tail has stalled by iteration {module.iteration}: {finding}. {remedy}, or use "
        "CVaRPPO, which learns from every episode.",
        StalledTailWarning,
        stacklevel=3,
    )


def warn_if_settled(module: EpisodicModule) -> None:
    """Report a CVaR that has made no progress in the latest window."""
    seen = module._progress.get("stall")
    if seen and seen["idle"] and not seen["warned"]:
        _warn(
            module,
            f"the CVaR has settled near {seen['level']:.4g}, which may be far from the best, since "
            "its gradient ignores good episodes, such as the first policy's best, which averaged "
            f"{seen['upper']:.4g}",
        )


@torch.no_grad()
def watch_tail(module: EpisodicModule, risk: RiskLoss, batch: Episodes) -> None:
    """Warn once of a stall. The state is in `_progress`, and is saved and rolled back with it."""
    scheduled = module._tail_schedule is not None
    tail, size = module.tail if scheduled else getattr(risk, "tail", 1), len(batch.returns)
    seen = dict(module._progress.get("stall", ()))
    if seen.get("warned") or tail == 1 or tail * size < 2:
        return
    now = _summary(batch, tail)
    if not seen:
        upper = float(RF.cvar(batch.returns, tail, log_ratio=batch.log_ratio))
        seen = {"first": now.cvar, "upper": upper, "surprise": now.surprise, "worst": now.worst}
        seen.update(level=-math.inf, idle=0, warned=False, count=0, total=0.0, flat=0, settled=0)
    seen.update(tail=tail, narrowed=scheduled and module._tail_at(1) > tail)
    seen["worst"] = min(seen["worst"], now.worst)
    module._progress["stall"] = seen
    if scheduled and module._tail_at(module.iteration) != tail:
        return
    seen["flat"] += _is_flat(now, seen, tail)
    seen["settled"] += _is_settled(now, seen, tail, size)
    seen["total"] += now.cvar
    seen["count"] += 1
    if seen["count"] < _WINDOW:
        return

    mean = seen["total"] / _WINDOW
    stopped = mean - seen["level"] <= _PROGRESS * abs(mean - seen["first"])
    if stopped and seen["settled"] >= _MOSTLY * _WINDOW:
        seen["idle"] += 1
    else:
        seen.update(level=mean, idle=0)
    if seen["flat"] >= _MOSTLY * _WINDOW:
        finding = f"the worst {100 * tail:.3g}% of episodes all return {now.var:.4g}"
        _warn(module, f"{finding}, which gives the policy no gradient")
        seen["warned"] = True
    elif seen["idle"] >= _PATIENCE:
        warn_if_settled(module)
        seen["warned"] = True
    seen.update(count=0, total=0.0, flat=0, settled=0)
