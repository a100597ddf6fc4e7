"""Episodes from an environment and a policy, plain or importance-sampled."""

from torchrisk.episodes._records import Episodes, RolloutRequest, Trajectories
from torchrisk.episodes._tilts import PolicyTilt, TransitionTilt
from torchrisk.rollout._fit import fit_tilt
from torchrisk.rollout._rollout import rollout

__all__ = [
    "Episodes",
    "PolicyTilt",
    "RolloutRequest",
    "Trajectories",
    "TransitionTilt",
    "fit_tilt",
    "rollout",
]
