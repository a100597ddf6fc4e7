"""Pathwise training for a risk of the return, and for its mean under a limit."""

import warnings
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_tail, check_type, warn_if_confidence_level
from torchrisk._schedules import Schedule
from torchrisk.envs import Env
from torchrisk.nn import CVaRLoss, RiskLoss, ThinTailWarning
from torchrisk.nn._multiplier import Multiplier
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._rollout import check_pair
from torchrisk.training._cost_limit import Constrained, CostLimit, cvar_error
from torchrisk.training._importance import costs_of
from torchrisk.training._pathwise._module import PathwiseModule
from torchrisk.training._policy_gradient import logged_tail
from torchrisk.training._state import Logged

# An iteration moves the policy as far as several likelihood-ratio steps do.
_DUAL_LR, _PACE = 0.1, 5.0
_BATCHES_THAT_SETTLE = 25
_FEWEST_WEIGHED = 10


class Pathwise(PathwiseModule):
    """Optimises a risk measure of the return by its gradient through the simulator.

    An iteration plays a batch of whole episodes with a graph, and takes one Adam step. It logs what
    `PolicyGradient` does, and `train/env_steps`. An environment without a gradient is refused. One
    whose return jumps with the action gets a warning, from finite differences taken before and
    after training. Once the gradient has exploded, each episode's is clipped on its way back.

    Args:
        env: An environment with real actions, whose `step` is differentiable.
        policy: The policy, which is trained in place. That of `env.make_policy()` normalises its
            observations, reacts to the return so far, and is left deterministic. Any other is
            trained as it samples.
        risk: Any risk loss without parameters. Higher returns are better whatever its `maximize`.
        env_steps: The environment steps, over all processes, that the schedules span and after
            which `fit` stops. None spans the trainer's `max_steps`, or else 4 million steps, or
            12,800 horizons if that is more.
        episodes: Episodes an iteration on each process, or a schedule. None divides the run into
            400 iterations, of at least 64 episodes and 4 in the tail.
        lr: The largest step size, which warms up and then decays to 0, or a schedule, which is
            followed as it is. None is 5 times the policy's `default_lr`.
        tail: The tail that is logged. None is the risk's own, or 0.05.
        validation_episodes: Episodes for each validation. 0 turns it off, and `evaluation` too.
        seed: None draws one from the global generator.
        compile: Compile each time step, forwards and backwards, as `rollout` does.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        risk: RiskLoss,
        *,
        env_steps: int | None = None,
        episodes: Schedule | None = None,
        lr: Schedule | None = None,
        tail: float | None = None,
        validation_episodes: int = 1000,
        seed: int | None = None,
        compile: Compile = False,
    ) -> None:
        tail = logged_tail(risk, tail)
        if list(risk.parameters()):
            raise ValueError(
                f"risk must have no parameters, got {risk!r}. Give its numbers as constants, and "
                "use CVaRLoss for a CVaR."
            )
        super().__init__(
            env,
            policy,
            tail=tail,
            # The return so far cannot help the mean.
            shown=None if risk.tail_mass == 1 else "returns",
            env_steps=env_steps,
            episodes=episodes,
            lr=lr,
            validation_episodes=validation_episodes,
            seed=seed,
            compile=compile,
        )
        self.risk = risk

    def _loss(self, local: Episodes, batch: Episodes) -> tuple[Tensor, Logged]:
        returns = (local if self.risk.sync_dist else batch).returns
        return self.risk(returns if self.risk.maximize else -returns), self._statistics(batch)

    def on_train_end(self) -> None:
        super().on_train_end()
        # A batch's entropic risk misses the rare returns that make up the true one. A few episodes
        # are no such sign if they are the tail that was asked for.
        asked = (self.risk.tail_mass or 1) * self.episodes_played / max(self.iteration, 1)
        effective = self._findings.effective
        if self.trainer.is_global_zero and 0 < effective < min(_FEWEST_WEIGHED, asked / 2):
            warnings.warn(
                f"The risk put its weight on about {effective:.1f} episodes of each batch, so the "
                "policy may be less cautious than was asked. Raise episodes, or use a wider tail "
                "or a lower aversion.",
                ThinTailWarning,
                stacklevel=2,
            )


class CVaRPathwise(Pathwise):
    """Maximises the CVaR of the return: `Pathwise` with `CVaRLoss`.

    Args:
        env: An environment with real actions, whose `step` is differentiable.
        policy: The policy, which is trained in place. Use `env.make_policy()`.
        tail: The probability mass of the worst episodes. Several, such as `(1, 0.2, 0.05)`, train
            one policy for them and for all between, in twice the default steps. Take each with
            `policy.for_tail`. The policy itself, the logs and `evaluation` are the narrowest's.
        env_steps: The environment steps that the schedules span and after which `fit` stops.
        seed: None draws one from the global generator.
        **options: The other keywords of `Pathwise`.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float | Sequence[float] | np.ndarray | Tensor,
        env_steps: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        tail = tail.tolist() if isinstance(tail, np.ndarray | Tensor) else tail
        given = tail if isinstance(tail, Sequence) and not isinstance(tail, str) else [tail]
        tails = sorted({check_tail(each) for each in given})
        if not tails:
            raise ValueError(f"tail must hold at least one number, got {tail!r}")
        if len(tails) > 1:
            advice = "; only that of env.make_policy() learns several tails"
            check_type("policy", check_pair(env, policy), NetworkPolicy, advice)
            self._tails = tails
        risk = CVaRLoss(tails[0], maximize=True)
        super().__init__(env, policy, risk, env_steps=env_steps, seed=seed, **options)
        warn_if_confidence_level(self, self.tail)

    def _loss(self, local: Episodes, batch: Episodes) -> tuple[Tensor, Logged]:
        if not self._tails:
            return super()._loss(local, batch)
        returns, truncated = (x.view(-1, self._groups) for x in (batch.returns, batch.truncated))
        narrowest = replace(batch, returns=returns[:, 0], truncated=truncated[:, 0])
        return RF.cvar(-returns, self._tails_now(), dim=0).mean(), self._statistics(narrowest)


class CVaRConstrainedPathwise(Constrained, PathwiseModule):
    """What `CVaRConstrained(method="pathwise")` makes.

    The policy descends `-mean return + multiplier * CVaR(cost)` through the simulator, as in
    `Pathwise`. That of `env.make_policy()` sees the cost so far. It aims just inside the limit, by
    a margin that shrinks as `episodes` grows.

    Args:
        env: An environment with real actions, whose rewards and costs are differentiable.
        policy: The policy, which is trained in place. Use `env.make_policy()`.
        tail: The probability mass of the costliest episodes.
        limit: The most that their mean cost may be.
        env_steps: The environment steps that the schedules span and after which `fit` stops.
        dual_lr: The multiplier's step size or its schedule. None is 0.1.
        penalty: The augmented Lagrangian's weight.
        max_multiplier: As for `RiskConstraint`.
        seed: None draws one from the global generator.
        **options: The other keywords of `Pathwise`.
    """

    method = "pathwise"
    _betas = (0.5, 0.99)  # Momentum adds lag to the loop through the multiplier, which then rings.
    _totals_trained = ("returns", "costs")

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
        options.update(shown="costs", env_steps=env_steps, seed=seed)
        super().__init__(env, policy, tail=tail, **options)
        self._dual = Multiplier(limit, penalty, max_multiplier, pace=_PACE)
        dual_lr = _DUAL_LR if dual_lr is None else dual_lr
        self._constraint = CostLimit(env, self._dual, dual_lr, self.tail)
        warn_if_confidence_level(self, self.tail)

    def _loss(self, local: Episodes, batch: Episodes) -> tuple[Tensor, Logged]:
        costs, mean = costs_of(batch), batch.returns.mean()
        risk = RF.cvar(costs, self.tail)
        loss = self._dual.coefficient() * risk - mean
        with torch.no_grad():
            # The last batches decide where the policy ends, so aim their standard error inside.
            margin = cvar_error(costs, self.tail, _BATCHES_THAT_SETTLE * len(costs))
            self._constraint.update(batch, risk + margin, batch.returns - mean, self.iteration)
            return loss, self._statistics(batch) | self._constraint.validate(batch)
