"""Proximal policy optimisation of the mean return under a limit on the CVaR of a cost."""

from dataclasses import replace
from typing import Any

from torch import Tensor

import torchrisk.functional as RF
from torchrisk._schedules import Schedule
from torchrisk.envs import Env
from torchrisk.nn._multiplier import Multiplier
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes
from torchrisk.training._cost_limit import Constrained, CostLimit
from torchrisk.training._exploration import Exploration
from torchrisk.training._importance import costs_of
from torchrisk.training._proximal import Lessons, ProximalModule
from torchrisk.training._steps import Steps

# An iteration moves the policy as far as several plain gradient steps do.
_PACE = 5.0
_DUAL_LR = 0.2


class CVaRConstrainedPPO(Constrained, ProximalModule):
    """What `CVaRConstrained(method="ppo")` makes. Use it by name for `PPO`'s further options.

    One critic learns the return, and another the cost's excess over its VaR. Both, and the policy
    of `env.make_policy()`, see the cost so far. The policy follows the first's advantages less the
    multiplier times the second's.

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
        super().__init__(env, policy, tail=tail, env_steps=env_steps, seed=seed, **options)
        self._dual = Multiplier(limit, penalty, max_multiplier, pace=_PACE)
        dual_lr = _DUAL_LR if dual_lr is None else dual_lr
        self._constraint = CostLimit(env, self._dual, dual_lr, tail)
        self._add_critic(tail=0.5)
        self._add_critic(tail=self.tail, cost=True)

    def _upgrade(self) -> None:
        super()._upgrade()
        self._constraint = CostLimit(self.env, self._dual, vars(self).pop("_dual_lr"), self.tail)

    def _exploration_now(self) -> Exploration:
        """Never penalise entropy, since the best policy under a limit may be randomised."""
        exploration = super()._exploration_now()
        return replace(exploration, bonus=max(exploration.bonus, 0.0))

    def _influence(self, costs: Tensor) -> Tensor:
        return self._constraint.influence(costs, float(RF.value_at_risk(costs, self.tail)))

    def _lessons(self, steps: Steps, local: Episodes, batch: Episodes) -> Lessons:
        of_return: Any = self.critics[0]
        of_cost: Any = self.critics[1]
        earlier = of_cost.totals() if of_cost.remembered else costs_of(batch)
        risk = self._constraint.cvar_from(float(RF.value_at_risk(earlier, self.tail)), batch)
        self._observe(steps, of_return, local.returns, shown=False)
        self._observe(steps, of_cost, costs_of(local), shown=True)
        centred = batch.returns - of_return.totals().mean()
        self._log("train", self._constraint.update(batch, risk, centred, self.iteration))
        size = len(batch.returns)
        gain = self._lesson(of_return, Tensor.clone, steps, local.returns, size)
        harm = self._lesson(of_cost, self._influence, steps, costs_of(local), size)
        return [(1.0, gain), (-self._dual.coefficient(), harm)]
