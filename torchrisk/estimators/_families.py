"""Parametric changes of measure. In each, parameters of zero leave the distribution as it is.

A family draws its own internal samples, and `present` turns them into what the loss takes. Besides
its tilts, it has a wide version of each independent coordinate, with which the pilot explores.
"""

import copy
import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor
from torch.distributions import Distribution, Transform, biject_to, constraints
from torch.distributions.utils import lazy_property

from torchrisk._checks import check_count
from torchrisk._device import wide_dtype
from torchrisk.estimators._shrinkage import shrink
from torchrisk.estimators._sources import Source

REFERENCE_SAMPLES = 4000
# Below 0.71, the ratio of two normal densities has infinite variance.
MIN_SCALE = 0.75
# A wide coordinate has the edge of the tail at this many of its own standard deviations.
WIDE_REACH = 1.5


def unvalidated(distribution: Distribution, dtype: torch.dtype | None = None) -> Distribution:
    """A copy that accepts samples which rounding has put on the edge of the support."""
    other = copy.copy(distribution)
    other._validate_args = False
    given = getattr(distribution, "_param", None)
    for name, value in vars(distribution).items():
        if isinstance(value, Distribution):
            vars(other)[name] = unvalidated(value, dtype)
        elif dtype and isinstance(value, Tensor) and value.is_floating_point():
            derived = isinstance(vars(type(other)).get(name), lazy_property) and value is not given
            if derived and given is not None:
                del vars(other)[name]  # Logits made from probabilities were clamped on the way.
            else:
                vars(other)[name] = value.detach().to(dtype)
    return other


def free_space(distribution: Distribution) -> Transform | None:
    """The map from the real line onto a continuous support, if there is one."""
    if isinstance(distribution, torch.distributions.VonMises):
        return None  # It declares a real support, and its density is periodic.
    try:
        return biject_to(getattr(distribution, "component_distribution", distribution).support)
    except NotImplementedError:
        return None


class Family:
    """Plain sampling, and the base of the other families."""

    name = "plain"
    rows = 0
    transforms: Sequence[Transform] = ()
    _kinds = 1
    _shown_dtype: torch.dtype | None = None

    def __init__(self, distribution: Distribution, blocks: int | None, tail: float) -> None:
        example = distribution.sample()
        self.device, self._shown_dtype = example.device, example.dtype
        self.distribution = unvalidated(distribution, self._working_dtype(distribution))
        self.sample_shape, self.coordinates = example.shape, distribution.batch_shape.numel()
        tilted = self._prepare(tail)
        self._dtype, self._shape, shape = tilted.dtype, tilted.shape, list(tilted.shape)
        self._block_of_date = None
        if blocks is not None:
            dates = len(example) if example.ndim else 0
            if check_count("blocks", blocks) > dates:
                raise ValueError(f"blocks must be at most a sample's {dates} dates, got {blocks}")
            dates, shape[0] = shape[0], min(blocks, shape[0])
            self._block_of_date = torch.arange(dates, device=self.device) * shape[0] // dates
        self.zero = example.new_zeros(self.rows, *shape, dtype=torch.float32)
        self.features = tilted.numel() if self.rows else 0

    def _working_dtype(self, distribution: Distribution) -> torch.dtype | None:
        return None

    def _prepare(self, tail: float) -> Tensor:
        """Measure the distribution, and return a tensor like one row of a tilt."""
        return self.distribution.sample()

    def present(self, samples: Tensor) -> Any:
        """The samples as the loss takes them, in memory of their own."""
        samples = self._shown(samples)
        for transform in self.transforms:
            samples = transform(samples)
        return samples

    def _shown(self, samples: Tensor) -> Tensor:
        return samples.to(self._shown_dtype or samples.dtype, copy=True)

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        return source(self.distribution, count)

    def _log_density(self, theta: Tensor, samples: Tensor) -> Tensor:
        """Each coordinate's log density, `[samples, coordinates]`."""
        return self.zero.new_zeros(len(samples), 1)

    def _over_plain(self, log_densities: Tensor, plain: Tensor) -> Tensor:
        # A sample that the target cannot give gets a ratio of zero.
        return (log_densities - plain).masked_fill(~plain.isfinite(), math.inf)

    def log_tilts(self, thetas: Tensor, samples: Tensor) -> Tensor:
        """`log q / p` for each of the parameters, `[thetas, samples]`."""
        plain, *tilted = (self._log_density(each, samples).sum(1) for each in (self.zero, *thetas))
        return self._over_plain(torch.stack(tilted), plain)

    def draw_wide(self, count: int, source: Source) -> Tensor:
        return source(self.distribution, count)

    def log_wide(self, samples: Tensor) -> Tensor:
        """`log wide / p` of each coordinate, `[samples, coordinates]`."""
        return self.zero.new_zeros(len(samples), self.coordinates)

    def draw_spiked(self, count: int, source: Source) -> Tensor:
        """Samples in which one coordinate, chosen at random, is wide."""
        samples, wide = self.draw(self.zero, count, source), self.draw_wide(count, source)
        samples, wide = (each.reshape(count, self.coordinates, -1) for each in (samples, wide))
        rows = torch.arange(count, device=self.device)
        chosen = torch.randint_like(rows, self.coordinates)
        samples[rows, chosen] = wide[rows, chosen]
        return samples.view(count, *self.sample_shape)

    def log_explorers(self, samples: Tensor) -> Tensor:
        """`log q / p` of the spiked and the wide distribution, `[2, samples]`."""
        terms = self.log_wide(samples)
        wide, top = terms.sum(1), terms.amax(1, keepdim=True).nan_to_num(0, 0, 0)
        spiked = terms.sub_(top).clamp_(min=-60).exp_().mean(1).log_() + top.squeeze(1)
        return torch.stack([spiked, wide])

    def standardize(self, samples: Tensor) -> Tensor:
        """`[samples, features]`, of about zero mean and unit variance under the target."""
        return self.zero.new_zeros(len(samples), 0)

    def fit(self, features: Tensor, weights: Tensor, scaled: Tensor, guess: Tensor) -> Tensor:
        """For each row of weights, the tilt with the samples' mean and, if `scaled`, spread.

        A noisy mean is shrunk towards its row of `guess`.
        """
        if not self.rows:
            return self.zero.expand(len(weights), *self.zero.shape)
        weights = weights.to(features)
        share = weights.square().sum(1, keepdim=True)
        mean = weights @ features
        variance = (weights @ features.square() - mean.square()) / (1 - share).clamp(min=0.1)
        variance = variance.clamp(min=torch.finfo(mean.dtype).eps * 100)
        mean = guess + self._denoised(mean - guess, variance * share)
        if self.rows == 2:
            log_variance = self._denoised(variance.log() + share, 3 * share.expand_as(mean))
            variance = (log_variance * scaled).exp()
        shape = (-1, *self._shape)
        share = share.view(-1, *[1] * len(self._shape))
        thetas = self._matching(mean.view(shape), variance.view(shape), share)
        return self._per_block(thetas.flatten(0, 1)).unflatten(0, thetas.shape[:2]).float()

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        """`[thetas, rows, ...]`. `share` is one over the number of samples behind the moments."""
        raise NotImplementedError

    def _denoised(self, estimates: Tensor, noise: Tensor) -> Tensor:
        sets, dates = len(estimates), self._block_of_date
        estimates, noise = (
            self._per_block(x.reshape(-1, *self._shape)) for x in (estimates, noise)
        )
        if dates is not None:
            noise = noise * estimates.shape[1] / len(dates)
        shrunk = shrink(*(each.reshape(sets, -1, self._kinds) for each in (estimates, noise)))
        return self._per_coordinate(shrunk.view_as(estimates)).reshape(sets, -1)

    def _per_block(self, values: Tensor) -> Tensor:
        if self._block_of_date is None:
            return values
        members = torch.nn.functional.one_hot(self._block_of_date).to(values)
        return (values.movedim(1, -1) @ (members / members.sum(0))).movedim(-1, 1)

    def _per_coordinate(self, theta: Tensor) -> Tensor:
        theta = theta.to(torch.promote_types(self._dtype, theta.dtype))
        return theta if self._block_of_date is None else theta[:, self._block_of_date]


def by_coordinate(terms: Tensor, distribution: Distribution) -> Tensor:
    terms = terms.reshape(len(terms), distribution.batch_shape.numel(), -1)
    return terms.squeeze(2) if terms.shape[2] == 1 else terms.sum(2)


def scale_of(width: Tensor, least: float) -> Tensor:
    return least + (1 - least) * torch.asinh(width / (1 - least)).exp()


def width_for(variance: Tensor, least: float) -> Tensor:
    """The inverse of `scale_of`. Only a tail that is much narrower still gets a small scale."""
    scale = variance.sqrt()
    scale = scale.maximum((3 * scale).clamp(max=MIN_SCALE)).clamp(min=least * 1.02)
    return (1 - least) * ((scale - least) / (1 - least)).log().sinh()


class Translation(Family):
    """Shifts the variable, after mapping a bounded support onto the real line."""

    name = "translation"
    rows = 1
    _bijection: Any

    def _working_dtype(self, distribution: Distribution) -> torch.dtype | None:
        # Single precision cannot tell the last ten-millionth of an interval from its end.
        bounded = isinstance(distribution.support, constraints.interval)
        known = type(distribution).__module__.startswith("torch.")
        return wide_dtype(self.device) if bounded and known else None

    def _prepare(self, tail: float) -> Tensor:
        self._bijection = free_space(self.distribution)
        reference = self._bijection.inv(self.distribution.sample((REFERENCE_SAMPLES,)))
        low, self._centre, high = reference[:1001].sort(0).values[[160, 500, 840]]
        self._spread = ((high - low) / 2).masked_fill(high == low, 1)
        offsets = ((reference - self._centre) / self._spread).clamp(-8, 8)
        self._deviation, self._mean = torch.std_mean(offsets, 0)
        self._below, self._above = (self._width_to_reach(tail, side) for side in (-1, 1))
        return self._centre

    def _width_to_reach(self, tail: float, side: int) -> Tensor:
        """The scale that brings one side's quantile at `tail` within reach, however heavy it is."""
        steps = 2 ** (torch.arange(64).to(self._centre) / 4)
        distances = steps.view(-1, *[1] * self._centre.ndim) * self._spread
        log_mass = self._free_density(self._centre + side * distances)
        log_mass = log_mass + by_coordinate(distances.log(), self.distribution)
        last = (log_mass > math.log(tail)).sum(0).clamp(max=len(steps) - 1)
        widths = (steps[last] / WIDE_REACH).clamp(min=2).unsqueeze(1)
        return widths.expand(-1, self._centre.numel() // len(widths)).reshape(self._centre.shape)

    def _free_density(self, free: Tensor, law: Distribution | None = None) -> Tensor:
        origin = self._bijection(free)
        stretch = self._bijection.log_abs_det_jacobian(free, origin)
        density = by_coordinate((law or self.distribution).log_prob(origin), self.distribution)
        density = density + by_coordinate(stretch, self.distribution)
        return density.nan_to_num(-math.inf, -math.inf, -math.inf)

    def _shift_and_scale(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        shift = self._per_coordinate(theta)[0] * self._spread
        return shift, torch.ones_like(shift)

    def _offsets(self, samples: Tensor) -> Tensor:
        return self._bijection.inv(samples) - self._centre

    def draw(self, theta: Tensor, count: int, source: Source) -> Tensor:
        shift, scale = self._shift_and_scale(theta)
        offsets = self._offsets(source(self.distribution, count))
        return self._bijection(self._centre + shift + scale * offsets)

    def _log_density(self, theta: Tensor, samples: Tensor) -> Tensor:
        shift, scale = self._shift_and_scale(theta)
        density = self._free_density(self._centre + (self._offsets(samples) - shift) / scale)
        return density - by_coordinate(scale.log().unsqueeze(0), self.distribution)

    def draw_wide(self, count: int, source: Source) -> Tensor:
        offsets = self._offsets(source(self.distribution, count))
        return self._bijection(
            self._centre + offsets * torch.where(offsets < 0, self._below, self._above)
        )

    def log_wide(self, samples: Tensor) -> Tensor:
        offsets = self._offsets(samples)
        widths = torch.where(offsets < 0, self._below, self._above)
        wide = self._free_density(self._centre + offsets / widths)
        wide = wide - by_coordinate(widths.log(), self.distribution)
        return self._over_plain(wide, self._free_density(self._centre + offsets))

    def standardize(self, samples: Tensor) -> Tensor:
        offsets = (self._offsets(samples) / self._spread - self._mean) / self._deviation
        return offsets.reshape(len(samples), self.features).nan_to_num(0, 0, 0)

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        return (mean * self._deviation).unsqueeze(1)


class LocationScale(Translation):
    """Also widens or narrows each coordinate, which reaches a tail that lies on both sides."""

    name = "location_scale"
    rows = 2
    least_scale = MIN_SCALE

    def _shift_and_scale(self, theta: Tensor) -> tuple[Tensor, Tensor]:
        shift, width = self._per_coordinate(theta)
        return shift * self._spread, scale_of(width, self.least_scale)

    def _matching(self, mean: Tensor, variance: Tensor, share: Tensor) -> Tensor:
        width = width_for(variance, self.least_scale)
        shift = mean * self._deviation + (1 - scale_of(width, self.least_scale)) * self._mean
        return torch.stack([shift, width], 1)
