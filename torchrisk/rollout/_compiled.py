"""Compiles the time steps of a rollout as a single graph.

No graph can hold a `torch.Generator`. So the first step runs eagerly and notes what it draws, and
for each later step the same draws are made beforehand and passed in. The graph is then a pure
function of tensors, which CUDA graphs can capture, and a seed gives the eager path's numbers.
"""

import functools
import itertools
import types
import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager, nullcontext
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor
from torch.overrides import TorchFunctionMode

from torchrisk._device import on_host
from torchrisk._random import Draw, Noise
from torchrisk.episodes._tilts import TransitionTilt
from torchrisk.rollout._step import Running, Step, Stepped

Compile = bool | dict[str, Any]
"""Whether to compile, or the keywords of `torch.compile` to do it with."""

# Calling a graph costs as much as a short step, so long episodes of those take several a call.
_SHORT_STEP_CALLS, _LONG_HORIZON, _STEPS_TOGETHER = 200, 64, 4

_IRREGULAR = "every step must make the same draws from noise as the first"
_names = itertools.count()


def check_compile(value: Any) -> Compile:
    if not isinstance(value, (bool, dict)):
        raise TypeError(
            f"compile must be True, False or a dict of torch.compile's keywords, got {value!r}"
        )
    return True if value == {} else value


def compiled_apart(function: Any, compile: Compile, **defaults: Any) -> Callable[..., Any]:
    """torch allows each code object a few graphs, so each caller gets a copy of its own."""
    code = function.__code__.replace(co_name=f"{function.__name__}_{next(_names)}")
    options = {"fullgraph": True, **defaults, **(compile if isinstance(compile, dict) else {})}
    return torch.compile(types.FunctionType(code, function.__globals__), **options)


def _out_of_graphs(error: Exception) -> bool:
    # The class differs between torch's releases.
    return "RecompileLimit" in type(error).__name__


def why_not_compiled(error: Exception) -> str:
    """The compiler's reason. Any other error is raised again."""
    if not (_out_of_graphs(error) or isinstance(error, torch._dynamo.exc.TorchDynamoException)):
        raise error
    return str(error).strip().split("\n")[0].rstrip(".")


def warn_of_eager(what: str, reason: str) -> None:
    warnings.warn(
        f"{what} cannot be compiled as one graph, so it runs eagerly: {reason}. Keep `step` and "
        "`forward` to tensor operations, with no branch on a value, or pass compile=False.",
        stacklevel=3,
    )


class _CallCounter(TorchFunctionMode):
    calls = 0

    def __torch_function__(self, func: Any, types: Any, args: Any = (), kwargs: Any = None) -> Any:
        self.calls += 1
        return func(*args, **(kwargs or {}))


class _Noting(Noise):
    def __init__(self, source: Noise) -> None:
        self.batch_size, self.device = source.batch_size, source.device
        self.source = source
        self.draws: list[Draw] = []

    def _draw(self, draw: Draw) -> Tensor:
        self.draws.append(draw)
        return self.source._draw(draw)


class _Drawn(Noise):
    def __init__(self, draws: tuple[Draw, ...], numbers: list[Tensor], live: Tensor) -> None:
        # Read from a tensor, the size stays symbolic.
        self.batch_size, self.device = live.shape[0], live.device
        self.draws, self.numbers, self.used = draws, numbers, 0

    def _draw(self, draw: Draw) -> Tensor:
        if self.draws[self.used : self.used + 1] != (draw,):
            raise RuntimeError(_IRREGULAR)
        self.used += 1
        return self.numbers[self.used - 1]


class _Unused(_Noting):
    """Hands out the numbers that were drawn for a graph that failed, and then fresh ones."""

    def __init__(self, source: Noise, draws: tuple[Draw, ...], numbers: list[Tensor]) -> None:
        super().__init__(source)
        self.draws, self.numbers = list(draws), numbers

    def _draw(self, draw: Draw) -> Tensor:
        if self.draws and self.draws.pop(0) == draw:
            return self.numbers.pop(0)
        self.draws = []
        return self.source._draw(draw)


def _pure_steps(
    step: Step, now: Running, count: int, draws: tuple[Draw, ...], numbers: list[Tensor]
) -> list[Stepped]:
    noise, results = _Drawn(draws, numbers, now["live"]), []
    for _ in range(count):
        # torch 2.6 would tie the graph to the identity of an object that is called.
        results.append(Step.__call__(step, now, noise))
        now = results[-1][0]
    if noise.used < len(draws):
        raise RuntimeError(_IRREGULAR)
    return results


def _copied(stepped: Stepped) -> Stepped:
    after, action, info = stepped
    after = {name: tensor.clone() for name, tensor in after.items()}
    return after, action.clone(), None if info is None else info.clone()


def _traceable(step: Step) -> Step:
    """torch cannot trace a tensor's bound method, such as a table's `__getitem__`."""
    if isinstance(step.tilt, TransitionTilt):
        method: Any = step.tilt.value
        if isinstance(getattr(method, "__self__", None), Tensor):
            table, name = method.__self__, method.__name__
            tilt = replace(step.tilt, value=lambda states: getattr(table, name)(states))
            return replace(step, tilt=tilt)
    return step


class _Graph:
    """The compiled step of one kind of rollout."""

    def __init__(self) -> None:
        self.function: Callable[..., list[Stepped]] | None = None
        self.failed = False


@functools.lru_cache(maxsize=256)
def _graph_of(*kind: Any) -> _Graph:
    return _Graph()


@contextmanager
def _hiding_torchs_own_warnings() -> Iterator[None]:
    """Tracing a gradient sets these off. torch hides them, unless warnings are errors."""
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The .grad attribute of a Tensor that is not a leaf")
        warnings.filterwarnings("ignore", ".*Function'> should not be instantiated")
        yield


class CompiledStep:
    """Stands in for a `Step` during `steps` steps of one batch of episodes."""

    def __init__(self, step: Step, options: Compile, steps: int) -> None:
        self._step = _traceable(step)
        self._options = options if isinstance(options, dict) else {}
        self._left = steps
        self._together = 1
        self._draws: tuple[Draw, ...] | None = None
        self._graph: _Graph | None = None
        self._ahead: list[Stepped] = []
        self._unused: Noise | None = None

    def __call__(self, now: Running, noise: Noise) -> Stepped:
        if not self._ahead:
            self._ahead = self._advance(now, self._unused or noise)
            self._left -= len(self._ahead)
        return self._ahead.pop(0)

    def _rehearse(self, now: Running, noise: Noise) -> Stepped:
        noting = _Noting(noise)
        with _CallCounter() as counter:
            stepped = self._step(now, noting)
        if counter.calls <= _SHORT_STEP_CALLS and self._left >= _LONG_HORIZON:
            self._together = _STEPS_TOGETHER
        self._draws = tuple(noting.draws) * self._together
        return stepped

    def _advance(self, now: Running, noise: Noise) -> list[Stepped]:
        if self._draws is None:
            return [self._rehearse(now, noise)]
        first = self._graph is None
        graph = self._graph = self._graph or self._find_graph(now)
        if graph.failed or self._left < self._together:
            return [self._step(now, noise)]
        numbers = [noise._draw(draw) for draw in self._draws]
        try:
            with _hiding_torchs_own_warnings() if torch.is_grad_enabled() else nullcontext():
                results = self._run(graph, now, numbers, first)
        except Exception as error:
            self._give_up(graph, why_not_compiled(error))
            self._unused = _Unused(noise, self._draws, numbers)
            return [self._step(now, self._unused)]
        # A CUDA graph writes its next outputs over these.
        return results if on_host(now["live"]) else list(map(_copied, results))

    def _run(
        self, graph: _Graph, now: Running, numbers: list[Tensor], first: bool
    ) -> list[Stepped]:
        assert graph.function is not None
        if not first:
            return graph.function(self._step, now, self._together, self._draws, numbers)
        for tensor in (*now.values(), *numbers):
            torch._dynamo.maybe_mark_dynamic(tensor, 0)
        try:
            return self._run(graph, now, numbers, first=False)
        except Exception as error:
            if not _out_of_graphs(error):
                raise
        # Earlier environments with other settings have used up the allowance.
        graph.function = compiled_apart(_pure_steps, self._options)
        return self._run(graph, now, numbers, first=False)

    def _find_graph(self, now: Running) -> _Graph:
        step = self._step
        kind: tuple[Any, ...] = (
            type(step.env),
            type(step.policy),
            type(step.tilt),
            step.greedy,
            step.scored,
            torch.is_grad_enabled(),
            self._together,
            step.forward is step.policy,
            *map(repr, self._options.items()),
            *((name, x.shape[1:], x.dtype, x.device) for name, x in now.items()),
            *(x.shape for x in (*step.policy.parameters(), *step.env.buffers())),
        )
        graph = _graph_of(*kind)
        if graph.function is None and not graph.failed:
            if step.env.compilable:
                graph.function = compiled_apart(_pure_steps, self._options)
            else:
                self._give_up(graph, "its steps are not tensor operations")
        return graph

    def _give_up(self, graph: _Graph, reason: str) -> None:
        graph.failed = True
        env, policy = type(self._step.env).__name__, type(self._step.policy).__name__
        warn_of_eager(f"A step of {env} and {policy}", reason)
