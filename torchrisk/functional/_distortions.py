"""Distortions: increasing maps of [0, 1] onto itself, applied to P(loss > x)."""

import math
from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk._device import ndtri, on_host
from torchrisk.functional._parameters import (
    AVERSION,
    TAIL,
    Number,
    Parameters,
    Parametric,
    Range,
    beside,
    kind_of,
)

Distortion = Callable[[Tensor], Tensor]
"""Maps exceedance probabilities to weights, elementwise: increasing, from 0 at 0 to 1 at 1."""

_TOLERANCE = 1e-6
TRIM = Range("trim", at_least=0, below=1)
_UNTRIMMED = Range("tail - trim", above=0)


def check_distortion(name: str, distortion: Distortion) -> None:
    if not callable(distortion):
        raise TypeError(f"{name} must be callable, got {distortion!r}")


def distort(distortion: Distortion, probabilities: Tensor) -> Tensor:
    """Apply a distortion to probabilities that rise from 0 to 1 along the last dimension."""
    own = issubclass(kind_of(distortion), _Checked)
    # torch 2.6 can trace a method of a frozen dataclass made in the graph, but not a call of it.
    apply = distortion.__call__ if isinstance(distortion, _Checked) else distortion
    movable = probabilities.requires_grad
    distorted = apply(probabilities.detach() if movable else probabilities).to(probabilities.dtype)
    if movable or distorted.requires_grad:
        # The weights at the ends are constants, though many formulas have no finite slope there.
        ends = (probabilities == 0) | (probabilities == 1)
        inner = apply(probabilities.masked_fill(ends, 0.5))
        if not inner.requires_grad:
            raise ValueError(
                f"distortion must be differentiable to give a gradient through weights or "
                f"log_ratio, got {distortion!r}"
            )
        distorted = torch.where(ends, distorted.detach(), inner)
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


def trimming(tail: Number, trim: Number) -> Parameters:
    """The parameters of a trimmed tail, which must leave something."""
    yield TAIL, tail
    yield TRIM, trim
    yield _UNTRIMMED, tail - trim


class _Checked(Parametric):
    """A distortion whose constructor has already ruled out bad shapes."""


@dataclass(frozen=True)
class Identity(_Checked):
    def __call__(self, values: Tensor) -> Tensor:
        return values


@dataclass(frozen=True)
class CVaRDistortion(_Checked):
    """`min(p / tail, 1)`: equal weight on the worst `tail` of the outcomes."""

    tail: Number

    _RANGES = (TAIL,)

    def __call__(self, p: Tensor) -> Tensor:
        return (p / beside(self.tail, p)).clamp(max=1)


@dataclass(frozen=True)
class TrimmedCVaRDistortion(_Checked):
    """Equal weight on the worst `tail` of the outcomes, less the very worst `trim` of them all."""

    tail: Number
    trim: Number

    _RANGES = (TAIL, TRIM)

    def _own_parameters(self) -> Parameters:
        return trimming(self.tail, self.trim)

    def __call__(self, p: Tensor) -> Tensor:
        tail, trim = beside(self.tail, p), beside(self.trim, p)
        return ((p - trim) / (tail - trim)).clamp(0, 1)


@dataclass(frozen=True)
class MeanCVaRDistortion(_Checked):
    """`(1 - cvar_weight) * mean + cvar_weight * CVaR`, which gives every sample a gradient."""

    tail: Number
    cvar_weight: Number = 0.5

    _RANGES = (TAIL, Range("cvar_weight", at_least=0, at_most=1))

    def __call__(self, p: Tensor) -> Tensor:
        return torch.lerp(p, (p / beside(self.tail, p)).clamp(max=1), beside(self.cvar_weight, p))


@dataclass(frozen=True)
class WangDistortion(_Checked):
    """`Phi(Phi^-1(p) + shift)`: moves a normal loss up by `shift` standard deviations."""

    shift: Number

    _RANGES = (Range("shift"),)

    def __call__(self, p: Tensor) -> Tensor:
        shifted = ndtri(p) + beside(self.shift, p)
        return torch.special.erfc(shifted * -math.sqrt(0.5)) / 2


@dataclass(frozen=True)
class ProportionalHazardDistortion(_Checked):
    """`p ** exponent`, with `exponent` in (0, 1]. Smaller is more averse."""

    exponent: Number

    _RANGES = (Range("exponent", above=0, at_most=1),)

    def __call__(self, p: Tensor) -> Tensor:
        return p ** beside(self.exponent, p)


@dataclass(frozen=True)
class ExponentialDistortion(_Checked):
    """`(1 - exp(-aversion * p)) / (1 - exp(-aversion))`, with `aversion` above 0."""

    aversion: Number

    _RANGES = (AVERSION,)

    def __call__(self, p: Tensor) -> Tensor:
        rate = -beside(self.aversion, p)
        whole = rate.expm1() if isinstance(rate, Tensor) else math.expm1(rate)
        return (p * rate).expm1_() / whole


@dataclass(frozen=True)
class ExtremileDistortion(_Checked):
    """`1 - (1 - p) ** draws`: the expected worst of `draws` (at least 1) independent losses."""

    draws: Number

    _RANGES = (Range("draws", at_least=1),)

    def __call__(self, p: Tensor) -> Tensor:
        return -torch.expm1(beside(self.draws, p) * torch.log1p(-p))


@dataclass(frozen=True)
class TverskyKahnemanWeight(_Checked):
    """`p^e / (p^e + (1 - p)^e)^(1/e)`. It is not monotone for exponents below 0.28."""

    exponent: Number

    _RANGES = (Range("exponent", at_least=0.28, at_most=2),)

    def __call__(self, p: Tensor) -> Tensor:
        exponent = beside(self.exponent, p)
        power = p**exponent
        return power / (power + (1 - p) ** exponent) ** (1 / exponent)


@dataclass(frozen=True)
class PrelecWeight(_Checked):
    """`exp(-elevation * (-log p) ** exponent)`. Exponents below 1 give the inverted S."""

    exponent: Number
    elevation: Number = 1.0

    _RANGES = (Range("exponent", above=0), Range("elevation", above=0))

    def __call__(self, p: Tensor) -> Tensor:
        return torch.exp(-beside(self.elevation, p) * p.log().abs() ** beside(self.exponent, p))
