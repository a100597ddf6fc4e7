"""Polyak averaging of a policy's iterates."""

from collections.abc import Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk._checks import check_number
from torchrisk._schedules import Schedule, value_at
from torchrisk.policies import Policy
from torchrisk.rollout._gradients import trainable
from torchrisk.training._state import Part


@dataclass(eq=False)
class Average(Part):
    """The policy holds either the iterate or the weighted average, and `other` is the other."""

    other: Sequence[Tensor] = ()
    holds_average: bool = False
    total_weight: float = 0.0

    def __init__(self, weights: Schedule | None) -> None:
        self.weights = weights

    @torch.no_grad()
    def update(self, policy: Policy, iteration: int) -> None:
        if self.weights is not None:
            weight = check_number("averaging", value_at(self.weights, iteration), at_least=0)
            self.total_weight += weight
            share, iterate = (
                weight / self.total_weight if self.total_weight else 1.0,
                trainable(policy),
            )
            self.other = [
                average.to(parameter).lerp(parameter, share)
                for average, parameter in zip(self.other or iterate, iterate, strict=True)
            ]

    @torch.no_grad()
    def hold(self, policy: Policy, *, average: bool) -> None:
        if self.other and self.holds_average != average:
            held = [parameter.clone() for parameter in trainable(policy)]
            for parameter, other in zip(trainable(policy), self.other, strict=True):
                parameter.copy_(other)
            self.other, self.holds_average = held, average
