"""The public risk measures. Each checks its arguments, forms a batch and reduces it."""

import math
from collections.abc import Callable
from typing import Any

from torch import Tensor

from torchrisk.functional import _exponential, _preferences, _tail
from torchrisk.functional._batch import Batch, Dim, kept_shape, make_batch, restore_dims
from torchrisk.functional._distortions import Distortion, check_distortion
from torchrisk.functional._parameters import (
    AVERSION,
    TAIL,
    Number,
    Parameters,
    broadcast,
    parameters_of,
)
from torchrisk.functional._preferences import CPTPreferences
from torchrisk.functional._ranking import spectral


def _measure(
    risk: Callable[[Batch, Any], Tensor],
    setting: Any,
    parameters: Parameters,
    samples: Tensor,
    weights: Tensor | None,
    log_ratio: Tensor | None,
    dim: Dim,
    keepdim: bool,
    name: str = "losses",
) -> Tensor:
    """`risk(batch, setting)` in the caller's shape, where `parameters` are those in `setting`."""
    batch = make_batch(name, samples, weights, log_ratio, dim)
    batch, void = broadcast(batch, parameters, kept_shape(samples, dim) if keepdim else None)
    result = risk(batch, setting)
    if void is not None:
        result = result.masked_fill(void, math.nan)
    return restore_dims(result, samples, dim, keepdim)


def cvar(
    losses: Tensor,
    tail: Number,
    *,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
    keepdim: bool = False,
) -> Tensor:
    """Conditional value at risk: the mean of the worst `tail` of the losses.

    This is `min over t of t + E[(loss - t)+] / tail` for the empirical distribution, so the
    boundary sample counts in part. Ties share their gradient.

    Args:
        losses: Samples of any shape. Larger is worse.
        tail: The probability mass of the bad tail, in (0, 1]. 1 gives the mean. A tensor
            broadcasts against the result, and has a gradient.
        weights: Non-negative weights shaped like the samples, normalised by their sum. Zero masks
            a sample, whatever its value.
        log_ratio: Log importance ratios (target over proposal) shaped like the samples. They are
            not self-normalised, and tail mass is counted from the bad end.
        dim: The dimension or dimensions to reduce. None reduces all of them.
        keepdim: Whether reduced dimensions stay, with size 1.

    Examples:
        A tail of 1.25 samples takes all of 4 and a quarter of 3.

        >>> import torch
        >>> cvar(torch.arange(5.0), 0.25)
        tensor(3.8000)
        >>> cvar(torch.arange(5.0), torch.tensor([1.0, 0.4, 0.2]))
        tensor([2.0000, 3.5000, 4.0000])
    """
    tail = TAIL.check(tail)
    inputs = losses, weights, log_ratio, dim, keepdim
    return _measure(_tail.cvar, tail, [(TAIL, tail)], *inputs)


def value_at_risk(
    losses: Tensor,
    tail: Number,
    *,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
    keepdim: bool = False,
) -> Tensor:
    """Value at risk: the lower quantile `inf {x : P(loss <= x) >= 1 - tail}`.

    The result is always one of the samples, and `tail=1` gives the smallest.
    The keywords are those of [`cvar`][torchrisk.functional.cvar].

    Examples:
        >>> import torch
        >>> value_at_risk(torch.arange(1.0, 11.0), 0.1)
        tensor(9.)
    """
    tail = TAIL.check(tail)
    inputs = losses, weights, log_ratio, dim, keepdim
    return _measure(_tail.value_at_risk, tail, [(TAIL, tail)], *inputs)


def spectral_risk(
    losses: Tensor,
    distortion: Distortion,
    *,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
    keepdim: bool = False,
) -> Tensor:
    """The mean of the losses after `distortion` reweights each probability `P(loss > x)`.

    The i-th worst of N samples has weight `distortion(i / N) - distortion((i - 1) / N)`. A concave
    distortion gives a coherent measure.
    The keywords are those of [`cvar`][torchrisk.functional.cvar].

    Examples:
        >>> import torch
        >>> spectral_risk(torch.tensor([0.0, 0.0, 0.0, 8.0]), torch.sqrt)
        tensor(4.)
    """
    check_distortion("distortion", distortion)
    inputs = losses, weights, log_ratio, dim, keepdim
    return _measure(spectral, distortion, parameters_of(distortion), *inputs)


def cpt_value(
    outcomes: Tensor,
    preferences: CPTPreferences | None = None,
    *,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
    keepdim: bool = False,
) -> Tensor:
    """The cumulative prospect theory value of gains: larger is better.

    Gains are weighted by rank from the best outcome, losses from the worst, and the losses are
    subtracted. `preferences=None` is Tversky and Kahneman's 1992 medians. Give a lottery's
    probabilities as `weights`.
    The keywords are those of [`cvar`][torchrisk.functional.cvar].

    Examples:
        >>> import torch
        >>> cpt_value(torch.tensor([100.0, -100.0]))
        tensor(-34.5743)
    """
    preferences = _preferences.resolve_preferences(preferences)
    inputs = outcomes, weights, log_ratio, dim, keepdim, "outcomes"
    return _measure(_preferences.cpt_value, preferences, parameters_of(preferences), *inputs)


def entropic_risk(
    losses: Tensor,
    aversion: Number,
    *,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
    keepdim: bool = False,
) -> Tensor:
    """`log E[exp(aversion * loss)] / aversion`, for `aversion` above 0.

    The keywords are those of [`cvar`][torchrisk.functional.cvar].

    Examples:
        >>> import torch
        >>> entropic_risk(torch.arange(100.0, 104.0), 1.0)
        tensor(102.0539)
    """
    aversion = AVERSION.check(aversion)
    inputs = losses, weights, log_ratio, dim, keepdim
    return _measure(_exponential.entropic_risk, aversion, [(AVERSION, aversion)], *inputs)


def evar(
    losses: Tensor,
    tail: Number,
    *,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
    keepdim: bool = False,
) -> Tensor:
    """Entropic value at risk: `inf over z > 0 of log(E[exp(z * loss)] / tail) / z`.

    It lies between the CVaR and the worst loss. First derivatives are exact; second ones hold
    the optimal `z` fixed.
    The keywords are those of [`cvar`][torchrisk.functional.cvar].

    Examples:
        >>> import torch
        >>> evar(torch.arange(5.0), 0.2)
        tensor(4.)
    """
    tail = TAIL.check(tail)
    inputs = losses, weights, log_ratio, dim, keepdim
    return _measure(_exponential.evar, tail, [(TAIL, tail)], *inputs)
