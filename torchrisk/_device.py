"""What may be done with a tensor, given where it lives."""

from collections.abc import Callable

import torch
from torch import Tensor

# Tests clear this to run an accelerator's code on the CPU.
_HOST_PATHS = True


def is_eager(tensor: Tensor) -> bool:
    """Whether the tensor has values at all: it is not being traced, transformed or faked."""
    return (
        not torch.compiler.is_compiling()
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not tensor.is_meta
        and not torch._C._are_functorch_transforms_active()
    )


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read for free: eager CPU code, outside any transform."""
    return _HOST_PATHS and is_eager(tensor) and tensor.is_cpu


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype for probabilities and running sums. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def at_least_float32(tensor: Tensor) -> Tensor:
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.float32)


def without_narrowing(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A conversion for `Module._apply` that moves tensors, and keeps what precision they have."""

    def converted(tensor: Tensor) -> Tensor:
        if tensor.dtype == torch.float64:
            tensor = tensor.to(wide_dtype(convert(tensor.new_empty(0, dtype=torch.float32)).device))
        moved = convert(tensor)
        narrowed = tensor.is_floating_point() and moved.element_size() < tensor.element_size()
        return tensor.to(moved.device) if narrowed else moved

    return converted
