"""Episodes from an environment and a policy, plain or importance-sampled."""

from torchrisk.rollout._episodes import Episodes, Trajectories
from torchrisk.rollout._fit import fit_tilt
from torchrisk.rollout._rollout import rollout
from torchrisk.rollout._tilts import PolicyTilt, TransitionTilt

__all__ = ["Episodes", "PolicyTilt", "Trajectories", "TransitionTilt", "fit_tilt", "rollout"]
