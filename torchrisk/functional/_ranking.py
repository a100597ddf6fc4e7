"""The ranking core: sort the samples, give each rank a weight, and share it among ties."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk._device import on_host, wide_dtype
from torchrisk.functional import _host
from torchrisk.functional._batch import Batch, weighted_sum
from torchrisk.functional._distortions import Distortion, distort


class Ranking(NamedTuple):
    """A batch in descending order. `order` holds each rank's position in the batch."""

    values: Tensor
    mass: Tensor | None
    order: Tensor

    def reversed(self) -> "Ranking":
        mass = None if self.mass is None else self.mass.flip(-1)
        return Ranking(self.values.flip(-1), mass, self.order.flip(-1))

    def exceedance(self) -> Tensor:
        """The mass ranked before each of the N + 1 boundaries, rising from 0 to exactly 1."""
        count, device = self.values.shape[-1], self.values.device
        if self.mass is None:
            return torch.arange(count + 1, dtype=wide_dtype(device), device=device).div_(count)
        # The last unmasked sample takes up whatever rounding or importance ratios leave over.
        seen = (self.mass != 0).cumsum(-1)
        through = self.mass.cumsum(-1).clamp(max=1).masked_fill(seen == seen[..., -1:], 1)
        return torch.nn.functional.pad(through, (1, 0))

    def weights(self, distortion: Distortion) -> Tensor:
        """The weight of each rank."""
        return distort(distortion, self.exceedance()).diff()

    def share_ties(self, weights: Tensor) -> Tensor:
        """Pool the weights of equal samples, and hand them out in proportion to mass."""
        if self.mass is None and weights.ndim == self.values.ndim == 1 and on_host(self.values):
            return _host.share_ties(self.values, weights.to(self.values.dtype, copy=True))
        starts = self.values[..., 1:] != self.values[..., :-1]
        group = torch.nn.functional.pad(starts.cumsum(-1), (1, 0))
        weights = weights.expand(group.shape)
        mass = torch.ones_like(weights) if self.mass is None else self.mass

        def pooled(terms: Tensor) -> Tensor:
            zeros = torch.zeros_like(group, dtype=terms.dtype)
            return zeros.scatter_add(-1, group, terms).gather(-1, group)

        return pooled(weights) * (mass / pooled(mass).masked_fill(mass == 0, 1))

    def total(self, weights: Tensor, terms: Tensor | None = None) -> Tensor:
        """The rank-weighted sum of the values, or of terms that are a function of them."""
        return weighted_sum(self.values if terms is None else terms, self.share_ties(weights))

    def unsort(self, ranked: Tensor) -> Tensor:
        return torch.zeros_like(ranked).scatter(-1, self.order, ranked)


def rank(batch: Batch) -> Ranking:
    values = batch.values.detach()
    if on_host(values):
        order = _host.argsort_descending(values)
    else:
        order = values.argsort(dim=-1, descending=True)

    def ranked(tensor: Tensor) -> Tensor:
        return tensor.index_select(0, order) if order.ndim == 1 else tensor.gather(-1, order)

    return Ranking(ranked(batch.values), None if batch.mass is None else ranked(batch.mass), order)


def replacement_advantage(values: Tensor, weights: Tensor) -> Tensor:
    """The risk minus its mean when each sample in turn is replaced by one of the others.

    The baseline does not depend on the sample that it is subtracted from, so these are the
    coefficients of an unbiased likelihood-ratio gradient. The risk is a sum over the gaps between
    neighbours in rank, and a replacement moves at most one sample across each gap.

    Args:
        values: Samples in descending order.
        weights: The weight of each rank.
    """
    count = values.shape[-1]
    gaps = -values.to(weights.dtype).diff()
    above = torch.arange(1, count, dtype=weights.dtype, device=values.device)
    lost = (gaps * (count - above) * weights[..., :-1]).masked_fill(weights[..., :-1] == 0, 0)
    gained = (gaps * above * weights[..., 1:]).masked_fill(weights[..., 1:] == 0, 0)
    pad = torch.nn.functional.pad
    change = pad(lost.flip(-1).cumsum(-1).flip(-1), (0, 1)) - pad(gained.cumsum(-1), (1, 0))
    return change / max(count - 1, 1)
