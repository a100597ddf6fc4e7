"""Episodes whose totals are differentiable through the environment."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, nullcontext
from typing import Any

import torch
from torch import Tensor

from torchrisk._random import Noise
from torchrisk.envs import Env
from torchrisk.episodes._records import Episodes
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._gradients import trainable
from torchrisk.rollout._play import Observer, Recorder, advance, all_ended
from torchrisk.rollout._step import Running, Step

_STEPS_IN_A_GRAPH = 128
_DIFFERENTIABLE = ("state", "returns", "costs", "entropy")


def no_gradient(env: Env, what: str = "return") -> ValueError:
    return ValueError(
        f"env must be differentiable in real actions for a pathwise gradient, but the {what} of "
        f"{type(env).__name__} has no gradient. Keep `step` to torch operations, without rounding, "
        "NumPy or detach, or train with PPO, which needs no gradient."
    )


@contextmanager
def _refusing_numpy(env: Env) -> Iterator[None]:
    """torch's own error advises `detach`, which would lose the gradient."""
    try:
        yield
    except RuntimeError as error:
        if "numpy() on Tensor that requires grad" in str(error):
            raise no_gradient(env) from error
        raise


def _differentiable(now: Running) -> Running:
    return {name: x for name, x in now.items() if name in _DIFFERENTIABLE and x.is_floating_point()}


class _Checkpoints:
    """Plays without a graph, and keeps what it takes to play any piece again with one."""

    def __init__(
        self, step: Step, noise: Noise, compile: Compile, observers: Sequence[Observer]
    ) -> None:
        self._step, self._noise, self._compile, self._observers = step, noise, compile, observers
        self._pieces: list[tuple[range, Running, Tensor]] = []
        kind = noise.device.type
        casts = torch.amp.is_autocast_available(kind) and torch.is_autocast_enabled(kind)
        self._autocast = (kind, torch.get_autocast_dtype(kind)) if casts else None

    @torch.no_grad()
    def play(self, now: Running, recorder: Recorder) -> Running:
        horizon = self._step.env.horizon
        for first in range(0, horizon, _STEPS_IN_A_GRAPH):
            times = range(first, min(first + _STEPS_IN_A_GRAPH, horizon))
            self._pieces.append((times, now, self._noise._generator.get_state()))
            now = advance(self._step, now, self._noise, times, self._compile, recorder)
            if all_ended(now):
                break
        return now

    def backward(
        self, adjoints: Running, parameters: Sequence[Tensor]
    ) -> tuple[Running, list[Tensor | None]]:
        """From the gradients in the end's tensors, those in the start's and in the parameters."""
        totals: list[Tensor | None] = [None] * len(parameters)
        for times, now, generator in reversed(self._pieces):
            self._noise._generator.set_state(generator)
            start = {name: x.detach().requires_grad_() for name, x in _differentiable(now).items()}
            precision = torch.autocast(*self._autocast) if self._autocast else nullcontext()
            with torch.enable_grad(), precision, _refusing_numpy(self._step.env):
                end = advance(
                    self._step, now | start, self._noise, times, self._compile, *self._observers
                )
            names = [name for name in adjoints if end[name].requires_grad]
            gradients = torch.autograd.grad(
                [end[name] for name in names],
                [*start.values(), *parameters],
                [adjoints[name] for name in names],
                allow_unused=True,
            )
            adjoints = {name: g for name, g in zip(start, gradients, strict=False) if g is not None}
            for index, (total, part) in enumerate(
                zip(totals, gradients[len(start) :], strict=True)
            ):
                if part is not None:
                    totals[index] = part if total is None else total + part
        if all(total is None for total in totals) and trainable(self._step.policy):
            raise no_gradient(self._step.env)
        return adjoints, totals


class _Replayed(torch.autograd.Function):
    @staticmethod
    def forward(
        ctx: Any, checkpoints: _Checkpoints, end: Running, first: Tensor, *parameters: Tensor
    ) -> tuple[Tensor, ...]:
        ctx.checkpoints, ctx.names = checkpoints, list(end)
        ctx.set_materialize_grads(False)
        ctx.save_for_backward(*parameters)  # So that changing one before backward is an error.
        return tuple(tensor.clone() for tensor in end.values())

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, *gradients: Tensor | None) -> tuple[Tensor | None, ...]:
        given = {name: g for name, g in zip(ctx.names, gradients, strict=True) if g is not None}
        adjoints, totals = ctx.checkpoints.backward(given, ctx.saved_tensors)
        return None, None, adjoints.get("state"), *totals


def play_pathwise(
    step: Step,
    noise: Noise,
    *observers: Observer,
    record: bool = False,
    compile: Compile = False,
) -> Episodes:
    """Play `noise.batch_size` episodes. The `observers` see each step whose graph is built."""
    env, recorder, now = step.env, Recorder(record), step.start(noise)
    parameters = list(dict.fromkeys(trainable(step.policy) + trainable(env)))
    wanted = torch.is_grad_enabled() and bool(parameters)
    if wanted and env.horizon > _STEPS_IN_A_GRAPH:
        checkpoints = _Checkpoints(step, noise, compile, observers)
        end = checkpoints.play(now, recorder)
        outputs = _differentiable(end)
        attached = _Replayed.apply(checkpoints, outputs, now["state"], *parameters)
        return recorder.episodes(end | dict(zip(outputs, attached, strict=True)))
    with _refusing_numpy(env):
        now = advance(step, now, noise, range(env.horizon), compile, recorder, *observers)
    totals = now["returns"], now.get("costs", now["no_cost"])
    if wanted and not any(total.requires_grad for total in totals):
        raise no_gradient(env)
    return recorder.episodes(now)
