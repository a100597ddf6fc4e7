"""What turns a sum of independent terms into an interval, and what says that it cannot."""

import math
from statistics import NormalDist

import torch
from torch import Tensor

KEPT_TERMS = 2000
# With fewer effective samples in the tail, a normal interval covers far less than it states.
FEWEST_TAIL_SAMPLES = 10


class HeavyTailWarning(UserWarning):
    """The tail is so heavy that the normal confidence interval cannot be trusted."""


class FewTailSamplesWarning(UserWarning):
    """Too few samples carry the tail for a confidence interval to be trusted."""


def normal_quantile(confidence: float) -> float:
    """The half-width, in standard errors, of a two-sided interval."""
    return NormalDist().inv_cdf((1 + confidence) / 2)


def effective_count(shares: Tensor) -> float:
    """How many equal shares would be as evenly spread: Kish's effective sample size."""
    if not shares.any():
        return 0.0
    shares = shares.abs() / shares.abs().max()
    return float(shares.sum() ** 2 / shares.square().sum())


def skewed_margins(terms: Tensor, confidence: float) -> tuple[float, float]:
    """The offsets of an interval's ends from an estimate whose error is the sum of centred terms.

    A tail's terms are skewed, so a sample that lacks the largest ones understates both the value
    and its error. Hall's (1992) cubic transformation of the t statistic allows for that.
    """
    size = float(terms.abs().max())
    if size == 0:
        return 0.0, 0.0
    error = size * float((terms / size).norm())
    bend = float((terms / error).pow(3).sum()) / 3

    def margin(z: float) -> float:
        root = math.cbrt(1 + 3 * bend * (z - bend / 2))
        return -error * 3 * (z - bend / 2) / (root * root + root + 1)

    z = normal_quantile(confidence)
    return min(margin(z), 0.0), max(margin(-z), 0.0)


def _pareto_shape(largest: Tensor) -> float:
    """The generalised Pareto shape of descending values, by probability-weighted moments."""
    excesses = largest[largest > largest[-1]] - largest[-1]
    if len(excesses) < len(largest) / 2:
        return 0.0  # Mostly ties: a few atoms, not a heavy tail.
    survival = (torch.arange(len(excesses), device=largest.device) + 0.35) / len(excesses)
    mean, weighted = excesses.mean(), (excesses * survival).mean()
    return float(2 - mean / (mean - 2 * weighted))


def heavy_tail_index(terms: Tensor, exceedances: float) -> float | None:
    """The tail index of the largest terms, if it is too low for a normal interval."""
    kept = min(KEPT_TERMS, int(exceedances) // 2)
    if kept < 20:
        return None
    shape = _pareto_shape(terms.abs().topk(kept).values)
    # From 1/3 the third moment is infinite and coverage decays; from 1/2 the variance is too.
    return 1 / shape if shape > max(1 / 3, 3.5 / math.sqrt(kept)) else None
