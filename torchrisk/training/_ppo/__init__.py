"""Proximal policy optimisation of a risk measure. `_trainer.py` reads as the algorithm."""

from torchrisk.training._ppo._constrained import CVaRConstrainedPPO
from torchrisk.training._ppo._trainer import PPO, CVaRPPO

__all__ = ["PPO", "CVaRConstrainedPPO", "CVaRPPO"]
