"""Ranks a small batch among the samples that came before it."""

import math
from collections.abc import Callable
from typing import Any, Self

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count
from torchrisk._device import on_host, wide_dtype, without_narrowing
from torchrisk.functional._batch import Batch, Dim, make_batch, weighted_sum
from torchrisk.functional._distortions import Distortion
from torchrisk.functional._ranking import Ranking, rank
from torchrisk.nn._base import RiskLoss, refuse_recomputation


def ample_memory(tail: float) -> int:
    """A round number of samples whose tail holds at least twenty."""
    return 1000 * math.ceil(0.02 / tail)


class Memory(nn.Module):
    """The latest unmasked samples, newest first.

    Attributes:
        samples: Rows of losses, weights and log ratios. An unused place has no weight.
    """

    samples: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        wide = wide_dtype(torch.get_default_device())
        self.register_buffer("samples", torch.zeros(3, size, dtype=wide))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_narrowing(fn), recurse)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A checkpoint from a loss that had no memory starts this one empty.
        state_dict.setdefault(prefix + "samples", torch.zeros_like(self.samples))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def follow(self, device: torch.device) -> None:
        """Move to the samples, since a criterion is seldom moved with its model."""
        if self.samples.device != device:
            self.to(device)

    def around(self, batch: Batch) -> Batch:
        """The batch, followed by as many earlier samples as there is room for."""
        losses, weights, log_ratio = self.samples
        weights = weights * (
            torch.arange(self.size, device=losses.device) + batch.count < self.size
        )
        own = torch.ones_like(batch.samples) if batch.weights is None else batch.weights
        ratios = None if batch.log_ratio is None else torch.cat([batch.log_ratio, log_ratio])
        if ratios is None:
            weights = weights * log_ratio.exp()
        weights = torch.cat([own.to(weights.dtype), weights])
        return make_batch("samples", torch.cat([batch.samples, losses]), weights, ratios)

    @torch.no_grad()
    def add(self, batch: Batch) -> None:
        """Keep the batch's unmasked samples, unless any of them is not finite."""
        losses, live = batch.samples, batch.live
        columns = [
            losses,
            torch.ones_like(losses) if batch.weights is None else batch.weights,
            torch.zeros_like(losses) if batch.log_ratio is None else batch.log_ratio,
        ]
        if live is None:
            columns = [column[-self.size :] for column in columns]
        elif on_host(live):
            latest = live.nonzero()[-self.size :, 0]
            columns = [column[latest] for column in columns]
        new = torch.stack([column.to(self.samples.dtype) for column in columns]).flip(1)
        sound = (new[:2].isfinite().all(0) & (new[1] > 0) & (new[2] < math.inf)) | (new[1] == 0)
        keep = torch.cat([(new[1] > 0) & sound.all(), self.samples[1] > 0])
        # Whatever is not kept goes to one spare place, so that no shape depends on the data.
        places = (keep.cumsum(0) - 1).masked_fill(~keep, self.size).clamp(max=self.size)
        packed = self.samples.new_zeros(3, self.size + 1)
        packed.index_copy_(1, places, torch.cat([new, self.samples], 1))
        self.samples.copy_(packed[:, :-1])


def _first_order_change(ranking: Ranking, weights: Tensor, own: Tensor) -> Tensor:
    """How the risk changes, to first order, when each rank's mass is multiplied by `own`."""
    values = ranking.values
    if ranking.mass is None:
        mass = torch.full_like(values, 1 / len(values))
        slopes = weights / mass
    else:
        masked = ranking.mass == 0
        mass = ranking.mass.to(values.dtype)
        if ranking.mass.dtype == torch.bool:
            mass = mass / mass.sum()
        # The gap below a masked sample has the slope of the last unmasked one.
        places = torch.arange(len(values), device=values.device).masked_fill(masked, 0)
        slopes = (weights / mass.masked_fill(masked, 1))[places.cummax(0).values]
    moved = (mass * (own - 1)).cumsum(0)
    return weighted_sum(-values.diff(), (slopes * moved)[:-1])


class RankedLoss(RiskLoss):
    """A rank-weighted mean, which can take its ranks from a memory of earlier samples.

    The batch and the memory are ranked together, and the batch's gradient is divided by its share
    of them. A sample's weight then depends on it only through its place among the others, and the
    gradient is unbiased for the risk of `memory` samples, whatever the batch size.
    """

    memory: int | None = None

    def __init__(
        self, *, memory: int | None, maximize: bool, dim: Dim, keepdim: bool, sync_dist: bool
    ) -> None:
        super().__init__(maximize=maximize, dim=dim, keepdim=keepdim, sync_dist=sync_dist)
        if memory is not None:
            self.memory = check_count("memory", memory)
            if dim is not None:
                raise ValueError(f"dim must be None with memory, which is one stream, got {dim!r}")
            self.recent = Memory(self.memory)

    def _distortion(self) -> Distortion:
        raise NotImplementedError

    def _risk(self, batch: Batch) -> Tensor:
        ranking = rank(batch)
        return ranking.total(ranking.weights(self._distortion()))

    def _unbiased_advantage(self, batch: Batch) -> Tensor:
        return rank(batch).replacement_advantage(self._distortion())

    def _check_size(self, batch: Batch, remembering: bool) -> None:
        tail = self._tail_if_free()
        if tail is None or self._warned or (remembering and tail * self.recent.size >= 1):
            return
        if self.memory is not None and not remembering:
            remedy = "; memory rests outside training, where torchrisk.metrics.CVaR is the measure"
        else:
            remedy = f", or memory={ample_memory(tail)}" if self.dim is None else ""
        self._warn_if_thin(batch, tail, remedy)

    def _reduce(self, batch: Batch, log_prob: Tensor | None, weights: Tensor | None) -> Tensor:
        remembering = self.memory is not None and self.training and torch.is_grad_enabled()
        self._check_size(batch, remembering)
        if not remembering:
            return super()._reduce(batch, log_prob, weights)

        if self._is_learning():
            refuse_recomputation(f"{type(self).__name__} with memory")
        self.recent.follow(batch.samples.device)
        # Weights that are equal within this batch may still differ from the earlier ones.
        if weights is not None and weights.dtype != torch.bool:
            weights = weights.to(wide_dtype(weights.device))
        losses = Batch(
            -batch.samples if self.maximize else batch.samples,
            None if weights is None else weights.reshape(-1),
            batch.log_ratio,
        )
        if batch.weights is None:
            fills_memory = len(batch.samples) >= self.recent.size
        else:
            fills_memory = on_host(batch.samples) and int(batch.count) >= self.recent.size
        if fills_memory:
            risk = super()._reduce(batch, log_prob, weights)
        else:
            risk = self._among(self.recent.around(losses), len(batch.samples), log_prob)
        if self._is_learning() and not torch._C._are_functorch_transforms_active():
            self.recent.add(losses)
        return risk.to(batch.samples.dtype)

    def _among(self, pool: Batch, size: int, log_prob: Tensor | None) -> Tensor:
        """The risk of the first `size` samples of the pool, at the ranks that they have in it."""
        assert pool.weights is not None
        ranking = rank(pool)
        weights = ranking.share_ties(ranking.weights(self._distortion()))
        risk = weighted_sum(ranking.values, weights)
        if log_prob is not None:
            log_prob = nn.functional.pad(log_prob, (0, self.recent.size))
            risk = self._with_score(risk, pool.detach(), log_prob)
        with torch.no_grad():
            given = pool.weights.to(risk.dtype)
            share = given[:size].sum() / given.sum()
            empty = ~(share > 0)
            share = share.masked_fill(empty, 1)
            # The value is the batch's own too: for CVaR, VaR + mean((loss - VaR)+) / tail.
            change = _first_order_change(ranking, weights, (ranking.order < size) / share)
        change = change + (risk - risk.detach()) * (1 / share - 1)
        return (risk + torch.where(risk.isfinite(), change, 0)).masked_fill(empty, math.nan)
