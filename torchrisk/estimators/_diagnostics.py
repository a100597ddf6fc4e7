"""What turns a sum of independent terms into an interval, and what says that it cannot."""

import inspect
import math
import warnings
from statistics import NormalDist

import torch
from torch import Tensor

KEPT_TERMS = 2000
# With fewer effective samples in the tail, a normal interval covers far less than it states.
FEWEST_TAIL_SAMPLES = 10
# How many of a mixture's terms must share the variance, for a heavy-tailed loss and a light one.
_STEADY_VARIANCE, _STEADY_IF_LIGHT = 30, 5
_OWN_MODULES = ("torchrisk.estimators", "torchrisk.metrics", "torchrisk.rollout")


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


def skewed_margins(variance: float, third: float, confidence: float) -> tuple[float, float]:
    """The offsets of an interval's ends, from the second and third moments of an estimate's error.

    A tail's terms are skewed, so a sample that lacks the largest ones understates both the value
    and its error. Hall's (1992) cubic transformation of the t statistic allows for that.
    """
    if not variance > 0:
        return 0.0, 0.0
    error = math.sqrt(variance)
    bend = min(max(third / variance / error, -1), 1) / 3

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


def heavy_tail_index(
    terms: Tensor, exceedances: float, *, mixed: bool = False, light: bool = False
) -> float | None:
    """The tail index of the largest terms, if it is too low for a normal interval.

    A mixture's terms come in several sizes, which looks like a heavy tail. With `mixed`, that
    counts only if a few of them make up the variance. If the loss itself is `light`, large terms
    come from bounded ratios, which the correction for skew allows for, so it takes fewer still.
    """
    kept = min(KEPT_TERMS, int(exceedances) // 2)
    if kept < 20:
        return None
    largest = terms.abs().topk(kept).values
    steady = _STEADY_IF_LIGHT if light else _STEADY_VARIANCE
    if mixed and effective_count((largest / largest[0]).square()) > steady:
        return None
    shape = _pareto_shape(largest)
    # From 1/3 the third moment is infinite and coverage decays; from 1/2 the variance is too.
    return 1 / shape if shape > max(1 / 3, 3.5 / math.sqrt(kept)) else None


def warn_of_doubt(
    remedy: str,
    *,
    few: float | None = None,
    overflows: bool = False,
    tied: bool = False,
    index: float | None = None,
) -> None:
    """Give the gravest warning that applies, if any."""
    category: type[Warning] = FewTailSamplesWarning
    if few is not None:
        doubt = f"The tail has only {few:.3g} effective samples, so the interval is unbounded."
    elif overflows:
        category = HeavyTailWarning
        doubt = "The loss overflows where it still adds to the CVaR, which may be infinite."
        remedy = "Cap the loss, or give the distribution float64 parameters."
    elif tied:
        doubt = (
            "The tail's samples are all equal, so the interval has no width. It is right only if "
            "nothing worse can happen."
        )
    elif index is not None:
        category = HeavyTailWarning
        doubt = (
            f"The tail is too heavy for a valid confidence interval (tail index about "
            f"{index:.1f}), so the interval is probably too narrow."
        )
    else:
        return
    warn_caller(f"{doubt} {remedy}", category)


def warn_caller(message: str, category: type[Warning]) -> None:
    """Warn from the line that called the library."""
    frame, level = inspect.currentframe(), 1
    while frame and frame.f_globals.get("__name__", "").startswith(_OWN_MODULES):
        frame, level = frame.f_back, level + 1
    warnings.warn(message, category, stacklevel=level)
