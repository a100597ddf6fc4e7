"""Policy gradients for any risk measure, and CVaRSGD."""

from collections.abc import Callable
from typing import Any

from torch import Tensor
from torch.optim import Optimizer

import torchrisk.functional as RF
from torchrisk._checks import check_type, warn_if_confidence_level
from torchrisk._projection import Bounds, Projection
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.functional._parameters import parameters_of
from torchrisk.nn import GCVaRLoss, MeanLoss, RiskLoss
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.training._gradient import GradientModule
from torchrisk.training._importance import ImportanceSampling, Sampler
from torchrisk.training._stall import StallWatch


def logged_tail(risk: RiskLoss, tail: float | None) -> float:
    check_type("risk", risk, RiskLoss, "; for example CVaRLoss(0.1, maximize=True)")
    if any(isinstance(n, Tensor) and n.numel() > 1 for _, n in parameters_of(risk)):
        raise ValueError(
            f"risk must give one number for a batch, got {risk!r}; CVaRPathwise(tail=(1, 0.1)) "
            "trains one policy for several tails"
        )
    if callable(tail):
        raise TypeError(
            f"tail must be a number, since here it leaves the risk as it is, got {tail!r}; "
            "CVaRSGD takes a schedule"
        )
    own = None if isinstance(risk, MeanLoss) else risk.tail_mass
    return (own or 0.05) if tail is None else tail


class PolicyGradient(GradientModule):
    """Optimises a risk measure of the return by its likelihood-ratio gradient.

    It logs `train/` and `val/` values of `mean`, `var`, `cvar` and `truncated` (the share of
    episodes cut off). An epoch is 100 iterations, and ends with validation on fresh episodes.

    Args:
        env: The environment.
        policy: The policy, which is trained in place.
        risk: Any risk loss. Higher returns are better whatever its `maximize`.
        episodes: Episodes an iteration on each process, or a schedule of them.
        lr: The step size or its schedule. None is the optimizer's own if one is given, otherwise
            the policy's `default_lr`, or 0.3 for natural gradients.
        optimizer: A torch optimizer class, or a function of the parameters. It is passed `lr` if
            that is given. None is Adam, or SGD for natural gradients.
        entropy: The weight of an entropy bonus, in units of reward, or its schedule.
        natural_gradient: Precondition by the episodes' Fisher matrix, and normalise, so that an SGD
            step has a KL divergence of about `lr ** 2 / 2` an episode. The divergence is measured
            and logged as `train/kl`, and a step that exceeds this is shortened. For small policies.
        bounds: `(low, high)` for the policy's parameters.
        projection: Takes the list of the policy's parameters after each step, and moves them into
            the feasible set in place.
        importance_sampling: Over-sample bad episodes, and log `train/ess` and `train/tail_ess`.
        tail: The tail that is logged and importance-sampled. None is the risk's own, or 0.05.
        validation_episodes: Episodes for each validation. 0 turns it off, and `evaluation` too.
        seed: None draws one from the global generator.
        compile: Compile each time step of the episodes, as `rollout` does.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        risk: RiskLoss,
        *,
        episodes: Schedule = 1024,
        lr: Schedule | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        entropy: Schedule = 0.0,
        natural_gradient: bool = False,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        importance_sampling: ImportanceSampling | bool = False,
        tail: float | None = None,
        validation_episodes: int = 1000,
        seed: int | None = None,
        compile: Compile = False,
    ) -> None:
        super().__init__(
            env,
            policy,
            tail=logged_tail(risk, tail),
            episodes=episodes,
            lr=lr,
            optimizer=optimizer,
            entropy=entropy,
            natural_gradient=natural_gradient,
            bounds=bounds,
            projection=projection,
            validation_episodes=validation_episodes,
            seed=seed,
            compile=compile,
        )
        self.risk, self._stall = risk, StallWatch()
        if importance_sampling:
            self._sampler = Sampler(importance_sampling, env, cost=False)

    def _upgrade(self) -> None:
        super()._upgrade()
        self._stall = StallWatch()

    def _loss(self, local: Episodes, batch: Episodes) -> Tensor:
        if self._sampler is not None:
            threshold = RF.value_at_risk(
                -batch.returns, self._tail_at(self.iteration), log_ratio=batch.log_ratio
            )
            self._sampler.observe(self, local, batch, threshold)
        self._stall.observe(self, self.risk, batch)
        given = local if self.risk.sync_dist else batch
        samples = given.returns if self.risk.maximize else -given.returns
        return self.risk(samples, given.log_prob, log_ratio=given.log_ratio)


class CVaRSGD(PolicyGradient):
    """Maximises the CVaR of the return: `PolicyGradient` with `GCVaRLoss`.

    The paper's convergence conditions are `optimizer=torch.optim.SGD`,
    `lr=PowerSchedule(a, -1)`, `episodes=LogSchedule(n)` and `bounds`. With `importance_sampling`
    it is IS-CVaRSGD.

    Args:
        env: The environment.
        policy: The policy, which is trained in place.
        tail: The probability mass of the worst episodes, or its schedule, which is logged as
            `train/tail`. VaR and CVaR are logged at the tail of the run's last iteration
            throughout, so that steps can be compared.
        episodes: Episodes an iteration on each process, or a schedule of them.
        unbiased: False gives the paper's equation (6). See `GCVaRLoss`.
        seed: None draws one from the global generator.
        **options: The other keywords of `PolicyGradient`.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: Schedule,
        episodes: Schedule = 1024,
        unbiased: bool = True,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        risk = GCVaRLoss(value_at(tail, 1), maximize=True, unbiased=unbiased)
        super().__init__(env, policy, risk, episodes=episodes, seed=seed, **options)
        self._tail_schedule = tail if callable(tail) else None
        warn_if_confidence_level(self, None if callable(tail) else self.tail)

    def _loss(self, local: Episodes, batch: Episodes) -> Tensor:
        if self._tail_schedule is not None:
            tail = self._tail_at(self.iteration)
            self.risk.tail = tail
            if self._last_iteration() is None:
                self.tail = tail
            self._log("train", {"tail": tail})
        return super()._loss(local, batch)
