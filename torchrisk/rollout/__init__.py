"""Episodes from an environment and a policy, plain or importance-sampled."""

from torchrisk.episodes._records import Episodes, RolloutRequest, Trajectories
from torchrisk.episodes._tilts import PolicyTilt, TransitionTilt
from torchrisk.rollout._evaluate import evaluate
from torchrisk.rollout._evaluate_report import Evaluation
from torchrisk.rollout._fit import fit_tilt
from torchrisk.rollout._rollout import rollout

__all__ = [
    "Episodes",
    "Evaluation",
    "PolicyTilt",
    "RolloutRequest",
    "Trajectories",
    "TransitionTilt",
    "evaluate",
    "fit_tilt",
    "rollout",
]
