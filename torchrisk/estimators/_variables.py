"""Which family tilts which distribution, and several independent variables as one."""

import math
from collections.abc import Iterator, Mapping, Sequence
from functools import reduce
from typing import Any

import torch
from torch import Tensor
from torch import distributions as D

from torchrisk.estimators._esscher import find_tilt, is_built_in, without_independent
from torchrisk.estimators._families import Family, LocationScale, Translation, free_space
from torchrisk.estimators._gaussian import (
    GaussianEsscher,
    GaussianLocationScale,
    GaussianTranslation,
)
from torchrisk.estimators._mixtures import MixtureLocationScale, MixtureTranslation
from torchrisk.estimators._nig import NormalInverseGaussian
from torchrisk.estimators._sources import Source, pseudo_random
from torchrisk.estimators._tilted import CategoricalEsscher, CountsEsscher, Esscher, LinearEsscher

Variables = D.Distribution | Sequence[D.Distribution] | Mapping[str, D.Distribution]
_NORMALS = (D.Normal, D.MultivariateNormal, D.LowRankMultivariateNormal)
_FEW_COORDINATES = 2


def _behaves_as(distribution: D.Distribution, *kinds: type[D.Distribution]) -> bool:
    """Whether it is one of these, and not a subclass with a law of its own."""
    own = type(distribution)
    return any(
        issubclass(own, kind)
        and all(getattr(own, name) is getattr(kind, name) for name in ("sample", "rsample"))
        for kind in kinds
    )


def _kinds(distribution: D.Distribution) -> list[type[Family]]:
    """The families that can tilt a distribution, with the most capable last."""
    tilt = find_tilt(distribution)
    registered = tilt is not None and not is_built_in(tilt)
    if _behaves_as(distribution, *_NORMALS):
        esscher = Esscher if registered else GaussianEsscher
        return [Family, esscher, GaussianTranslation, GaussianLocationScale]
    kinds: list[type[Family]] = [Family]
    if free_space(distribution) is not None:
        mixes = type(distribution) is D.MixtureSameFamily
        kinds += (
            [MixtureTranslation, MixtureLocationScale] if mixes else [Translation, LocationScale]
        )
    if registered:
        kinds.append(Esscher)
    elif _behaves_as(distribution, D.Categorical):
        kinds.append(CategoricalEsscher)
    elif _behaves_as(distribution, D.OneHotCategorical, D.Multinomial):
        kinds.append(CountsEsscher)
    elif tilt is not None and not isinstance(distribution, _NORMALS):
        kinds.append(LinearEsscher)
    return kinds


def _family(distribution: Any, sampling: str, blocks: int | None, tail: float) -> Family:
    distribution = without_independent(distribution)
    if sampling != "auto":
        kinds = {kind.name: kind for kind in _kinds(distribution)}
        if sampling not in kinds:
            hint = "; register_esscher adds a family" if sampling == "esscher" else ""
            raise ValueError(
                f"sampling must be one of 'auto', {', '.join(map(repr, kinds))} for "
                f"{type(distribution).__name__}, got {sampling!r}{hint}"
            )
        return kinds[sampling](distribution, blocks, tail)
    transforms = []
    if _behaves_as(distribution, D.TransformedDistribution) and find_tilt(distribution) is None:
        # A lognormal, Pareto or Weibull variable is best tilted before its transformation.
        base = without_independent(distribution.base_dist)
        if _behaves_as(base, *_NORMALS, D.Exponential, D.Gamma, D.MixtureSameFamily):
            distribution, transforms = base, distribution.transforms
    kind = _kinds(distribution)[-1]
    few = distribution.batch_shape.numel() <= _FEW_COORDINATES
    if kind is LinearEsscher and few and isinstance(distribution, NormalInverseGaussian):
        # Its Esscher tilt reaches the tail only by spreading far beyond it. In a sum of many, each
        # needs only a slight tilt, and that one is the better.
        kind = LocationScale
    family: Any = kind(distribution, blocks, tail)
    # The explorers in its mixture bound the ratios, so a tilt may be as narrow as the tail is.
    family.transforms, family.least_scale = transforms, 0.0
    return family


def make_family(variables: Variables, sampling: str, blocks: int | None, tail: float) -> Family:
    if isinstance(variables, D.Distribution):
        return _family(variables, sampling, blocks, tail)
    members = list_variables(variables)
    dated = [bool(member.batch_shape + member.event_shape) for member in members]
    parts = [
        _family(member, sampling, blocks if has_dates or not any(dated) else None, tail)
        for member, has_dates in zip(members, dated, strict=True)
    ]
    return Product(parts, list(variables) if isinstance(variables, Mapping) else None)


def list_variables(variables: Any) -> list[D.Distribution]:
    members = list(variables.values()) if isinstance(variables, Mapping) else variables
    members = list(members) if isinstance(members, list | tuple) else [members]
    wrong = [type(each).__name__ for each in members if not isinstance(each, D.Distribution)]
    if wrong or not members:
        raise TypeError(
            "distribution must be a Distribution, or a list, tuple or dict of them, "
            f"got {wrong[0] if wrong else 'none'}"
        )
    return members


class Product(Family):
    """Independent variables. Samples, features and parameters are the parts', side by side."""

    def __init__(self, parts: list[Family], keys: list[Any] | None) -> None:
        devices = {part.device for part in parts}
        if len(devices) > 1:
            raise ValueError(f"distribution must be on one device, got {sorted(map(str, devices))}")
        self._parts, self._keys, self.device = parts, keys, parts[0].device
        self.name = "+".join(dict.fromkeys(part.name for part in parts))
        self.zero = torch.cat([part.zero.flatten() for part in parts])
        self.features = sum(part.features for part in parts)
        self.sample_shape = torch.Size([sum(part.sample_shape.numel() for part in parts)])
        self._dtypes = [part.distribution.sample().dtype for part in parts]
        self._dtype = reduce(torch.promote_types, self._dtypes, torch.float32)

    def _samples(self, samples: Tensor) -> Iterator[tuple[Family, Tensor]]:
        columns = samples.split([part.sample_shape.numel() for part in self._parts], 1)
        for part, own, dtype in zip(self._parts, columns, self._dtypes, strict=True):
            dtype = torch.float32 if dtype.is_floating_point and dtype.itemsize < 4 else dtype
            yield part, own.reshape(len(own), *part.sample_shape).to(dtype)

    def _thetas(self, thetas: Tensor) -> list[Tensor]:
        columns = thetas.split([part.zero.numel() for part in self._parts], 1)
        pairs = zip(self._parts, columns, strict=True)
        return [own.reshape(len(own), *part.zero.shape) for part, own in pairs]

    def _joined(self, samples: Iterator[Tensor]) -> Tensor:
        return torch.cat([each.reshape(len(each), -1).to(self._dtype) for each in samples], 1)

    def present(self, samples: Tensor) -> Any:
        shown = tuple(part.present(own) for part, own in self._samples(samples))
        return shown if self._keys is None else dict(zip(self._keys, shown, strict=True))

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        pairs = zip(self._parts, self._thetas(theta[None]), strict=True)
        return self._joined(
            _shuffled(part.draw(own[0], count, source), source) for part, own in pairs
        )

    def log_tilts(self, thetas: Tensor, samples: Tensor) -> Tensor:
        pairs = zip(self._samples(samples), self._thetas(thetas), strict=True)
        return reduce(torch.add, (part.log_tilts(theta, own) for (part, own), theta in pairs))

    def draw_wide(self, count: int, source: Source) -> Tensor:
        return self._joined(_shuffled(p.draw_wide(count, source), source) for p in self._parts)

    def draw_spiked(self, count: int, source: Source) -> Tensor:
        # Each variable is as likely to be chosen, so that one factor is not lost among many others.
        chosen = torch.randint(len(self._parts), (count,), device=self.device)
        samples = self.draw(self.zero, count, source)
        columns = samples.split([part.sample_shape.numel() for part in self._parts], 1)
        for index, (part, own) in enumerate(zip(self._parts, columns, strict=True)):
            if size := int((chosen == index).sum()):
                own[chosen == index] = part.draw_spiked(size, source).view(size, -1).to(own)
        return samples

    def log_explorers(self, samples: Tensor) -> Tensor:
        terms = [part.log_explorers(own).to(self._dtype) for part, own in self._samples(samples)]
        spiked, wide = torch.stack(terms, 1)
        return torch.stack([spiked.logsumexp(0) - math.log(len(terms)), wide.sum(0)])

    def standardize(self, samples: Tensor) -> Tensor:
        return torch.cat([part.standardize(own) for part, own in self._samples(samples)], 1)

    def fit(self, features: Tensor, weights: Tensor, scaled: Tensor, guess: Tensor) -> Tensor:
        sizes = [part.features for part in self._parts]
        columns = zip(self._parts, features.split(sizes, 1), guess.split(sizes, 1), strict=True)
        thetas = [part.fit(own, weights, scaled, mean).flatten(1) for part, own, mean in columns]
        return torch.cat(thetas, 1)


def _shuffled(samples: Tensor, source: Source) -> Tensor:
    """Two Sobol sequences in their own order would be paired by their leading digits."""
    if source is pseudo_random:
        return samples
    return samples[torch.randperm(len(samples), device=samples.device)]
