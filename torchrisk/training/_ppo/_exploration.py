"""Keeps every state's choice open early in training, and closes it at the end."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk.training._ppo._objectives import generalized_advantages

SETTLES_AT = 0.7
_OPENING, _OPENING_FLOOR = 0.25, 0.98
_STIFFNESS = 10.0
_PENALTY = 0.6


class Exploration(NamedTuple):
    """One iteration's loss on the entropy, which is a share of an indifferent policy's.

    The floor holds for each state. One under the mean entropy is met by the states where actions
    do not matter, while the policy commits too early in those where they do.

    Attributes:
        floor: The least share.
        penalty: The price of entropy at the end, since a small leftover chance of a ruinous action
            has hardly any gradient and yet spoils a tail.
    """

    floor: float
    penalty: float

    @classmethod
    def at(
        cls, progress: float, first_floor: float, deficit: float, gae_lambda: float
    ) -> "Exploration":
        """The exploration at a point of the run.

        Args:
            progress: From 0 to 1.
            first_floor: Where the floor's steady fall starts. 0 turns all of it off.
            deficit: How far the given policy's share was below 1. The floor is that much lower.
            gae_lambda: An action explains less of an advantage that looks further ahead.
        """
        left = 1 - progress / SETTLES_AT
        if not first_floor:
            return cls(-math.inf, 0.0)
        if left > 0:
            # Near a uniform policy's entropy no action can be given up. Below it one can, such as
            # the only way to a goal that the critic has yet to learn of.
            opening = max(1 - (progress / _OPENING) ** 2, 0) * max(_OPENING_FLOOR - first_floor, 0)
            return cls(first_floor * left + opening - deficit, 0.0)
        settled = (progress - SETTLES_AT) / (1 - SETTLES_AT)
        return cls(-math.inf, _PENALTY * (1 - gae_lambda) ** 2 * settled)


def entropy_loss(shares: Tensor, floor: Tensor, penalty: Tensor) -> Tensor:
    shortfall = (floor - shares).relu()
    return torch.addcmul(penalty * shares, shortfall, shortfall, value=_STIFFNESS)


def novelty_advantages(standardised: Tensor, ended: Tensor, gae_lambda: Tensor) -> Tensor:
    """How much each action leads to unusual observations, for as long as all returns are equal.

    Novelty is the negative log-density of a normal fit to the observations. Random actions seldom
    reach a distant goal, and until one does the returns have nothing to teach.
    """
    novelty = standardised.float().square().reshape(len(ended) + 1, ended.shape[1], -1).mean(2)
    onward = torch.where(ended, novelty[:-1], novelty[1:])
    return generalized_advantages(novelty[:-1], onward, ended, gae_lambda)[0].flatten()
