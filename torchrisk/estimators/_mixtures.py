"""Tilts of a `MixtureSameFamily`, whose rare components no widening of the whole would find."""

import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, MixtureSameFamily

from torchrisk.estimators._families import LocationScale, Translation
from torchrisk.estimators._sources import Source


class MixtureTranslation(Translation):
    """Half of the time, a wide coordinate has every possible component equally likely instead."""

    distribution: Any

    def _prepare(self, tail: float) -> Tensor:
        chances = self.distribution.mixture_distribution.probs
        self.distribution, self._even = self._weighted(chances), self._weighted(chances.sign())
        return super()._prepare(tail)

    def _weighted(self, chances: Tensor) -> MixtureSameFamily:
        # A categorical's own logits are clamped, which would give 1e-9 the density of 1e-7.
        choice = Categorical(logits=chances.log(), validate_args=False)
        components = self.distribution.component_distribution
        return MixtureSameFamily(choice, components, validate_args=False)

    def draw_wide(self, count: int, source: Source) -> Tensor:
        draws = torch.stack([super().draw_wide(count, source), source(self._even, count)])
        draws = draws.reshape(2, count, self.coordinates, -1)
        choice = torch.randint(2, (1, count, self.coordinates, 1), device=self.device)
        return draws.take_along_dim(choice, 0).view(count, *self.sample_shape)

    def log_wide(self, samples: Tensor) -> Tensor:
        free = self._bijection.inv(samples)
        even = self._over_plain(self._free_density(free, self._even), self._free_density(free))
        return torch.logaddexp(super().log_wide(samples), even) - math.log(2)


class MixtureLocationScale(MixtureTranslation, LocationScale):
    """The same, with a width."""
