"""Keeps every state's choice open early in training, and closes it at the end."""

from dataclasses import dataclass

from torch import Tensor

SETTLES_AT = 0.7
_OPENING, _OPENING_FLOOR = 0.25, 0.98
_STIFFNESS = 20.0
_BONUS = 0.02
_PENALTY = 0.6


@dataclass(frozen=True)
class Exploration:
    """One iteration's loss on the entropy, which is a share of an indifferent policy's.

    The floor holds for each state. One under the mean entropy is met by the states where actions
    do not matter, while the policy commits too early in those where they do.

    Attributes:
        floor: The least share, or None.
        bonus: The reward for entropy. At the end it is negative, since a small leftover chance of
            a ruinous action has hardly any gradient and yet spoils a tail.
    """

    floor: float | None
    bonus: float

    @classmethod
    def at(cls, done: float, *, first_floor: float, deficit: float, trace: float) -> "Exploration":
        """The exploration once a share `done` of training is over.

        Args:
            done: From 0 to 1.
            first_floor: Where the floor's steady fall starts. 0 turns all of it off.
            deficit: How far the initial policy's share was below 1. The floor is that much lower.
            trace: GAE's lambda. An action explains less of an advantage that looks further ahead.
        """
        left = 1 - done / SETTLES_AT
        if not first_floor:
            return cls(None, 0.0)
        if left > 0:
            # Near a uniform policy's entropy no action can be given up. Below it one can, such as
            # the only way to a goal that the critic has yet to learn of.
            opening = max(1 - (done / _OPENING) ** 2, 0) * max(_OPENING_FLOOR - first_floor, 0)
            return cls(first_floor * left + opening - deficit, _BONUS * (1 - trace) * left)
        return cls(None, -_PENALTY * (1 - trace) ** 2 * (done - SETTLES_AT) / (1 - SETTLES_AT))

    def loss(self, shares: Tensor) -> Tensor:
        loss = -self.bonus * shares
        if self.floor is not None:
            loss = loss + _STIFFNESS / 2 * (self.floor - shares).relu().square()
        return loss.mean()
