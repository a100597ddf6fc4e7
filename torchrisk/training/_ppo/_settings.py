"""PPO's options, and the defaults that follow from the budget and the environment."""

import math
from dataclasses import dataclass
from typing import NamedTuple

from torchrisk._checks import check_count, check_number, check_type
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.rollout._compiled import Compile
from torchrisk.training._budget import optional_count

_ITERATIONS = 200
_FEWEST_STEPS, _MOST_STEPS = 1024, 16_384
_MINIBATCHES = 6
_SHORTEST_SEGMENT, _USUAL_SEGMENT = 8, 64
_HORIZONS_A_SLOT = 12
_FEWEST_SLOTS, _MOST_SIMULATORS = 8, 16
_FIRST_DISCOUNT, _LONG_HORIZON = 0.99, 200
_LOOKAHEADS_AN_EPISODE = 10
_LEAST_LAMBDA, _MOST_LAMBDA = 0.4, 0.95


class BatchShape(NamedTuple):
    """One process's batch is `length` steps of `slots` episodes in play."""

    slots: int
    length: int
    minibatches: int


@dataclass(frozen=True, kw_only=True)
class Settings:
    """`PPO` describes each."""

    batch_steps: int | None
    epochs: int
    lr: Schedule | None
    clip: float
    discount: float | None
    gae_lambda: float | None
    exploration: float
    compile: Compile = False
    minibatches: int | None = None
    max_grad_norm: float = 1.0
    target_kl: float = 0.04
    follow_mean: bool = True

    def __post_init__(self) -> None:
        optional_count("batch_steps", self.batch_steps)
        check_count("epochs", self.epochs)
        check_number("clip", self.clip, above=0)
        check_number("exploration", self.exploration, at_least=0, below=1)
        check_number("max_grad_norm", self.max_grad_norm, above=0)
        check_number("target_kl", self.target_kl, above=0)
        check_type("follow_mean", self.follow_mean, bool)
        if self.minibatches is not None:
            check_count("minibatches", self.minibatches)
        if self.lr is not None:
            check_number("lr", value_at(self.lr, 1), at_least=0)
        if self.discount is not None:
            check_number("discount", self.discount, above=0, at_most=1)
        if self.gae_lambda is not None:
            check_number("gae_lambda", self.gae_lambda, at_least=0, at_most=1)

    def batch_shape(self, env: Env, budget: float, left: float = math.inf) -> BatchShape:
        """Equal batches that add up to one process's budget, and that fill the simulator."""
        wanted = self.batch_steps or min(max(budget / _ITERATIONS, _FEWEST_STEPS), _MOST_STEPS)
        slots = env.max_batch_size
        if slots is None:
            # More slots are faster, but the episodes in play at the end never finish.
            finishing = max(budget / (_HORIZONS_A_SLOT * env.horizon), _FEWEST_SLOTS)
            slots = max(int(min(wanted / min(env.horizon, _USUAL_SEGMENT), finishing)), 1)
            slots = slots if env.compilable else min(slots, _MOST_SIMULATORS)
        shortest = 1 if self.batch_steps else min(env.horizon, _SHORTEST_SEGMENT)
        iterations = max(round(budget / max(wanted, slots * shortest)), 1)
        length = math.ceil(budget / (iterations * slots))
        if env.max_batch_size is None:
            slots = math.ceil(budget / (iterations * length))
        if env._holds_simulators and not self.compile:
            # Slots that wait for their simulator leave part of a batch over at the end.
            length = math.ceil(min(length, left / slots))
        # A simulator too wide for the wanted batch must not cost the run its updates.
        minibatches = self.minibatches or _MINIBATCHES * max(round(slots * length / wanted), 1)
        return BatchShape(slots, length, min(minibatches, slots * length))

    def discount_at(self, progress: float, horizon: int) -> float:
        """A young critic's errors add up over a long episode, unless they are discounted."""
        first = _FIRST_DISCOUNT if horizon > _LONG_HORIZON else 1.0
        return self.discount or first + (1 - first) * progress

    def lambda_for(self, episode_length: float) -> float:
        if self.gae_lambda is not None:
            return self.gae_lambda
        return min(max(1 - _LOOKAHEADS_AN_EPISODE / episode_length, _LEAST_LAMBDA), _MOST_LAMBDA)
