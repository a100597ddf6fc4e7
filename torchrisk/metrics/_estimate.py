"""A number with its confidence interval."""

import math
from dataclasses import dataclass

_ROUNDING = 1e-7  # A smaller margin is that of equal samples in single precision.


@dataclass(frozen=True, repr=False)
class Estimate:
    """A measured value and its confidence interval. It prints only the digits that it knows.

    Attributes:
        value: The estimate.
        low: The lower end of the interval, or minus infinity if the samples give none.
        high: The upper end, or infinity.
        confidence: The chance that such an interval holds the true value.

    Examples:
        >>> Estimate(1.23456, 1.1021, 1.3702)
        1.23 (95% interval 1.10 to 1.37)
        >>> f"{Estimate(0.042, 0.031, 0.055):.1%}"
        '4.2% (95% interval 3.1% to 5.5%)'
    """

    value: float
    low: float
    high: float
    confidence: float = 0.95

    def __float__(self) -> float:
        return self.value

    def __neg__(self) -> "Estimate":
        return Estimate(-self.value, -self.high, -self.low, self.confidence)

    def __format__(self, spec: str) -> str:
        value, low, high = self._digits(spec)
        return f"{value} ({100 * self.confidence:g}% interval {low} to {high})"

    def __repr__(self) -> str:
        return format(self)

    def _digits(self, spec: str = "") -> list[str]:
        """The value and the ends, by default to two significant digits of the nearer margin."""
        numbers = (self.value, self.low, self.high)
        offsets = (self.value - self.low, self.high - self.value)
        margins = [each for each in offsets if _ROUNDING * abs(self.value) < each < math.inf]
        if not spec and margins:
            place = math.floor(math.log10(min(margins))) - 1
            size = math.floor(math.log10(max(abs(self.value), min(margins))))
            spec = f"z,.{max(-place, 0)}f" if -6 < size < 12 else f"z.{size - place}e"
        return [format(number, spec or "z.6g") for number in numbers]
