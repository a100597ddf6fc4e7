"""An iteration of pathwise training: play with a graph, go back through it, and take one step."""

import math
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchrisk._checks import check_number
from torchrisk._device import at_least_float32
from torchrisk._distributed import mean_over_processes, world_size
from torchrisk._random import Noise, derive_seed
from torchrisk._running import RunningMoments
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.envs._fit import takes_real_actions
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.rollout import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._pathwise import no_gradient, play_pathwise
from torchrisk.rollout._play import Observer
from torchrisk.rollout._step import Step
from torchrisk.training._base import EpisodicModule, gather_episodes
from torchrisk.training._budget import Budget, Budgeted
from torchrisk.training._pathwise._explosion import AdjointWatch
from torchrisk.training._pathwise._jumps import find_jumps
from torchrisk.training._pathwise._network import WINDOW, Inputs, Learner, Total
from torchrisk.training._state import Logged, Part

_ENV_STEPS, _EPISODES = 4_000_000, 12_800
_ITERATIONS, _FEWEST_ITERATIONS = 400, 20
_SMALLEST_BATCH, _LARGEST_BATCH, _FEWEST_IN_THE_TAIL = 64, 4096, 4
_LR_FACTOR = 5.0  # This gradient is far less noisy than the one that `default_lr` is for.
_WARMUP, _RESCALES_UNTIL = 0.02, 0.5
_LARGEST_NORM = 3.0
_GOLDEN_RATIO = (5**0.5 - 1) / 2  # Its multiples fill an interval evenly.


@dataclass(eq=False)
class Findings(Part):
    """What has been learnt of the simulator's gradient.

    Attributes:
        effective: The mean effective sample size of the weights that the risk gives a batch.
    """

    jumps: bool = False
    explodes: bool = False
    effective: float = 0.0

    def weigh(self, weights: Tensor, iteration: int) -> None:
        """Take in this process's share of the loss's gradient in the returns."""
        weights = at_least_float32(weights).abs()
        shares = weights / (world_size() * mean_over_processes(weights.sum()))
        effective = (1 / (world_size() * mean_over_processes(shares.square().sum()))).nan_to_num()
        self.effective += (float(effective) - self.effective) / min(iteration, WINDOW)


class PathwiseModule(Budgeted, EpisodicModule):
    """A subclass writes `_loss`.

    Args:
        shown: The total so far that a `NetworkPolicy` is to read.
    """

    _budget: Budget
    _betas = (0.9, 0.99)
    _totals_trained: tuple[Total, ...] = ("returns",)
    # Set before `__init__` for a policy that learns several. Episodes take turns among these and
    # one more, which lies between them and changes with each iteration.
    _tails: Sequence[float] = ()

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        shown: Total | None,
        env_steps: int | None = None,
        episodes: Schedule | None = None,
        lr: Schedule | None = None,
        validation_episodes: int = 1000,
        seed: int | None = None,
        compile: Compile = False,
    ) -> None:
        super().__init__(
            env,
            policy,
            tail=tail,
            episodes=1 if episodes is None else episodes,
            validation_episodes=validation_episodes,
            seed=seed,
            compile=compile,
        )
        if not takes_real_actions(env, self.policy):
            raise ValueError(
                "policy must take real actions for a pathwise gradient, got discrete ones. If "
                "those of env are real, use env.make_policy(); otherwise train with PPO."
            )
        if lr is not None:
            check_number("lr", value_at(lr, 1), at_least=0)
        self.automatic_optimization = False
        self._lr = _LR_FACTOR * self.policy.default_lr if lr is None else lr
        self._shown, self._sizes_batches = shown, episodes is None
        self._groups = len(self._tails) + 1
        default = max(_ENV_STEPS, _EPISODES * env.horizon) * (2 if self._tails else 1)
        self._budget, self._findings = Budget(env_steps, default), Findings()
        self._norms = RunningMoments(window=WINDOW)
        self._totals = RunningMoments((env.horizon + 1,), window=WINDOW)
        if isinstance(self.policy, NetworkPolicy):
            self.policy._set_tails(self._tails or None)

    def _loss(self, local: Episodes, batch: Episodes) -> tuple[Tensor, Logged]:
        """The loss of `batch`, which joins every process's `local` episodes, and what to log."""
        raise NotImplementedError

    @torch.no_grad()
    def _statistics(self, batch: Episodes) -> Logged:
        return super()._statistics(batch)

    def _tails_now(self) -> Tensor:
        low, high = min(self._tails), max(self._tails)
        between = low * (high / low) ** (self.iteration * _GOLDEN_RATIO % 1)
        return torch.tensor([*self._tails, between], device=self.device)

    def configure_optimizers(self) -> Optimizer:
        fused = self.device.type == "cpu" or None
        lr = value_at(self._lr, 1)
        return torch.optim.Adam(trainable(self.policy), lr, betas=self._betas, fused=fused)

    def _mean_length(self) -> float:
        return self.steps_played / self.episodes_played if self.steps_played else self.env.horizon

    def _inputs(self) -> Inputs:
        return Inputs(self.env, self._shown, self._mean_length(), self.iteration)

    def _batch_size(self) -> int:
        if self._sizes_batches:
            episodes = (self._budget.total or self._budget.default) / self._mean_length()
            fewest = max(_SMALLEST_BATCH, self._groups * _FEWEST_IN_THE_TAIL / self.tail)
            wanted = max(min(episodes / _ITERATIONS, _LARGEST_BATCH), fewest)
            size = min(wanted, episodes / _FEWEST_ITERATIONS) / world_size()
        else:
            size = super()._batch_size()
        size = min(size, self.env.max_batch_size or size)
        return self._groups * max(int(size / self._groups), 1)

    def _step_of(self, policy: Policy) -> Step:
        greedy = isinstance(self.policy, NetworkPolicy)
        return Step(env=self.env, policy=policy, forward=policy, greedy=greedy)

    def _play(self, purpose: str, pull: float, *observers: Observer) -> tuple[Episodes, Episodes]:
        """This process's episodes, and those of all."""
        size, policy = self._batch_size(), self.policy
        if isinstance(policy, NetworkPolicy):
            tails = self._tails_now().repeat(size // self._groups) if self._tails else None
            policy = Learner(policy, self._shown, tails, pull)
        noise = Noise(size, seed=self._seed(purpose), device=self.env.device)
        compile = torch.is_grad_enabled() and self._compile
        local = play_pathwise(self._step_of(policy), noise, *observers, compile=compile)
        batch = gather_episodes(local)
        self._require_finite([batch.returns, batch.costs], "An episode's total")
        self._count(batch)
        return local, batch

    @torch.no_grad()
    def _prepare(self, policy: NetworkPolicy) -> None:
        policy._stop_exploring()
        policy.network.return_state.gain.zero_()
        policy.network.cost_state.gain.zero_()
        inputs = self._inputs()
        inputs.rescale(policy, self._play("pilot", 0.0, inputs)[0], self._totals, 1.0)

    @torch.enable_grad()
    def _check_gradient(self) -> None:
        # Every process makes the same check, so all refuse together.
        seed = derive_seed(self._counts.seed, "jumps", self.iteration)
        for name in self._totals_trained:
            if self._findings.jumps:
                return
            self._findings.jumps, steps = find_jumps(self._step_of(self.policy), name, seed)
            self._evaluation_steps += steps
            if self._findings.jumps and self.trainer.is_global_zero:
                warnings.warn(
                    f"The {name[:-1]} of {type(self.env).__name__} changes with the action in a "
                    "way that its gradient misses, which misleads pathwise training. The cause is "
                    "a jump, such as a fixed fee, rounding or an ending that the action brings "
                    "about, or a detached tensor. Smooth it, or train with PPO.",
                    stacklevel=1,
                )

    def _gradient(self, loss: Tensor, local: Episodes, watch: AdjointWatch) -> Tensor:
        """The flat gradient, over all processes."""
        parameters = trainable(self.policy)
        totals = [getattr(local, name) for name in self._totals_trained]
        totals = [total for total in totals if total is not None and total.requires_grad]
        if not totals:
            raise no_gradient(self.env)
        weights = torch.autograd.grad(loss, totals, retain_graph=True, materialize_grads=True)
        watch.expect(totals, weights)
        self._findings.weigh(weights[0], self.iteration)
        parts = torch.autograd.grad(loss, parameters, materialize_grads=True)
        return mean_over_processes(torch.cat([part.flatten() for part in parts]))

    def _descend(self, gradient: Tensor, rate: float) -> None:
        if not gradient.isfinite().all():
            raise FloatingPointError(
                f"The gradient at iteration {self.iteration} is not finite, so no step was taken. "
                "Look in `step` for an infinite slope, as sqrt has at 0, even in the branch that "
                "torch.where discards. Write x ** 1.5 for x * x.sqrt(), or clamp the argument."
            )
        # In units of its usual norm, Adam's epsilon means the same whatever the rewards' unit.
        largest = gradient.abs().max().clamp(min=1e-30)
        norm = (gradient / largest).norm() * largest
        self._norms.update(norm)
        unit = torch.maximum(self._norms.location.to(norm), norm / _LARGEST_NORM).clamp(min=1e-30)
        parameters, optimizer = trainable(self.policy), self.trainer.optimizers[0]
        parts = (gradient / unit).split([parameter.numel() for parameter in parameters])
        for parameter, part in zip(parameters, parts, strict=True):
            parameter.grad = part.view_as(parameter).to(parameter.dtype)
        for group in optimizer.param_groups:
            group["lr"] = self._lr(self.iteration) if callable(self._lr) else self._lr * rate
        optimizer.step()
        optimizer.zero_grad()

    def training_step(self, *args: Any) -> None:
        policy, progress = self.policy, self._budget.progress
        decay = (1 + math.cos(math.pi * progress)) / 2
        with self._manual_iteration():
            if self.iteration == 1:
                if isinstance(policy, NetworkPolicy):
                    self._prepare(policy)
                self._check_gradient()
            watch = AdjointWatch(clip=self._findings.explodes)
            inputs = self._inputs()
            local, batch = self._play("train", decay, watch, inputs)
            loss, logged = self._loss(local, batch)
            gradient = self._gradient(loss, local, watch)
            if mean_over_processes(watch.exploded.float()):
                self._findings.explodes = True  # This gradient is noise; the next are clipped.
            else:
                warmup = max(progress / _WARMUP, self.iteration / (_WARMUP * _ITERATIONS))
                self._descend(gradient, decay * min(warmup, 1.0))
            if isinstance(policy, NetworkPolicy) and progress < _RESCALES_UNTIL:
                inputs.rescale(policy, local, self._totals, 1 / WINDOW)
        self._log("train", logged)

    def _finish(self) -> None:
        # The trained policy may reach jumps that the first did not.
        self._check_gradient()
        super()._finish()
