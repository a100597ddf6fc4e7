"""The Esscher transform, which multiplies a density by `exp(theta * x)`, family by family."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Gamma, Independent, MultivariateNormal, Normal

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
        >>> from torch.distributions import Poisson
        >>> @register_esscher(Poisson)
        ... def tilt_poisson(distribution, theta):
        ...     return Poisson(distribution.rate * torch.exp(theta / distribution.stddev))
    """
    if not (isinstance(family, type) and issubclass(family, Distribution)):
        raise TypeError(f"family must be a Distribution class, got {family!r}")

    def register(tilt: Tilt) -> Tilt:
        _TILTS[family] = tilt
        return tilt

    return register


def find_tilt(distribution: Distribution) -> Tilt | None:
    return next((_TILTS[kind] for kind in type(distribution).__mro__ if kind in _TILTS), None)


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


@register_esscher(Gamma)
def _gamma(gamma: Gamma, theta: Tensor) -> Distribution:
    # The rate stays below twice the original, where the ratio's variance becomes infinite.
    factor = 2 * torch.sigmoid(-2 * theta / gamma.concentration.sqrt())
    return Gamma(gamma.concentration, gamma.rate * factor, validate_args=False)


@register_esscher(NormalInverseGaussian)
def _normal_inverse_gaussian(nig: NormalInverseGaussian, theta: Tensor) -> Distribution:
    room = _REACH * (nig.steepness - nig.asymmetry.abs())
    asymmetry = nig.asymmetry + room * torch.tanh(theta / (room * nig.stddev))
    return NormalInverseGaussian(nig.steepness, asymmetry, nig.scale, nig.loc, validate_args=False)
