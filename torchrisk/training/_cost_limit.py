"""The part of a trainer that holds the CVaR of a cost under a limit."""

import math
import warnings
from dataclasses import dataclass

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_number
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env, TabularMDP
from torchrisk.nn._multiplier import Multiplier, mean_distance
from torchrisk.rollout import Episodes, Evaluation
from torchrisk.training._base import EpisodicModule, Outcome
from torchrisk.training._importance import costs_of
from torchrisk.training._state import Logged, Part

_FROM_LIMIT = 0.75
_ROUNDING = 2 * torch.finfo(torch.float32).eps


def mean_of(batch: Episodes, values: Tensor) -> Tensor:
    """The mean under the policy, of one value for each episode."""
    return (values if batch.log_ratio is None else values * batch.log_ratio.exp()).mean()


def cvar_error(costs: Tensor, tail: float, episodes: float) -> float:
    """The standard error of the CVaR of so many episodes, if they cost like these."""
    excess = (costs - RF.value_at_risk(costs, tail)).relu()
    return float(excess.std(correction=0)) / tail / math.sqrt(episodes)


@dataclass(eq=False)
class CostLimit(Part):
    """Steps a multiplier, which the trainer registers as its module `_dual`.

    Attributes:
        highest_under: The highest cost seen that is within the limit.
    """

    saw_cost: bool = False
    highest_under: float = -math.inf

    def __init__(self, env: Env, dual: Multiplier, dual_lr: Schedule, tail: float) -> None:
        if isinstance(env, TabularMDP) and env.costs is None:
            raise ValueError("env must have costs to constrain, got costs=None")
        check_number("dual_lr", value_at(dual_lr, 1), at_least=0)
        self.dual, self.dual_lr, self.tail = dual, dual_lr, tail

    def cvar_from(self, threshold: float, batch: Episodes) -> Tensor:
        """Given an earlier VaR. The batch's own would fit its noise, and understate the CVaR."""
        return threshold + mean_of(batch, (costs_of(batch) - threshold).relu()) / self.tail

    def influence(self, costs: Tensor, threshold: float) -> Tensor:
        """Each cost's effect on the CVaR, whose VaR is `threshold`.

        A VaR above the limit can sit in a flat tail or at a local minimum. Any policy that meets
        the limit has its VaR below it, so most of the influence is then counted from there.
        """
        excess, limit = (costs - threshold).relu(), self.dual.limit
        if threshold > limit:
            start = limit if self.highest_under == -math.inf else self.highest_under
            # Under a limit that cannot be met, the least CVaR is the best that is left.
            share = _FROM_LIMIT * (1 - float(self.dual.saturation()))
            excess = excess.lerp((costs - start).relu(), share)
        return excess / self.tail

    def update(self, batch: Episodes, risk: Tensor, centred: Tensor, iteration: int) -> Logged:
        """Step on all processes' episodes, their cost's CVaR and their centred returns."""
        costs, limit = costs_of(batch), self.dual.limit
        under = float(costs.masked_fill(costs > limit, -math.inf).max())
        self.highest_under = max(self.highest_under, under)
        self.saw_cost |= batch.costs is not None
        spread = mean_of(batch, centred.abs())
        # Constant returns differ from their mean by its rounding, which is no spread.
        spread = spread * (spread > _ROUNDING * batch.returns.abs().amin())
        distance = mean_distance(limit, costs, log_ratio=batch.log_ratio)
        lr = value_at(self.dual_lr, iteration)
        self.dual.update(risk - limit, distance, spread, lr)
        return self._statistics(risk)

    def _statistics(self, risk: Tensor) -> Logged:
        multiplier = self.dual.price
        return {"cost_cvar": risk, "violation": risk - self.dual.limit, "multiplier": multiplier}

    def validate(self, batch: Episodes) -> Logged:
        return self._statistics(RF.cvar(costs_of(batch), self.tail))

    def verdict(self, report: Evaluation | None) -> str | None:
        if report is None or report.cost_cvar is None:
            return None
        return report.verdict(self.dual.limit)

    def conclude(self, module: EpisodicModule) -> None:
        report = module.evaluation
        if report is not None and self.verdict(report) == "not met":
            warnings.warn(
                f"The risk limit is not met: on {report.episodes:,} fresh episodes the cost's CVaR "
                f"is {report.cost_cvar}, and limit={self.dual.limit:g}. The limit may be "
                "infeasible; loosen it, or train for longer.",
                stacklevel=2,
            )
        if not self.saw_cost:
            warnings.warn("env never gave a cost, so the limit had no effect.", stacklevel=2)


class Constrained:
    """The public attributes of a trainer that holds a `CostLimit`."""

    _constraint: CostLimit
    _outcome: Outcome

    @property
    def limit(self) -> float:
        """The limit on the cost's CVaR."""
        return self._constraint.dual.limit

    @property
    def multiplier(self) -> Tensor:
        """The Lagrange multiplier, in units of return per unit of cost."""
        return self._constraint.dual.price

    @property
    def verdict(self) -> str | None:
        """By `evaluation`, if any, the limit is "met", "not met" or "too close to tell"."""
        return self._constraint.verdict(self._outcome.evaluation)
