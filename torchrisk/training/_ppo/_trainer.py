"""Proximal policy optimisation of any risk measure of the return."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import Any

import torch
from torch import nn
from torch.optim import Optimizer
from torch.utils._foreach_utils import _get_fused_kernels_supported_devices

from torchrisk._checks import warn_if_confidence_level
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk._random import Noise, derive_seed, make_generator, seeded_globally
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.nn import CVaRLoss, RiskLoss, ThinTailWarning
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.rollout import Episodes, Evaluation
from torchrisk.rollout._compiled import Compile, check_compile
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._segments import Collector, RolloutBuffer
from torchrisk.training._base import EpisodicModule
from torchrisk.training._budget import DEFAULT_ENV_STEPS, Budget, Budgeted
from torchrisk.training._policy_gradient import logged_tail
from torchrisk.training._ppo._critic import Critic, drop_second_outputs
from torchrisk.training._ppo._episodes import InPlay, RecentEpisodes, Tally, as_episodes
from torchrisk.training._ppo._exploration import SETTLES_AT, Exploration
from torchrisk.training._ppo._settings import BatchShape, Settings
from torchrisk.training._ppo._snapshots import (
    FEWEST_TO_CHOOSE,
    FOR_A_VALIDATION,
    Allowance,
    Snapshots,
)
from torchrisk.training._ppo._switch import THIN_TAIL, Switch, bandwidth, thinness
from torchrisk.training._ppo._update import Learner, Objective
from torchrisk.training._ppo._utility import ReturnRisk, Utility
from torchrisk.training._stall import StalledTailWarning
from torchrisk.training._state import Logged, Part

_CRITIC_LR = 5e-3
_LR_FACTOR = 2  # Of a plain policy gradient's step size, since clipping makes it safer.
_STANDARDISED_BY = 0.5
_FEWEST_IN_TAIL = 10
_FLAT = 1e-4  # Room for rounding.


@dataclass(eq=False)
class Adaptation(Part):
    """What the defaults have learnt in this run.

    Attributes:
        deficit: How far the given policy's entropy was below an indifferent one's, as a share.
        damping: The most that the step size may be, as a share of the first.
        steps_before: The steps of earlier fits.
    """

    deficit: float = 0.0
    damping: float = 1.0
    steps_before: int = 0


class PPO(Budgeted, EpisodicModule):
    """Optimises a risk measure of the whole undiscounted return, with a critic.

    An iteration plays a segment of fixed shape, turns the risk into a utility of the return, and
    takes clipped minibatch steps on that utility's generalised advantages. The utility is the
    return itself for as long as that improves the risk. At the end the policy becomes the best of
    a few snapshots, the one that was given included, and `evaluation` reports on it.

    Args:
        env: The environment. An episode that is cut off has the return that it had by then.
        policy: The policy, which is trained in place. Use `env.make_policy()`, which normalises
            its observations and can react to the return so far.
        risk: Any risk loss without parameters. Higher returns are better whatever its `maximize`.
        env_steps: The environment steps, over all processes, that the schedules span and after
            which `fit` stops. None spans the trainer's `max_steps`, or else a million steps.
        batch_steps: About how many steps an iteration plays on each process. None divides the
            run into 200 iterations of 1,024 to 16,384 steps, or of more to fill a wide simulator.
        epochs: Passes over each batch.
        lr: The policy's first step size, which fades and backs off when the KL divergence is
            large, or a schedule, which is followed as it is. None is twice its `default_lr`.
        clip: How far a probability ratio may move from 1 before it stops counting.
        discount: Shortens how far advantages look ahead, and leaves the return as it is. None is 1,
            or rises from 0.99 to 1 over the run if the horizon is over 200.
        gae_lambda: None looks ahead a tenth of the mean episode, within 0.4 to 0.95.
        exploration: The floor under each state's entropy, as a share of a uniform policy's, from
            which it falls to nothing at 70% of the run. The first quarter starts higher still.
            0 leaves the entropy alone.
        tail: The tail that is logged and evaluated. None is the risk's own, or 0.05.
        validation_episodes: The most episodes for each validation. 0 turns off validation, the
            choice among snapshots and `evaluation`.
        seed: None draws one from the global generator.
        compile: Compile the segment's steps, the advantages and the updates. A dict holds
            keywords for `torch.compile`.
        minibatches: Updates in an epoch. None is 6, or more on a wide simulator.
        max_grad_norm: The norm to which each network's gradient is clipped.
        target_kl: The KL divergence in an iteration above which the step size backs off.
        follow_mean: False trains for the risk from the start, which suits a short run on a task
            where the mean is known to harm it.
    """

    _budget: Budget
    # These last for one `fit`.
    _collector: Collector
    _learner: Learner
    _return_risk: ReturnRisk

    def __init__(
        self,
        env: Env,
        policy: Policy,
        risk: RiskLoss,
        *,
        env_steps: int | None = None,
        batch_steps: int | None = None,
        epochs: int = 3,
        lr: Schedule | None = None,
        clip: float = 0.2,
        discount: float | None = None,
        gae_lambda: float | None = None,
        exploration: float = 0.7,
        tail: float | None = None,
        validation_episodes: int = 100,
        seed: int | None = None,
        compile: Compile = False,
        minibatches: int | None = None,
        max_grad_norm: float = 1.0,
        target_kl: float = 0.04,
        follow_mean: bool = True,
    ) -> None:
        tail = logged_tail(risk, tail)
        super().__init__(env, policy, tail=tail, validation_episodes=validation_episodes, seed=seed)
        if list(risk.parameters()):
            raise ValueError(
                f"risk must have no parameters, got {risk!r}; use CVaRLoss, since PPO finds the "
                "threshold itself"
            )
        self.risk = risk
        self._settings = Settings(
            batch_steps=batch_steps,
            epochs=epochs,
            lr=lr,
            clip=clip,
            discount=discount,
            gae_lambda=gae_lambda,
            exploration=exploration,
            compile=check_compile(compile),
            minibatches=minibatches,
            max_grad_norm=max_grad_norm,
            target_kl=target_kl,
            follow_mean=follow_mean,
        )
        self.automatic_optimization = False
        self._add_parts(env_steps)
        self.critics: Any = nn.ModuleList()
        self._add_critic()

    def _add_parts(self, env_steps: int | None) -> None:
        self._budget, self._adaptation, self._in_play = Budget(env_steps), Adaptation(), InPlay()
        self._recent, self._switch, self._snapshots = RecentEpisodes(), Switch(), Snapshots()

    def _add_critic(self, *, cost: bool = False) -> None:
        own = self.policy._arguments if isinstance(self.policy, NetworkPolicy) else {}
        seed = derive_seed(self._counts.seed, "critic", len(self.critics))
        with seeded_globally(seed, torch.device("cpu")):
            critic = Critic(self.env._layout(), own.get("hidden", (64, 64)), cost=cost)
        self.critics.append(critic.to(trainable(self.policy)[0]))

    @property
    def left_mean_at(self) -> float | None:
        """The share of the run for which training followed the mean, or None if it still does."""
        return self._switch.at

    def configure_optimizers(self) -> Optimizer:
        groups = [{"params": trainable(part)} for part in (self.policy, *self.critics)]
        fused = self.device.type in _get_fused_kernels_supported_devices()
        return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=fused or None)

    # An iteration.

    def training_step(self, *args: Any) -> None:
        progress = self._budget.progress
        budget = (self._budget.total or DEFAULT_ENV_STEPS) / world_size()
        shape = self._settings.batch_shape(self.env, budget, self._budget.left / world_size())
        with self._manual_iteration():
            if progress == 0:
                self._begin_schedules()
            self._snapshots.resume(self.policy)
            if self._validation_episodes:
                self._take_snapshot()
            noise = Noise(shape.slots, seed=self._seed("segment"), device=self.device)
            buffer, self._in_play.slots = self._collector.collect(
                self._player(), self._in_play.slots, shape.length, noise, self._learner.totals_read
            )
            tally = self._tally(buffer)
            with torch.no_grad():
                objective = self._objective(buffer, tally, progress)
            logged = self._learn(buffer, objective, shape, progress)
        self._log(
            "train", {**logged, **objective.logged, **self._recent_statistics(len(tally.ended))}
        )

    def _begin_schedules(self) -> None:
        """A second `fit` under `max_steps` starts as a new module's would."""
        self._adaptation.damping, self._adaptation.steps_before = 1.0, self.steps_played
        self._snapshots.begin(self.policy)
        if isinstance(self.policy, NetworkPolicy):
            self.policy._resume_exploring()
        self._switch.clock, self._switch.history = 0, None
        # The mean would undo what a policy that sees its return has learnt of a risk.
        follows_mean = self._settings.follow_mean and self._switch.at is None
        on_risk = self._learner.shows_return or not follows_mean
        self._switch.at = 0.0 if on_risk else None

    def _tally(self, buffer: RolloutBuffer) -> Tally:
        tally = Tally.of(buffer)
        if not tally.finite:
            raise self._not_finite("An episode's total")
        self._budget.steps += tally.steps
        self._counts.episodes += len(tally.ended)
        self._counts.truncated += int(as_episodes(tally.ended).truncated.sum())
        self._recent.add(tally, self.tail)
        return tally

    def _objective(self, buffer: RolloutBuffer, tally: Tally, progress: float) -> Objective:
        """Bring the critic's statistics up to date, and say what this iteration maximises."""
        critic, switch, risk = self.critics[0], self._switch, self._return_risk
        returns = self._recent.latest().returns
        if risk.tail == 1:
            switch.at = None
        elif switch.at is None:
            switch.consider(tally, risk, progress, self._episodes_in(tally))
        critic.observe(buffer, returns, risk.tail, aimed=switch.at is not None)
        if switch.at is None or not len(returns):
            return Objective([Utility.linear()], [1.0])
        in_the_tail = risk.tail * self._episodes_in(tally)
        # The mean steadies a thin tail, which therefore needs no wider smoothing as well.
        of_mean = (1 - progress) * thinness(in_the_tail)
        width = bandwidth(returns, progress, in_the_tail + THIN_TAIL)
        self._learner.show(critic)
        return Objective([critic.utility(risk.influence, returns, width, of_mean)], [1.0])

    def _episodes_in(self, tally: Tally) -> float:
        return tally.steps / self._recent.mean_length(self.env.horizon)

    def _exploration(self, progress: float, gae_lambda: float) -> Exploration:
        first_floor, deficit = self._settings.exploration, self._adaptation.deficit
        return Exploration.at(progress, first_floor, deficit, gae_lambda)

    def _learn(
        self, buffer: RolloutBuffer, objective: Objective, shape: BatchShape, progress: float
    ) -> Logged:
        learner, settings, adaptation = self._learner, self._settings, self._adaptation
        gae_lambda = settings.lambda_for(self._recent.mean_length(self.env.horizon))
        if progress < _STANDARDISED_BY:  # Later the step size is too small to follow a drift.
            learner.standardise(buffer)
        batch = learner.prepare(
            buffer,
            objective,
            settings.discount_at(progress, self.env.horizon),
            gae_lambda,
            seeks_novelty=settings.exploration > 0 and not self._recent.varied,
        )
        if progress == 0:
            adaptation.deficit = 1 - float(mean_over_processes(batch.entropy_share))

        optimizer, fade = self.trainer.optimizers[0], max(1 - progress, 0.02)
        of_policy, *of_critics = optimizer.param_groups
        if callable(settings.lr):
            of_policy["lr"] = value_at(settings.lr, self.iteration)
        else:
            first = _LR_FACTOR * self.policy.default_lr if settings.lr is None else settings.lr
            of_policy["lr"] = first * min(fade, adaptation.damping)
        for group in of_critics:
            group["lr"] = _CRITIC_LR * math.sqrt(fade)

        order = make_generator(self._seed("order"), self.device)
        exploration = self._exploration(progress, gae_lambda)
        logged = learner.update(batch, exploration, optimizer, shape.minibatches, order)
        excess = logged["kl"] / settings.target_kl
        change = 0.7 if excess > 1 else 1.15 if excess < 0.5 else 1.0
        adaptation.damping = min(max(adaptation.damping * change, 0.01), 1.0)
        return {**logged}

    def _before_update(self, optimizer: Optimizer) -> None:
        for callback in self.trainer.callbacks:  # type: ignore[attr-defined]
            callback.on_before_optimizer_step(self.trainer, self, optimizer)
        self.on_before_optimizer_step(optimizer)

    def _recent_statistics(self, ended: int) -> Logged:
        """Of the episodes that just ended, and of earlier ones if those leave the tail empty."""
        latest = self._recent.latest(max(ended, math.ceil(1 / self.tail)))
        if not len(latest.returns):
            return dict.fromkeys(("mean", "var", "cvar", "truncated"), math.nan)
        return {name: float(value) for name, value in self._statistics(latest).items()}

    # Checking the result.

    def _allowance(self, steps: int) -> Allowance:
        steps = max(steps - self._adaptation.steps_before, 0)
        length, processes = self._recent.mean_length(self.env.horizon), world_size()
        wave = self.env.max_batch_size or 1
        return Allowance(steps / processes, length, self.env.horizon, self.tail * processes, wave)

    def _best_of(self, reports: Sequence[Evaluation | Episodes]) -> int:
        scores = [self._return_risk.worth(report.returns.double()) for report in reports]
        # Rounding must not break a tie, which goes to the trained policy.
        return [math.isclose(score, max(scores), rel_tol=1e-12) for score in scores].index(True)

    def _take_snapshot(self) -> None:
        progress, ended = self._budget.progress, self.episodes_played
        self._snapshots.follow(self.policy, progress, self._recent, ended, self._best_of)

    def _finish(self) -> None:
        if self._validation_episodes:
            self._take_snapshot()  # Or an early one would rival the last policy, however good.
            allowance = self._allowance(self.steps_played)
            self._outcome.evaluation = self._snapshots.conclude_with_best(
                self.policy, self._evaluate, self._best_of, allowance
            )

    def _is_validation_due(self) -> bool:
        """On shared simulators a validation drops the episodes in play, so it must be needed."""
        wanted = self._is_monitored() or not self._collector.shares_simulators
        return wanted and super()._is_validation_due()

    def _is_monitored(self) -> bool:
        callbacks = self.trainer.callbacks  # type: ignore[attr-defined]
        return any(str(getattr(each, "monitor", "")).startswith("val/") for each in callbacks)

    def validation_step(self, *args: Any) -> None:
        """Within `fit`, play a sliver of the budget, unless a callback acts on the result."""
        trainer = self.trainer
        if trainer.state.fn != "fit" or self._is_monitored():
            super().validation_step(*args)
        elif self.evaluation is not None and not trainer.sanity_checking:
            self._log("val", self._statistics_of(self.evaluation))
        else:
            allowance = self._allowance(self._budget.total or self.steps_played)
            if (episodes := allowance.episodes(FOR_A_VALIDATION)) >= allowance.wave:
                self._validate("val", min(episodes, self._validation_episodes))

    def _statistics_of(self, report: Evaluation) -> Logged:
        costs = 0 * report.returns if report.costs is None else report.costs
        batch = as_episodes(torch.stack([report.returns, costs, report.lengths, costs], 1))
        logged = self._statistics(batch)
        for part in self._parts().values():
            logged |= part.validate(batch)
        return {name: float(value) for name, value in logged.items() if name != "truncated"}

    # The start and end of a fit, and checkpoints.

    def on_train_start(self) -> None:
        super().on_train_start()
        self._return_risk = ReturnRisk(self.risk)
        self._collector = Collector(self.env, self._settings.compile)
        self._in_play.move_to(self.device)
        self._learner = Learner(
            self.policy, list(self.critics), self._settings, self._before_update
        )

    def teardown(self, stage: str) -> None:
        super().teardown(stage)
        if stage == "fit" and hasattr(self, "_collector"):
            self._collector.close()
            del self._collector, self._learner, self._return_risk

    def on_train_end(self) -> None:
        super().on_train_end()
        if not self.trainer.is_global_zero:
            return
        if (progress := self._budget.progress) < SETTLES_AT:
            warnings.warn(
                f"Training stopped after {progress:.0%} of its schedule, so the policy is still "
                "exploring and its tail is worse than it will be. Resume from a checkpoint, or "
                "set env_steps to the number of steps that you mean to play.",
                stacklevel=2,
            )
        tail = self.risk.tail_mass or 1
        if self.episodes_played < max(_FEWEST_IN_TAIL / tail, FEWEST_TO_CHOOSE):
            warnings.warn(
                f"tail={tail:g} of the {self.episodes_played:,} episodes played is too few to "
                "learn from, or to check that the policy is no worse than it came. Raise env_steps "
                "until it is well over a hundred, or widen the tail.",
                ThinTailWarning,
                stacklevel=2,
            )
        elif tail < 1 and self.evaluation is not None:
            worst, report = self._recent.worst, self.evaluation
            if abs(report.cvar.value - worst) < _FLAT * (report.mean.value - worst):
                warnings.warn(
                    f"The whole tail has the worst return seen, {worst:.4g}, so it has no "
                    "gradient. Train for a wider tail first. If the policy was trained for the "
                    "mean, start from a new one.",
                    StalledTailWarning,
                    stacklevel=2,
                )

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_save_checkpoint(checkpoint)
        self._in_play.save(checkpoint, self.env)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        super().on_load_checkpoint(checkpoint)
        self._in_play.load(checkpoint)
        if checkpoint["state_dict"]["_extra_state"]["format"] < 3:
            for saved in checkpoint.get("optimizer_states", ()):
                drop_second_outputs(saved)

    def __getstate__(self) -> dict[str, Any]:
        of_a_fit = ("_collector", "_learner", "_return_risk")
        return {name: part for name, part in super().__getstate__().items() if name not in of_a_fit}

    def _upgrade(self) -> None:
        super()._upgrade()
        stored = vars(self)
        names = [field.name for field in fields(Settings) if f"_{field.name}" in stored]
        self._settings = Settings(**{name: stored.pop(f"_{name}") for name in names})
        self._add_parts(stored.pop("env_steps"))


class CVaRPPO(PPO):
    """Maximises the CVaR of the return: `PPO` with `CVaRLoss`.

    Args:
        env: The environment.
        policy: The policy, which is trained in place. Use `env.make_policy()`.
        tail: The probability mass of the worst episodes.
        env_steps: The environment steps that the schedules span and after which `fit` stops.
        seed: None draws one from the global generator.
        **options: The other keywords of `PPO`.
    """

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        env_steps: int | None = None,
        seed: int | None = None,
        **options: Any,
    ) -> None:
        risk = CVaRLoss(tail, maximize=True)
        super().__init__(env, policy, risk, env_steps=env_steps, seed=seed, **options)
        warn_if_confidence_level(self, self.tail)
