"""Turns a caller's samples, weights and ratios into the one form that every measure takes."""

import math
from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk._checks import check_type
from torchrisk._device import at_least_float32, on_host, wide_dtype

Dim = int | Sequence[int] | None


class Batch(NamedTuple):
    """Empirical distributions along the last dimension.

    Attributes:
        values: The samples. Masked ones are replaced by zero.
        mass: Each sample's probability, or None for 1/N. Under importance sampling the masses
            need not sum to 1.
        rounding: The relative error that the masses carry from the caller's dtype.
    """

    values: Tensor
    mass: Tensor | None = None
    rounding: float = 0.0

    def expect(self, terms: Tensor) -> Tensor:
        """The expectation of per-sample terms."""
        return terms.mean(-1) if self.mass is None else weighted_sum(terms, self.mass)

    def log_mass(self) -> Tensor | float:
        if self.mass is None:
            return -math.log(self.values.shape[-1])
        absent = self.mass == 0
        return self.mass.masked_fill(absent, 1).log().masked_fill(absent, -math.inf)

    def worst(self) -> Tensor:
        """The largest unmasked sample, with the last dimension kept."""
        if self.mass is None:
            return self.values.amax(-1, keepdim=True)
        return self.values.masked_fill(self.mass == 0, -math.inf).amax(-1, keepdim=True)

    def negated(self) -> "Batch":
        return self._replace(values=-self.values)

    def detach(self) -> "Batch":
        mass = None if self.mass is None else self.mass.detach()
        return Batch(self.values.detach(), mass, self.rounding)


def weighted_sum(values: Tensor, coefficients: Tensor) -> Tensor:
    """A sum over the last dimension in which 0 x inf is 0, while NaN still propagates."""
    coefficients = coefficients.to(values.dtype)
    if on_host(values):
        total = (values * coefficients).sum(-1)
        if not total.isnan().any():
            return total
    return (values.masked_fill((coefficients == 0) & values.isinf(), 0) * coefficients).sum(-1)


def check_inputs(name: str, samples: Tensor, **optional: Tensor | None) -> None:
    check_type(name, samples, Tensor)
    if samples.is_complex():
        raise TypeError(f"{name} must be real, got {samples.dtype}")
    for key, tensor in optional.items():
        if tensor is None:
            continue
        check_type(key, tensor, Tensor)
        if tensor.shape != samples.shape:
            raise ValueError(
                f"{key} must have the shape of {name}, {list(samples.shape)}, "
                f"got {list(tensor.shape)}"
            )
        if tensor.device != samples.device:
            raise ValueError(
                f"{key} must be on the device of {name}, {samples.device}, got {tensor.device}"
            )


def check_weights(weights: Tensor) -> None:
    if on_host(weights) and ((weights < 0) | weights.isinf()).any():
        wrong = weights[(weights < 0) | weights.isinf()][0].item()
        raise ValueError(f"weights must be finite and non-negative, got {wrong:g}")


def _reduced_dims(dim: int | Sequence[int], ndim: int) -> list[int]:
    ndim = max(ndim, 1)
    given = list(dim) if isinstance(dim, (tuple, list)) else [dim]
    dims = [d % ndim for d in given if isinstance(d, int) and -ndim <= d < ndim]
    if not dims or len(set(dims)) != len(given):
        raise ValueError(f"dim must name distinct dimensions in [{-ndim}, {ndim - 1}], got {dim!r}")
    return sorted(dims)


def flatten(tensor: Tensor, dim: Dim) -> Tensor:
    """Merge the reduced dimensions into a last one."""
    if dim is None:
        return tensor if tensor.ndim == 1 else tensor.reshape(-1)
    dims = _reduced_dims(dim, tensor.ndim)
    return torch.atleast_1d(tensor).movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))


def restore_dims(result: Tensor, samples: Tensor, dim: Dim, keepdim: bool) -> Tensor:
    if not keepdim:
        return result
    dims = range(samples.ndim) if dim is None else _reduced_dims(dim, samples.ndim)
    return result.reshape([1 if d in dims else size for d, size in enumerate(samples.shape)])


def make_batch(
    name: str,
    samples: Tensor,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
) -> Batch:
    check_inputs(name, samples, weights=weights, log_ratio=log_ratio)
    values = at_least_float32(flatten(samples, dim))
    if values.shape[-1] == 0:
        raise ValueError(f"{name} must hold at least one sample, got shape {list(samples.shape)}")
    if weights is None and log_ratio is None:
        return Batch(values)

    wide = wide_dtype(values.device)
    if weights is None:
        mass = torch.full_like(values, 1 / values.shape[-1], dtype=wide)
    else:
        check_weights(weights)
        mass = flatten(weights, dim).to(wide)
        total = mass.sum(-1, keepdim=True)
        if on_host(total) and (total == 0).any():
            raise ValueError("weights must have a positive sum, got all zeros")
        # Where reading values back would stall the device, bad weights give NaN instead.
        mass = mass.masked_fill(mass < 0, math.nan) / total
    if log_ratio is not None:
        exponent = flatten(log_ratio, dim).to(wide).masked_fill(mass == 0, 0)
        mass = mass * exponent.clamp(max=math.log(torch.finfo(wide).max) / 2).exp()

    masked = mass == 0
    values = values.masked_fill(masked, 0).masked_fill(mass.isnan(), math.nan)
    single = wide == torch.float32 or any(
        given is not None and given.is_floating_point() and given.dtype != torch.float64
        for given in (weights, log_ratio)
    )
    return Batch(values, mass.masked_fill(masked, 0), 2.0**-23 if single else 1e-12)
