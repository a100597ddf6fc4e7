"""A function that is compiled for fixed shapes, or else runs eagerly after one warning."""

from collections.abc import Callable
from typing import Any

from torchrisk.rollout._compiled import Compile, compiled_apart, warn_of_eager, why_not_compiled


class Graph:
    """Stands in for `function`, which must change nothing before it can fail to compile.

    Args:
        function: A plain function.
        compile: Whether to compile it, or the keywords of `torch.compile`.
        what: Its name in the warning.
    """

    def __init__(self, function: Any, compile: Compile, what: str) -> None:
        self._function, self._what = function, what
        self.compiled = compiled_apart(function, compile, dynamic=False) if compile else None

    def __call__(self, *arguments: Any, otherwise: Callable[[], Any] | None = None) -> Any:
        if self.compiled is not None:
            try:
                return self.compiled(*arguments)
            except Exception as error:
                reason, self.compiled = why_not_compiled(error), None
                warn_of_eager(self._what, reason)
        return self._function(*arguments) if otherwise is None else otherwise()
