"""Trainers that follow a likelihood-ratio gradient: the optimizer, its schedule and projection."""

from collections.abc import Callable
from contextlib import nullcontext
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchrisk._checks import check_number
from torchrisk._projection import Bounds, Projection, check_bounds, clamp_, project_
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, PolicyTilt
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._gradients import trainable
from torchrisk.training._base import EpisodicModule, gather_episodes
from torchrisk.training._importance import Sampler
from torchrisk.training._natural import MAX_PARAMETERS, NaturalGradient

_NATURAL_LR = 0.3


class GradientModule(EpisodicModule):
    """A subclass writes `_loss`."""

    def __init__(
        self,
        env: Env,
        policy: Policy,
        *,
        tail: float,
        episodes: Schedule,
        lr: Schedule | None = None,
        optimizer: Callable[..., Optimizer] | None = None,
        entropy: Schedule = 0.0,
        natural_gradient: bool = False,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        validation_episodes: int = 1000,
        seed: int | None = None,
        compile: Compile = False,
    ) -> None:
        super().__init__(
            env,
            policy,
            tail=tail,
            episodes=episodes,
            validation_episodes=validation_episodes,
            seed=seed,
            compile=compile,
        )
        policy = self.policy
        if optimizer is not None and not callable(optimizer):
            raise TypeError(
                f"optimizer must be a class or a function of the parameters, such as "
                f"torch.optim.SGD, got {type(optimizer).__name__}"
            )
        size = sum(parameter.numel() for parameter in trainable(policy))
        if natural_gradient and size > MAX_PARAMETERS:
            raise ValueError(
                f"natural_gradient allows at most {MAX_PARAMETERS:,} parameters, got {size:,}"
            )
        if lr is None and optimizer is None:
            lr = _NATURAL_LR if natural_gradient else policy.default_lr
        if lr is not None:
            check_number("lr", value_at(lr, 1), at_least=0)
        check_number("entropy", value_at(entropy, 1), at_least=0)
        self._lr = lr
        self._optimizer = optimizer or (torch.optim.SGD if natural_gradient else torch.optim.Adam)
        self._entropy = entropy
        self._natural = NaturalGradient() if natural_gradient else None
        self._bounds = check_bounds(bounds, trainable(policy))
        self._projection = projection
        self._sampler: Sampler | None = None

    def _upgrade(self) -> None:
        super()._upgrade()
        del self._fisher
        self._natural = NaturalGradient() if vars(self).pop("_natural_gradient") else None

    def _trains_in_float16(self) -> bool:
        # Another optimizer's first step that is not finite is undone, and names the precision.
        return getattr(self._optimizer, "func", self._optimizer) is not torch.optim.Adam

    def configure_optimizers(self) -> Optimizer:
        options: dict[str, Any] = {} if self._lr is None else {"lr": value_at(self._lr, 1)}
        return self._optimizer(trainable(self), **options)

    def _loss(self, local: Episodes, batch: Episodes) -> Tensor:
        """The loss of `batch`, which joins every process's `local` episodes."""
        raise NotImplementedError

    def training_step(self, *args: Any) -> Tensor:
        # Lightning runs a batch whose gradient it only accumulates outside `optimizer_step`.
        alone = self.trainer.accumulate_grad_batches > 1
        with self._all_or_nothing() if alone else nullcontext():
            return self._iterate()

    def _iterate(self) -> Tensor:
        self._counts.iteration += 1
        bonus = value_at(self._entropy, self.iteration)
        tilt = None if self._sampler is None else self._sampler.tilt(self)
        local = self._rollout(
            self._batch_size(),
            "train",
            tilt=tilt,
            entropy=bonus != 0,
            record=isinstance(tilt, PolicyTilt),
        )
        batch = gather_episodes(local)
        self._count(batch)
        loss = self._loss(local, batch)
        if batch.entropy is not None:
            loss = loss - bonus * batch.entropy.mean()
        if self._natural is not None:
            self._natural.prepare(self, local)
        if self._is_read_this_step():
            self._log("train", self._statistics(batch))
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self._natural is not None:
            self._natural.precondition(trainable(self.policy))
        # A gradient scaler overflows on purpose, and skips those steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None:
            self._require_finite([p.grad for p in self.parameters()], "The gradient")
        self._schedule_lr(self.iteration)

    def on_before_batch_transfer(self, batch: Any, dataloader_idx: int) -> Any:
        # This is the last hook before `LearningRateMonitor` reads the coming step's rate.
        if self.trainer.training:
            self._schedule_lr(self.iteration + 1)
        return batch

    def _schedule_lr(self, iteration: int) -> None:
        if callable(self._lr):
            for group in self.trainer.optimizers[0].param_groups:
                group["lr"] = self._lr(iteration)

    def _after_step(self) -> None:
        parameters = trainable(self.policy)
        if self._natural is not None:
            self._log(
                "train", {"kl": self._natural.shorten(parameters, self.trainer.optimizers[0])}
            )
        clamp_(parameters, self._bounds)
        project_(parameters, self._projection)
