"""What may be done with a tensor, given where it lives.

Apple's GPUs have no float64. Work that runs in each step stays there, in `wide_dtype`. Work that
needs float64 goes to the CPU with `to_float64`, and its result returns with `to_device`. An
operator that some device lacks has a replacement here, which reads nothing back.
"""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

# Tests clear this to run an accelerator's code on the CPU.
_HOST_PATHS = True

# log Phi(-x) + x^2 / 2 - log t as a polynomial in t = 1 / (1 + x / 3), from the highest power down.
# It is a least-squares fit on Chebyshev nodes, and within 3e-7 for all x >= 0.
_NORMAL_TAIL = (
    0.127664842,
    -0.693048888,
    1.42850532,
    -1.288665862,
    0.429704452,
    -0.200462525,
    0.133464862,
    0.387191821,
    1.00004975,
    -2.017551062,
)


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
    """The dtype for probabilities and running sums: float64 where there is one."""
    return torch.float32 if device.type == "mps" else torch.float64


def float64_device(device: torch.device) -> torch.device:
    """The device itself if it has float64, and otherwise the CPU."""
    return device if wide_dtype(device) == torch.float64 else torch.device("cpu")


def to_float64(tensor: Tensor) -> Tensor:
    """The tensor in float64, on `float64_device`. Gradients flow back."""
    return tensor.to(float64_device(tensor.device)).double()


def host_float64(values: Any) -> Tensor:
    """Numbers or a tensor in float64 on the CPU. Apple's GPUs cannot copy and widen at once."""
    values = values.cpu() if isinstance(values, Tensor) else values
    return torch.as_tensor(values, dtype=torch.float64, device="cpu")


def to_device(tensor: Tensor, device: torch.device | str) -> Tensor:
    """`tensor.to(device)`, except that float64 becomes float32 where there is none."""
    if tensor.dtype == torch.float64:
        tensor = tensor.to(wide_dtype(torch.device(device)))
    return tensor.to(device)


def at_least_float32(tensor: Tensor) -> Tensor:
    if tensor.dtype in (torch.float32, torch.float64):
        return tensor
    return tensor.to(torch.float32)


def fit_for(convert: Callable[[Tensor], Tensor], tensor: Tensor) -> Tensor:
    """The tensor, in float32 if this conversion of `Module._apply` goes where float64 cannot."""
    if tensor.dtype != torch.float64:
        return tensor
    return tensor.to(wide_dtype(convert(tensor.new_empty(0, dtype=torch.float32)).device))


def without_narrowing(convert: Callable[[Tensor], Tensor]) -> Callable[[Tensor], Tensor]:
    """A conversion for `Module._apply` that moves tensors, and keeps what precision they have."""

    def converted(tensor: Tensor) -> Tensor:
        tensor = fit_for(convert, tensor)
        moved = convert(tensor)
        narrowed = tensor.is_floating_point() and moved.element_size() < tensor.element_size()
        return tensor.to(moved.device) if narrowed else moved

    return converted


def kth_smallest(values: Tensor, k: int) -> Tensor:
    """`values.kthvalue(k).values`, which accelerators refuse in deterministic mode."""
    if values.is_cpu:
        return values.kthvalue(k).values
    return values.sort().values[..., k - 1]


def log_ndtr(x: Tensor) -> Tensor:
    """`torch.special.log_ndtr`, which Apple's GPUs lack: log Phi(x), accurate far into the tail."""
    if not x.is_mps:
        return torch.special.log_ndtr(x)
    x = at_least_float32(x)
    negative = x < 0
    beyond = _log_normal_tail(torch.where(negative, -x, x.clamp(max=40)))
    return torch.where(negative, beyond, torch.log1p(-beyond.exp()))


def ndtri(p: Tensor) -> Tensor:
    """`torch.special.ndtri`, which Apple's GPUs lack: the standard normal's quantile."""
    if not p.is_mps:
        return torch.special.ndtri(p)
    p = at_least_float32(p)
    lower = p < 0.5
    mass = torch.where(lower, p, 1 - p)
    at_end = mass == 0
    log_mass = mass.masked_fill(at_end, 0.5).log()
    # Abramowitz and Stegun's 26.2.22 is within 0.003. Newton's method does the rest.
    root = (-2 * log_mass).sqrt()
    x = root - (2.30753 + 0.27061 * root) / (1 + root * (0.99229 + 0.04481 * root))
    for _ in range(2):
        beyond = _log_normal_tail(x)
        x = x + (beyond - log_mass) * (beyond + x * x / 2).exp() * math.sqrt(2 * math.pi)
    x = x.masked_fill(at_end, math.inf)
    return torch.where(lower, -x, x)


def _log_normal_tail(x: Tensor) -> Tensor:
    """log Phi(-x) for x >= 0, to the precision of float32."""
    t = 1 / (1 + x / 3)
    polynomial = torch.full_like(t, _NORMAL_TAIL[0])
    for coefficient in _NORMAL_TAIL[1:]:
        polynomial = polynomial * t + coefficient
    return polynomial + t.log() - x * x / 2
