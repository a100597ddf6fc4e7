"""Trainers that differentiate through the simulator."""

from torchrisk.training._pathwise._trainers import (
    CVaRConstrainedPathwise,
    CVaRPathwise,
    Pathwise,
)

__all__ = ["CVaRConstrainedPathwise", "CVaRPathwise", "Pathwise"]
