"""Tilts of a normal variable. They act on white noise, where any number cost two products."""

import math
from statistics import NormalDist
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Normal

from torchrisk._device import wide_dtype
from torchrisk.estimators._families import MIN_SCALE, WIDE_REACH, Family, scale_of, width_for
from torchrisk.estimators._sources import Source, pseudo_random


class GaussianTranslation(Family):
    name = "translation"
    rows = 1
    least_scale = MIN_SCALE
    distribution: Any

    def _prepare(self, tail: float) -> Tensor:
        self.coordinates = self.sample_shape.numel()
        self._wide = max(-NormalDist().inv_cdf(min(tail, 0.5)) / WIDE_REACH, 2.0)
        dtype = torch.promote_types(self.distribution.loc.dtype, torch.float32)
        return torch.zeros(self.sample_shape, dtype=dtype, device=self.device)

    def _shown(self, samples: Tensor) -> Tensor:
        normal, white = self.distribution, samples.to(self.distribution.loc.dtype)
        if isinstance(normal, Normal):
            return torch.addcmul(normal.loc.detach(), normal.scale.detach(), white)
        mixed = torch.einsum("...ij,n...j->n...i", normal.scale_tril.detach(), white)
        return normal.loc.detach() + mixed

    def _white(self, count: int, source: Source) -> Tensor:
        if source is pseudo_random:
            return torch.randn(count, *self._shape, dtype=self._dtype, device=self.device)
        return source(Normal(self.zero.new_zeros(self._shape, dtype=self._dtype), 1.0), count)

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        shift, *width = self._per_coordinate(theta)
        white = self._white(count, source)
        return (white.mul_(scale_of(width[0], self.least_scale)) if width else white).add_(shift)

    def log_tilts(self, thetas: Tensor, samples: Tensor) -> Tensor:
        rows = self._per_coordinate(thetas.flatten(0, 1)).reshape(len(thetas), self.rows, -1)
        shift, white = rows[:, 0], samples.reshape(len(samples), -1).to(rows.dtype)
        if self.rows == 1:
            return shift @ white.T - shift.square().sum(1, keepdim=True) / 2
        scale = scale_of(rows[:, 1], self.least_scale)
        if scale.min() < 0.2:  # The two products would cancel.
            shift, scale, white = (x.to(wide_dtype(self.device)) for x in (shift, scale, white))
        constant = ((shift / scale).square() / 2 + scale.log()).sum(1)
        linear = torch.addmm(-constant, white, (shift / scale.square()).T)
        return torch.addmm(linear, white.square(), (1 - scale.pow(-2)).T, alpha=0.5).T

    def draw_wide(self, count: int, source: Source) -> Tensor:
        return self._white(count, source).mul_(self._wide)

    def log_wide(self, samples: Tensor) -> Tensor:
        squares = samples.reshape(len(samples), -1).square()
        return squares.mul_((1 - self._wide**-2) / 2).sub_(math.log(self._wide))

    def standardize(self, samples: Tensor) -> Tensor:
        return samples.reshape(len(samples), self.features)

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        return torch.stack([mean, width_for(variance, self.least_scale)][: self.rows], 1)


class GaussianEsscher(GaussianTranslation):
    """The Esscher transform of a normal variable is its translation."""

    name = "esscher"


class GaussianLocationScale(GaussianTranslation):
    name = "location_scale"
    rows = 2
