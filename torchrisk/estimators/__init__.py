"""Estimators of rare tails: recursive, importance-sampled, and asymptotic for Markov chains."""

from torchrisk.estimators._asymptotic import AsymptoticCVaR, asymptotic_cvar
from torchrisk.estimators._diagnostics import FewTailSamplesWarning, HeavyTailWarning
from torchrisk.estimators._esscher import register_esscher
from torchrisk.estimators._nig import NormalInverseGaussian
from torchrisk.estimators._proposal import Proposal
from torchrisk.estimators._recursion import TailEstimate
from torchrisk.estimators._recursive import RecursiveTailRisk
from torchrisk.estimators._tail_risk import TailRisk, estimate_tail_risk

__all__ = [
    "AsymptoticCVaR",
    "FewTailSamplesWarning",
    "HeavyTailWarning",
    "NormalInverseGaussian",
    "Proposal",
    "RecursiveTailRisk",
    "TailEstimate",
    "TailRisk",
    "asymptotic_cvar",
    "estimate_tail_risk",
    "register_esscher",
]
