"""Finds out whether bounds are so loose that a scale taken from them hides the optimum.

Each check tries one move at ever shorter lengths, to see how short it must be to gain.
"""

import math
import statistics
import warnings
from collections.abc import Callable
from functools import partial

import torch
from torch import Tensor

from torchrisk.optim._trial import Trial

_RATIO = 8.0
# The shortest move that matters to an unbounded parameter, which is of order 1.
_FINEST = 0.01
# Below this many times the noise, a rise from curvature cannot be told from one from slope.
_CLEAR_OF_NOISE = 64.0
_REPEATS = 12
# Scales that differ by more than this need not be loose by one factor.
_UNEVEN = 64.0

Move = Callable[[float], None]
"""Writes into the parameters the point that lies this share of the way along a move."""


def _shares(length: float, at_least: int = 1) -> list[float]:
    """1, 1/8, 1/64 and so on, for as long as that share of `length` matters."""
    count = max(int(math.log(length / _FINEST, _RATIO)) + 1, at_least)
    return [_RATIO**-power for power in range(count)]


def _rises(trial: Trial, move: Move, shares: list[float], luck: int = 0) -> list[float]:
    """By how much each share does worse than none. Rounding is 0, and overflow the worst."""
    moves = [partial(move, share) for share in (0.0, *shares)]
    start, *values = trial.evaluate(moves, finite=False, luck=luck)
    rises = [value - start if math.isfinite(value - start) else math.inf for value in values]
    return [rise if abs(rise) > 4 * trial.rounding * abs(start) else 0.0 for rise in rises]


def _gains_again(trial: Trial, move: Move, share: float) -> bool:
    """Whether a gain stands clear of its spread over other random numbers."""
    rises: list[float] = []
    for luck in range(1, _REPEATS + 1):
        rises += _rises(trial, move, [share], luck)
        if rises[-1] >= 0:
            return False
        if luck == 2 and rises[0] == rises[1]:
            break
    return -statistics.fmean(rises) > 2 * statistics.stdev(rises)


def longest_gain(trial: Trial, move: Move, length: float) -> float | None:
    """The largest share of a move, forwards or backwards, that gains. None if none does."""
    shares = [sign * share for share in _shares(length) for sign in (1, -1)]
    for share, rise in zip(shares, _rises(trial, move, shares), strict=True):
        if rise < 0 and _gains_again(trial, move, share):
            return abs(share)
    return None


def share_off_a_bound(trial: Trial, move: Move, length: float, noise: float) -> float:
    """The share of a move away from a bound at which the slope there can be seen.

    A move that is too long does harm even if the optimum is inside the box. Then either a shorter
    one gains, or the harm comes from curvature, and so falls faster than the length.
    """
    shares = _shares(length, at_least=4)
    rises = _rises(trial, move, shares)
    if rises[0] <= 0:
        return 1.0
    for share, rise in zip(shares, rises, strict=True):
        if rise < -2 * noise and _gains_again(trial, move, share):
            return share
    curved = 1.0
    for share, rise, longer in zip(shares[1:], rises[1:], rises, strict=False):
        clear = longer > _CLEAR_OF_NOISE * noise and share * length > _RATIO * _FINEST
        if not (clear and longer > 4 * _RATIO * rise):
            break
        curved = share
    return curved


def zoom_of_population(trial: Trial, stds: Tensor, *, first: bool) -> float:
    """The factor for standard deviations that were taken from bounds. None falls below 1.

    A global search should be wide, so at first only a great excess is corrected. Once a wide search
    has settled and left a gain nearby, any is.
    """
    largest, most = float(stds.max()), _RATIO**-3 if first else _RATIO**-2
    if most * largest < _FINEST or largest < _RATIO:
        return 1.0
    trial.stay()
    origin, generator = trial.flat(), trial.generator("zoom")

    def move(offset: Tensor, share: float) -> None:
        trial.place(origin + share * offset)

    offsets = stds * torch.randn(5, len(stds), dtype=stds.dtype, generator=generator)
    found = [longest_gain(trial, partial(move, offset), largest) for offset in offsets]
    trial.restore()
    share = statistics.median_low([each for each in found if each is not None] or [1.0])
    return max(_RATIO * share, 1 / largest) if share <= most else 1.0


def warn_if_uneven(scales: Tensor, zoom: float) -> None:
    """One factor narrows every element, which all but freezes those whose bounds were tight."""
    if zoom * _UNEVEN < 1 and scales.max() > _UNEVEN * scales.min():
        warnings.warn(
            "Some bounds are far looser than the objective's features, and the search has narrowed "
            "for every element, so those with smaller ranges may stall. Give each a scale.",
            stacklevel=2,
        )
