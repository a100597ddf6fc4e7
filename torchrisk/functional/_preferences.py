"""Preferences of cumulative prospect theory, and the value of a batch under them."""

import math
from collections.abc import Callable
from dataclasses import dataclass, field, replace
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_number, check_type
from torchrisk.functional._batch import Batch
from torchrisk.functional._distortions import (
    Distortion,
    Identity,
    TverskyKahnemanWeight,
    check_distortion,
)
from torchrisk.functional._parameters import Number, Parametric, Range, beside, kind_of
from torchrisk.functional._ranking import rank


@dataclass(frozen=True)
class PowerUtility(Parametric):
    """`size ** exponent`. Below exponent 1 the slope at zero is infinite, and is taken as 0."""

    exponent: Number

    _RANGES = (Range("exponent", above=0),)

    def __call__(self, size: Tensor) -> Tensor:
        exponent = beside(self.exponent, size)
        if isinstance(exponent, Tensor):
            steep = (size == 0) & (exponent < 1)
        elif exponent < 1:
            steep = size == 0
        else:
            return size**exponent
        return (size.masked_fill(steep, 1) ** exponent).masked_fill(steep, 0)


@dataclass(frozen=True, kw_only=True)
class CPTPreferences(Parametric):
    """How gains, losses and their probabilities are felt.

    The defaults are Tversky and Kahneman's 1992 medians.

    Attributes:
        gain_utility: Maps the size of a gain to its utility. Increasing, and 0 at 0.
        loss_utility: Maps the size of a loss, a positive number, to its disutility.
        loss_aversion: Multiplies the disutility.
        reference: The outcome that separates gains from losses.
        gain_weight: Distorts the probability of gaining more than a given amount.
        loss_weight: Distorts the probability of losing more than a given amount.
    """

    gain_utility: Callable[[Tensor], Tensor] = field(default=PowerUtility(0.88))
    loss_utility: Callable[[Tensor], Tensor] = field(default=PowerUtility(0.88))
    loss_aversion: Number = 2.25
    reference: Number = 0.0
    gain_weight: Distortion = field(default=TverskyKahnemanWeight(0.61))
    loss_weight: Distortion = field(default=TverskyKahnemanWeight(0.69))

    _RANGES = (Range("loss_aversion", at_least=0), Range("reference"))
    _PARTS = ("gain_utility", "loss_utility", "gain_weight", "loss_weight")

    def __post_init__(self) -> None:
        super().__post_init__()
        for name in self._PARTS:
            check_distortion(name, getattr(self, name))

    @classmethod
    def expected_utility(cls, **options: Any) -> "CPTPreferences":
        """Undistorted probabilities. `options` set the utilities and the reference."""
        return cls(gain_weight=Identity(), loss_weight=Identity(), **options)

    @classmethod
    def mean(cls, *, reference: Number = 0.0) -> "CPTPreferences":
        """Linear utility and undistorted probabilities: the mean, less `reference`."""
        linear = replace(cls.expected_utility(), gain_utility=Identity(), loss_utility=Identity())
        return replace(linear, loss_aversion=1.0, reference=reference)


_DEFAULT = CPTPreferences()


def resolve_preferences(preferences: CPTPreferences | None) -> CPTPreferences:
    if preferences is None:
        return _DEFAULT
    if not issubclass(kind_of(preferences), CPTPreferences):
        check_type("preferences", preferences, CPTPreferences)
    return preferences


def _felt(utility: Callable[[Tensor], Tensor], size: Tensor, other_side: Tensor) -> Tensor:
    # A caller's utility may have an infinite slope at zero; that gradient is dropped.
    if not issubclass(kind_of(utility), (Identity, PowerUtility)):
        other_side = other_side | (size == 0)
    return utility(size.masked_fill(other_side, 1)).masked_fill(other_side, 0)


def _utilities(outcomes: Tensor, preferences: CPTPreferences) -> tuple[Tensor, Tensor, Tensor]:
    """Which outcomes are losses, the utility of the gains, and the disutility of the losses."""
    change = outcomes - beside(preferences.reference, outcomes)
    is_loss = change < 0

    gains = _felt(preferences.gain_utility, change, is_loss)
    losses = _felt(preferences.loss_utility, -change, ~is_loss)
    return is_loss, gains, beside(preferences.loss_aversion, outcomes) * losses


def cpt_value(batch: Batch, preferences: CPTPreferences) -> Tensor:
    ranking = rank(batch)
    is_loss, gains, losses = _utilities(ranking.values, preferences)
    from_best = ranking.weights(preferences.gain_weight)
    from_worst = ranking.reversed().weights(preferences.loss_weight).flip(-1)
    return ranking.total(torch.where(is_loss, from_worst, from_best), gains - losses)


def cpt_advantage(batch: Batch, preferences: CPTPreferences) -> Tensor:
    ranking = rank(batch)
    _, gains, losses = _utilities(ranking.values, preferences)
    of_gains = ranking.replacement_advantage(preferences.gain_weight, gains)
    of_losses = ranking.reversed().replacement_advantage(preferences.loss_weight, losses.flip(-1))
    return of_gains - of_losses


def cpt_sample_size(
    accuracy: float,
    failure_probability: float,
    *,
    utility_bound: float,
    holder_order: float,
    holder_constant: float = 1.0,
) -> int:
    """Samples that suffice for a CPT estimate: Proposition 2 of Jie et al.

    `ceil(log(4 / failure_probability) / 2 * (H * M / accuracy) ** (2 / order))`. The proof bounds
    the gain and loss integrals by `accuracy` each, so halve it to cover their sum.

    Args:
        accuracy: The largest acceptable error.
        failure_probability: The acceptable chance of a larger one.
        utility_bound: M, a bound on the utility of any gain and the disutility of any loss.
        holder_order: The order in `|w(p) - w(q)| <= H |p - q| ** order`, for both weights. For
            Tversky-Kahneman weights it is the smaller exponent.
        holder_constant: H.

    Examples:
        >>> cpt_sample_size(0.1, 0.05, utility_bound=1.0, holder_order=1.0)
        220
    """
    check_number("accuracy", accuracy, above=0)
    check_number("failure_probability", failure_probability, above=0, below=1)
    check_number("utility_bound", utility_bound, above=0)
    check_number("holder_order", holder_order, above=0, at_most=1)
    check_number("holder_constant", holder_constant, above=0)
    ratio = holder_constant * utility_bound / accuracy
    return math.ceil(math.log(4 / failure_probability) / 2 * ratio ** (2 / holder_order))
