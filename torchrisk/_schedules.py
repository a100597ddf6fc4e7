"""Sequences for step sizes, batch sizes and bonuses."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

from torchrisk._checks import check_count, check_number

Schedule = float | Callable[[int], float]
"""A constant, or a function of the iteration number, which starts at 1."""


def value_at(schedule: Schedule, iteration: int) -> float:
    return schedule(iteration) if callable(schedule) else schedule


def check_sizes(name: str, schedule: Schedule) -> None:
    """A constant must be a whole number, which command lines pass as a float."""
    if not callable(schedule):
        whole = isinstance(schedule, float) and schedule.is_integer()
        check_count(name, int(schedule) if whole else schedule)


@dataclass(frozen=True)
class LinearSchedule:
    """A straight line from `start` at n = 1 to `end` at n = `steps`, where it stays.

    Examples:
        >>> narrowing = LinearSchedule(1.0, 0.5, 3)
        >>> [narrowing(n) for n in (1, 2, 3, 4)]
        [1.0, 0.75, 0.5, 0.5]
    """

    start: float
    end: float
    steps: int

    def __post_init__(self) -> None:
        check_number("start", self.start)
        check_number("end", self.end)
        check_count("steps", self.steps)

    def __call__(self, iteration: int) -> float:
        if iteration >= self.steps:
            return self.end
        return self.start + (self.end - self.start) * (iteration - 1) / (self.steps - 1)


@dataclass(frozen=True)
class PowerSchedule:
    """`start * ((n + offset) / (1 + offset)) ** exponent`, which is `start` at n = 1.

    Examples:
        >>> PowerSchedule(1.0, -1.0)(4)  # The step sizes 1/n.
        0.25
    """

    start: float
    exponent: float
    _: KW_ONLY
    offset: float = 0.0

    def __post_init__(self) -> None:
        check_number("start", self.start, at_least=0)
        check_number("exponent", self.exponent)
        check_number("offset", self.offset, at_least=0)

    def __call__(self, iteration: int) -> float:
        return self.start * ((iteration + self.offset) / (1 + self.offset)) ** self.exponent


@dataclass(frozen=True)
class LogSchedule:
    """`start + log(n) ** exponent`: the slowly growing batches of Tamar et al."""

    start: float
    exponent: float = 4.0

    def __post_init__(self) -> None:
        check_number("start", self.start, at_least=0)
        check_number("exponent", self.exponent, above=0)

    def __call__(self, iteration: int) -> float:
        return self.start + math.log(iteration) ** self.exponent
