"""Confidence intervals from independent losses, given in descending order and in float64."""

import math

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk.estimators._diagnostics import (
    FEWEST_TAIL_SAMPLES,
    effective_count,
    heavy_tail_index,
    normal_quantile,
    skewed_margins,
    warn_of_doubt,
)
from torchrisk.functional._batch import weighted_sum
from torchrisk.functional._distortions import Distortion, distort

Interval = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)
_REMEDY = "Add samples, or pass support=(least, most) for an interval that holds at any size."


def _boundaries(levels: Tensor) -> Tensor:
    return pad(pad(levels.clamp(0, 1), (1, 0)), (0, 1), value=1.0)


def quantile_interval(
    losses: Tensor, mass: Tensor | None, tail: float, confidence: float, support: Interval | None
) -> Interval:
    """Two order statistics. With equal masses they are valid for any distribution and size."""
    count = len(losses)
    if mass is None:
        chances = _binomial_cdf(count, tail)
        upper = int((chances <= (1 - confidence) / 2).sum())
        lower = int((chances < (1 + confidence) / 2).sum()) + 1
    else:
        through = mass.cumsum(0)
        # The first sample beyond the tail counts too, so that an empty tail still has an error.
        hits = (through - mass <= tail).to(mass)
        margin = normal_quantile(confidence) * float((mass * (hits - tail)).norm())
        upper = int((through <= tail - margin).sum())
        lower = int((through < tail + margin).sum()) + 1
    least, most = support or UNBOUNDED
    if support is None and (upper == 0 or lower > count):
        warn_of_doubt(_REMEDY, few=count * min(tail, 1 - tail))
    return (
        float(losses[lower - 1]) if lower <= count else least,
        float(losses[upper - 1]) if upper else most,
    )


def _binomial_cdf(count: int, chance: float) -> Tensor:
    hits = torch.arange(count + 1, dtype=torch.float64, device="cpu")
    ways = math.lgamma(count + 1) - (hits + 1).lgamma() - (count - hits + 1).lgamma()
    return (ways + hits.xlogy(chance) + (count - hits).xlogy(1 - chance)).softmax(0).cumsum(0)


def asymptotic_interval(
    losses: Tensor, mass: Tensor | None, distortion: Distortion, confidence: float
) -> Interval:
    """The interval of the mean of the influence function, corrected for its skew."""
    if mass is None:
        mass = torch.full_like(losses, 1 / len(losses))
    weights = distort(distortion, _boundaries(mass.cumsum(0)[:-1])).diff()
    effective = effective_count(weights)
    if effective < FEWEST_TAIL_SAMPLES * (1 - 1e-9):
        warn_of_doubt(_REMEDY, few=effective)
        return UNBOUNDED
    value = float(weighted_sum(losses, weights))
    # A sample widens every gap below it, by the distortion's slope there.
    gaps = -losses.diff()
    rises = (gaps * weights[:-1] / mass[:-1]).masked_fill(weights[:-1] == 0, 0)
    influence = pad(rises.flip(0).cumsum(0).flip(0), (0, 1))
    if not (math.isfinite(value) and influence.isfinite().all()):
        warn_of_doubt(_REMEDY, index=0.0)
        return UNBOUNDED
    terms = mass * (influence - mass @ influence) * math.sqrt(effective / (effective - 1))
    index = heavy_tail_index(mass * influence, min(int(influence.count_nonzero()), effective))
    warn_of_doubt(_REMEDY, tied=not terms.any(), index=index)
    below, above = skewed_margins(float(terms @ terms), float(terms.pow(3).sum()), confidence)
    return value + below, value + above


def _exceedance_bounds(count: int, first: int, last: int, miss: float) -> Tensor:
    """Bounds on P(loss > the k-th worst) that all hold at once, except with chance `miss`.

    Minus the log of one less that probability is at most a sum of k independent exponentials of
    rates n, n - 1, ... (Rényi). Each exponential martingale of this walk gives a line that it
    crosses with a known chance (Ville), and the overshoot, being exponential too, saves one step.
    The lines share `miss`, and are tightest from rank `first` to rank `last`, counted from 0.
    """
    rates = torch.arange(count, 0, -1, dtype=torch.float64, device="cpu")
    spreads = rates.pow(-2).cumsum(0).sqrt()
    octaves = math.log2(spreads[last] / spreads[first])
    lines = max(round(octaves), 1)
    budget = math.log(lines / miss)
    bounds = torch.full_like(rates, math.inf)
    for line in range(lines):
        spread = spreads[first] * 2 ** (octaves * (line + 0.5) / lines)
        rate = rates[min(int(torch.searchsorted(spreads, spread)), count - 1)]
        slope = 1 / (spread / math.sqrt(2 * budget) + 1 / rate)
        steps = -torch.log1p(-slope / rates[rates > slope])
        reach = (budget + steps.cumsum(0) - steps) / slope
        bounds[: len(reach)] = bounds[: len(reach)].minimum(reach)
    return -torch.expm1(-bounds)


def guaranteed_interval(
    losses: Tensor, distortion: Distortion, confidence: float, support: Interval
) -> Interval:
    """The risks of the best and the worst distribution in a band around the empirical one."""
    count, miss = len(losses), (1 - confidence) / 2
    ranks = torch.arange(1, count).to(losses)
    counted = distort(distortion, _boundaries(ranks / count)).diff().nonzero()
    first, last = int(counted[0]), int(counted[-1])
    most = _exceedance_bounds(count, first, last, miss)
    least = 1 - _exceedance_bounds(count, count - 1 - last, count - 1 - first, miss).flip(0)

    def risk(values: Tensor, levels: Tensor) -> float:
        return float(weighted_sum(values, distort(distortion, _boundaries(levels)).diff()))

    return (
        risk(pad(losses, (0, 1), value=support[0]), least),
        risk(pad(losses, (1, 0), value=support[1]), most),
    )
