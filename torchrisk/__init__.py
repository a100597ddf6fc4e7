"""Train against the bad tail instead of the average."""

import importlib
from typing import TYPE_CHECKING, Any

from torchrisk import _moved  # noqa: F401

if TYPE_CHECKING:
    from torchrisk.nn import (
        ChiSquareLoss,
        CollapseWarning,
        CPTLoss,
        CVaRForecastLoss,
        CVaRLoss,
        EntropicRiskLoss,
        EVaRLoss,
        ForecastHead,
        GCVaRLoss,
        MeanLoss,
        RiskAverse,
        RiskConstraint,
        RiskLoss,
        RockafellarUryasevLoss,
        SpectralRiskLoss,
        ThinTailWarning,
        TrimmedCVaRLoss,
        VaRForecastLoss,
        WorstGroupLoss,
    )

__version__ = "0.2.0"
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
_SUBPACKAGES = (
    "envs",
    "estimators",
    "functional",
    "metrics",
    "nn",
    "optim",
    "policies",
    "rollout",
    "training",
    "transformers",
)


# Names load on first use, so that `torchrisk --help` does not wait for torch.
def __getattr__(name: str) -> Any:
    if name in __all__:
        return getattr(importlib.import_module("torchrisk.nn"), name)
    if name in _SUBPACKAGES:
        return importlib.import_module(f"torchrisk.{name}")
    raise AttributeError(f"module 'torchrisk' has no attribute {name!r}")


def __dir__() -> list[str]:
    return sorted([*__all__, *_SUBPACKAGES])
