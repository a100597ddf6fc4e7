"""The ranking core: sort the samples, give each rank a weight, and share it among ties."""

from typing import NamedTuple

import torch
from torch import Tensor

from torchrisk._device import on_host, wide_dtype
from torchrisk.functional import _host
from torchrisk.functional._batch import Batch, weighted_sum
from torchrisk.functional._distortions import Distortion, distort


class Ranking(NamedTuple):
    """A batch in descending order, from which masked samples may have been dropped.

    Attributes:
        values: The samples.
        mass: Their probabilities, or a boolean mask, or None if they are equally likely.
        order: Each rank's position in the batch.
        size: The length of the batch.
    """

    values: Tensor
    mass: Tensor | None
    order: Tensor
    size: int

    def reversed(self) -> "Ranking":
        mass = None if self.mass is None else self.mass.flip(-1)
        return Ranking(self.values.flip(-1), mass, self.order.flip(-1), self.size)

    def exceedance(self) -> Tensor:
        """The mass ranked before each of the N + 1 boundaries, rising from 0 to exactly 1."""
        count, device = self.values.shape[-1], self.values.device
        if self.mass is None:
            return torch.arange(count + 1, dtype=wide_dtype(device), device=device).div_(count)
        seen = (self.mass != 0).cumsum(-1)
        if self.mass.dtype == torch.bool:
            through = seen.to(wide_dtype(device)) / seen[..., -1:]
        else:
            # The last unmasked sample takes up whatever rounding or importance ratios leave over.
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
        mass = torch.ones_like(weights) if self.mass is None else self.mass.to(weights.dtype)

        def pooled(terms: Tensor) -> Tensor:
            zeros = torch.zeros_like(group, dtype=terms.dtype)
            return zeros.scatter_add(-1, group, terms).gather(-1, group)

        return pooled(weights) * (mass / pooled(mass).masked_fill(mass == 0, 1))

    def total(self, weights: Tensor, terms: Tensor | None = None) -> Tensor:
        """The rank-weighted sum of the values, or of terms that are a function of them."""
        return weighted_sum(self.values if terms is None else terms, self.share_ties(weights))

    def unsort(self, ranked: Tensor) -> Tensor:
        return ranked.new_zeros(*ranked.shape[:-1], self.size).scatter(-1, self.order, ranked)

    def replacement_advantage(self, distortion: Distortion, terms: Tensor | None = None) -> Tensor:
        """The risk minus its mean when each sample in turn is replaced by one of the others.

        The baseline does not depend on the sample that it is subtracted from, so these are the
        coefficients of an unbiased likelihood-ratio gradient. The risk is a sum over the gaps
        between neighbours in rank, and a replacement moves at most one sample across each gap.

        Args:
            distortion: Gives the weight of each rank, among equally likely samples.
            terms: What is summed in place of the values. It must not rise with the rank.
        """
        pad = torch.nn.functional.pad
        values = self.values if terms is None else terms
        wide = wide_dtype(values.device)
        steps = torch.arange(values.shape[-1] + 1, dtype=wide, device=values.device)
        if self.mass is None:
            weights = self.weights(distortion)
            count, above, upper, lower = steps[-1], steps[1:-1], weights[..., :-1], weights[..., 1:]
        else:
            # A masked sample only splits a gap in two.
            seen = self.mass.cumsum(-1)
            count, above = seen[..., -1:], seen[..., :-1]
            weights = pad(distort(distortion, (steps / count).clamp(max=1)).diff(), (1, 1))
            upper, lower = weights.gather(-1, above), weights.gather(-1, above + 1)
        gaps = -values.to(wide).diff()
        lost = (gaps * (count - above) * upper).masked_fill(upper == 0, 0)
        gained = (gaps * above * lower).masked_fill(lower == 0, 0)
        change = pad(lost.flip(-1).cumsum(-1).flip(-1), (0, 1)) - pad(gained.cumsum(-1), (1, 0))
        return self.unsort(change / (count - 1).clamp(min=1))


def rank(batch: Batch) -> Ranking:
    mask, size = None if batch.weighted else batch.weights, batch.samples.shape[-1]
    if mask is not None and mask.ndim == 1 and on_host(batch.samples):
        live = torch.from_numpy(mask.numpy().nonzero()[0])
        order = live[_host.argsort_descending(batch.samples.detach()[live])]
        return Ranking(batch.samples.index_select(0, order), None, order, size)

    values = batch.values.detach()
    if on_host(values):
        order = _host.argsort_descending(values)
    else:
        order = values.argsort(dim=-1, descending=True)

    def ranked(tensor: Tensor) -> Tensor:
        return tensor.index_select(0, order) if order.ndim == 1 else tensor.gather(-1, order)

    mass = batch.mass if mask is None else mask | (batch.count == 0)
    return Ranking(ranked(batch.values), None if mass is None else ranked(mass), order, size)


def spectral(batch: Batch, distortion: Distortion) -> Tensor:
    ranking = rank(batch)
    return ranking.total(ranking.weights(distortion))
