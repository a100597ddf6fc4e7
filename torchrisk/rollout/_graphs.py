"""A function that is compiled for fixed shapes, or else runs eagerly after one warning."""

import warnings
from collections.abc import Callable
from types import FunctionType
from typing import Any

import torch

from torchrisk.rollout._compiled import Compile, _names, _out_of_graphs


class Graph:
    """Stands in for `function`, which must change nothing before it can fail to compile.

    Args:
        function: A plain function.
        compile: Whether to compile it, or the keywords of `torch.compile`.
        what: Its name in the warning.
    """

    def __init__(self, function: Any, compile: Compile, what: str) -> None:
        self._function, self._what = function, what
        self.compiled: Callable[..., Any] | None = None
        if compile:
            # torch allows each code object a few graphs, so trainers must not share one.
            code = function.__code__.replace(co_name=f"{function.__name__}_{next(_names)}")
            options = compile if isinstance(compile, dict) else {}
            self.compiled = torch.compile(
                FunctionType(code, function.__globals__),
                **{"dynamic": False, "fullgraph": True, **options},
            )

    def __call__(self, *arguments: Any, otherwise: Callable[[], Any] | None = None) -> Any:
        if self.compiled is not None:
            try:
                return self.compiled(*arguments)
            except Exception as error:
                traced = isinstance(error, torch._dynamo.exc.TorchDynamoException)
                if not (traced or _out_of_graphs(error)):
                    raise
                self.compiled, reason = None, str(error).strip().split("\n")[0].rstrip(".")
                warnings.warn(
                    f"{self._what} cannot be compiled as one graph, so it runs eagerly: {reason}. "
                    "Keep `step` and `forward` to tensor operations, with no branch on a value, or "
                    "pass compile=False.",
                    stacklevel=2,
                )
        return self._function(*arguments) if otherwise is None else otherwise()
