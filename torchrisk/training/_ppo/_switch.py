"""When to stop following the mean, and how sharply to follow the risk after that."""

from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from torchrisk.training._ppo._episodes import Tally
from torchrisk.training._ppo._exploration import SETTLES_AT
from torchrisk.training._ppo._utility import ReturnRisk, smoothed_utility
from torchrisk.training._state import Part

_STANDARD_ERRORS = 2.0
_PATIENCE = 200  # Tail episodes.
_FEWEST_IN_TAIL, _MOST_KEPT = 20, 8192
# Bandwidths, as shares of the totals' spread.
_FOR_THE_TEST, _WIDE = 0.15, 0.7
_NARROWING = 0.75
THIN_TAIL = 8  # Episodes in a batch.


def _spread(totals: Tensor, *, cost: bool = False) -> float:
    """The mean deviation of the bad half, which no jackpot widens, or of all if that is flat."""
    beyond = (totals - totals.median()) * (1 if cost else -1)
    return 2 * float(beyond.relu().mean()) or float(beyond.abs().mean())


def bandwidth(totals: Tensor, progress: float, in_the_tail: float, *, cost: bool = False) -> float:
    """The utility's smoothing, from wide down to what the tail of one batch can resolve."""
    narrow = max(in_the_tail, 1) ** -_NARROWING
    share = max(_WIDE * (narrow / _WIDE) ** min(progress / SETTLES_AT, 1), narrow)
    return share * (_spread(totals, cost=cost) or 1.0)


def thinness(in_the_tail: float) -> float:
    """Near 1 if a batch's tail has too few episodes to steer by, and near 0 if it has many."""
    return 1 / (1 + (in_the_tail / THIN_TAIL) ** 2)


def _trend(times: Tensor, values: Tensor) -> tuple[float, float]:
    """The least-squares slope, and its margin of doubt by White's standard error."""
    times, values = times - times.mean(), values - values.mean()
    spread = times.square().sum()
    slope = (times * values).sum() / spread
    error = (times * (values - slope * times)).norm() / spread
    return float(slope), _STANDARD_ERRORS * float(error)


def _mean_is_spent(times: Tensor, returns: Tensor, risk: ReturnRisk, patience: float) -> bool:
    """Whether the risk worsens as the mean improves, or neither moves by their gap in time."""
    if len(times) * risk.tail < _FEWEST_IN_TAIL or not (spread := _spread(returns)):
        return False
    # The smoothing lets a flat tail show whether it is growing or shrinking.
    origin = float(returns.median())
    utility = smoothed_utility(risk.influence, returns, _FOR_THE_TEST * spread, origin)
    risk_at_most = sum(_trend(times, utility(returns - origin)))
    mean, doubt = _trend(times, returns)
    steady = returns - mean * (times - times.mean())
    gap = abs(risk.worth(returns.mean().expand_as(returns)) - risk.worth(steady))
    # A mean that falls is a lapse in learning, which says nothing of the risk.
    return risk_at_most < 0 < mean or max(risk_at_most, abs(mean) + doubt) * patience < gap


@dataclass(eq=False)
class Switch(Part):
    """Training follows the mean, whose gradient is far less noisy, while that helps the risk.

    Attributes:
        at: The progress at which it left the mean, or None.
        clock: The steps that each slot has played.
        history: For a sample of the episodes, when they began and their returns.
    """

    at: float | None = None
    clock: int = 0
    history: Tensor | None = None

    def migrate(self, flat: dict[str, Any]) -> dict[str, Any]:
        """Format 2 trained for the risk from the start."""
        return {"at": 0.0 if flat.get("iteration") else None}

    def consider(self, tally: Tally, risk: ReturnRisk, progress: float, episodes: float) -> None:
        """Take in a segment, whose steps make about so many episodes."""
        self.clock += tally.length
        new = torch.stack([self.clock - tally.ended[:, 4], tally.ended[:, 0]], 1)
        history = new if self.history is None else torch.cat([self.history.cpu(), new])
        self.history = history[:: 1 + len(history) // _MOST_KEPT].clone()
        # Of the episodes begun since the oldest in play, only the short ones have ended.
        settled = self.clock - tally.oldest
        began = history[:, 0]
        times, returns = history[(settled // 2 <= began) & (began < settled)].unbind(1)
        patience = _PATIENCE * tally.length / (risk.tail * max(episodes, 1e-9))
        if progress and _mean_is_spent(times, returns, risk, patience):
            self.at, self.history = progress, None
