"""Risk measures as plain functions on tensors."""

from torchrisk.functional._distortions import (
    CVaRDistortion,
    Distortion,
    ExponentialDistortion,
    ExtremileDistortion,
    MeanCVaRDistortion,
    PrelecWeight,
    ProportionalHazardDistortion,
    TrimmedCVaRDistortion,
    TverskyKahnemanWeight,
    WangDistortion,
)
from torchrisk.functional._drawdown import drawdown
from torchrisk.functional._measures import (
    cpt_value,
    cvar,
    entropic_risk,
    evar,
    spectral_risk,
    value_at_risk,
)
from torchrisk.functional._preferences import CPTPreferences, PowerUtility, cpt_sample_size

__all__ = [
    "CPTPreferences",
    "CVaRDistortion",
    "Distortion",
    "ExponentialDistortion",
    "ExtremileDistortion",
    "MeanCVaRDistortion",
    "PowerUtility",
    "PrelecWeight",
    "ProportionalHazardDistortion",
    "TrimmedCVaRDistortion",
    "TverskyKahnemanWeight",
    "WangDistortion",
    "cpt_sample_size",
    "cpt_value",
    "cvar",
    "drawdown",
    "entropic_risk",
    "evar",
    "spectral_risk",
    "value_at_risk",
]
