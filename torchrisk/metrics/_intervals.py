"""The confidence interval of one risk, from losses on the CPU in float64."""

import math
from numbers import Real
from typing import Any, NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk.estimators._diagnostics import FEWEST_TAIL_SAMPLES, effective_count
from torchrisk.functional._batch import weighted_sum
from torchrisk.functional._distortions import Distortion, distort
from torchrisk.metrics._asymptotic import Doubts, doubts_of, estimate_of, margins
from torchrisk.metrics._influence import Sample, boundaries, influence_of, risk_on_cpu
from torchrisk.metrics._series import independence_p
from torchrisk.nn import RiskLoss
from torchrisk.nn._memory import RankedLoss

Interval = tuple[float, float]
UNBOUNDED = (-math.inf, math.inf)


class Request(NamedTuple):
    """The arguments of `interval`, with `support` on the scale of losses."""

    confidence: float
    support: Interval | None
    dependent: bool


def check_support(support: Any, values: Tensor, dependent: bool) -> Interval:
    ends = support.tolist() if hasattr(support, "tolist") else support
    if not (
        isinstance(ends, tuple | list)
        and len(ends) == 2
        and all(isinstance(end, Real | Tensor) for end in ends)
        and ends[0] <= ends[1]
    ):
        raise ValueError(f"support must be a pair (least, most), got {support!r}")
    if dependent:
        raise ValueError("support guarantees nothing with dependent=True: leave one of them out")
    least, most = map(float, ends)
    # A sample in single precision may have been rounded past an end.
    rounded = torch.tensor([least, most], dtype=torch.float32).tolist()
    least, most = min(least, rounded[0]), max(most, rounded[1])
    if (outside := values[(values < least) | (values > most)]).numel():
        raise ValueError(f"support must hold every sample, got {support!r} and {outside[0]:g}")
    return least, most


def _check_guarantee(sample: Sample, request: Request) -> None:
    if request.support is not None and not sample.is_even():
        raise ValueError(
            "support guarantees nothing for unequal weights or log_ratio: leave it out, or give "
            "weights that only mask"
        )


def _is_uneven(weights: Tensor | None) -> bool:
    """Whether the weights' sum, which divides every result, has a variance that rests on a few."""
    return weights is not None and effective_count(weights.square()) < FEWEST_TAIL_SAMPLES


def risk_interval(risk: RiskLoss, sample: Sample, request: Request) -> tuple[Interval, Doubts]:
    """Guaranteed given a support, and otherwise from the influence function."""
    _check_guarantee(sample, request)
    confidence, support, dependent = request
    side = influence_of(risk, sample)
    doubts = doubts_of(side, dependent=dependent)
    if support is None:
        estimate = estimate_of(side, confidence=confidence, dependent=dependent)
        return (estimate.low, estimate.high), doubts._replace(
            uneven=_is_uneven(sample.weights),
            takes_support=isinstance(risk, RankedLoss) and sample.is_even() and not dependent,
        )
    if not isinstance(risk, RankedLoss):
        raise ValueError(f"support needs a CVaR, VaR or spectral risk, got {type(risk).__name__}")
    ends = guaranteed_interval(sample.losses, risk_on_cpu(risk)._distortion(), confidence, support)
    return ends, Doubts(independence=doubts.independence)


def quantile_interval(tail: float, sample: Sample, request: Request) -> tuple[Interval, Doubts]:
    """Two order statistics. From plain independent samples they are valid at any size."""
    _check_guarantee(sample, request)
    confidence, support, dependent = request
    order, mass = sample.ranks(), sample.mass()
    losses, through, count = sample.losses[order], mass[order].cumsum(0), len(order)
    # The error of the mass beyond the VaR. Ties with the VaR count on the side where it is larger.
    level = losses[min(int((through <= tail).sum()), count - 1)]
    sides = (
        sample.centred(mass * hits) for hits in (sample.losses > level, sample.losses >= level)
    )
    terms = max(sides, key=lambda each: float(each @ each))
    plain = sample.is_even() and not dependent
    if count == 1 or plain:
        chances = _binomial_cdf(count, tail)
        upper = int((chances <= (1 - confidence) / 2).sum())
        lower = int((chances < (1 + confidence) / 2).sum()) + 1
    else:
        below, above = margins([(terms, count)], confidence, dependent)
        upper = int((through <= tail - above).sum())
        lower = int((through < tail - below).sum()) + 1
    least, most = support or UNBOUNDED
    ends = (
        float(losses[lower - 1]) if lower <= count else least,
        float(losses[upper - 1]) if upper else most,
    )
    unbounded = support is None and (upper == 0 or lower > count)
    return ends, Doubts(
        few=count * min(tail, 1 - tail) if unbounded else None,
        independence=1.0 if dependent else independence_p(terms),
        uneven=_is_uneven(sample.weights),
        takes_support=plain,
    )


def _binomial_cdf(count: int, chance: float) -> Tensor:
    hits = torch.arange(count + 1, dtype=torch.float64, device="cpu")
    ways = math.lgamma(count + 1) - (hits + 1).lgamma() - (count - hits + 1).lgamma()
    return (ways + hits.xlogy(chance) + (count - hits).xlogy(1 - chance)).softmax(0).cumsum(0)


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


def _band(count: int, first: int, last: int, confidence: float) -> tuple[Tensor, Tensor]:
    """The least and the most that P(loss > the k-th worst) can be. Each has half the misses."""
    miss = (1 - confidence) / 2
    mirrored = _exceedance_bounds(count, count - 1 - last, count - 1 - first, miss)
    return 1 - mirrored.flip(0), _exceedance_bounds(count, first, last, miss)


def guaranteed_interval(
    losses: Tensor, distortion: Distortion, confidence: float, support: Interval
) -> Interval:
    """The risks of the best and the worst distribution in a band around the empirical one."""
    losses, count = losses.sort(descending=True).values, len(losses)
    ranks = torch.arange(1, count).to(losses)
    counted = distort(distortion, boundaries(ranks / count)).diff().nonzero()
    least, most = _band(count, int(counted[0]), int(counted[-1]), confidence)

    def risk(values: Tensor, levels: Tensor) -> float:
        return float(weighted_sum(values, distort(distortion, boundaries(levels)).diff()))

    return (
        risk(pad(losses, (0, 1), value=support[0]), least),
        risk(pad(losses, (1, 0), value=support[1]), most),
    )
