"""Registers the tensors and modules in a risk, so that they move, are saved and learn."""

from collections.abc import Callable
from contextlib import suppress
from typing import Any, Self

from torch import Tensor, nn

from torchrisk._device import without_narrowing
from torchrisk.functional._parameters import Parameters, Parametric, kind_of


class ParametricModule(nn.Module, Parametric):
    """A module whose parameters of risk may be tensors. They keep their precision if it is cast."""

    _holds_tensors = False

    def __setattr__(self, name: str, value: Any) -> None:
        if name in self._PARTS or any(name == allowed.name for allowed in self._RANGES):
            with suppress(AttributeError):
                delattr(self, name)  # A module refuses a value of another kind than the last.
            value = Registered(value) if _needs_registering(value) else value
            if isinstance(value, (Tensor, nn.Module)):
                self._holds_tensors = True
            if isinstance(value, Tensor) and not isinstance(value, nn.Parameter):
                # A constant is configuration, as a number is, and stays out of the state dict.
                return self.register_buffer(name, value, persistent=False)
        super().__setattr__(name, value)

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        # In half precision a tail is another tail, and a small step rounds away.
        for child in self.children() if recurse else ():
            child._apply(fn)
        return super()._apply(without_narrowing(fn) if self._RANGES else fn, recurse=False)


class Registered(ParametricModule):
    """A distortion, a utility or preferences as a module, with the same attributes and call."""

    def __init__(self, frozen: Parametric) -> None:
        super().__init__()
        self._kind = type(frozen)
        vars(self).update(_RANGES=frozen._RANGES, _PARTS=frozen._PARTS)
        for name, value in vars(frozen).items():
            setattr(self, name, value)

    def _own_parameters(self) -> Parameters:
        return kind_of(self)._own_parameters(self)

    def forward(self, values: Tensor) -> Tensor:
        return kind_of(self).__call__(self, values)

    def _get_name(self) -> str:
        return self._kind.__name__

    def extra_repr(self) -> str:
        return describe(self, [allowed.name for allowed in self._RANGES] + list(self._PARTS))


def _needs_registering(value: object) -> bool:
    if isinstance(value, nn.Module) or not isinstance(value, Parametric):
        return False
    # A subclass's own call may need more than the attributes.
    if callable(value) and not type(value).__call__.__module__.startswith("torchrisk."):
        return False
    parts = vars(value).values()
    return any(isinstance(part, (Tensor, nn.Module)) or _needs_registering(part) for part in parts)


def describe(module: nn.Module, names: list[str]) -> str:
    """Those attributes that are set, for `extra_repr`. Modules print themselves."""
    values = {name: getattr(module, name, None) for name in names}
    return ", ".join(
        f"{name}={value.data if isinstance(value, Tensor) else value!r}"
        for name, value in values.items()
        if value is not None and value is not False and not isinstance(value, nn.Module)
    )
