"""Where code has moved since a release, so that pickles which name its old place still load.

To move a class or a function, add its old module here, with the modules to look in instead.
"""

import importlib
import sys
from collections.abc import Sequence
from functools import partial
from importlib.machinery import ModuleSpec, PathFinder
from types import ModuleType
from typing import Any

_MOVED = {
    "torchrisk.envs._actor": ["torchrisk.envs._gymnasium._actor"],
    "torchrisk.envs._episodes": ["torchrisk.episodes._records"],
    "torchrisk.envs._simulators": ["torchrisk.envs._gymnasium._simulators"],
    "torchrisk.envs._spaces": ["torchrisk.envs._gymnasium._spaces"],
    "torchrisk.envs._tilts": ["torchrisk.episodes._tilts"],
    "torchrisk.envs._tetris_features": ["torchrisk.envs._tetris._features"],
    "torchrisk.estimators._families": ["torchrisk.estimators._tilted"],
    "torchrisk.functional._recursion": [
        "torchrisk.estimators._recursion",
        "torchrisk.estimators._diagnostics",
    ],
    "torchrisk.optim._projection": ["torchrisk._projection"],
    "torchrisk.optim._schedules": ["torchrisk._schedules"],
    "torchrisk.policies._base": ["torchrisk.policies._distributions"],
    "torchrisk.policies._network": ["torchrisk.policies._inputs", "torchrisk.policies._encoders"],
    "torchrisk.rollout._episodes": ["torchrisk.episodes._records"],
    "torchrisk.rollout._tilts": ["torchrisk.episodes._tilts"],
    "torchrisk.training._constrained_ppo": ["torchrisk.training._ppo._constrained"],
    "torchrisk.training._critic": ["torchrisk.training._ppo._critic"],
}


def _look_up(old: str, name: str) -> Any:
    if not name.startswith("__"):
        for home in map(importlib.import_module, _MOVED[old]):
            if hasattr(home, name):
                return getattr(home, name)
    raise AttributeError(f"module {old!r} has no attribute {name!r}")


class _Finder:
    """Imports an old module, empty if it is gone, and forwards the names that it lacks."""

    def find_spec(
        self, name: str, path: Sequence[str] | None, target: ModuleType | None = None
    ) -> ModuleSpec | None:
        if name not in _MOVED:
            return None
        spec: Any = PathFinder.find_spec(name, path) or ModuleSpec(name, None)
        spec.loader = _Loader(spec.loader)
        return spec


class _Loader:
    def __init__(self, remains: Any) -> None:
        self._remains = remains

    def create_module(self, spec: ModuleSpec) -> None:
        return None

    def exec_module(self, module: Any) -> None:
        module.__getattr__ = partial(_look_up, module.__name__)
        if self._remains is not None:
            # Tracebacks and `inspect` ask the loader for the source.
            module.__loader__ = module.__spec__.loader = self._remains
            self._remains.exec_module(module)


sys.meta_path.insert(0, _Finder())
