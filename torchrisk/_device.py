"""What may be done with a tensor, given where it lives."""

import torch
from torch import Tensor

# Tests clear this to run an accelerator's code on the CPU.
_HOST_PATHS = True


def on_host(tensor: Tensor) -> bool:
    """Whether the values can be read for free: eager CPU code, outside any transform."""
    return (
        _HOST_PATHS
        and not torch.compiler.is_compiling()
        and tensor.is_cpu
        and type(tensor) in (Tensor, torch.nn.Parameter)
        and not torch._C._are_functorch_transforms_active()
    )


def wide_dtype(device: torch.device) -> torch.dtype:
    """The dtype for probabilities and running sums. Apple's GPUs have no float64."""
    return torch.float32 if device.type == "mps" else torch.float64


def at_least_float32(tensor: Tensor) -> Tensor:
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.float32)
