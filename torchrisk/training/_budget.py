"""A budget of environment steps, which sets a trainer's schedules, its end and its progress bar."""

import math
from dataclasses import dataclass
from typing import Any

from lightning import LightningModule, Trainer
from lightning.pytorch.callbacks import RichProgressBar, TQDMProgressBar
from lightning.pytorch.callbacks.progress.tqdm_progress import Tqdm

from torchrisk._checks import check_count
from torchrisk.training._state import Part

DEFAULT_ENV_STEPS = 1_000_000
_LIGHTNINGS_LOG_PERIOD = 50


def optional_count(name: str, value: int | None) -> int | None:
    whole = isinstance(value, float) and value.is_integer()  # As in 1e6.
    return None if value is None else check_count(name, int(value) if whole else value)


@dataclass(eq=False)
class Budget(Part):
    """The trainer that holds one as `_budget` stops when it is spent, and logs in its steps.

    Attributes:
        steps: Environment steps of training so far, on all processes.
        total: The steps after which this `fit` stops. None leaves that to `max_steps`.
    """

    steps: int = 0

    def __init__(self, env_steps: int | None, default: int = DEFAULT_ENV_STEPS) -> None:
        self.env_steps = self.total = optional_count("env_steps", env_steps)
        self.default = default
        self._share_of_iterations = 0.0

    def show_in(self, trainer: Any) -> None:
        """Replace Lightning's defaults, which suit many short steps. A budget has few long ones."""
        if trainer.log_every_n_steps == _LIGHTNINGS_LOG_PERIOD:
            trainer.log_every_n_steps = 1
        for saver in trainer.checkpoint_callbacks:
            undecided = getattr(saver, "_save_on_train_epoch_end", True) is None
            if undecided and saver.monitor and trainer.limit_val_batches:
                saver._save_on_train_epoch_end = False  # So it sees every validation.
        for index, bar in enumerate(trainer.callbacks):
            if type(bar) in (TQDMProgressBar, RichProgressBar, StepsBar) and bar.is_enabled:
                rate = 1 if isinstance(bar, RichProgressBar) else bar.refresh_rate
                trainer.callbacks[index] = StepsBar(self, rate)
                trainer.callbacks[index].setup(trainer, trainer.lightning_module, "fit")

    def follow(self, trainer: Trainer, last_iteration: int | None) -> None:
        """Without `env_steps`, the schedules span the trainer's limits, afresh in each `fit`."""
        self.total = self.env_steps or (self.default if trainer.max_steps <= 0 else None)
        taken = trainer.global_step * trainer.accumulate_grad_batches
        self._share_of_iterations = (
            taken / last_iteration if last_iteration and not self.env_steps else 0.0
        )

    @property
    def left(self) -> float:
        """The steps that may still be played, on all processes together. It can be infinite."""
        return (self.total or math.inf) - self.steps

    @property
    def progress(self) -> float:
        """The share of training that is over, from 0 to 1."""
        return min(max(self.steps / (self.total or math.inf), self._share_of_iterations), 1.0)


class Budgeted:
    """The public attributes of a trainer that holds a `Budget`."""

    _budget: Any

    @property
    def env_steps(self) -> int | None:
        """The environment steps that the schedules span, and after which `fit` stops."""
        return self._budget.env_steps

    @env_steps.setter
    def env_steps(self, value: int | None) -> None:
        self._budget.env_steps = optional_count("env_steps", value)

    @property
    def steps_played(self) -> int:
        """Environment steps of training so far, on all processes."""
        return self._budget.steps


class StepsBar(TQDMProgressBar):
    """One bar for the whole run, in environment steps."""

    def __init__(self, budget: Budget, refresh_rate: int) -> None:
        super().__init__(refresh_rate)
        self._budget = budget

    def on_train_start(self, *args: Any) -> None:
        super().on_train_start(*args)
        bar, self._first_step = self.train_progress_bar, self.trainer.global_step
        bar.unit, bar.total = " steps", self._budget.total
        bar.initial = bar.n = self._budget.steps

    def on_train_epoch_start(self, *args: Any) -> None:
        pass

    def on_train_batch_end(self, trainer: Trainer, module: LightningModule, *args: Any) -> None:
        bar, budget = self.train_progress_bar, self._budget
        if self._should_update(trainer.global_step, trainer.max_steps) or budget.left <= 0:
            # Under `max_steps` the steps to come are an estimate.
            pace = (budget.steps - bar.initial) / max(trainer.global_step - self._first_step, 1)
            to_come = pace * (trainer.max_steps - trainer.global_step)
            bar.n = budget.steps
            bar.total = max(budget.total or bar.n + round(to_come), bar.n)
            bar.set_postfix(self.get_metrics(trainer, module))

    def init_validation_tqdm(self) -> Tqdm:
        """A validation is one batch, which needs no bar."""
        return Tqdm(disable=True)

    init_sanity_tqdm = init_validation_tqdm
