"""Parametric changes of measure. In each, parameters of zero leave the distribution as it is."""

import copy
import math
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, MultivariateNormal, Normal, biject_to

from torchrisk._checks import check_count
from torchrisk.estimators._esscher import find_tilt, without_independent
from torchrisk.estimators._sources import Source

_REFERENCE_SAMPLES = 1001
# Below 0.71, the ratio of two normal densities has infinite variance.
_MIN_SCALE = 0.75


def _unvalidated(distribution: Distribution) -> Distribution:
    """A copy that accepts samples which rounding has put on the edge of the support."""
    other = copy.copy(distribution)
    other._validate_args = False
    for name, value in vars(distribution).items():
        if isinstance(value, Distribution):
            vars(other)[name] = _unvalidated(value)
    return other


def _total(terms: Tensor) -> Tensor:
    return terms.reshape(len(terms), -1).sum(1)


class Family:
    """Plain sampling, and the base of the other families."""

    name = "plain"
    _rows = 0

    def __init__(self, distribution: Distribution, blocks: int | None) -> None:
        self.distribution = _unvalidated(without_independent(distribution))
        example = self._example()
        self.device, self._dtype, shape = example.device, example.dtype, list(example.shape)
        self._block_of_date = None
        if blocks is not None:
            dates = shape[0] if shape else 0
            if check_count("blocks", blocks) > dates:
                raise ValueError(f"blocks must be at most a sample's {dates} dates, got {blocks}")
            self._block_of_date = torch.arange(dates, device=self.device) * blocks // dates
            shape[0] = blocks
        self.zero = example.new_zeros(self._rows, *shape, dtype=torch.float32)

    def _example(self) -> Tensor:
        return self.distribution.sample()

    def _per_coordinate(self, theta: Tensor) -> Tensor:
        theta = theta.to(torch.promote_types(self._dtype, theta.dtype))
        return theta if self._block_of_date is None else theta[:, self._block_of_date]

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        return source(self.distribution, count)

    def log_density(self, theta: Tensor, samples: Tensor) -> Tensor:
        """Each sample's log density, up to a term that does not depend on `theta`."""
        return self.zero.new_zeros(len(samples))

    def log_tilts(self, thetas: list[Tensor], samples: Tensor) -> Tensor:
        """`log q / p` for each of the parameters, `[thetas, samples]`."""
        plain = self.log_density(self.zero, samples)
        tilts = torch.stack([self.log_density(theta, samples) - plain for theta in thetas])
        # A sample that the target cannot give gets a ratio of zero.
        return tilts.masked_fill(plain == -math.inf, math.inf)


class Translation(Family):
    """Shifts the variable, after mapping a bounded support onto the real line."""

    name = "translation"
    _rows = 1

    def _example(self) -> Tensor:
        self._bijection: Any = biject_to(self.distribution.support)
        reference = self._bijection.inv(self.distribution.sample((_REFERENCE_SAMPLES,)))
        low, self._centre, high = reference.sort(0).values[[160, 500, 840]]
        self._spread = (high - low) / 2
        return self._centre

    def _shift_and_scale(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        shift = self._per_coordinate(theta)[0] * self._spread
        return shift, torch.ones_like(shift)

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        shift, scale = self._shift_and_scale(theta)
        free = self._bijection.inv(source(self.distribution, count))
        return self._bijection(self._centre + shift + scale * (free - self._centre))

    def log_density(self, theta: Tensor, samples: Tensor) -> Tensor:
        shift, scale = self._shift_and_scale(theta)
        free = self._centre + (self._bijection.inv(samples) - (self._centre + shift)) / scale
        origin = self._bijection(free)
        stretch = _total(self._bijection.log_abs_det_jacobian(free, origin)) - scale.log().sum()
        return _total(self.distribution.log_prob(origin)) + stretch


class LocationScale(Translation):
    """Also widens or narrows each coordinate, which reaches a tail that lies on both sides."""

    name = "location_scale"
    _rows = 2

    def _shift_and_scale(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        shift, width = self._per_coordinate(theta)
        growth = torch.asinh(width / (1 - _MIN_SCALE)).exp()
        return shift * self._spread, _MIN_SCALE + (1 - _MIN_SCALE) * growth


class Esscher(Family):
    name = "esscher"
    _rows = 1

    def _tilted(self, theta: Tensor) -> Distribution:
        tilt = find_tilt(self.distribution)
        assert tilt is not None
        return tilt(self.distribution, self._per_coordinate(theta)[0])

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        return source(self._tilted(theta), count)

    def log_density(self, theta: Tensor, samples: Tensor) -> Tensor:
        return _total(self._tilted(theta).log_prob(samples))


def _is_continuous(distribution: Distribution) -> bool:
    try:
        biject_to(distribution.support)
    except NotImplementedError:
        return False
    return True


def candidate_families(
    distribution: Distribution, sampling: str, blocks: int | None
) -> list[Family]:
    """The families to choose among, simplest first."""
    inner = without_independent(distribution)
    kinds: list[type[Family]] = [Family]
    if find_tilt(inner) is not None:
        kinds.append(Esscher)
    if _is_continuous(inner):
        kinds += [Translation, LocationScale]
    if sampling != "auto":
        allowed = ", ".join(repr(kind.name) for kind in kinds)
        kinds = [kind for kind in kinds if kind.name == sampling]
        if not kinds:
            hint = "; register_esscher adds a family" if sampling == "esscher" else ""
            raise ValueError(
                f"sampling must be one of 'auto', {allowed} for {type(inner).__name__}, "
                f"got {sampling!r}{hint}"
            )
    elif isinstance(inner, Normal | MultivariateNormal):
        kinds.remove(Esscher)  # It is the translation.
    return [kind(distribution, blocks) for kind in kinds]
