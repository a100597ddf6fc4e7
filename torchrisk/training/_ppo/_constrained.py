"""Proximal policy optimisation of the mean return under a limit on the CVaR of a cost."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import warn_if_confidence_level
from torchrisk._schedules import Schedule
from torchrisk.envs import Env
from torchrisk.nn import MeanLoss
from torchrisk.nn._multiplier import Multiplier
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, Evaluation
from torchrisk.rollout._segments import RolloutBuffer
from torchrisk.training._cost_limit import Constrained, CostLimit, cvar_error
from torchrisk.training._ppo._episodes import Tally, as_episodes
from torchrisk.training._ppo._exploration import Exploration
from torchrisk.training._ppo._switch import bandwidth, thinness
from torchrisk.training._ppo._trainer import PPO
from torchrisk.training._ppo._update import Objective
from torchrisk.training._ppo._utility import Utility

# An iteration moves the policy as far as several plain gradient steps do.
_PACE = 5.0
_DUAL_LR = 0.2
_MARGIN = 5.0  # Standard errors of the CVaR of a whole run's costs.
_EXACT_PENALTY = 3.0


class CVaRConstrainedPPO(Constrained, PPO):
    """What `CVaRConstrained(method="ppo")` makes. Use it by name for `PPO`'s further options.

    One critic learns the return, and another the cost's excess over its VaR. Both, and the policy
    of `env.make_policy()`, see the cost so far. The policy follows the first's advantages less the
    multiplier times the second's. It aims under the limit by what the run cannot resolve, and ends
    as the snapshot that does best under the limit. `verdict` is about that policy, on fresh
    episodes.

    Args:
        env: An environment with costs. An episode that is cut off has the cost that it had by then.
        policy: The policy, which is trained in place. Use `env.make_policy()`.
        tail: The probability mass of the costliest episodes.
        limit: The most that their mean cost may be.
        env_steps: The environment steps that the schedules span and after which `fit` stops.
        dual_lr: The multiplier's step size or its schedule. None is 0.2.
        penalty: The augmented Lagrangian's weight.
        max_multiplier: As for `RiskConstraint`.
        seed: None draws one from the global generator.
        **options: The other keywords of `PPO`.
    """

    method = "ppo"

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        limit: float,
        env_steps: int | None = None,
        dual_lr: Schedule | None = None,
        penalty: float = 4.0,
        max_multiplier: float = 100.0,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        risk = MeanLoss(maximize=True)
        super().__init__(env, policy, risk, tail=tail, env_steps=env_steps, seed=seed, **options)
        self._dual = Multiplier(limit, penalty, max_multiplier, pace=_PACE)
        dual_lr = _DUAL_LR if dual_lr is None else dual_lr
        self._constraint = CostLimit(env, self._dual, dual_lr, tail)
        self._add_critic(cost=True)
        warn_if_confidence_level(self, self.tail)

    def _objective(self, buffer: RolloutBuffer, tally: Tally, progress: float) -> Objective:
        (of_return,) = super()._objective(buffer, tally, progress).utilities
        critic, constraint = self.critics[1], self._constraint
        costs: Any = self._recent.latest().costs
        critic.observe(buffer, costs, self.tail, aimed=True)
        if not len(costs):
            return Objective([of_return, Utility.linear()], [1.0, 0.0])
        if len(tally.ended):
            self._step_multiplier(tally, progress)

        def influence(samples: Tensor) -> Tensor:
            return constraint.influence(samples, float(RF.value_at_risk(samples, self.tail)))

        width = bandwidth(costs, progress, self.tail * self._episodes_in(tally), cost=True)
        self._learner.show(critic)
        utilities = [of_return, critic.utility(influence, costs, width)]
        coefficient, multiplier = torch.stack([self._dual.coefficient(), self.multiplier]).tolist()
        risk = float(RF.cvar(costs, self.tail))
        logged = {"cost_cvar": risk, "violation": risk - self.limit, "multiplier": multiplier}
        return Objective(utilities, [1.0, -coefficient], logged)

    def _step_multiplier(self, tally: Tally, progress: float) -> None:
        batch, recent = as_episodes(tally.ended), self._recent.latest()
        costs: Any = recent.costs
        earlier = costs[: -len(tally.ended)] if len(costs) > len(tally.ended) else costs
        risk = self._constraint.cvar_from(float(RF.value_at_risk(earlier, self.tail)), batch)
        in_the_run = self._episodes_in(tally) * (
            self.iteration / progress if progress else math.inf
        )
        margin = _MARGIN * cvar_error(costs, self.tail, in_the_run)
        batch = batch if costs.any() else replace(batch, costs=None)
        centred = batch.returns - recent.returns.mean()
        # A thin tail's violations are mostly noise, and are smoothed for longer.
        self._dual.pace = max(_PACE * (1 - thinness(self.tail * self._episodes_in(tally))), 1)
        self._constraint.update(batch, risk + margin, centred, self.iteration)

    def _exploration(self, progress: float, gae_lambda: float) -> Exploration:
        """Never penalise entropy, since the best policy under a limit may be randomised."""
        return super()._exploration(progress, gae_lambda)._replace(penalty=0.0)

    def _best_of(self, reports: Sequence[Evaluation | Episodes]) -> int:
        """Of those not clearly over the limit, the best mean less an exact penalty for doubt."""
        price, ranks = _EXACT_PENALTY * float(self.multiplier), []
        for report in reports:
            costs = 0 * report.returns if report.costs is None else report.costs
            excess = float(RF.cvar(costs, self.tail)) - self.limit
            doubt = 2 * cvar_error(costs, self.tail, len(costs))
            penalty = price * max(excess + doubt, 0)
            ranks.append((max(excess - doubt, 0), penalty - float(report.returns.mean())))
        return ranks.index(min(ranks))

    def _upgrade(self) -> None:
        super()._upgrade()
        self.risk = MeanLoss(maximize=True)
        self._constraint = CostLimit(self.env, self._dual, vars(self).pop("_dual_lr"), self.tail)
