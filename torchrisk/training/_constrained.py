"""Prashanth's policy gradients under a limit on the CVaR of a cost."""

import copy
import inspect
import warnings
from abc import ABC
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import partial, wraps
from statistics import median_low
from typing import Any, Literal

import torch
from torch import Tensor
from torch.optim import Optimizer

import torchrisk.functional as RF
from torchrisk._checks import check_choice, warn_if_confidence_level
from torchrisk._projection import Bounds, Projection
from torchrisk._schedules import PowerSchedule, Schedule, check_sizes, value_at
from torchrisk.envs import Env
from torchrisk.estimators._recursion import Recursion
from torchrisk.nn._multiplier import Multiplier
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._rollout import check_pair
from torchrisk.training._averaging import Average
from torchrisk.training._base import EpisodicModule
from torchrisk.training._cost_limit import Constrained, CostLimit, mean_of
from torchrisk.training._gradient import GradientModule
from torchrisk.training._importance import ImportanceSampling, Sampler, costs_of
from torchrisk.training._pathwise import CVaRConstrainedPathwise
from torchrisk.training._ppo import CVaRConstrainedPPO
from torchrisk.training._state import Part, running_mean

# The exponents with which the four step sizes decay, from the fastest timescale to the slowest.
_VAR_DECAY, _CVAR_DECAY, _POLICY_DECAY, _DUAL_DECAY = 0.51, 0.55, 0.7, 0.8
_DECAY_OFFSET = 500
_BATCH_GROWTH = PowerSchedule(256, 0.5, offset=_DECAY_OFFSET)
_AVERAGE_WEIGHTS = PowerSchedule(1.0, 4.0)
_WARMUP_STEPS = 200
_KEPT_THRESHOLDS = 9
_PAPERS_OPTIONS = (
    "optimizer",
    "averaging",
    "importance_sampling",
    "entropy",
    "bounds",
    "projection",
)
# The methods that make another class, and the options that each refuses.
_OTHER_METHODS: dict[str, tuple[type, Sequence[str]]] = {
    "ppo": (CVaRConstrainedPPO, ("episodes", *_PAPERS_OPTIONS)),
    "pathwise": (CVaRConstrainedPathwise, _PAPERS_OPTIONS),
}


def _policy_step(start: float, iteration: int) -> float:
    """A slow start lets the multiplier react before the policy runs to where the CVaR is flat."""
    decayed = PowerSchedule(start, -_POLICY_DECAY, offset=_DECAY_OFFSET)(iteration)
    return decayed * min(iteration / _WARMUP_STEPS, 1.0)


def _hold_average(module: "CVaRConstrained", *args: Any) -> None:
    module._average.hold(module.policy, average=True)


@dataclass(eq=False)
class Estimates(Part):
    """What earlier episodes have shown.

    Attributes:
        thresholds: Under "minibatch", the latest batches' VaRs.
        recursion: Under "sa", the packed recursion of VaR and CVaR.
        baseline: The running mean of the return. The next two are running means too.
    """

    thresholds: Sequence[float] = ()
    recursion: Tensor | None = None
    baseline: float | None = None
    mean_influence: float | None = None
    recently_truncated: float = 0.0

    def migrate(self, flat: dict[str, Any]) -> dict[str, Any]:
        return {**flat, "mean_influence": flat.get("mean_blame")}

    def conclude(self, module: EpisodicModule) -> None:
        if self.recently_truncated > 0.01:
            warnings.warn(
                f"{self.recently_truncated:.0%} of the latest episodes were cut off by "
                f"horizon={module.env.horizon}, so their returns and costs are incomplete.",
                stacklevel=2,
            )


class CVaRConstrained(Constrained, GradientModule, ABC):
    """Maximises the mean return while the CVaR of the episode's cost stays under a limit.

    The policy descends `-mean return + multiplier * CVaR(cost)`, and the multiplier follows the
    rule of [`RiskConstraint`][torchrisk.RiskConstraint], in units of the returns' spread. Besides
    what `PolicyGradient` logs, it logs `cost_cvar`, `violation` and `multiplier`. It warns at the
    end if its `verdict` is "not met", or if the horizon cuts off over 1% of the latest episodes.

    Args:
        env: An environment with costs.
        policy: The policy, which is trained in place.
        tail: The probability mass of the costliest episodes.
        limit: The most that their mean cost may be.
        method: "minibatch" (PG-CVaR-mB) takes VaR and CVaR from its growing batches. "sa"
            (PG-CVaR-SA) tracks them recursively, and so works from one episode a step. "ppo" has
            critics, for networks and long episodes. "pathwise" differentiates through the
            simulator. These two make a `CVaRConstrainedPPO` and a `CVaRConstrainedPathwise`, and
            refuse `optimizer` and the options from `averaging` to `projection`; "ppo" refuses
            `episodes` too.
        episodes: Episodes an iteration on each process, or a schedule. None is 256, which grows
            under "minibatch".
        lr: The policy's step size or its schedule. None warms up to the policy's `default_lr`,
            then decays, unless the optimizer or a scheduler comes from elsewhere.
        optimizer: As for `PolicyGradient`.
        dual_lr: The multiplier's step size or its schedule. None decays from 0.06.
        penalty: The augmented Lagrangian's weight. 0 is the paper's plain dual ascent.
        max_multiplier: As for `RiskConstraint`.
        averaging: The weight of each iterate in the average that the policy holds for validation,
            in checkpoints and after training. "auto" is `n ** 4`. None keeps the last iterate.
        importance_sampling: Over-sample costly episodes.
        entropy: As for `PolicyGradient`.
        bounds: As for `PolicyGradient`.
        projection: As for `PolicyGradient`.
        validation_episodes: Episodes for each validation. 0 turns it off, and `evaluation` too.
        seed: None draws one from the global generator.
        env_steps: Under "ppo" and "pathwise", the environment steps to train for.
        compile: As for `rollout`.
    """

    # The default step size, if it applies, and the value that it last gave the optimizer.
    _default_lr: Callable[[int], float] | None = None
    _lr_given: float | None = None

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        limit: float,
        method: Literal["minibatch", "sa", "ppo", "pathwise"] = "minibatch",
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
        env_steps: int | None = None,
        compile: Compile = False,
    ) -> None:
        check_choice("method", method, ("minibatch", "sa", *_OTHER_METHODS))
        if method in _OTHER_METHODS:
            raise ValueError(
                f"method must not be {method!r} in a subclass such as {type(self).__name__}; "
                f"subclass {_OTHER_METHODS[method][0].__name__} instead"
            )
        if env_steps is not None:
            raise ValueError(
                f"env_steps needs method='ppo' or 'pathwise', got method={method!r}; "
                "give the trainer max_steps instead"
            )
        if episodes is None:
            episodes = _BATCH_GROWTH if method == "minibatch" else 256
        check_sizes("episodes", episodes)
        first, default_lr = value_at(episodes, 1), None
        if lr is None and optimizer is None:
            # A handful of episodes gives a noisy direction, which needs shorter steps.
            lr = check_pair(env, policy).default_lr * min(1.0, (first / 64) ** 0.4)
            default_lr = partial(_policy_step, lr)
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
            compile=compile,
        )
        self._default_lr = default_lr
        self.method = method
        if dual_lr is None:
            dual_lr = PowerSchedule(0.06, -_DUAL_DECAY, offset=_DECAY_OFFSET)
        self._dual = Multiplier(limit, penalty, max_multiplier)
        self._constraint = CostLimit(env, self._dual, dual_lr, tail)
        warn_if_confidence_level(self, self.tail)
        if isinstance(averaging, str):
            check_choice("averaging", averaging, ("auto",))
        self._average = Average(_AVERAGE_WEIGHTS if isinstance(averaging, str) else averaging)
        # Large batches can afford long steps, and an estimate that lags makes the policy swing.
        self._recursion = Recursion(
            tail, decay=(_VAR_DECAY, _CVAR_DECAY), warmup=1, decay_offset=max(4 * tail * first, 1)
        )
        self._estimates = Estimates()
        self.register_load_state_dict_post_hook(_hold_average)
        if importance_sampling:
            self._sampler = Sampler(importance_sampling, env, cost=True)

    # Tools that read the class's signature look here first.
    @wraps(__init__, assigned=())  # type: ignore[misc]
    def __new__(cls, *args: Any, **options: Any) -> Any:
        method = str(options.pop("method", None))
        if cls is not CVaRConstrained or method not in _OTHER_METHODS:
            return super().__new__(cls)
        kind, refused = _OTHER_METHODS[method]
        parameters = inspect.signature(cls.__init__).parameters
        for name in refused:
            if name in options and options.pop(name) != parameters[name].default:
                raise ValueError(f"{name} must be left out when method={method!r}")
        return kind(*args, **options)

    def _upgrade(self) -> None:
        super()._upgrade()
        self._constraint = CostLimit(self.env, self._dual, vars(self).pop("_dual_lr"), self.tail)
        self._average, self._estimates = Average(vars(self).pop("_averaging")), Estimates()
        self.register_load_state_dict_post_hook(_hold_average)

    def _batch_estimates(self, batch: Episodes, costs: Tensor) -> tuple[float, Tensor]:
        """The VaR, as the median of the latest batches', and the CVaR."""
        own = float(RF.value_at_risk(costs, self.tail, log_ratio=batch.log_ratio))
        earlier = self._estimates.thresholds
        self._estimates.thresholds = [own, *earlier][:_KEPT_THRESHOLDS]
        threshold = median_low(earlier or [own])
        return threshold, self._constraint.cvar_from(threshold, batch)

    def _recursive_estimates(self, batch: Episodes, costs: Tensor) -> tuple[float, Tensor]:
        packed = self._estimates.recursion
        before = self._recursion if packed is None else self._recursion.unpacked(packed)
        after = before.updated(costs, batch.log_ratio)
        self._estimates.recursion = after.pack()
        return (before if before.count else after).threshold, costs.new_tensor(after.cvar)

    def _centred(self, batch: Episodes, values: Tensor, mean: float | None) -> tuple[Tensor, float]:
        """Less earlier episodes' mean, so that even one gives a true gradient; and the new mean."""
        mean = float(values.mean()) if mean is None else mean
        latest = mean + float(mean_of(batch, values - mean))
        return values - mean, running_mean(mean, latest, self.iteration, len(values))

    def _loss(self, local: Episodes, batch: Episodes) -> Tensor:
        costs, known = costs_of(batch), self._estimates
        estimates = self._recursive_estimates if self.method == "sa" else self._batch_estimates
        threshold, risk = estimates(batch, costs)
        if self._sampler is not None:
            self._sampler.observe(self, local, batch, threshold)

        returns, known.baseline = self._centred(batch, batch.returns, known.baseline)
        influence = self._constraint.influence(costs, threshold)
        influence, known.mean_influence = self._centred(batch, influence, known.mean_influence)
        coefficient, excess = self._dual.coefficient(), risk - self.limit
        score = batch.log_prob - batch.log_prob.detach()
        loss = mean_of(batch, (coefficient * influence - returns) * score)

        self._log("train", self._constraint.update(batch, risk, returns, self.iteration))
        truncated = mean_of(batch, batch.truncated.float())
        known.recently_truncated = running_mean(
            known.recently_truncated, truncated, self.iteration, len(costs)
        )
        return loss + coefficient * excess - known.baseline

    def _after_step(self) -> None:
        super()._after_step()
        self._average.update(self.policy, self.iteration)

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        if not self._average.holds_average:
            # So that the checkpoint's policy plays as a finished run's would.
            self._average.hold(self.policy, average=True)
            checkpoint["state_dict"] = copy.deepcopy(self.state_dict())
            self._average.hold(self.policy, average=False)

    def configure_optimizers(self) -> Optimizer:
        optimizer = super().configure_optimizers()
        self._lr_given = optimizer.param_groups[0]["lr"]
        return optimizer

    def _schedule_next_step(self) -> None:
        """Set the default step size ahead of the step, where a monitor reads it.

        It gives way for good to another optimizer, to a scheduler and to a rate set by hand.
        """
        if self._default_lr is None or self._lr_given is None:
            return
        group = self.trainer.optimizers[0].param_groups[0]
        if (
            self.trainer.lr_scheduler_configs
            or "initial_lr" in group
            or group["lr"] != self._lr_given
        ):
            self._lr_given = None
        else:
            self._lr_given = group["lr"] = self._default_lr(self.iteration + 1)

    def on_train_start(self) -> None:
        super().on_train_start()
        if self._lr_given is not None and self.iteration:  # A checkpoint restores its own rate.
            self._lr_given = self.trainer.optimizers[0].param_groups[0]["lr"]
        self._schedule_next_step()

    def on_train_batch_start(self, *args: Any) -> None:
        super().on_train_batch_start(*args)
        self._average.hold(self.policy, average=False)

    def on_train_batch_end(self, *args: Any) -> None:
        super().on_train_batch_end(*args)
        self._schedule_next_step()

    def on_validation_start(self) -> None:
        _hold_average(self)

    def on_test_start(self) -> None:
        _hold_average(self)

    def _finish(self) -> None:
        _hold_average(self)
        super()._finish()

    def on_train_end(self) -> None:
        self._lr_given = None
        super().on_train_end()


CVaRConstrained.register(CVaRConstrainedPPO)
CVaRConstrained.register(CVaRConstrainedPathwise)
