"""Trainers that follow a likelihood-ratio gradient: the optimizer, its schedule and projection."""

import copy
import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.optim import Optimizer

from torchrisk._checks import check_number
from torchrisk._projection import (
    Bounds,
    Projection,
    all_finite,
    check_bounds,
    clamp_,
    project_,
)
from torchrisk._schedules import Schedule, value_at
from torchrisk.envs import Env
from torchrisk.policies import Policy
from torchrisk.rollout import Episodes, PolicyTilt
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._gradients import trainable
from torchrisk.training import _natural
from torchrisk.training._base import EpisodicModule, gather_episodes
from torchrisk.training._importance import Sampler

_NATURAL_LR = 0.3


class GradientModule(EpisodicModule):
    # Set during a natural-gradient step.
    _divergence: Callable[[], float] | None = None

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
        if natural_gradient and size > _natural.MAX_PARAMETERS:
            raise ValueError(
                f"natural_gradient allows at most {_natural.MAX_PARAMETERS:,} parameters, "
                f"got {size:,}"
            )
        if lr is None and optimizer is None:
            lr = _NATURAL_LR if natural_gradient else policy.default_lr
        if lr is not None:
            check_number("lr", value_at(lr, 1), at_least=0)
        check_number("entropy", value_at(entropy, 1), at_least=0)
        self._lr = lr
        self._optimizer = optimizer or (torch.optim.SGD if natural_gradient else torch.optim.Adam)
        self._entropy = entropy
        self._natural_gradient = natural_gradient
        self._bounds = check_bounds(bounds, trainable(policy))
        self._projection = projection
        self._fisher: Tensor | None = None
        self._sampler: Sampler | None = None

    def configure_optimizers(self) -> Optimizer:
        options: dict[str, Any] = {} if self._lr is None else {"lr": value_at(self._lr, 1)}
        return self._optimizer(trainable(self), **options)

    def _loss(self, local: Episodes, batch: Episodes) -> Tensor:
        """The loss of `batch`, which joins every process's `local` episodes."""
        raise NotImplementedError

    def training_step(self, *args: Any) -> Tensor:
        self._progress["iteration"] += 1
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
        if self._natural_gradient:
            self._fisher = _natural.fisher_matrix(self, local)
            self._divergence = _natural.divergence_meter(self, local)
        self._log("train", self._statistics(batch))
        return loss

    def on_before_optimizer_step(self, optimizer: Optimizer) -> None:
        if self._fisher is not None:
            _natural.precondition(self, self._fisher)
        gradients = [p.grad for p in self.parameters() if p.grad is not None]
        # A gradient scaler overflows on purpose, and skips those steps itself.
        if getattr(self.trainer.precision_plugin, "scaler", None) is None and not all_finite(
            gradients
        ):
            raise FloatingPointError(
                f"The gradient at iteration {self.iteration} is not finite, so no step was taken. "
                "Check the environment's rewards and the policy's outputs."
            )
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
        clamp_(trainable(self.policy), self._bounds)
        project_(trainable(self.policy), self._projection)

    def _limit_divergence(self, optimizer: Optimizer, start: list[Tensor]) -> None:
        measure, self._divergence = self._divergence, None
        assert measure is not None
        limit = math.inf
        # Only under SGD does the step size stand for a divergence.
        if isinstance(optimizer, torch.optim.SGD):
            group = optimizer.param_groups[0]
            limit = (float(group["lr"]) / max(1 - group["momentum"], 1e-3)) ** 2 / 2
        self._log("train", {"kl": _natural.back_off(trainable(self.policy), start, measure, limit)})

    def optimizer_step(self, *args: Any, **kwargs: Any) -> None:
        optimizer = self.trainer.optimizers[0]
        # Only a caller's projection or policy can fail once the optimizer's own state has moved.
        may_fail = self._projection is not None or self._natural_gradient
        before = copy.deepcopy(optimizer.state_dict()) if may_fail else None
        start = [p.detach().clone() for p in trainable(self.policy) if self._natural_gradient]
        with self._all_or_nothing():
            # Lightning runs `training_step` and the backward pass inside this call.
            super().optimizer_step(*args, **kwargs)
            try:
                with torch.no_grad():
                    if self._natural_gradient:
                        self._limit_divergence(optimizer, start)
                    self._after_step()
            except BaseException:
                if before is not None:
                    optimizer.load_state_dict(before)
                raise
