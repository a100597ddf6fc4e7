"""A trainer whose batches, schedules and end are counted in environment steps."""

import math
import warnings
from typing import Any

import torch

from torchrisk._checks import check_count
from torchrisk._distributed import world_size
from torchrisk.envs import Env
from torchrisk.episodes._records import Episodes, concatenate
from torchrisk.policies import Policy
from torchrisk.training._base import EpisodicModule

_DEFAULT_ENV_STEPS = 1_000_000
_ITERATIONS = 200
_FEWEST_STEPS, _MOST_STEPS = 1024, 16_384
_FEWEST_EPISODES = 6


def _optional_count(name: str, value: int | None) -> int | None:
    whole = isinstance(value, float) and value.is_integer()  # As in 1e6.
    return None if value is None else check_count(name, int(value) if whole else value)


class BudgetedModule(EpisodicModule):
    """Plays whole episodes, about `batch_steps` at a time, and stops after `env_steps`."""

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        env_steps: int | None,
        batch_steps: int | None,
        **options: Any,
    ) -> None:
        super().__init__(env, policy, episodes=1, **options)
        self.env_steps = _optional_count("env_steps", env_steps)
        self._batch_steps = _optional_count("batch_steps", batch_steps)
        self._progress.update(steps=0, length=float(env.horizon))

    @property
    def steps_played(self) -> int:
        """Environment steps of training so far, on all processes."""
        return self._progress["steps"]

    def _budget(self) -> int | None:
        if self.env_steps is None and self.trainer.max_steps <= 0:
            return _DEFAULT_ENV_STEPS
        return self.env_steps

    def _share_done(self) -> float:
        """The share of training that is over, between iterations."""
        by_steps = self.steps_played / (self._budget() or math.inf)
        by_iterations = (
            0 if self.env_steps else self.iteration / (self._last_iteration() or math.inf)
        )
        return min(max(by_steps, by_iterations), 1.0)

    @torch.no_grad()
    def _play(self) -> Episodes:
        """This process's episodes, recorded."""
        budget, processes = self._budget(), world_size()
        usual = (budget or _DEFAULT_ENV_STEPS) / _ITERATIONS / processes
        wanted = self._batch_steps or min(max(usual, _FEWEST_STEPS), _MOST_STEPS)
        enough = 0.75 * wanted
        # The last batch takes all that is left, since a tiny one would end training on noise.
        if budget and (left := (budget - self.steps_played) / processes) < 1.5 * wanted:
            wanted = enough = left
        parts: list[Episodes] = []
        length, played, episodes = self._progress["length"], 0, 0
        while not parts or played < enough:
            count = max(math.ceil((wanted - played) / length), _FEWEST_EPISODES)
            parts.append(self._record(count, f"train {len(parts)}"))
            played, episodes = played + int(parts[-1].lengths.sum()), episodes + count
            length = played / episodes
        return concatenate(parts)

    def _count(self, batch: Episodes) -> None:
        super()._count(batch)
        steps = int(batch.lengths.sum())
        self._progress.update(steps=self.steps_played + steps, length=steps / len(batch.lengths))

    def _stop_if_spent(self) -> bool:
        spent = self.steps_played >= (self._budget() or math.inf)
        self.trainer.should_stop |= spent
        return spent

    def on_train_batch_start(self, *args: Any) -> int | None:
        """Take no step in a resumed run that had finished."""
        super().on_train_batch_start(*args)
        if not self._stop_if_spent():
            return None
        if self.trainer.ckpt_path is None:
            warnings.warn(
                f"This module has played its {self.steps_played:,} steps already, so fit does "
                "nothing. To train the policy further, give it to a new module.",
                stacklevel=1,
            )
        return -1
