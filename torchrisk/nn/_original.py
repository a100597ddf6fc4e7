"""Notices a change to a criterion that was made after `RiskAverse` took its copy."""

import warnings
import weakref
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._device import is_eager


def _settings(module: nn.Module) -> dict[str, Any]:
    """Its own numbers, flags and tensors. Parameters are shared with the copy anyway."""
    return {
        name: value
        for name, value in {**vars(module), **module._buffers}.items()
        if isinstance(value, int | float | str | Tensor | None)
        and not name.startswith("_")
        and name not in ("reduction", "training")
    }


def _stamp(value: Any) -> Any:
    """What changes when the value does, found without reading from an accelerator."""
    if not isinstance(value, Tensor):
        return value
    return id(value), None if value.is_inference() else value._version


def _agree(first: Any, second: Any) -> bool:
    if not (isinstance(first, Tensor) and isinstance(second, Tensor)):
        return isinstance(first, Tensor) == isinstance(second, Tensor) and first == second
    if not (is_eager(first) and is_eager(second)):
        return True
    # Either may have been moved or cast alone.
    first, second = first.cpu(), second.cpu()
    return torch.equal(first.to(second), second) or torch.equal(first, second.to(first))


class Original:
    """A weak reference to the caller's criterion. A pickle or copy of it refers to nothing."""

    def __init__(self, module: nn.Module | None = None) -> None:
        self._module = None if module is None else weakref.ref(module)
        settings = {} if module is None else _settings(module)
        self._stamps = {name: _stamp(value) for name, value in settings.items()}
        self._stamped = settings  # Held, so that no new tensor can take an old one's id.

    def __reduce__(self) -> tuple[Any, ...]:
        return Original, ()

    def warn_if_changed(self, copied: Any) -> None:
        module = None if self._module is None else self._module()
        if module is None:
            return
        for name, value in _settings(module).items():
            stamp = _stamp(value)
            if self._stamps.get(name) == stamp:
                continue
            self._stamps[name], self._stamped[name] = stamp, value
            if not _agree(value, getattr(copied, name, value)):
                self._module = None
                warnings.warn(
                    f"{type(module).__name__}.{name} was changed after RiskAverse copied the "
                    f"criterion, which has no effect. Set the wrapper's .criterion.{name} instead.",
                    stacklevel=5,
                )
                return
