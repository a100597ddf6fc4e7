"""Intervals from influence functions, for one risk or the difference of two, and their doubts."""

import math
from collections.abc import Iterable, Sequence
from typing import NamedTuple

from torch import Tensor

from torchrisk.estimators._diagnostics import (
    HeavyTailWarning,
    normal_quantile,
    skewed_margins,
    warn_caller,
    warn_of_doubt,
)
from torchrisk.estimators._student import student_quantile
from torchrisk.metrics._estimate import Estimate
from torchrisk.metrics._influence import Influence
from torchrisk.metrics._series import BATCHES, batch_sums, independence_p

_FALSE_ALARMS = 0.005


class DependenceWarning(UserWarning):
    """The samples depend on each other, and the interval was made for independent ones."""


def margins(
    parts: Sequence[tuple[Tensor, float]], confidence: float, dependent: bool
) -> tuple[float, float]:
    """The offsets of an interval's ends, from independent parts of the error.

    Each part is its terms and their effective number. A series' terms are first summed in batches.
    """
    unit = max(float(terms.abs().max()) for terms, _ in parts) or 1.0
    variance = third = scatter = 0.0
    for terms, count in parts:
        if dependent:
            batches = min(BATCHES, len(terms))
            terms, count = batch_sums(terms, batches), batches
        terms = terms / unit * math.sqrt(count / (count - 1))
        own = float(terms @ terms)
        variance, third = variance + own, third + float(terms.pow(3).sum())
        scatter += own**2 / (count - 1)
    if not scatter > 0:
        return 0.0, 0.0
    freedom = max(variance**2 / scatter, 1)  # Welch and Satterthwaite's.
    widening = student_quantile(confidence, freedom) / normal_quantile(confidence)
    below, above = skewed_margins(variance, third, confidence)
    return unit * widening * below, unit * widening * above


def _parts(sides: Sequence[Influence], paired: bool) -> list[tuple[Tensor, float]]:
    """The independent parts of the error of the first side, less the second if there is one."""
    if len(sides) == 1:
        return [(sides[0].terms, sides[0].effective)]
    first, second = sides
    if paired:
        return [(first.terms - second.terms, min(first.effective, second.effective))]
    return [(first.terms, first.effective), (-second.terms, second.effective)]


def estimate_of(
    *sides: Influence, confidence: float, paired: bool = False, dependent: bool = False
) -> Estimate:
    """One risk, or the first of two less the second."""
    value = sides[0].value - sum(side.value for side in sides[1:])
    if math.isnan(value):
        return Estimate(value, value, value, confidence)
    if any(side.too_few or side.terms.isnan().any() for side in sides):
        return Estimate(value, -math.inf, math.inf, confidence)
    below, above = margins(_parts(sides, paired), confidence, dependent)
    return Estimate(value, value + below, value + above, confidence)


class Doubts(NamedTuple):
    """The reasons not to trust an interval, gravest first.

    Attributes:
        few: The effective number of samples in a tail that has too few.
        independence: The p-value of the samples' independence, where that was assumed.
        uneven: Whether a few weights make up most of their sum.
        tied: Whether the tail's samples are all equal.
        tail_index: The index of a tail that is too heavy.
        takes_support: Whether a support would give a guaranteed interval instead.
    """

    few: float | None = None
    independence: float = 1.0
    uneven: bool = False
    tied: bool = False
    tail_index: float | None = None
    takes_support: bool = False


def _least(numbers: Iterable[float | None]) -> float | None:
    return min((number for number in numbers if number is not None), default=None)


def doubts_of(*sides: Influence, paired: bool = False, dependent: bool = False) -> Doubts:
    """Those of `estimate_of` the same sides."""
    if any(math.isnan(side.value) for side in sides):
        return Doubts()
    return Doubts(
        few=_least(side.effective for side in sides if side.too_few),
        independence=1.0 if dependent else min(independence_p(t) for t, _ in _parts(sides, paired)),
        tied=not any(side.terms.any() for side in sides),
        tail_index=_least(side.tail_index for side in sides),
    )


def warn_of(doubts: Sequence[Doubts], remedy: str) -> None:
    """Give one warning, of the gravest doubt, if there is any."""
    few = _least(each.few for each in doubts)
    if few is None and min(each.independence for each in doubts) < _FALSE_ALARMS / len(doubts):
        warn_caller(
            "The bad samples come in clusters, so they are not independent and the interval is "
            "probably too narrow. If they are a series in order of time, pass dependent=True.",
            DependenceWarning,
        )
    elif few is None and any(each.uneven for each in doubts):
        warn_caller(
            "A few weights make up much of their sum, so the interval may be too narrow. If they "
            "are importance ratios, give their logarithms as log_ratio instead.",
            HeavyTailWarning,
        )
    else:
        index = _least(each.tail_index for each in doubts)
        warn_of_doubt(remedy, few=few, tied=any(each.tied for each in doubts), index=index)
