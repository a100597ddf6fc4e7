"""Risk measures as loss modules. `torchrisk` re-exports them."""

from torchrisk.nn._base import RiskLoss, ThinTailWarning
from torchrisk.nn._chi_square import ChiSquareLoss
from torchrisk.nn._collapse import CollapseWarning
from torchrisk.nn._constraint import RiskConstraint
from torchrisk.nn._forecast import CVaRForecastLoss, ForecastHead, VaRForecastLoss
from torchrisk.nn._losses import (
    CPTLoss,
    CVaRLoss,
    EntropicRiskLoss,
    EVaRLoss,
    GCVaRLoss,
    MeanLoss,
    RockafellarUryasevLoss,
    SpectralRiskLoss,
    TrimmedCVaRLoss,
)
from torchrisk.nn._risk_averse import RiskAverse
from torchrisk.nn._worst_group import WorstGroupLoss

__all__ = [
    "CPTLoss",
    "CVaRForecastLoss",
    "CVaRLoss",
    "ChiSquareLoss",
    "CollapseWarning",
    "EVaRLoss",
    "EntropicRiskLoss",
    "ForecastHead",
    "GCVaRLoss",
    "MeanLoss",
    "RiskAverse",
    "RiskConstraint",
    "RiskLoss",
    "RockafellarUryasevLoss",
    "SpectralRiskLoss",
    "ThinTailWarning",
    "TrimmedCVaRLoss",
    "VaRForecastLoss",
    "WorstGroupLoss",
]
