"""What every trainer shares: iterations without data, seeds, logging and validation."""

import copy
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import replace
from typing import Any

import torch
from lightning import Callback, LightningModule
from lightning.pytorch.callbacks import ModelCheckpoint, ModelSummary, ProgressBar
from lightning.pytorch.utilities.compile import to_uncompiled
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_count, check_number, check_tail
from torchrisk._distributed import first_process_value, gather_optional, process_rank
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk._random import derive_seed, resolve_seed
from torchrisk._schedules import Schedule, check_sizes, value_at
from torchrisk.envs import Env
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, rollout
from torchrisk.rollout._compiled import Compile, check_compile
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._rollout import check_pair, record_steps

_ITERATIONS_PER_EPOCH = 100
_TEST_EPISODES = 1000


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


class EpisodicModule(LightningModule):
    """Each iteration's randomness is a function of (seed, process, iteration).

    A checkpoint therefore needs no generator state, and episodes are made inside the step, where a
    prefetching loader cannot give them a stale policy.
    """

    _compile: Compile = False
    _tail_schedule: Schedule | None = None
    # The caller's wrapper of the policy, and that of `torch.compile(module)`. They are in tuples,
    # so that the state dict names the policy's tensors as it does without them.
    _wrapped: Sequence[Any] = ()
    _compiled: Sequence[Any] = ()
    _suspended: dict[str, Any] | None = None
    _step_in_progress = 0

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        episodes: Schedule,
        validation_episodes: int,
        seed: int | None,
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
        # Everything outside the tensors that changes as training goes. Values are replaced, never
        # modified, so a shallow copy is a snapshot.
        self._progress: dict[str, Any] = {
            "format": FORMAT_VERSION,
            "seed": resolve_seed(seed),
            "iteration": 0,
            "episodes": 0,
            "truncated": 0,
        }

    @property
    def iteration(self) -> int:
        """The number of iterations taken."""
        return self._progress["iteration"]

    @property
    def episodes_played(self) -> int:
        """Training episodes so far, on all processes, with those spent on fitting a proposal."""
        return self._progress["episodes"]

    @property
    def episodes_truncated(self) -> int:
        """How many of the episodes trained on were cut off by the horizon."""
        return self._progress["truncated"]

    def get_extra_state(self) -> dict[str, Any]:
        return dict(self._progress)

    def set_extra_state(self, state: dict[str, Any]) -> None:
        check_format(state.get("format"))
        self._progress = dict(state)

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        # Before any tensor is overwritten.
        check_format(checkpoint["state_dict"].get("_extra_state", {}).get("format"))

    def on_fit_start(self) -> None:
        self._progress["seed"] = first_process_value(self._progress["seed"], self.device)
        self.tail = self._tail_at(self._last_iteration() or self.iteration)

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
        return derive_seed(self._progress["seed"], purpose, process_rank(), self.iteration)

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
        self._progress["episodes"] += len(batch.returns)
        self._progress["truncated"] += int(batch.truncated.sum())

    @contextmanager
    def _all_or_nothing(self) -> Iterator[None]:
        """Undo an iteration's changes to the state if it fails."""
        progress = copy.copy(self._progress)
        constants = {*self.env.buffers()}
        tensors = [t for t in (*self.parameters(), *self.buffers()) if t not in constants]
        saved = [tensor.detach().clone() for tensor in tensors]
        try:
            yield
        except BaseException:
            self._progress = progress
            for tensor, value in zip(tensors, saved, strict=True):
                tensor.detach().copy_(value)
            raise

    def train_dataloader(self) -> range:
        steps = self.trainer.max_steps * self.trainer.accumulate_grad_batches
        return range(min(steps, _ITERATIONS_PER_EPOCH) if steps > 0 else _ITERATIONS_PER_EPOCH)

    def setup(self, stage: str) -> None:
        if not self._validation_episodes:
            self.trainer.limit_val_batches = 0
        if self._compiler_ctx is not None:
            # A step is seeds and bookkeeping, so of `torch.compile(module)` only the policy gains.
            compiler: Any = self._compiler_ctx["dynamo_ctx"]
            self._compiled = (compiler(self.policy),)
            to_uncompiled(self)

    def teardown(self, stage: str) -> None:
        self._compiled = ()

    def val_dataloader(self) -> range:
        return range(1)

    def test_dataloader(self) -> range:
        return range(1)

    def _statistics(self, batch: Episodes) -> dict[str, Tensor | float]:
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

    def on_train_batch_end(self, *args: Any) -> None:
        """Have the last policy validated, wherever in an epoch training stops."""
        trainer = self.trainer
        last_epoch = trainer.current_epoch + 1 == trainer.max_epochs
        if (
            trainer.global_step == trainer.max_steps
            or (last_epoch and trainer.is_last_batch)
            or (trainer.should_stop and trainer.fit_loop._can_stop_early)
        ):
            # Lightning validates before an early stop, but only in an epoch that is due for it.
            wanted = {"should_stop": True, "check_val_every_n_epoch": None}
            self._suspended = {name: getattr(trainer, name) for name in wanted}
            for name, value in wanted.items():
                setattr(trainer, name, value)

    def _restore_trainer(self) -> None:
        for name, value in (self._suspended or {}).items():
            setattr(self.trainer, name, value)
        self._suspended = None

    def on_validation_epoch_start(self) -> None:
        self._restore_trainer()

    def on_train_epoch_end(self) -> None:
        self._restore_trainer()

    def on_train_batch_start(self, *args: Any) -> Any:
        self._step_in_progress = self.trainer.global_step + 1

    def _is_read_this_step(self) -> bool:
        """`self.log` costs as much as a small rollout, so a step that nothing reads skips it."""
        trainer: Any = self.trainer
        step, period = self._step_in_progress, trainer.log_every_n_steps or _ITERATIONS_PER_EPOCH
        ends = trainer.is_last_batch or trainer.should_stop or step == trainer.max_steps
        watched = any(map(_may_read_any_step, trainer.callbacks)) or trainer.lr_scheduler_configs
        return bool(step == 1 or step % period == 0 or ends or watched)

    def _log(self, stage: str, values: dict[str, Tensor | float]) -> None:
        if stage == "train" and not self._is_read_this_step():
            return
        # The values are the same on every process already; saying so stops a warning.
        agree = stage != "train" and self.trainer.world_size > 1
        for name, value in values.items():
            shown = name in ("mean", "cvar") and stage == "train"
            self.log(f"{stage}/{name}", value, prog_bar=shown, batch_size=1, sync_dist=agree)

    def _validation_statistics(self, batch: Episodes) -> dict[str, Tensor | float]:
        return self._statistics(gather_episodes(batch))

    def _evaluate(self, stage: str, episodes: int) -> None:
        if self.trainer.state.fn != "fit":
            self.tail = self._tail_at(self.iteration)
        self._log(stage, self._validation_statistics(self._rollout(episodes, stage)))

    def validation_step(self, *args: Any) -> None:
        self._evaluate("val", self._validation_episodes)

    def test_step(self, *args: Any) -> None:
        self._evaluate("test", self._validation_episodes or _TEST_EPISODES)
