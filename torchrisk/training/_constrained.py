"""Prashanth's policy gradients under a limit on the CVaR of a cost."""

import warnings
from collections.abc import Callable
from functools import partial
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

import torchrisk.functional as RF
from torchrisk._checks import check_choice, check_count, check_number
from torchrisk._projection import Bounds, Projection
from torchrisk._schedules import PowerSchedule, Schedule, value_at
from torchrisk.envs import Env, TabularMDP
from torchrisk.functional._recursion import Recursion
from torchrisk.nn import GCVaRLoss, MeanLoss
from torchrisk.nn._constraint import Multiplier
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._gradients import trainable
from torchrisk.training._base import gather_episodes
from torchrisk.training._gradient import GradientModule
from torchrisk.training._importance import ImportanceSampling, Sampler, costs_of

# The exponents with which the four step sizes decay, from the fastest timescale to the slowest.
_VAR_DECAY, _CVAR_DECAY, _POLICY_DECAY, _DUAL_DECAY = 0.51, 0.55, 0.7, 0.8
_DECAY_OFFSET = 500
_BATCH_GROWTH = PowerSchedule(256, 0.5, offset=_DECAY_OFFSET)
_AVERAGE_WEIGHTS = PowerSchedule(1.0, 4.0)
_WARMUP_STEPS = 200


def _policy_step(start: float, iteration: int) -> float:
    """A slow start lets the multiplier react before the policy runs to where the CVaR is flat."""
    decayed = PowerSchedule(start, -_POLICY_DECAY, offset=_DECAY_OFFSET)(iteration)
    return decayed * min(iteration / _WARMUP_STEPS, 1.0)


class CVaRConstrained(GradientModule):
    """Maximises the mean return while the CVaR of the episode's cost stays under a limit.

    The policy descends `-mean return + multiplier * CVaR(cost)`, and the multiplier follows the
    rule of [`RiskConstraint`][torchrisk.RiskConstraint], in units of the returns' spread. Besides
    what `PolicyGradient` logs, it logs `cost_cvar`, `violation` and `multiplier`. It warns at the
    end if the limit is not met, or if the horizon cuts off over 1% of the latest episodes.

    Args:
        env: An environment with costs.
        policy: The policy, which is trained in place.
        tail: The probability mass of the costliest episodes.
        limit: The most that their mean cost may be.
        method: "minibatch" (PG-CVaR-mB) takes VaR and CVaR from each growing batch. "sa"
            (PG-CVaR-SA) tracks them recursively, and so works from one episode a step.
        episodes: Episodes an iteration on each process, or a schedule. None is 256, which grows
            under "minibatch".
        lr: The policy's step size or its schedule. None warms up to the policy's `default_lr`,
            then decays.
        optimizer: As for `PolicyGradient`.
        dual_lr: The multiplier's step size or its schedule. None decays from 0.06.
        penalty: The augmented Lagrangian's weight. 0 is the paper's plain dual ascent.
        max_multiplier: The upper end of the multiplier's projection, in scale-free units.
        averaging: The weight of each iterate in the average that the policy holds for validation
            and after training. "auto" is `n ** 4`. None keeps the last iterate.
        importance_sampling: Over-sample costly episodes.
        entropy: As for `PolicyGradient`.
        bounds: As for `PolicyGradient`.
        projection: As for `PolicyGradient`.
        validation_episodes: Episodes for each validation. 0 turns it off.
        seed: None draws one from the global generator.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        limit: float,
        method: Literal["minibatch", "sa"] = "minibatch",
        episodes: Schedule | None = None,
        lr: Schedule | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        dual_lr: Schedule | None = None,
        penalty: float = 4.0,
        max_multiplier: float = 100.0,
        averaging: Schedule | Literal["auto"] | None = "auto",
        importance_sampling: ImportanceSampling | bool = False,
        entropy: Schedule = 0.0,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        validation_episodes: int = 1000,
        seed: int | None = None,
    ) -> None:
        check_choice("method", method, ("minibatch", "sa"))
        if isinstance(env, TabularMDP) and env.costs is None:
            raise ValueError("env must have costs to constrain, got costs=None")
        if episodes is None:
            episodes = _BATCH_GROWTH if method == "minibatch" else 256
        first = value_at(episodes, 1) if callable(episodes) else check_count("episodes", episodes)
        if lr is None and optimizer is None and isinstance(policy, Policy):
            # A handful of episodes gives a noisy direction, which needs shorter steps.
            start = policy.default_lr * min(1.0, (first / 64) ** 0.4)
            lr = partial(_policy_step, start)
        if optimizer is None:
            # Momentum adds lag to the loop through the multiplier, which makes it ring.
            optimizer = partial(torch.optim.Adam, betas=(0.5, 0.99))
        super().__init__(
            env,
            policy,
            tail=tail,
            episodes=episodes,
            lr=lr,
            optimizer=optimizer,
            entropy=entropy,
            bounds=bounds,
            projection=projection,
            validation_episodes=validation_episodes,
            seed=seed,
        )
        self.method = method
        if dual_lr is None:
            dual_lr = PowerSchedule(0.06, -_DUAL_DECAY, offset=_DECAY_OFFSET)
        check_number("dual_lr", value_at(dual_lr, 1), at_least=0)
        self._dual_lr = dual_lr
        self._dual = Multiplier(limit, penalty, max_multiplier)
        if isinstance(averaging, str):
            check_choice("averaging", averaging, ("auto",))
        self._averaging = _AVERAGE_WEIGHTS if isinstance(averaging, str) else averaging
        self._mean = MeanLoss(maximize=True)
        self._cvar = GCVaRLoss(tail, maximize=False)
        # Large batches can afford long steps, and an estimate that lags makes the policy swing.
        self._recursion = Recursion(
            tail, decay=(_VAR_DECAY, _CVAR_DECAY), warmup=1, decay_offset=max(4 * tail * first, 1)
        )
        self._progress.update(
            saw_cost=False, holds_average=False, recently_truncated=0.0, spread=0.0, unit=0.0
        )
        if importance_sampling:
            self._sampler = Sampler(importance_sampling, env, cost=True)

    @property
    def limit(self) -> float:
        """The limit on the cost's CVaR."""
        return self._dual.limit

    @property
    def multiplier(self) -> Tensor:
        """The Lagrange multiplier, in units of return per unit of cost."""
        return self._dual.value()

    def _minibatch_terms(self, batch: Episodes, costs: Tensor) -> tuple[Tensor, Tensor, Any]:
        objective = self._mean(batch.returns, batch.log_prob, log_ratio=batch.log_ratio)
        risk = self._cvar(costs, batch.log_prob, log_ratio=batch.log_ratio)
        return objective, risk, RF.value_at_risk(costs, self.tail, log_ratio=batch.log_ratio)

    def _sa_terms(
        self, batch: Episodes, costs: Tensor, baseline: float
    ) -> tuple[Tensor, Tensor, Any]:
        before = self._recursion
        if "recursion" in self._progress:
            before = before.unpacked(self._progress["recursion"])
        after = before.updated(costs, batch.log_ratio)
        self._progress["recursion"] = after.pack()
        # Earlier episodes set the threshold and baseline, so one episode gives a true gradient.
        threshold = (before if before.count else after).threshold
        score = batch.log_prob - batch.log_prob.detach()
        if batch.log_ratio is not None:
            score = score * batch.log_ratio.exp()
        objective = -((batch.returns - baseline) * score).mean() - baseline
        risk = ((costs - threshold).clamp(min=0) * score).mean() / self.tail + after.cvar
        return objective, risk, threshold

    def _loss(self, local: Episodes, batch: Episodes) -> Tensor:
        progress, costs = self._progress, costs_of(batch)
        ratio = 1.0 if batch.log_ratio is None else batch.log_ratio.exp()
        baseline = progress.get("baseline", float(batch.returns.mean()))
        if self.method == "sa":
            objective, risk, threshold = self._sa_terms(batch, costs, baseline)
        else:
            objective, risk, threshold = self._minibatch_terms(batch, costs)
        if self._sampler is not None:
            self._sampler.observe(self, local, batch, threshold)

        loss = objective + self._dual.coefficient() * (risk - self.limit)
        surprises = ratio * (batch.returns - baseline)
        rate = max(1 / self.iteration, min(len(costs) / 200, 0.5))
        progress["spread"] += rate * (float(surprises.abs().mean()) - progress["spread"])
        # The largest spread is the unit, since a policy that settles on one route has none left.
        progress["unit"] = max(progress["unit"], progress["spread"])
        unit = risk.new_tensor(progress["unit"])
        self._dual.update(unit, risk, value_at(self._dual_lr, self.iteration))
        progress["baseline"] = baseline + rate * float(surprises.mean())
        cut_off = float((ratio * batch.truncated).mean())
        progress["recently_truncated"] += rate * (cut_off - progress["recently_truncated"])
        progress["saw_cost"] |= batch.costs is not None
        self._log("train", self._constraint_statistics(risk.detach()))
        return loss

    def _constraint_statistics(self, risk: Tensor) -> dict[str, Tensor | float]:
        return {"cost_cvar": risk, "violation": risk - self.limit, "multiplier": self.multiplier}

    def _validation_statistics(self, batch: Episodes) -> dict[str, Tensor | float]:
        batch = gather_episodes(batch)
        risk = RF.cvar(costs_of(batch), self.tail)
        return {**self._statistics(batch), **self._constraint_statistics(risk)}

    def _after_step(self) -> None:
        super()._after_step()
        if self._averaging is not None:
            progress, iterate = self._progress, trainable(self.policy)
            weight = check_number(
                "averaging", value_at(self._averaging, self.iteration), at_least=0
            )
            total = progress["total_weight"] = progress.get("total_weight", 0.0) + weight
            progress["other"] = [
                average.to(parameter).lerp(parameter, weight / total if total else 1.0)
                for average, parameter in zip(progress.get("other", iterate), iterate, strict=True)
            ]

    @torch.no_grad()
    def _hold_average(self, wanted: bool) -> None:
        """The policy holds either the iterate or the average, and `_progress` holds the other."""
        progress = self._progress
        if "other" in progress and progress["holds_average"] != wanted:
            held = [parameter.detach().clone() for parameter in trainable(self.policy)]
            for parameter, other in zip(trainable(self.policy), progress["other"], strict=True):
                parameter.copy_(other)
            progress.update(other=held, holds_average=wanted)

    def on_train_batch_start(self, *args: Any) -> None:
        super().on_train_batch_start(*args)
        self._hold_average(False)

    def on_validation_start(self) -> None:
        self._hold_average(True)

    def on_train_end(self) -> None:
        self._hold_average(True)
        self._dual.warn_if_violated()
        if not self._progress["saw_cost"]:
            warnings.warn("env never gave a cost, so the limit had no effect.", stacklevel=2)
        if self._progress["recently_truncated"] > 0.01:
            warnings.warn(
                f"{self._progress['recently_truncated']:.0%} of the latest episodes were cut off "
                f"by horizon={self.env.horizon}, so their returns and costs are incomplete.",
                stacklevel=2,
            )
