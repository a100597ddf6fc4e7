"""Distortions: increasing maps of [0, 1] onto itself, applied to P(loss > x)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk._checks import check_number, check_tail
from torchrisk._device import on_host

Distortion = Callable[[Tensor], Tensor]
"""Maps exceedance probabilities to weights, elementwise: increasing, from 0 at 0 to 1 at 1."""

_TOLERANCE = 1e-6


def check_distortion(name: str, distortion: Distortion) -> None:
    if not callable(distortion):
        raise TypeError(f"{name} must be callable, got {distortion!r}")


def distort(distortion: Distortion, probabilities: Tensor) -> Tensor:
    """Apply a distortion to probabilities that rise from 0 to 1 along the last dimension."""
    own = isinstance(distortion, _Checked)
    # torch 2.6 can trace a method of a frozen dataclass made in the graph, but not a call of it.
    apply = distortion.__call__ if own else distortion  # type: ignore[operator]
    if not probabilities.requires_grad:
        distorted = apply(probabilities).to(probabilities.dtype)
    else:
        # Many distortions have an infinite slope at the ends, where nothing can move.
        ends = (probabilities == 0) | (probabilities == 1)
        inner = apply(probabilities.masked_fill(ends, 0.5))
        if not inner.requires_grad:
            raise ValueError(
                f"distortion must be differentiable to give a gradient through weights or "
                f"log_ratio, got {distortion!r}"
            )
        distorted = torch.where(ends, apply(probabilities.detach()), inner)
    if on_host(distorted) and not own:
        _check_values(distortion, distorted.detach())
    return distorted


def _check_values(distortion: Distortion, distorted: Tensor) -> None:
    first, last = distorted[..., 0], distorted[..., -1]
    if not ((first.abs() <= _TOLERANCE) & ((last - 1).abs() <= _TOLERANCE)).all():
        raise ValueError(
            f"distortion must map 0 to 0 and 1 to 1, but {distortion!r} gives "
            f"{first.flatten()[0]:g} and {last.flatten()[0]:g}"
        )
    if (distorted.diff() < -_TOLERANCE).any():
        raise ValueError(f"distortion must not decrease, but {distortion!r} does")


class _Checked:
    """A distortion whose constructor has already ruled out bad shapes."""


@dataclass(frozen=True)
class Identity(_Checked):
    def __call__(self, values: Tensor) -> Tensor:
        return values


@dataclass(frozen=True)
class CVaRDistortion(_Checked):
    """`min(p / tail, 1)`: equal weight on the worst `tail` of the outcomes."""

    tail: float

    def __post_init__(self) -> None:
        check_tail(self.tail)

    def __call__(self, p: Tensor) -> Tensor:
        return (p / self.tail).clamp(max=1)


@dataclass(frozen=True)
class TrimmedCVaRDistortion(_Checked):
    """Equal weight on the worst `tail` of the outcomes, less the very worst `trim` of them all."""

    tail: float
    trim: float

    def __post_init__(self) -> None:
        check_number("trim", self.trim, at_least=0, below=check_tail(self.tail))

    def __call__(self, p: Tensor) -> Tensor:
        return ((p - self.trim) / (self.tail - self.trim)).clamp(0, 1)


@dataclass(frozen=True)
class MeanCVaRDistortion(_Checked):
    """`(1 - cvar_weight) * mean + cvar_weight * CVaR`, which gives every sample a gradient."""

    tail: float
    cvar_weight: float = 0.5

    def __post_init__(self) -> None:
        check_tail(self.tail)
        check_number("cvar_weight", self.cvar_weight, at_least=0, at_most=1)

    def __call__(self, p: Tensor) -> Tensor:
        return torch.lerp(p, (p / self.tail).clamp(max=1), self.cvar_weight)


@dataclass(frozen=True)
class WangDistortion(_Checked):
    """`Phi(Phi^-1(p) + shift)`: moves a normal loss up by `shift` standard deviations."""

    shift: float

    def __post_init__(self) -> None:
        check_number("shift", self.shift)

    def __call__(self, p: Tensor) -> Tensor:
        return torch.special.erfc((torch.special.ndtri(p) + self.shift) * -math.sqrt(0.5)) / 2


@dataclass(frozen=True)
class ProportionalHazardDistortion(_Checked):
    """`p ** exponent`, with `exponent` in (0, 1]. Smaller is more averse."""

    exponent: float

    def __post_init__(self) -> None:
        check_number("exponent", self.exponent, above=0, at_most=1)

    def __call__(self, p: Tensor) -> Tensor:
        return p**self.exponent


@dataclass(frozen=True)
class ExponentialDistortion(_Checked):
    """`(1 - exp(-aversion * p)) / (1 - exp(-aversion))`, with `aversion` above 0."""

    aversion: float

    def __post_init__(self) -> None:
        check_number("aversion", self.aversion, above=0)

    def __call__(self, p: Tensor) -> Tensor:
        return (p * -self.aversion).expm1_() / math.expm1(-self.aversion)


@dataclass(frozen=True)
class ExtremileDistortion(_Checked):
    """`1 - (1 - p) ** draws`: the expected worst of `draws` (at least 1) independent losses."""

    draws: float

    def __post_init__(self) -> None:
        check_number("draws", self.draws, at_least=1)

    def __call__(self, p: Tensor) -> Tensor:
        return -torch.expm1(self.draws * torch.log1p(-p))


@dataclass(frozen=True)
class TverskyKahnemanWeight(_Checked):
    """`p^e / (p^e + (1 - p)^e)^(1/e)`. It is not monotone for exponents below 0.28."""

    exponent: float

    def __post_init__(self) -> None:
        check_number("exponent", self.exponent, at_least=0.28, at_most=2)

    def __call__(self, p: Tensor) -> Tensor:
        power = p**self.exponent
        return power / (power + (1 - p) ** self.exponent) ** (1 / self.exponent)


@dataclass(frozen=True)
class PrelecWeight(_Checked):
    """`exp(-elevation * (-log p) ** exponent)`. Exponents below 1 give the inverted S."""

    exponent: float
    elevation: float = 1.0

    def __post_init__(self) -> None:
        check_number("exponent", self.exponent, above=0)
        check_number("elevation", self.elevation, above=0)

    def __call__(self, p: Tensor) -> Tensor:
        return torch.exp(-self.elevation * p.log().abs() ** self.exponent)
