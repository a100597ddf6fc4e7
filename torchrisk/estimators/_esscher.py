"""The Esscher transform, which multiplies a density by `exp(theta * x)`, family by family."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import (
    Bernoulli,
    Binomial,
    Distribution,
    Exponential,
    Gamma,
    Geometric,
    Independent,
    MultivariateNormal,
    NegativeBinomial,
    Normal,
    Poisson,
)

from torchrisk.estimators._nig import NormalInverseGaussian

Tilt = Callable[[Any, Tensor], Distribution]
_TILTS: dict[type, Tilt] = {}
# The share of the allowed range that a tilt may use. At its ends, samples overflow the loss.
_REACH = 0.9


def register_esscher(family: type[Distribution]) -> Callable[[Tilt], Tilt]:
    """Decorate a function that tilts a family, so that `sampling="esscher"` works for it.

    The function takes the distribution and `theta`, shaped like one sample, and returns the tilted
    distribution. It must be differentiable, accept any real `theta`, and change nothing at 0. A
    `theta` of 1 should be a moderate tilt.

    Examples:
        >>> from torch.distributions import ContinuousBernoulli
        >>> @register_esscher(ContinuousBernoulli)
        ... def tilt(distribution, theta):
        ...     return ContinuousBernoulli(logits=distribution.logits + theta / distribution.stddev)
    """
    if not (isinstance(family, type) and issubclass(family, Distribution)):
        raise TypeError(f"family must be a Distribution class, got {family!r}")

    def register(tilt: Tilt) -> Tilt:
        _TILTS[family] = tilt
        return tilt

    return register


def find_tilt(distribution: Distribution) -> Tilt | None:
    own: Any = type(distribution)
    kind: Any = next((kind for kind in own.__mro__ if kind in _TILTS), None)
    # A subclass with a density of its own is not the family that a built-in tilt knows.
    if kind is None or (is_built_in(_TILTS[kind]) and own.log_prob is not kind.log_prob):
        return None
    return _TILTS[kind]


def is_built_in(tilt: Tilt) -> bool:
    return getattr(tilt, "__module__", None) == __name__


def format_1_tilt(distribution: Distribution) -> Tilt | None:
    """The tilt that the parameters of a proposal pickled in format 1 belong to."""
    tilt = find_tilt(distribution)
    return _gamma_below_twice_the_rate if tilt is _gamma else tilt


def without_independent(distribution: Distribution) -> Distribution:
    """Batch dimensions count as independent coordinates anyway."""
    while isinstance(distribution, Independent):
        distribution = distribution.base_dist
    return distribution


@register_esscher(Normal)
def _normal(normal: Normal, theta: Tensor) -> Distribution:
    return Normal(normal.loc + normal.scale * theta, normal.scale, validate_args=False)


@register_esscher(MultivariateNormal)
def _multivariate_normal(normal: MultivariateNormal, theta: Tensor) -> Distribution:
    shift = (normal.scale_tril @ theta.unsqueeze(-1)).squeeze(-1)
    return MultivariateNormal(normal.loc + shift, scale_tril=normal.scale_tril, validate_args=False)


def _gamma_below_twice_the_rate(gamma: Gamma, theta: Tensor) -> Distribution:
    factor = 2 * torch.sigmoid(-2 * theta / gamma.concentration.sqrt())
    return Gamma(gamma.concentration, gamma.rate * factor, validate_args=False)


@register_esscher(Gamma)
def _gamma(gamma: Gamma, theta: Tensor) -> Distribution:
    factor = torch.exp(-theta / gamma.concentration.sqrt().clamp(min=1))
    return Gamma(gamma.concentration, gamma.rate * factor, validate_args=False)


@register_esscher(Exponential)
def _exponential(exponential: Exponential, theta: Tensor) -> Distribution:
    return Exponential(exponential.rate * torch.exp(-theta), validate_args=False)


def _per_count(counts: Distribution, theta: Tensor) -> Tensor:
    """`theta` is in standard deviations, or in units of the logarithm where counts are small."""
    return theta / counts.stddev.clamp(min=1)


@register_esscher(Bernoulli)
def _bernoulli(bernoulli: Bernoulli, theta: Tensor) -> Distribution:
    return Bernoulli(logits=bernoulli.logits + theta, validate_args=False)


@register_esscher(Binomial)
def _binomial(binomial: Binomial, theta: Tensor) -> Distribution:
    logits = binomial.logits + _per_count(binomial, theta)
    return Binomial(binomial.total_count, logits=logits, validate_args=False)


@register_esscher(Poisson)
def _poisson(poisson: Poisson, theta: Tensor) -> Distribution:
    return Poisson(poisson.rate * _per_count(poisson, theta).exp(), validate_args=False)


@register_esscher(Geometric)
def _geometric(geometric: Geometric, theta: Tensor) -> Distribution:
    return Geometric(logits=geometric.logits - theta, validate_args=False)


@register_esscher(NegativeBinomial)
def _negative_binomial(counts: NegativeBinomial, theta: Tensor) -> Distribution:
    logits = counts.logits + theta / (counts.total_count * counts.probs).sqrt().clamp(min=1)
    return NegativeBinomial(counts.total_count, logits=logits, validate_args=False)


@register_esscher(NormalInverseGaussian)
def _normal_inverse_gaussian(nig: NormalInverseGaussian, theta: Tensor) -> Distribution:
    room = _REACH * (nig.steepness - nig.asymmetry.abs())
    asymmetry = nig.asymmetry + room * torch.tanh(theta / (room * nig.stddev))
    return NormalInverseGaussian(nig.steepness, asymmetry, nig.scale, nig.loc, validate_args=False)
