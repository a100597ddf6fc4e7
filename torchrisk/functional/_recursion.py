"""The path by which `CVaRConstrained` and old pickles find the recursion."""

from torchrisk.estimators._recursion import Recursion, TailEstimate

__all__ = ["Recursion", "TailEstimate"]
