"""What every trainer shares: typed state, seeds, logging, validation, and Lightning's quirks."""

import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, replace
from typing import Any

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint, ModelSummary, ProgressBar
from lightning.pytorch.strategies import DeepSpeedStrategy, FSDPStrategy, ModelParallelStrategy
from lightning.pytorch.trainer.states import TrainerStatus
from lightning.pytorch.utilities.compile import to_uncompiled
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_count, check_number, check_tail
from torchrisk._distributed import first_process_value, gather_optional, process_rank, world_size
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk._projection import all_finite
from torchrisk._random import derive_seed, resolve_seed
from torchrisk._schedules import Schedule, check_sizes, value_at
from torchrisk.envs import Env
from torchrisk.envs._check import note_breach
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.rollout import Episodes, Evaluation, rollout
from torchrisk.rollout._compiled import Compile, check_compile
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._rollout import check_pair, record_steps
from torchrisk.training._budget import Budget
from torchrisk.training._evaluation import Outcome, evaluate_on_all_processes
from torchrisk.training._state import Logged, Part, Snapshot

_ITERATIONS_PER_EPOCH = 100
_SHOWN = {"train/mean", "train/cvar"}
_TEST_EPISODES = 1000
_EVALUATED_IN_THE_TAIL, _EVALUATED_SHARE = 100, 0.2
_VALIDATIONS_IN_A_BUDGET = 5
_OF_TORCH = (RuntimeError, TypeError, AttributeError, IndexError)


def gather_episodes(batch: Episodes) -> Episodes:
    """The per-episode numbers of all processes together. The other fields stay local."""
    names = ("returns", "costs", "log_prob", "log_ratio", "entropy", "lengths", "truncated")
    shards = gather_optional([getattr(batch, name) for name in names], [0.0] * len(names))
    columns: dict[str, Any] = dict(zip(names, shards, strict=True))
    columns.update(lengths=columns["lengths"].long(), truncated=columns["truncated"].bool())
    return replace(batch, **columns)


def _may_read_any_step(callback: Callback) -> bool:
    if type(callback) is ModelCheckpoint:
        return callback.monitor is not None or callback.filename is not None
    passive = isinstance(callback, ProgressBar | ModelSummary)
    return not (passive or getattr(callback, "_follows_the_logger", False))


@dataclass(eq=False)
class Counts(Part):
    seed: int = 0
    iteration: int = 0
    episodes: int = 0
    truncated: int = 0


class EpisodicModule(LightningModule):
    """The base of every trainer. State outside the tensors lives in attributes that are `Part`s.

    Each iteration's randomness is a function of (seed, process, iteration). A checkpoint therefore
    needs no generator state, and episodes are made inside the step, where a prefetching loader
    cannot give them a stale policy.
    """

    _budget: Budget | None = None
    _compile: Compile = False
    _tail_schedule: Schedule | None = None
    # The caller's wrapper of the policy, and that of `torch.compile(module)`. They are in tuples,
    # so that the state dict names the policy's tensors as it does without them.
    _wrapped: Sequence[Any] = ()
    _compiled: Sequence[Any] = ()
    # The trainer's own settings, while others stand in for them.
    _suspended: dict[str, Any] | None = None
    _step_in_progress = 0
    _progress_before_step = 0.0
    _finished = True
    _evaluation_steps = 0

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        validation_episodes: int,
        seed: int | None,
        episodes: Schedule = 1,
        compile: Compile = False,
    ) -> None:
        super().__init__()
        wrapper, policy = policy, check_pair(env, policy)
        self._wrapped = () if wrapper is policy else (wrapper,)
        if not trainable(policy):
            raise ValueError("policy must have a trainable parameter, got none")
        check_sizes("episodes", episodes)
        self.env = env
        self.policy = policy
        self.tail = check_tail(tail)
        self._compile = check_compile(compile)
        self._episodes = episodes
        self._validation_episodes = check_count(
            "validation_episodes", validation_episodes, at_least=0
        )
        self._counts, self._outcome = Counts(seed=resolve_seed(seed)), Outcome()

    @property
    def iteration(self) -> int:
        """The number of iterations taken."""
        return self._counts.iteration

    @property
    def episodes_played(self) -> int:
        """Training episodes so far, on all processes, with those spent on fitting a proposal."""
        return self._counts.episodes

    @property
    def episodes_truncated(self) -> int:
        """How many of the episodes trained on were cut off by the horizon."""
        return self._counts.truncated

    @property
    def evaluation(self) -> Evaluation | None:
        """The report on the policy that `fit` left, or None if it has none or has trained since."""
        return self._outcome.evaluation

    @property
    def evaluation_steps(self) -> int:
        """Environment steps that this object has spent on validation and evaluation."""
        return self._evaluation_steps

    # Saving and loading.

    def _parts(self) -> dict[str, Part]:
        return {name: part for name, part in vars(self).items() if isinstance(part, Part)}

    def get_extra_state(self) -> dict[str, Any]:
        parts = {name: part.state_dict() for name, part in self._parts().items()}
        return {"format": FORMAT_VERSION, **parts.pop("_counts"), "parts": parts}

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"))
        for name, part in self._parts().items():
            if "parts" in state and part is not self._counts:
                part.load_state_dict(state["parts"].get(name, {}))
            else:
                part.load_state_dict(part.migrate(state))

    def _upgrade(self) -> None:
        """Give a module pickled in format 1 or 2 the parts that it lacks. They are then loaded."""
        self._counts, self._outcome = Counts(), Outcome()

    def __setstate__(self, state: dict[str, Any]) -> None:
        flat = state.pop("_progress", None)
        super().__setstate__(state)
        if flat is not None:
            self._upgrade()
            self.set_extra_state(flat)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Before any tensor is overwritten.
        check_format(checkpoint["state_dict"].get("_extra_state", {}).get("format"))

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # A callback can save the last step before any other hook of this module has seen it.
        if self.trainer.state.status == TrainerStatus.RUNNING and self._finish_if_last():
            checkpoint["state_dict"] = self.trainer.strategy.lightning_module_state_dict()
        if isinstance(self.policy, NetworkPolicy):
            checkpoint["policy_arguments"] = self.policy._saved_arguments()

    # Playing.

    def _last_iteration(self) -> int | None:
        trainer = self.trainer
        limits = (
            trainer.max_steps * trainer.accumulate_grad_batches,
            (trainer.max_epochs or 0) * _ITERATIONS_PER_EPOCH,
        )
        return min((limit for limit in limits if limit > 0), default=None)

    def _tail_at(self, iteration: int) -> float:
        """The tail to train on. `self.tail`, which is logged, is that of the last iteration."""
        if self._tail_schedule is None:
            return self.tail
        return check_tail(value_at(self._tail_schedule, max(iteration, 1)))

    def _seed(self, purpose: str) -> int:
        return derive_seed(self._counts.seed, purpose, process_rank(), self.iteration)

    def _batch_size(self) -> int:
        return math.ceil(
            check_number("episodes", value_at(self._episodes, self.iteration), above=0)
        )

    def _player(self) -> Policy:
        """The policy as the caller wrapped it."""
        return (*self._wrapped, *self._compiled, self.policy)[0]

    def _rollout(self, episodes: int, purpose: str, **options: Any) -> Episodes:
        """Play with this iteration's seed for a purpose."""
        options.update(seed=self._seed(purpose), compile=self._compile)
        return rollout(self.env, self._player(), episodes, **options)

    def _record(self, episodes: int, purpose: str) -> Episodes:
        """The same episodes with their trajectories, sooner since `log_prob` is not computed."""
        return record_steps(self.env, self._player(), episodes, self._seed(purpose), self._compile)

    def _count(self, batch: Episodes) -> None:
        """Count all processes' training episodes, and charge their steps to the budget."""
        truncated, steps = torch.stack([batch.truncated.sum(), batch.lengths.sum()]).tolist()
        self._counts.episodes += len(batch.returns)
        self._counts.truncated += truncated
        if self._budget is not None:
            self._budget.steps += steps

    # A step.

    def _not_finite(self, what: str) -> FloatingPointError:
        remedy = "Check the environment's rewards and observations, and the policy's outputs"
        if "16" in (precision := str(self.trainer.precision)):
            remedy = f"precision={precision!r} may be too narrow: try '32-true'. {remedy} too"
        return FloatingPointError(
            f"{what} at iteration {self.iteration} is not finite, so no step was taken. {remedy}."
        )

    def _require_finite(self, tensors: Sequence[Tensor | None], what: str) -> None:
        if not all_finite([tensor for tensor in tensors if tensor is not None]):
            raise self._not_finite(what)

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo a step if it fails, or if it would leave a parameter that is not finite."""
        constants = {*self.env.buffers()}
        buffers = [buffer for buffer in self.buffers() if buffer not in constants]
        before = Snapshot(self._parts().values(), trainable(self), buffers, self.trainer.optimizers)
        try:
            self._outcome.evaluation, self._finished = None, False
            yield
            if not before.parameters.stayed_finite():
                raise self._not_finite("The update of the parameters")
        except BaseException as error:
            before.restore()
            if not self.iteration and isinstance(error, _OF_TORCH):
                note_breach(error, self.env, self.policy)
            raise

    def _after_step(self) -> None:
        """Under automatic optimisation, what follows the optimizer's step and is undone with it."""

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        with self._all_or_nothing():
            # Lightning runs `training_step` and the backward pass inside this call.
            super().optimizer_step(*args, **kwargs)
            with torch.no_grad():
                self._after_step()

    @contextmanager
    def _manual_iteration(self) -> Iterator[None]:
        """Under manual optimisation, one step to Lightning however many the optimizer takes."""
        counted = self.trainer.fit_loop.epoch_loop.manual_optimization.optim_step_progress.total
        steps = counted.completed
        try:
            # Autocast would keep the weights that it cast first through all the updates.
            with self._all_or_nothing(), torch.autocast(self.device.type, enabled=False):
                self._counts.iteration += 1
                yield
            steps += 1
        finally:
            counted.ready = counted.completed = steps
        self._follow_budget()

    def _follow_budget(self) -> None:
        if self._budget is not None:
            self._budget.follow(self.trainer, self._last_iteration())
            self.trainer.should_stop |= self._budget.left <= 0

    # Lightning's loops.

    def _trains_in_float16(self) -> bool:
        """Adam does not, since its epsilon rounds to 0."""
        return False

    def setup(self, stage: str) -> None:
        trainer: Any = self.trainer
        if isinstance(trainer.strategy, FSDPStrategy | DeepSpeedStrategy | ModelParallelStrategy):
            raise ValueError(
                f"strategy must keep the whole policy on each process, as 'ddp' does, got "
                f"{type(trainer.strategy).__name__}"
            )
        if stage == "fit" and trainer.precision == "16-true" and not self._trains_in_float16():
            raise ValueError(
                f"precision must not be '16-true' for {type(self).__name__}, since Adam divides by "
                "zero in float16; use '32-true' or 'bf16-mixed'"
            )
        if not self._validation_episodes:
            trainer.limit_val_batches = 0
        if self._compiler_ctx is not None:
            # A step is seeds and bookkeeping, so of `torch.compile(module)` only the policy gains.
            compiler: Any = self._compiler_ctx["dynamo_ctx"]
            self._compiled = (compiler(self.policy),)
            to_uncompiled(self)
        if stage == "fit" and self._budget is not None:
            self._budget.show_in(trainer)

    def teardown(self, stage: str) -> None:
        self._compiled = ()

    def train_dataloader(self) -> range:
        steps = self.trainer.max_steps * self.trainer.accumulate_grad_batches
        return range(min(steps, _ITERATIONS_PER_EPOCH) if steps > 0 else _ITERATIONS_PER_EPOCH)

    def val_dataloader(self) -> range:
        return range(1)

    def test_dataloader(self) -> range:
        return range(1)

    def on_fit_start(self) -> None:
        self._counts.seed = first_process_value(self._counts.seed, self.device)
        self.tail = self._tail_at(self._last_iteration() or self.iteration)
        if self._budget is not None:
            self._budget.follow(self.trainer, self._last_iteration())

    def on_train_batch_start(self, *args: Any) -> int | None:
        self._step_in_progress = self.trainer.global_step + 1
        self._follow_budget()
        if self._budget is not None:
            self._progress_before_step = self._budget.progress
            if self._budget.left <= 0:
                if self.trainer.ckpt_path is None:
                    warnings.warn(
                        f"This module has played its {self._budget.steps:,} steps already, so fit "
                        "does nothing. To train the policy further, give it to a new module.",
                        stacklevel=1,
                    )
                return -1
        return None

    def _is_last_step(self) -> bool:
        trainer = self.trainer
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        return (
            trainer.global_step == trainer.max_steps
            or (last_epoch and trainer.is_last_batch)
            or (trainer.should_stop and trainer.fit_loop._can_stop_early)
        )

    def _finish(self) -> None:
        """Settle on the policy that `fit` leaves, before its last validation and checkpoint."""
        if self._validation_episodes:
            self._outcome.evaluation = self._evaluate(self._evaluation_size(), "evaluation")

    def _finish_if_last(self, *, certainly: bool = False) -> bool:
        if self._finished or not (certainly or self._is_last_step()):
            return False
        self._finished = True
        precision = self.trainer.precision_plugin.val_step_context()
        with torch.no_grad(), precision, torch.autocast(self.device.type, enabled=False):
            self._finish()
        return True

    def _is_validation_due(self) -> bool:
        """A budget may be spent within an epoch, so it has validations of its own by default."""
        trainer = self.trainer
        as_default = trainer.check_val_every_n_epoch == 1 and trainer.val_check_interval == 1.0
        if self._budget is None or not as_default:
            return False
        before, after = self._progress_before_step, self._budget.progress
        return int(before * _VALIDATIONS_IN_A_BUDGET) < int(after * _VALIDATIONS_IN_A_BUDGET)

    def on_train_batch_end(self, *args: Any) -> None:
        self._follow_budget()
        self._finish_if_last()
        if self._is_last_step():
            # Lightning validates before an early stop, but only in an epoch that is due for it.
            self._suspend(should_stop=True, check_val_every_n_epoch=None)
        elif self.trainer.enable_validation and self._is_validation_due():
            self._suspend(val_check_batch=1)

    def _suspend(self, **settings: Any) -> None:
        self._suspended = {name: getattr(self.trainer, name) for name in settings}
        for name, value in settings.items():
            setattr(self.trainer, name, value)

    def _restore_trainer(self) -> None:
        for name, value in (self._suspended or {}).items():
            setattr(self.trainer, name, value)
        self._suspended = None

    def on_validation_epoch_start(self) -> None:
        self._restore_trainer()

    def on_train_epoch_end(self) -> None:
        self._restore_trainer()

    def on_train_end(self) -> None:
        self._finish_if_last(certainly=True)
        for part in self._parts().values():
            part.conclude(self)

    # Logging and validation.

    def _statistics(self, batch: Episodes) -> Logged:
        losses, log_ratio = -batch.returns, batch.log_ratio
        weights = (
            torch.full_like(losses, 1 / len(losses)) if log_ratio is None else log_ratio.softmax(0)
        )
        return {
            "mean": (weights * batch.returns).sum(),
            "var": -RF.value_at_risk(losses, self.tail, log_ratio=log_ratio),
            "cvar": -RF.cvar(losses, self.tail, log_ratio=log_ratio),
            "truncated": (weights * batch.truncated).sum(),
        }

    def _is_read_this_step(self) -> bool:
        """`self.log` costs as much as a small rollout, so a step that nothing reads skips it."""
        trainer: Any = self.trainer
        step, period = self._step_in_progress, trainer.log_every_n_steps or _ITERATIONS_PER_EPOCH
        ends = trainer.is_last_batch or trainer.should_stop or step == trainer.max_steps
        watched = any(map(_may_read_any_step, trainer.callbacks)) or trainer.lr_scheduler_configs
        return bool(self._budget or step == 1 or step % period == 0 or ends or watched)

    def _log(self, stage: str, values: Logged) -> None:
        if stage == "train" and not self._is_read_this_step():
            return
        logged = {f"{stage}/{name}": value for name, value in values.items()}
        if self._budget is not None and self.trainer.state.fn == "fit":
            # Loggers draw their curves against "step".
            logged.update(step=float(self._budget.steps), epoch=float(self.current_epoch))
            if stage == "train":
                logged["train/env_steps"] = logged["step"]
                return self._publish(logged)
        # The values are the same on every process already; saying so stops a warning.
        agree = stage != "train" and self.trainer.world_size > 1
        for name, value in logged.items():
            shown = name in _SHOWN
            self.log(name, value, prog_bar=shown, batch_size=1, sync_dist=agree)

    def _publish(self, logged: Logged) -> None:
        """What `self.log` would do at every step, where it takes a fifth of an iteration."""
        trainer: Any = self.trainer
        numbers = {name: float(value) for name, value in logged.items()}
        tensors = dict(zip(numbers, torch.tensor([*numbers.values()], device="cpu"), strict=True))
        trainer.callback_metrics.update(tensors)
        trainer.progress_bar_metrics.update(
            {name: numbers[name] for name in _SHOWN & numbers.keys()}
        )
        if trainer._logger_connector.should_update_logs:
            trainer._logger_connector.log_metrics(tensors)

    def _evaluation_size(self) -> int:
        """Enough on each process for an interval, if that adds little to training."""
        wanted = min(_EVALUATED_IN_THE_TAIL / self.tail, _EVALUATED_SHARE * self.episodes_played)
        return max(self._validation_episodes, math.ceil(wanted / world_size()))

    def _evaluate(self, episodes: int, purpose: str) -> Evaluation:
        """The report on `episodes` of each process. Within a step, a purpose fixes the noise."""
        seed = self._seed(purpose)
        report = evaluate_on_all_processes(self.env, self.policy, self.tail, episodes, seed)
        self._evaluation_steps += report.env_steps
        return report

    def _validation_statistics(self, local: Episodes) -> Logged:
        batch = gather_episodes(local)
        self._evaluation_steps += int(batch.lengths.sum())
        logged = self._statistics(batch)
        for part in self._parts().values():
            logged |= part.validate(batch)
        return logged

    def _validate(self, stage: str, episodes: int) -> None:
        if self.trainer.state.fn != "fit":
            self.tail = self._tail_at(self.iteration)
        self._log(stage, self._validation_statistics(self._rollout(episodes, stage)))

    def validation_step(self, *args: Any) -> None:
        self._validate("val", self._validation_episodes)

    def test_step(self, *args: Any) -> None:
        self._validate("test", self._validation_episodes or _TEST_EPISODES)
