"""The families that tilt exponentially."""

import math
from collections.abc import Callable
from functools import cached_property
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Categorical, Distribution, Multinomial, constraints

from torchrisk._device import wide_dtype
from torchrisk._random import seeded_globally
from torchrisk.estimators._esscher import find_tilt, format_1_tilt
from torchrisk.estimators._families import REFERENCE_SAMPLES, Family, by_coordinate, unvalidated
from torchrisk.estimators._sources import Source, pseudo_random

_MOST_TILT, _BISECTIONS = 30.0, 14
_PROBES = 128


def _solve(rising: Callable[[Tensor], Tensor], target: Tensor) -> Tensor:
    """Where an elementwise increasing function meets its target, by bisection in asinh."""
    point, step = torch.zeros_like(target), math.asinh(_MOST_TILT)
    for _ in range(_BISECTIONS):
        step /= 2
        point = torch.where(rising(point.sinh()) < target, point + step, point - step)
    return point.sinh()


class Esscher(Family):
    """Tilts by a registered function, of which nothing is assumed but what it returns."""

    name = "esscher"
    rows = 1
    _format = 1

    def _prepare(self, tail: float) -> Tensor:
        self._format, self._block_of_date = 2, None
        self._centre, deviation = self._moments()
        self._dtype, self._fixed = self._centre.dtype, deviation == 0
        self._deviation = deviation.masked_fill(self._fixed, 1)
        one = torch.ones_like(self._centre).unsqueeze(0)
        self._sign = torch.where(self._means(one) < self._means(-one), -one, one)
        # A wide coordinate is tilted down, not at all, or up, about as far as the tail lies.
        sides, divergence = torch.cat([-one, one]), max(-0.6 * math.log(tail), 2.0)
        far = _solve(lambda theta: theta.sign() * self._divergences(theta), sides * divergence)
        self._wide = far.masked_fill(self._fixed, 0)
        return self._centre

    def _moments(self) -> tuple[Tensor, Tensor]:
        reference = self.distribution.sample((REFERENCE_SAMPLES,))
        reference = reference.to(torch.promote_types(reference.dtype, torch.float32))
        deviation, mean = torch.std_mean(reference, 0)
        return mean, deviation.masked_fill(deviation == 0, REFERENCE_SAMPLES**-0.5)

    def _tilted(self, theta: Tensor) -> Distribution:
        """`theta` has an entry for each coordinate."""
        tilt = (find_tilt if self._format > 1 else format_1_tilt)(self.distribution)
        assert tilt is not None
        return unvalidated(tilt(self.distribution, theta))

    def _probe(self, theta: Tensor) -> Tensor:
        with seeded_globally(0, self.device):  # The same luck keeps a bisection's function smooth.
            return self._tilted(theta).sample((_PROBES,))

    def _means(self, thetas: Tensor) -> Tensor:
        try:
            return torch.stack([self._tilted(theta).mean for theta in thetas])
        except NotImplementedError:
            return torch.stack([self._probe(theta).to(self._dtype).mean(0) for theta in thetas])

    def _divergences(self, thetas: Tensor) -> Tensor:
        """Each coordinate's Kullback-Leibler divergence from the target, shaped like `thetas`."""
        terms = torch.cat([self._log_terms(t[None], self._probe(t)).mean(1) for t in thetas])
        terms = terms.nan_to_num(math.inf).unsqueeze(2)
        return terms.expand(-1, -1, thetas[0].numel() // self.coordinates).reshape(thetas.shape)

    def _log_terms(self, thetas: Tensor, samples: Tensor) -> Tensor:
        """`log q / p` of each coordinate, `[thetas, samples, coordinates]`."""
        plain, *tilted = (
            by_coordinate(each.log_prob(samples), self.distribution)
            for each in (self.distribution, *map(self._tilted, thetas))
        )
        return self._over_plain(torch.stack(tilted), plain)

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        return source(self._tilted(self._per_coordinate(theta)[0]), count)

    def log_tilts(self, thetas: Tensor, samples: Tensor) -> Tensor:
        return self._log_terms(self._per_coordinate(thetas[:, 0]), samples).sum(2)

    def draw_wide(self, count: int, source: Source) -> Tensor:
        laws = (self.distribution, *map(self._tilted, self._wide))
        draws = torch.stack([source(law, count) for law in laws])
        draws = draws.reshape(3, count, self.coordinates, -1)
        choice = torch.randint(3, (1, count, self.coordinates, 1), device=self.device)
        return draws.take_along_dim(choice, 0).view(count, *self.sample_shape)

    def _wide_terms(self, samples: Tensor) -> Tensor:
        return self._log_terms(self._wide, samples)

    def log_wide(self, samples: Tensor) -> Tensor:
        down, up = self._wide_terms(samples).clamp_(-60, 80).exp_()
        return down.add_(up).add_(1).div_(3).log_()

    def standardize(self, samples: Tensor) -> Tensor:
        return ((samples - self._centre) / self._deviation).reshape(len(samples), self.features)

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        if not self._is_continuous():
            mean = mean / (1 + share)  # An outcome that no sample had stays possible.
        target = (self._centre + self._deviation * mean).to(self._dtype)
        thetas = self._sign * _solve(lambda theta: self._means(self._sign * theta), target)
        return thetas.masked_fill(self._fixed, 0).unsqueeze(1)

    def _is_continuous(self) -> bool:
        try:
            return not self.distribution.support.is_discrete  # type: ignore[union-attr]
        except NotImplementedError:
            return False


class LinearEsscher(Esscher):
    """A built-in tilt. Its log ratio is a line in each coordinate, so many cost one product."""

    def _working_dtype(self, distribution: Distribution) -> torch.dtype:
        return wide_dtype(self.device)

    def _moments(self) -> tuple[Tensor, Tensor]:
        return self.distribution.mean, self.distribution.stddev

    def _means(self, thetas: Tensor) -> Tensor:
        return self._tilted(thetas).mean

    def _log_ratio(self, tilted: Distribution, points: Tensor) -> Tensor:
        terms = tilted.log_prob(points) - self.distribution.log_prob(points)
        return terms.masked_fill(self._fixed, 0)

    def _divergences(self, thetas: Tensor) -> Tensor:
        tilted = self._tilted(thetas)
        return self._log_ratio(tilted, tilted.mean).nan_to_num(math.inf)

    def _lines(self, thetas: Tensor) -> tuple[Tensor, Tensor]:
        """Each log ratio's slope, and its height at the mean, `[thetas, coordinates]`."""
        tilted, step = self._tilted(thetas), self._deviation / 2
        if self.distribution.support is not constraints.real:
            step = step.minimum(self._centre / 2).masked_fill(self._fixed, 1)
        height = self._log_ratio(tilted, self._centre)
        slope = (height - self._log_ratio(tilted, self._centre - step)) / step
        return slope.reshape(len(thetas), -1), height.reshape(len(thetas), -1)

    def log_tilts(self, thetas: Tensor, samples: Tensor) -> Tensor:
        slope, height = self._lines(self._per_coordinate(thetas[:, 0]))
        intercept = height.sum(1) - slope @ self._centre.flatten()
        return torch.addmm(intercept, samples.reshape(len(samples), -1), slope.T).T

    @cached_property
    def _wide_lines(self) -> list[Tensor]:
        return [each.float().unsqueeze(1) for each in self._lines(self._wide)]

    def _wide_terms(self, samples: Tensor) -> Tensor:
        slope, height = self._wide_lines
        offsets = (samples - self._centre).float().reshape(len(samples), -1)
        return torch.addcmul(height, slope, offsets)

    def draw_wide(self, count: int, source: Source) -> Tensor:
        if source is not pseudo_random:
            return super().draw_wide(count, source)
        thetas = torch.cat([self._wide, torch.zeros_like(self._wide[:1])])
        choice = torch.randint(3, (count, *self._shape), device=self.device)
        return self._tilted(thetas.gather(0, choice)).sample()


class CategoricalEsscher(Family):
    """Tilts the indicator of each category, since categories have no order."""

    name = "esscher"
    rows = 1
    distribution: Any

    def _working_dtype(self, distribution: Distribution) -> torch.dtype:
        return wide_dtype(self.device)

    def _prepare(self, tail: float) -> Tensor:
        self._chances = self.distribution.probs / self.distribution.probs.sum(-1, keepdim=True)
        self._kinds = self._chances.shape[-1]
        self._deviation = self._chances.sqrt().masked_fill(self._chances == 0, 1)
        # The wide version makes every possible category equally likely.
        self._wide = -2 * self._deviation.log()
        return self._chances

    def _log_ratios(self, thetas: Tensor) -> Tensor:
        return thetas - (thetas + self._chances.log()).logsumexp(-1, keepdim=True)

    def _draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        return source(Categorical(logits=theta + self._chances.log(), validate_args=False), count)

    def _look_up(self, theta: Tensor, samples: Tensor) -> Tensor:
        table = self._log_ratios(theta).reshape(self.coordinates, -1)
        return table.T.gather(0, samples.reshape(len(samples), -1).long())

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        return self._draw(self._per_coordinate(theta)[0], count, source)

    def log_tilts(self, thetas: Tensor, samples: Tensor) -> Tensor:
        tables = self._per_coordinate(thetas[:, 0])
        return torch.stack([self._look_up(table, samples).sum(1) for table in tables])

    def draw_wide(self, count: int, source: Source) -> Tensor:
        return self._draw(self._wide, count, source)

    def log_wide(self, samples: Tensor) -> Tensor:
        return self._look_up(self._wide, samples)

    def standardize(self, samples: Tensor) -> Tensor:
        chosen = samples.unsqueeze(-1) == torch.arange(self._kinds, device=self.device)
        scores = (chosen.float() - self._chances.float()) / self._deviation.float()
        return scores.reshape(len(samples), self.features)

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        growth = (1 + mean / self._deviation).clamp(min=0)
        # A category that no sample had stays possible.
        return (growth + share).log().unsqueeze(1)


class CountsEsscher(CategoricalEsscher):
    """The same tilt of a one-hot or multinomial variable, which counts its trials' categories."""

    def _prepare(self, tail: float) -> Tensor:
        chances = super()._prepare(tail)
        self._trials = getattr(self.distribution, "total_count", 1)
        self._spread = math.sqrt(self._trials)
        # In the wide version, about one trial has every possible category equally likely.
        even = (chances > 0) / (chances > 0).sum(-1, keepdim=True).to(chances)
        wide = chances.lerp(even, 1 / self._trials)
        self._wide = (wide / chances).log().masked_fill(chances == 0, 0)
        return chances

    def _draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        logits = theta + self._chances.log()
        return source(Multinomial(self._trials, logits=logits, validate_args=False), count)

    def _look_up(self, theta: Tensor, samples: Tensor) -> Tensor:
        return by_coordinate(samples * self._log_ratios(theta), self.distribution)

    def standardize(self, samples: Tensor) -> Tensor:
        scores = (samples - self._trials * self._chances) / self._deviation
        return (scores / self._spread).float().reshape(len(samples), self.features)

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        return super()._matching(mean / self._spread, variance, share)
