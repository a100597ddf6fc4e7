"""Policies: modules that map observations to a distribution over actions."""

from torchrisk.policies._base import Policy
from torchrisk.policies._distributions import ActionDistribution
from torchrisk.policies._export import ActionModule
from torchrisk.policies._network_policy import NetworkPolicy
from torchrisk.policies._policies import (
    CategoricalPolicy,
    GaussianPolicy,
    LinearSoftmaxPolicy,
    MLPPolicy,
    TabularPolicy,
)

__all__ = [
    "ActionDistribution",
    "ActionModule",
    "CategoricalPolicy",
    "GaussianPolicy",
    "LinearSoftmaxPolicy",
    "MLPPolicy",
    "NetworkPolicy",
    "Policy",
    "TabularPolicy",
]
