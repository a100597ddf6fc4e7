"""Optional dependencies. A missing one gives one line with the install command."""

import importlib
from types import ModuleType


def missing_extra(package: str, extra: str) -> str:
    return f"{package} is not installed: run pip install '.[{extra}]' in the torchrisk checkout"


def import_extra(module: str, extra: str) -> ModuleType:
    try:
        return importlib.import_module(module)
    except ImportError:
        raise ImportError(missing_extra(module, extra)) from None
