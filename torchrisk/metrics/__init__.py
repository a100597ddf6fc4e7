"""Risk measures as torchmetrics. Each reports in its input's own sign."""

from torchrisk.metrics._asymptotic import DependenceWarning
from torchrisk.metrics._backtest import Backtest
from torchrisk.metrics._compare import compare
from torchrisk.metrics._estimate import Estimate
from torchrisk.metrics._measures import CPTValue, CVaR, Risk, SpectralRisk, ValueAtRisk
from torchrisk.metrics._recursive import RecursiveCVaR
from torchrisk.metrics._worst_group import WorstGroup

__all__ = [
    "Backtest",
    "CPTValue",
    "CVaR",
    "DependenceWarning",
    "Estimate",
    "RecursiveCVaR",
    "Risk",
    "SpectralRisk",
    "ValueAtRisk",
    "WorstGroup",
    "compare",
]
