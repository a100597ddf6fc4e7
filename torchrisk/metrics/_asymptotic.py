"""Intervals from influence functions, for one risk or the difference of two, and their doubts."""

import math
import warnings
from collections.abc import Sequence

import torch
from torch import Tensor

from torchrisk.estimators._diagnostics import normal_quantile, skewed_margins, warn_of_doubt
from torchrisk.estimators._student import student_quantile
from torchrisk.metrics._estimate import Estimate
from torchrisk.metrics._influence import Influence
from torchrisk.metrics._series import BATCHES, batch_sums, is_clustered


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


def warn_of_doubts(
    *sides: Influence, remedy: str, paired: bool = False, independent: bool = True
) -> None:
    """Give the gravest reason not to trust `estimate_of` these sides, if there is one."""
    if any(math.isnan(side.value) for side in sides):
        return
    few = min((side.effective for side in sides if side.too_few), default=None)
    if few is None and independent and any(is_clustered(t) for t, _ in _parts(sides, paired)):
        warn_of_dependence()
        return
    tied = not any(side.terms.any() for side in sides)
    index = min((side.tail_index for side in sides if side.tail_index is not None), default=None)
    warn_of_doubt(remedy, few=few, tied=tied, index=index)


def warn_of_dependence() -> None:
    warnings.warn(
        "The bad samples come in clusters, so they are not independent and the interval is "
        "probably too narrow. If they are a series in order of time, pass dependent=True.",
        DependenceWarning,
        stacklevel=4,
    )


def on_cpu(samples: Tensor) -> Tensor:
    return samples.detach().cpu().to(torch.float64)
