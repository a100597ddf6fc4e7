"""Risk measures as torchmetrics. Each reports in its input's own sign."""

from torchrisk.metrics._measures import CPTValue, CVaR, SpectralRisk, ValueAtRisk
from torchrisk.metrics._recursive import RecursiveCVaR
from torchrisk.metrics._worst_group import WorstGroup

__all__ = ["CPTValue", "CVaR", "RecursiveCVaR", "SpectralRisk", "ValueAtRisk", "WorstGroup"]
