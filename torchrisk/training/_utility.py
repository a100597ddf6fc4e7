"""A risk measure as a utility of the episode's total, which an ordinary critic can learn."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

_NOISE_POINTS = 32
_MOST_TOTALS = 512
_KNOTS = 256
_RAREST_KNOT = 9.0  # As a logit.


@dataclass(frozen=True)
class Utility:
    """A piecewise linear function, which continues its first and last pieces."""

    knots: Tensor
    heights: Tensor

    def slopes(self) -> Tensor:
        return self.heights.diff() / self.knots.diff()

    def piece(self, totals: Tensor) -> Tensor:
        return torch.searchsorted(self.knots[1:-1], totals.contiguous())

    def __call__(self, totals: Tensor) -> Tensor:
        piece = self.piece(totals)
        return self.heights[piece] + self.slopes()[piece] * (totals - self.knots[piece])


def _quantiles(ordered: Tensor, levels: Tensor) -> Tensor:
    return (levels * len(ordered)).long().clamp(max=len(ordered) - 1)


def _midpoints(count: int, like: Tensor) -> Tensor:
    return (torch.arange(count).to(like) + 0.5) / count


def _through(points: Tensor, heights: Tensor, spacing: Tensor) -> Utility:
    """Keep the first of any sorted points that are too close for a slope between them."""
    cell = ((points - points[0]) / spacing).round()
    keep = torch.nn.functional.pad(cell.diff() > 0, (1, 0), value=True)
    return Utility(points[keep], heights[keep].cummax(0).values)


def blurred_utility(
    influence: Callable[[Tensor], Tensor], totals: Tensor, blur: Tensor, origin: Tensor
) -> Utility:
    """The utility whose mean has the same gradient as the risk of the total plus logistic noise.

    Without the noise, a tail measure is blind to every success that is not yet common.

    Args:
        influence: Gives each sample's effect on the risk, rising with the sample.
        totals: Recent totals, in a wide dtype.
        blur: The scale of the noise, above 0.
        origin: The result is a function of the total less this, and is 0 there.
    """
    totals = totals.sort().values
    if len(totals) > _MOST_TOTALS:
        totals = totals[_quantiles(totals, _midpoints(_MOST_TOTALS, totals))]
    noise = blur * _midpoints(_NOISE_POINTS, totals).logit()
    noisy = (totals.unsqueeze(1) + noise).flatten().sort().values
    levels = torch.linspace(-_RAREST_KNOT, _RAREST_KNOT, _KNOTS).to(totals).sigmoid()
    chosen = _quantiles(noisy, levels)
    sharp = _through(noisy[chosen] - origin, influence(noisy)[chosen], blur / 16)

    # Further knots on both sides let the noise's reach end inside them.
    reach = noise[_NOISE_POINTS // 2 :] * 1.25
    knots = torch.cat([sharp.knots[0] - reach.flip(0), sharp.knots, sharp.knots[-1] + reach])
    heights = sharp(knots.unsqueeze(1) + noise).mean(1) - sharp(noise).mean()
    return _through(knots.float(), heights.float(), 1e-5 * knots.abs().max().float())


def hopeful(utility: Utility, totals: Tensor, hope: float, unit: Tensor) -> Utility:
    """The utility with its slopes drawn towards their mean over the totals, as `hope` nears 1.

    A policy that is careful from the start settles for whatever it can make sure of first. Totals
    far above 0, in `unit`s, count as their logarithm, so that no jackpot takes over.
    """
    knots, slopes = utility.knots, utility.slopes()
    usual = slopes[utility.piece(totals)].mean()
    far = knots[:-1].relu() / unit
    slopes = slopes.clamp(hope * usual * (1 + far.square()).rsqrt(), usual / hope)
    heights = torch.nn.functional.pad((slopes * knots.diff()).cumsum(0), (1, 0))
    return Utility(knots, heights - Utility(knots, heights)(knots.new_zeros(1)))
