"""What the trainers under a limit on a cost share."""

import math
import warnings

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_number
from torchrisk._device import on_host
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import TabularMDP
from torchrisk.nn._multiplier import Multiplier, distance_from
from torchrisk.rollout import Episodes
from torchrisk.training._base import EpisodicModule, gather_episodes
from torchrisk.training._importance import costs_of

_FROM_LIMIT = 0.75


def mean_of(batch: Episodes, values: Tensor) -> Tensor:
    """The mean under the policy, of one value for each episode."""
    return (values if batch.log_ratio is None else values * batch.log_ratio.exp()).mean()


class CostLimit(EpisodicModule):
    """The multiplier, its logs and its warnings. A trainer's constructor calls `_set_limit`."""

    def _set_limit(self, dual: Multiplier, dual_lr: Schedule) -> None:
        if isinstance(self.env, TabularMDP) and self.env.costs is None:
            raise ValueError("env must have costs to constrain, got costs=None")
        check_number("dual_lr", value_at(dual_lr, 1), at_least=0)
        self._dual, self._dual_lr = dual, dual_lr
        self._progress.update(saw_cost=False, spread=0.0, unit=0.0)

    @property
    def limit(self) -> float:
        """The limit on the cost's CVaR."""
        return self._dual.limit

    @property
    def multiplier(self) -> Tensor:
        """The Lagrange multiplier, in units of return per unit of cost."""
        return self._dual.price.clone()

    def _follow(self, name: str, value: Tensor | float, episodes: int) -> None:
        """Update a running mean over a few hundred episodes."""
        rate = max(1 / self.iteration, min(episodes / 200, 0.5))
        self._progress[name] += rate * (float(value) - self._progress[name])

    def _cvar_from(self, threshold: float, batch: Episodes) -> Tensor:
        """Given an earlier VaR. The batch's own would fit its noise, and understate the CVaR."""
        return threshold + mean_of(batch, (costs_of(batch) - threshold).relu()) / self.tail

    def _blame(self, costs: Tensor, threshold: float) -> Tensor:
        """Each cost's effect on the CVaR, whose VaR is `threshold`.

        A VaR above the limit can sit in a flat tail or at a local minimum. Any policy that meets
        the limit has its VaR below it, so most of the blame is then counted from there.
        """
        blame = (costs - threshold).relu()
        if threshold > self.limit:
            from_limit = (costs - self._progress.get("highest_under", self.limit)).relu()
            # Under a limit that cannot be met, the least CVaR is the best that is left.
            blame = blame.lerp(from_limit, _FROM_LIMIT * (1 - float(self._dual.saturation())))
        return blame / self.tail

    def _dual_step(self, batch: Episodes, risk: Tensor, surprises: Tensor) -> None:
        """Every process has the whole batch, its CVaR and its centred returns, and steps alike."""
        progress, costs = self._progress, costs_of(batch)
        under = float(costs.masked_fill(costs > self.limit, -math.inf).max())
        if under > progress.get("highest_under", -math.inf):
            progress["highest_under"] = under
        progress["saw_cost"] |= batch.costs is not None
        self._follow("spread", mean_of(batch, surprises.abs()), len(costs))
        # The largest spread is the unit, since a policy that settles on one route has none left.
        progress["unit"] = max(progress["unit"], progress["spread"])
        distance = torch.div(*distance_from(self.limit, costs, log_ratio=batch.log_ratio))
        worth, lr = risk.new_tensor(progress["unit"]), value_at(self._dual_lr, self.iteration)
        self._dual.update(risk - self.limit, distance, worth, lr)
        if on_host(risk):
            self._dual.warn_if_violated(self.limit, patient=True)
        self._log("train", self._constraint_statistics(risk))

    def _constraint_statistics(self, risk: Tensor) -> dict[str, Tensor | float]:
        return {"cost_cvar": risk, "violation": risk - self.limit, "multiplier": self.multiplier}

    def _validation_statistics(self, batch: Episodes) -> dict[str, Tensor | float]:
        batch = gather_episodes(batch)
        risk = RF.cvar(costs_of(batch), self.tail)
        return {**self._statistics(batch), **self._constraint_statistics(risk)}

    def on_train_end(self) -> None:
        super().on_train_end()
        self._dual.warn_if_violated(self.limit)
        if not self._progress["saw_cost"]:
            warnings.warn("env never gave a cost, so the limit had no effect.", stacklevel=2)
