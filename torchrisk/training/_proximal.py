"""The core of PPO: whole episodes, then epochs of clipped minibatch updates."""

import math
import warnings
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchrisk._checks import check_count, check_number
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk._random import derive_seed, make_generator, seeded_globally
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.episodes._records import concatenate
from torchrisk.policies import ActionDistribution, NetworkPolicy, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import checked
from torchrisk.policies._network import Standardizer
from torchrisk.rollout import Episodes
from torchrisk.rollout._gradients import trainable
from torchrisk.training._base import EpisodicModule, gather_episodes
from torchrisk.training._budget import DEFAULT_ENV_STEPS, Budget, Budgeted, optional_count
from torchrisk.training._critic import Critic, Lesson
from torchrisk.training._exploration import SETTLES_AT, Exploration
from torchrisk.training._state import Part
from torchrisk.training._steps import Steps

_MINIBATCHES = 8
_CRITIC_LR = 5e-3
_MAX_GRADIENT_NORM = 1.0
_MOST_KL = 0.04
_FIRST_LEAK = 0.01
_LOOKAHEADS_AN_EPISODE = 10
_LEAST_TRACE, _MOST_TRACE = 0.4, 0.95

Lessons = Sequence[tuple[Tensor | float, Lesson]]
"""Each critic's lesson, with the weight of its utility in what the policy maximises."""


def _advantages(lessons: Lessons) -> Tensor:
    """Standardised, after dividing by the size that is usual in each step's state.

    That leaves each state's best action as it is, and keeps the luck of a few states from drowning
    what the others have to teach.
    """
    weighted = torch.stack([lesson.advantages * weight for weight, lesson in lessons]).sum(0)
    sizes = torch.stack([(lesson.sizes * weight).abs() for weight, lesson in lessons]).sum(0)
    advantages = weighted / sizes.clamp(min=1e-30)
    advantages = advantages - mean_over_processes(advantages.mean())
    return advantages / mean_over_processes(advantages.square().mean()).sqrt().clamp(min=1e-30)


@dataclass(eq=False)
class Pacing(Part):
    length: float = 1.0
    done: float = 0.0
    deficit: float = 0.0
    damping: float = 1.0


class ProximalModule(Budgeted, EpisodicModule):
    """A subclass adds its critics with `_add_critic`, and writes `_lessons`. See `PPO`."""

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        env_steps: int | None = None,
        batch_steps: int | None = None,
        epochs: int = 3,
        lr: Schedule | None = None,
        clip: float = 0.2,
        discount: float | None = None,
        gae_lambda: float | None = None,
        exploration: float = 0.7,
        validation_episodes: int = 100,
        **options: Any,
    ) -> None:
        super().__init__(
            env,
            policy,
            validation_episodes=validation_episodes,
            **options,
        )
        if lr is not None:
            check_number("lr", value_at(lr, 1), at_least=0)
        if discount is not None:
            check_number("discount", discount, above=0, at_most=1)
        if gae_lambda is not None:
            check_number("gae_lambda", gae_lambda, at_least=0, at_most=1)
        self._lr, self._discount, self._gae_lambda = lr, discount, gae_lambda
        self._epochs = check_count("epochs", epochs)
        self._clip = check_number("clip", clip, above=0)
        self._exploration = check_number("exploration", exploration, at_least=0, below=1)
        self.automatic_optimization = False
        self.critics = nn.ModuleList()
        self._budget: Any = Budget(env_steps)
        self._pacing = Pacing(length=float(env.horizon))
        self._batch_steps = optional_count("batch_steps", batch_steps)

    def _upgrade(self) -> None:
        super()._upgrade()
        self._budget, self._pacing = Budget(vars(self).pop("env_steps")), Pacing()

    @torch.no_grad()
    def _play(self) -> Episodes:
        """This process's episodes, recorded."""
        usual = (self._budget.total or DEFAULT_ENV_STEPS) / 200 / world_size()
        wanted = self._batch_steps or min(max(usual, 1024), 16_384)
        enough = 0.75 * wanted
        # The last batch takes all that is left, since a tiny one would end training on noise.
        if (left := self._budget.left / world_size()) < 1.5 * wanted:
            wanted = enough = left
        parts: list[Episodes] = []
        length, played, episodes = self._pacing.length, 0, 0
        while not parts or played < enough:
            count = max(math.ceil((wanted - played) / length), 6)
            parts.append(self._record(count, f"train {len(parts)}"))
            played, episodes = played + int(parts[-1].lengths.sum()), episodes + count
            length = played / episodes
        return concatenate(parts)

    def _add_critic(self, *, tail: float, cost: bool = False) -> None:
        own = self.policy._arguments if isinstance(self.policy, NetworkPolicy) else {}
        layout, hidden = self.env._layout(), own.get("hidden", (64, 64))
        seed = derive_seed(self._counts.seed, "critic", len(self.critics))
        with seeded_globally(seed, torch.device("cpu")):
            critic = Critic(layout, hidden, tail=tail, cost=cost)
        self.critics.append(critic.to(trainable(self.policy)[0]))

    def _lessons(self, steps: Steps, local: Episodes, batch: Episodes) -> Lessons:
        """`steps` are those of `local`, this process's episodes. `batch` has every process's."""
        raise NotImplementedError

    def _observe(self, steps: Steps, critic: Critic, totals: Tensor, *, shown: bool) -> None:
        """Update a critic's statistics. If `shown`, every network sees its total so far."""
        critic.observe(steps, totals)
        pace = critic.pace_in(critic.network)
        if not shown:
            pace.gain.zero_()
        for other in (self.policy, *self.critics):
            if other is not critic and isinstance(other, NetworkPolicy | Critic):
                critic.pace_in(other.network).load_state_dict(pace.state_dict())

    def _lesson(
        self,
        critic: Critic,
        influence: Callable[[Tensor], Tensor],
        steps: Steps,
        totals: Tensor,
        episodes: int,
    ) -> Lesson:
        """A critic's lesson from this process's steps and totals, in a batch of `episodes`."""
        utility = critic.utility(influence, self._done, episodes)
        discount = self._discount or 1 - _FIRST_LEAK * (1 - self._done)
        return critic.lesson(steps, totals, utility, discount, self._trace)

    @property
    def _done(self) -> float:
        """The share of training that was over when this iteration began."""
        return self._pacing.done

    @property
    def _trace(self) -> float:
        if self._gae_lambda is not None:
            return self._gae_lambda
        length = self._pacing.length
        return min(max(1 - _LOOKAHEADS_AN_EPISODE / length, _LEAST_TRACE), _MOST_TRACE)

    def _exploration_now(self) -> Exploration:
        deficit, floor = self._pacing.deficit, self._exploration
        return Exploration.at(self._done, first_floor=floor, deficit=deficit, trace=self._trace)

    def configure_optimizers(self) -> Optimizer:
        groups = [{"params": trainable(part)} for part in (self.policy, *self.critics)]
        # Elsewhere a fused step would be handed gradients that a loss scaler has not yet undone.
        return torch.optim.Adam(groups, betas=(0.9, 0.99), fused=self.device.type == "cpu" or None)

    def _set_rates(self, optimizer: Optimizer) -> None:
        fade = max(1 - self._done, 0.02)
        policy, *critics = optimizer.param_groups
        if callable(self._lr):
            policy["lr"] = value_at(self._lr, self.iteration)
        else:
            first = self.policy.default_lr if self._lr is None else self._lr
            policy["lr"] = first * min(fade, self._pacing.damping)
        for group in critics:
            group["lr"] = _CRITIC_LR * fade**0.5

    def _output(self, steps: Steps) -> Tensor:
        return self.policy(*policy_inputs(self.policy, *steps.inputs))

    def _choices(self, steps: Steps) -> ActionDistribution:
        return self.policy.action_distribution(self._output(steps), steps.mask)

    def _behaviour(self, steps: Steps) -> tuple[Tensor, Tensor, Tensor]:
        """Each step's log-probability, entropy, and entropy under an indifferent policy."""
        columns = []
        for chunk in steps.chunks():
            output = self._output(chunk)
            choices = checked(self.policy.action_distribution(output, chunk.mask), len(chunk))
            most = self.policy.action_distribution(torch.zeros_like(output), chunk.mask).entropy()
            columns.append(
                (choices.log_prob(chunk.action), choices.entropy(), most.clamp(min=1e-3))
            )
        log_prob, entropy, most = map(torch.cat, zip(*columns, strict=True))
        return log_prob, entropy, most

    def _minibatches(self, count: int) -> Iterator[Tensor]:
        generator = make_generator(self._seed("order"), self.device)
        for _ in range(self._epochs):
            # Every process takes the same number of updates, however few steps it has.
            order = torch.randperm(
                max(count, _MINIBATCHES), generator=generator, device=self.device
            )
            yield from (order % count).tensor_split(_MINIBATCHES)

    def _learn(self, local: Episodes, batch: Episodes) -> dict[str, Tensor | float]:
        with torch.no_grad():
            steps = Steps.of(self.env, local)
            old_log_prob, entropy, most = self._behaviour(steps)
            if self.iteration == 1:
                share = mean_over_processes(entropy.mean() / most.mean())
                self._pacing.deficit = 1 - float(share)
            for module in self.modules():
                if isinstance(module, Standardizer):
                    module.update(steps.inputs[0])
            lessons = self._lessons(steps, local, batch)
            advantages = _advantages(lessons)
        optimizer: Any = self.optimizers()
        self._set_rates(optimizer)
        exploration = self._exploration_now()

        minibatches = list(self._minibatches(len(steps)))
        for rows in minibatches:
            part, gain = steps.select(rows), advantages[rows]
            choices = self._choices(part)
            log_ratio = (choices.log_prob(part.action) - old_log_prob[rows]).clamp(-20, 20)
            ratio = log_ratio.exp()
            clipped = ratio.clamp(1 - self._clip, 1 + self._clip)
            loss = -torch.minimum(ratio * gain, clipped * gain).mean()
            loss = loss + exploration.loss(choices.entropy() / most[rows])
            optimizer.zero_grad()
            self.manual_backward(sum((lesson.loss(part, rows) for _, lesson in lessons), loss))
            optimizer.step()

        kl = float(mean_over_processes((ratio - 1 - log_ratio).detach().mean()))
        change = 0.7 if kl > _MOST_KL else 1.15 if kl < _MOST_KL / 2 else 1.0
        self._pacing.damping = min(max(self._pacing.damping * change, 0.01), 1.0)
        return {"entropy": mean_over_processes(entropy.mean()), "kl": kl}

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        for group in optimizer.param_groups:
            nn.utils.clip_grad_norm_(group["params"], _MAX_GRADIENT_NORM)

    def training_step(self, *args: Any) -> None:
        with self._manual_iteration():
            self._pacing.done = self._budget.progress
            local = self._play()
            batch = gather_episodes(local)
            self._require_finite([batch.returns, batch.costs], "An episode's total")
            self._count(batch)
            self._pacing.length = int(batch.lengths.sum()) / len(batch.lengths)
            logged = self._learn(local, batch)
        self._log("train", {**self._statistics(batch), **logged})

    def on_train_end(self) -> None:
        super().on_train_end()
        if (done := self._budget.progress) < SETTLES_AT and self.trainer.is_global_zero:
            warnings.warn(
                f"Training stopped after {done:.0%} of its schedule, so the policy is still "
                "exploring and its tail is worse than it will be. Resume from a checkpoint, or "
                "set env_steps to the number of steps that you mean to play.",
                stacklevel=2,
            )
