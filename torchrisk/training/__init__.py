"""Lightning modules that train a policy in place. `Trainer().fit` needs no data."""

from torchrisk.training._constrained import CVaRConstrained
from torchrisk.training._importance import ImportanceSampling
from torchrisk.training._pathwise import CVaRConstrainedPathwise, CVaRPathwise, Pathwise
from torchrisk.training._policy_gradient import CVaRSGD, PolicyGradient
from torchrisk.training._ppo import PPO, CVaRConstrainedPPO, CVaRPPO
from torchrisk.training._search import PolicySearch
from torchrisk.training._stall import StalledTailWarning

__all__ = [
    "PPO",
    "CVaRConstrained",
    "CVaRConstrainedPPO",
    "CVaRConstrainedPathwise",
    "CVaRPPO",
    "CVaRPathwise",
    "CVaRSGD",
    "ImportanceSampling",
    "Pathwise",
    "PolicyGradient",
    "PolicySearch",
    "StalledTailWarning",
]
