"""A risk measure as a utility of the episode's total, which an ordinary critic can learn."""

import copy
from collections.abc import Callable
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from torchrisk.nn import RiskLoss

Influence = Callable[[Tensor], Tensor]
"""Gives each sample's effect on a risk, rising with the sample."""

_KNOTS = 96
_MOST_TOTALS = 256
_NOISE = ((torch.arange(32, dtype=torch.float64) + 0.5) / 32).logit()  # Logistic quantiles.


class ReturnRisk:
    """A risk loss as a function of all processes' returns, on the CPU and without memory.

    Attributes:
        tail: The risk's own, or a half for one that weighs the whole distribution.
    """

    def __init__(self, risk: RiskLoss) -> None:
        self._risk = copy.deepcopy(risk).cpu().eval()
        self._risk.dim, self._risk.keepdim, self._risk.sync_dist = None, False, False
        self._risk._warned = True  # PPO judges for itself whether the tail is too thin.
        self._sign = 1 if risk.maximize else -1
        self.tail = risk.tail_mass or 0.5

    def worth(self, returns: Tensor) -> float:
        """Higher is better."""
        return -float(self._risk(self._sign * returns))

    def influence(self, returns: Tensor) -> Tensor:
        return self._risk.advantages(self._sign * returns)


class Utility(NamedTuple):
    """A piecewise linear function, which is `intercepts + slopes * x` between its knots."""

    knots: Tensor
    intercepts: Tensor
    slopes: Tensor

    def __call__(self, totals: Tensor) -> Tensor:
        piece = torch.searchsorted(self.knots, totals) if len(self.knots) else 0
        return torch.addcmul(self.intercepts[piece], self.slopes[piece], totals)

    @classmethod
    def through(cls, points: Tensor, heights: Tensor) -> "Utility":
        """The function through increasing points, which continues its first and last pieces."""
        slopes = heights.diff() / points.diff()
        return cls(points[1:-1], heights[:-1] - slopes * points[:-1], slopes)

    @classmethod
    def linear(cls) -> "Utility":
        """The mean's utility."""
        points = torch.arange(2, dtype=torch.float64)
        return cls.through(points, points)

    def in_units(self, of_totals: Tensor, of_utility: Tensor) -> "Utility":
        slopes = self.slopes * (of_totals / of_utility)
        return Utility(self.knots / of_totals, self.intercepts / of_utility, slopes)

    def to(self, device: torch.device) -> "Utility":
        return Utility(*(table.float().to(device) for table in self))


def smoothed_utility(
    influence: Influence, totals: Tensor, bandwidth: float, origin: float, of_mean: float = 0.0
) -> Utility:
    """The utility whose mean has the gradient of the risk of the total plus logistic noise.

    Without the noise, a tail measure is blind to every success that is not yet common. With a wide
    one, any measure is close to the mean.

    Args:
        totals: A sample of totals, in float64 on the CPU.
        bandwidth: The scale of the noise, above 0.
        origin: The result is a function of the total less this, is 0 there, and is finest there.
        of_mean: The share that goes to the mean's utility, at this one's average slope.
    """
    totals = totals.sort().values
    if len(totals) > _MOST_TOTALS:
        totals = totals[torch.arange(1, 2 * _MOST_TOTALS, 2) * len(totals) // (2 * _MOST_TOTALS)]
    noise = bandwidth * _NOISE
    noisy = torch.from_numpy(np.sort((totals.unsqueeze(1) + noise).numpy(), axis=None))
    heights = influence(noisy).cummax(0).values.numpy()
    points = (noisy - origin).numpy()

    def sharp(at: np.ndarray) -> np.ndarray:
        inside = at.clip(points[0], points[-1])
        inward = bandwidth * np.sign(inside - at)
        near, further = np.interp([inside, inside + inward], points, heights)
        return near + (near - further) * np.abs(at - inside) / bandwidth

    reach = np.arcsinh(2 * np.abs(points).max() / bandwidth)
    knots = bandwidth * torch.linspace(-reach, reach, _KNOTS, dtype=torch.float64).sinh()
    smooth = sharp((knots.unsqueeze(1) + noise).numpy()).mean(1) - sharp(noise.numpy()).mean()
    utility = Utility.through(knots, torch.from_numpy(smooth))
    slope = utility.slopes[torch.searchsorted(utility.knots, totals - origin)].mean()
    return Utility.through(knots, torch.from_numpy(smooth).lerp(slope * knots, of_mean))
