"""Chooses the perturbation from the objective, and notices when that choice has gone stale."""

import math
import statistics
from collections.abc import Callable
from functools import partial

from torchrisk.optim._directions import Directions
from torchrisk.optim._loose import longest_gain, share_off_a_bound
from torchrisk.optim._trial import Search, Trial

WIDTHS = (0.1, 0.2, 0.4, 0.7, 1.0)
_SIGNAL_TO_NOISE = 200.0
_ZOOM = 4.0
# A perturbation this much longer than any step that gains begins to round the slope away.
_MOST_EXCESS = 4096.0
_WINDOW, _DROP, _RISE = 16, 30.0, 10.0
# So many changes must be seen before another can be called wild.
_FIRST = 3

Widths = Callable[[Search], list[float]]
"""Each group's perturbation, given the search's `width` and `zoom`."""


def _value_and_noise(trial: Trial) -> tuple[float, float]:
    repeats = trial.evaluate([trial.stay] * 2)
    if repeats[0] != repeats[1]:
        repeats += trial.evaluate([trial.stay] * 4)
        middle = statistics.median(repeats)
        *others, farthest = sorted(repeats, key=lambda value: abs(value - middle))
        if abs(farthest - middle) > _RISE * (max(others) - min(others)):
            repeats = others
    return statistics.fmean(repeats), statistics.stdev(repeats)


def choose_width(trial: Trial, directions: Directions, search: Search, widths: Widths) -> None:
    """Take the smallest perturbation whose second difference stands well clear of the noise."""
    centre, noise = _value_and_noise(trial)
    search["value_noise"] = noise
    for search["width"] in WIDTHS:
        moves = directions.pair(1, widths(search))
        up, down = trial.evaluate(moves, finite=search["width"] > WIDTHS[0])
        if not math.isfinite(up + down):
            break  # Loose bounds can reach an overflow, and the zoom is yet to narrow them.
        bend = abs(up + down - 2 * centre)
        # Half precision has too few digits to leave the usual margin above its rounding.
        visible = min(_SIGNAL_TO_NOISE * trial.rounding, math.sqrt(trial.rounding) / 4)
        # A straight stretch has no second difference, so its slope may show it above rounding.
        resolved = max(bend, abs(up - down) / 10) > visible * abs(centre)
        if bend >= _SIGNAL_TO_NOISE * noise and resolved:
            break


def _is_parabola(trial: Trial, directions: Directions, widths: list[float], noise: float) -> bool:
    """Whether the third difference is negligible along two feasible segments."""
    shares = [(2, 0.0)] + [(direction, thirds / 3) for direction in (2, 3) for thirds in (1, 2, 3)]
    moves = [partial(directions.along, direction, widths, share) for direction, share in shares]
    start, *rest = trial.evaluate(moves, finite=False)
    noise = max(noise, trial.rounding * abs(start))
    for values in ([start, *rest[:3]], [start, *rest[3:]]):
        third = values[3] - 3 * values[2] + 3 * values[1] - values[0]
        spread = max(values) - min(values)
        if not (spread > 0 and abs(third) < 0.02 * spread + 15 * noise):
            return False
    return True


def choose_zoom(
    trial: Trial, directions: Directions, search: Search, widths: Widths, largest_scale: float
) -> bool:
    """Correct a scale that was taken from bounds. Return whether it changed.

    Bounds may be far looser than the objective's features, so the perturbation narrows until the
    objective is a parabola across it, though not below that of an unbounded parameter. An objective
    that is rough at every width, as a simulation on common random numbers is, gets the widest.
    """
    first, zoom = "zoom" not in search, search.get("zoom", 1.0)
    search["zoom"], least = zoom, min(1.0, 1 / largest_scale)
    if search["width"] > WIDTHS[0] or (zoom <= least and not first):
        return False
    tried = zoom
    while tried > (min(least, _ZOOM**-2) if first else least) / _ZOOM:
        if _is_parabola(
            trial, directions, widths({**search, "zoom": tried}), search["value_noise"]
        ):
            search["zoom"] = max(tried, least)
            return search["zoom"] != zoom
        tried /= _ZOOM
    if first:
        search["width"] = WIDTHS[-1]
    return first


def zoom_to_the_slope(
    trial: Trial, directions: Directions, search: Search, widths: Widths, largest_scale: float
) -> bool:
    """Narrow a perturbation whose curvature dwarfs the slope. Return whether it changed."""
    zoom = search["zoom"]
    length = search["width"] * zoom * largest_scale
    if search["width"] > WIDTHS[0] or length < _MOST_EXCESS / 10:
        return False
    moves = (partial(directions.along, direction, widths(search)) for direction in (2, 3, 4))
    share = next(filter(None, (longest_gain(trial, move, length) for move in moves)), 1.0)
    search["zoom"] = zoom * min(_MOST_EXCESS * share, 1.0)
    return search["zoom"] != zoom


def zoom_off_bounds(
    trial: Trial, directions: Directions, search: Search, widths: list[float], most: int
) -> bool:
    """Narrow a perturbation that would pin an element to its bound. Return whether it changed."""
    if "value_noise" not in search:
        search["value_noise"] = _value_and_noise(trial)[1]
    noise, shares = search["value_noise"], [1.0]
    if search.get("width", WIDTHS[0]) > WIDTHS[0] and not noise:
        return False  # The objective is rough, so a short move that gains says nothing.
    for probe in directions.near_bounds(search, widths, most):
        move = partial(directions.from_bound, probe)
        shares.append(share_off_a_bound(trial, move, abs(probe[2]), noise))
    if min(shares) < 1:
        search["zoom"] = search.get("zoom", 1.0) * min(shares)
        search.setdefault("width", WIDTHS[0])  # A later choice could widen it again.
    return min(shares) < 1


def tamed(search: Search, up: float, down: float, centre: float | None) -> tuple[float, float]:
    """`up` and `down`, unless they change the objective far more than any recent pair did.

    A wild change keeps its sign and is given the usual size, so that no estimate or step size rests
    on it. The limit then rises tenfold, so a lasting rise counts within a few steps. Changes that
    are wild or were measured from a `centre` are remembered.
    """
    changes = search.get("changes", [])
    middle = (up + down) / 2 if centre is None else centre
    change = max(abs(up - middle), abs(down - middle))
    limit = _RISE * max(changes) if len(changes) >= _FIRST and any(changes) else math.inf
    if centre is not None or change > limit:
        search["changes"] = [*changes[1 - 2 * _WINDOW :], min(change, limit)]
    if change <= limit:
        return up, down
    share = statistics.median(list(filter(None, changes))[-_WINDOW:]) / change
    return middle + share * (up - middle), middle + share * (down - middle)


def began_wild(search: Search) -> bool:
    """Whether one of the first changes, which nothing could tame, dwarfs the others."""
    changes = sorted(search.get("changes", []))
    return len(changes) == _FIRST + 1 and 0 < _DROP**2 * changes[-2] < changes[-1]


def has_shrunk(search: Search, last: int = _WINDOW) -> bool:
    """Whether the last changes are all far smaller than the large ones before them.

    A whole window is asked for, since some directions miss the objective's steep side by chance.
    """
    changes = search.get("changes", [])
    before, recent = sorted(changes[:-last][-2 * _WINDOW :]), changes[-last:]
    return len(before) >= 2 and 0 < _DROP * max(recent) < before[(3 * len(before) - 1) // 4]
