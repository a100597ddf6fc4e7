"""The quantiles of Student's t."""

import math

import numpy as np


def student_quantile(confidence: float, freedom: float) -> float:
    """The half-width, in standard errors, of a two-sided interval, for any `freedom` from 1."""
    # The angle atan(t / sqrt(freedom)) has a density proportional to cos ** (freedom - 1).
    angles = np.linspace(0, min(math.pi / 2, 9 / math.sqrt(freedom)), 2048)
    density = np.cos(angles) ** (freedom - 1)
    area = density.cumsum() - (density + density[0]) / 2
    return math.sqrt(freedom) * math.tan(np.interp(confidence * area[-1], area, angles))
