"""The chi-square risk. It is written as a user's own measure would be, through `measure` alone."""

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk._device import wide_dtype
from torchrisk.functional._batch import Dim
from torchrisk.functional._parameters import Number, Range, beside
from torchrisk.nn._base import RiskLoss

_RADIUS = Range("radius", at_least=0)


@torch.no_grad()
def _support(losses: Tensor, probabilities: Tensor, bound: Number) -> Tensor:
    """Which losses lie above the eta that minimises `eta + sqrt(bound * E[(loss - eta)+ ** 2])`."""
    ranked, order = losses.sort(descending=True)
    gaps = -ranked.diff().nan_to_num(0, neginf=-torch.inf)
    above = probabilities.gather(-1, order).cumsum(-1)[..., :-1]
    # The first two moments of the excess over each loss, as sums of terms that cannot cancel.
    first = pad((above * gaps).cumsum(-1), (1, 0))
    second = pad((gaps * (2 * first[..., :-1] + above * gaps)).cumsum(-1), (1, 0))
    inside = (first == 0) | (bound * first.square() < second) | (bound * pad(above, (1, 0)) < 1)
    return torch.zeros_like(inside).scatter(-1, order, inside)


class ChiSquareLoss(RiskLoss):
    """The largest mean under any reweighting within a chi-square ball (Levy et al.).

    For N equally likely samples the weights `p` satisfy `mean((N * p - 1) ** 2) / 2 <= radius`.
    The worst are proportional to `(loss - eta)+`, so they rise smoothly with the loss. While they
    are all positive, the risk is the mean plus `sqrt(2 * radius)` standard deviations.

    Args:
        radius: The size of the ball. 0 gives the mean.

    Examples:
        >>> ChiSquareLoss(0.125)(torch.tensor([1.0, 3.0]))
        tensor(2.5000)
    """

    radius: Number
    _RANGES = (_RADIUS,)

    def __init__(
        self,
        radius: Number = 1.0,
        *,
        maximize: bool = False,
        dim: Dim = None,
        keepdim: bool = False,
        sync_dist: bool = False,
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        self.radius = _RADIUS.check(radius)

    def measure(self, losses: Tensor, probabilities: Tensor) -> Tensor:
        wide = wide_dtype(losses.device)
        values, mass = losses.to(wide), probabilities.to(wide)
        radius = beside(self.radius, values)
        bound, mass = 1 + 2 * radius, mass / mass.sum(-1, keepdim=True)
        # Once the support is known, the risk has a closed form in its mean and its variance.
        outside = ~_support(values, mass, bound) | (mass == 0)
        worst = values.detach().amax(-1, keepdim=True).nan_to_num(0, 0, 0)
        offsets, mass = (values - worst).masked_fill(outside, 0), mass.masked_fill(outside, 0)
        total = mass.sum(-1, keepdim=True)
        mean = (mass * offsets).sum(-1, keepdim=True) / total
        variance = (mass * (offsets - mean).square()).sum(-1, keepdim=True) / total
        excess = variance * (bound * total - 1)
        flat = ~(excess > 0) | (radius == 0)
        premium = excess.masked_fill(flat, 1).sqrt().masked_fill(flat, 0)
        return (worst + mean + premium).squeeze(-1).to(losses.dtype)
