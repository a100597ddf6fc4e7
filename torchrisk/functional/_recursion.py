"""The path by which `CVaRConstrained` and old pickles find the recursion."""

from torchrisk.estimators._recursion import HeavyTailWarning, Recursion, TailEstimate

__all__ = ["HeavyTailWarning", "Recursion", "TailEstimate"]
