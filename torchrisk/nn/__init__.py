"""Risk measures as loss modules. `torchrisk` re-exports them."""

from torchrisk.nn._base import RiskLoss, ThinTailWarning
from torchrisk.nn._constraint import RiskConstraint
from torchrisk.nn._losses import (
    CPTLoss,
    CVaRLoss,
    EntropicRiskLoss,
    EVaRLoss,
    GCVaRLoss,
    MeanLoss,
    RockafellarUryasevLoss,
    SpectralRiskLoss,
)
from torchrisk.nn._risk_averse import RiskAverse

__all__ = [
    "CPTLoss",
    "CVaRLoss",
    "EVaRLoss",
    "EntropicRiskLoss",
    "GCVaRLoss",
    "MeanLoss",
    "RiskAverse",
    "RiskConstraint",
    "RiskLoss",
    "RockafellarUryasevLoss",
    "SpectralRiskLoss",
    "ThinTailWarning",
]
