"""Proposals that make bad episodes common, and their likelihood ratios."""

import math
from collections.abc import Callable
from dataclasses import KW_ONLY, dataclass

import torch
from torch import Tensor

from torchrisk._checks import check_number, check_type
from torchrisk.policies import Policy

ValueFunction = Callable[[Tensor], Tensor]


@dataclass(frozen=True)
class TransitionTilt:
    """Multiply the chance of each next state by `exp(-omega * value(state))`.

    This is equation (34) of Tamar et al. It needs a `TiltableEnv`.

    Attributes:
        omega: The strength. Positive favours states of low value.
        value: Maps a batch of states to values. None is the environment's `value_function`.
        share: The chance that an episode is tilted. Ratios are taken against the mixture, so none
            exceeds `1 / (1 - share)`, and the plain episodes keep the VaR in view.
    """

    omega: float
    _: KW_ONLY
    value: ValueFunction | None = None
    share: float = 1.0

    def __post_init__(self) -> None:
        check_number("omega", self.omega)
        check_number("share", self.share, above=0, at_most=1)


@dataclass(frozen=True)
class PolicyTilt:
    """Act by another policy. The ratio needs no model, so this works in any environment.

    Attributes:
        proposal: The policy to sample from.
        share: The chance that an episode follows it, as for `TransitionTilt`.
    """

    proposal: Policy
    _: KW_ONLY
    share: float = 1.0

    def __post_init__(self) -> None:
        check_type("proposal", self.proposal, Policy)
        check_number("share", self.share, above=0, at_most=1)


def outcome_values(value: ValueFunction, states: Tensor, probabilities: Tensor) -> Tensor:
    """Values of `[batch, outcomes]` states, less the lowest finite one that can occur."""
    values = value(states.flatten(0, 1)).view(probabilities.shape)
    unknown = values.isneginf() | (probabilities == 0)
    lowest = values.masked_fill(unknown, math.inf).amin(1, keepdim=True)
    return (values - lowest).masked_fill(unknown, 0)


def mixture_log_ratio(log_tilt: Tensor, share: float) -> Tensor:
    """`log p / ((1 - share) p + share q)`, from `log q / p`."""
    if share == 1:
        return -log_tilt
    return -torch.logaddexp(
        log_tilt + math.log(share), torch.full_like(log_tilt, math.log1p(-share))
    )
