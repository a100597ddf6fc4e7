"""Follows one training stage: its progress bar, learning curves and checkpoints."""

import sys
import time
from collections.abc import Callable
from typing import Any

from lightning import Callback, Trainer
from tqdm import tqdm

History = dict[str, tuple[list[int], list[float]]]
"""The steps and values of each logged metric, ready for `axes.plot(*history[name])`."""

_SECONDS_BETWEEN_CHECKPOINTS = 2.0
_TRAINING_PER_SAVING = 50  # A large model is saved less often, so that saving takes 2% of the time.


class Tracker(Callback):
    _follows_the_logger = True  # So trainers need not log the steps in between.

    def __init__(self, name: str, save: Callable[[Trainer], None], *, progress: bool) -> None:
        self.history: History = {}
        self._name, self._save, self._progress = name, save, progress
        self._due_at = time.monotonic() + _SECONDS_BETWEEN_CHECKPOINTS

    def state_dict(self) -> dict[str, Any]:
        return {"history": self.history}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        self.history = state_dict["history"]

    def on_train_start(self, trainer: Trainer, *args: Any) -> None:
        self._bar = tqdm(
            desc=self._name,
            total=trainer.max_steps if trainer.max_steps > 0 else None,
            initial=trainer.global_step,
            unit="step",
            mininterval=0.2 if sys.stderr.isatty() else 15,
            disable=not (self._progress and trainer.is_global_zero),
        )

    def _record(self, trainer: Trainer, *, validation: bool) -> None:
        for name, value in trainer.callback_metrics.items():
            if name.startswith("val/") == validation:
                steps, values = self.history.setdefault(name, ([], []))
                if steps[-1:] != [trainer.global_step]:
                    steps.append(trainer.global_step)
                    values.append(float(value))

    def on_train_batch_end(self, trainer: Any, *args: Any) -> None:
        step = trainer.global_step
        if step in (1, trainer.max_steps) or step % (trainer.log_every_n_steps or step or 1) == 0:
            self._record(trainer, validation=False)
            self._bar.set_postfix(trainer.progress_bar_metrics, refresh=False)
        self._bar.update(step - self._bar.n)
        # Saving is a collective, so the first process's clock decides for all.
        started = time.monotonic()
        if trainer.strategy.broadcast(started >= self._due_at):
            self._save(trainer)
            pause = _TRAINING_PER_SAVING * (time.monotonic() - started)
            self._due_at = time.monotonic() + max(pause, _SECONDS_BETWEEN_CHECKPOINTS)

    def on_validation_end(self, trainer: Trainer, *args: Any) -> None:
        if not trainer.sanity_checking:
            self._record(trainer, validation=True)

    def on_train_end(self, *args: Any) -> None:
        self._bar.close()
