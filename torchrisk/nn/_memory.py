"""Ranks a small batch among the samples that came before it."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count
from torchrisk._device import on_host, wide_dtype
from torchrisk._running import Stateful
from torchrisk.functional import _tail
from torchrisk.functional._batch import Batch, Dim, make_batch, weighted_sum
from torchrisk.functional._distortions import CVaRDistortion, Distortion
from torchrisk.functional._parameters import Number, wide_beside
from torchrisk.functional._ranking import Ranking, rank
from torchrisk.nn._base import RiskLoss, refuse_recomputation

_ROUNDING = 1e-11
# Batches fall short when they get less than this part of their share of the tail. A shortfall of
# a few samples is chance. Beyond that the tail widens, by this power of e for a whole tail missed.
_LEAST_SHARE, _CHANCE, _WIDENING = 0.75, 8.0, 4.0


def ample_memory(tail: float) -> int:
    """A round number of samples whose tail holds at least twenty."""
    return 1000 * math.ceil(0.02 / tail)


class _Pool(Batch):
    """Weighted samples that need no guards: the weights are valid, and masked samples finite."""

    @property
    def values(self) -> Tensor:
        return self.samples

    @property
    def mass(self) -> Tensor:
        assert self.weights is not None
        if self._mass is None:
            self._mass = self.weights / self.weights.sum()
        return self._mass

    def detach(self) -> "_Pool":
        detached = _Pool(self.samples.detach(), self.weights, None, self.rounding)
        detached._mass, detached._count = self._mass, self._count
        return detached


class Memory(Stateful):
    """The latest unmasked samples, newest first.

    Attributes:
        samples: Rows of losses, weights and log ratios. An unused place has no weight.
        shortfall: The mass of a CVaR's tail that the latest batches have missed.
    """

    samples: Tensor
    shortfall: Tensor

    def __init__(self, size: int) -> None:
        super().__init__()
        self.size = size
        wide = wide_dtype(torch.get_default_device())
        self.register_buffer("samples", torch.zeros(3, size, dtype=wide))
        self.register_buffer("shortfall", torch.zeros(1, dtype=wide))

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        # A checkpoint from a loss that had no memory starts this one empty.
        for name, buffer in self.named_buffers():
            state_dict.setdefault(prefix + name, torch.zeros_like(buffer))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        self._buffers.setdefault("shortfall", self.samples.new_zeros(1))  # Format 2 had none.

    def around(self, batch: Batch) -> Batch:
        """The batch, followed by as many earlier samples as there is room for."""
        if batch.weights is None:
            losses, weights, log_ratio = self.samples[:, : self.size - len(batch.samples)]
            own = weights.new_ones(len(batch.samples))
        else:
            losses, weights, log_ratio = self.samples
            places = torch.arange(self.size, device=losses.device)
            weights = weights * (places + batch.count < self.size)
            own = batch.weights.to(weights.dtype)
        ratios = None if batch.log_ratio is None else torch.cat([batch.log_ratio, log_ratio])
        if ratios is None:
            weights = weights * log_ratio.exp()
        samples = torch.cat([batch.samples, losses])
        pool = make_batch("samples", samples, torch.cat([own, weights]), ratios)
        if pool.weighted and batch.weights is None and ratios is None:
            return _Pool(pool.samples, pool.weights, None, pool.rounding)
        return pool

    @torch.no_grad()
    def widened(self, tail: Number, mass: Tensor) -> Number:
        """The tail of the pool in which a batch must lie to count as in its own.

        While the losses fall, older ones fill the tail and no batch has a gradient. So the level
        follows the share that the batches get, as in adaptive conformal inference (Gibbs and
        Candes). The shortfall is Page's cumulative sum, so steady losses leave the level alone.
        """
        if on_host(mass) and float(self.shortfall) <= _CHANCE * float(mass.dot(mass)):
            return tail
        excess = self.shortfall[0].sub(mass.dot(mass), alpha=_CHANCE).relu()
        return ((excess * (_WIDENING / tail)).exp() * tail).clamp(max=1)

    @torch.no_grad()
    def add(self, batch: Batch, missed: Tensor | None) -> None:
        """Keep the unmasked samples and the mass that they missed, unless any is not finite."""
        losses, live = batch.samples, batch.live
        columns = [
            losses,
            torch.ones_like(losses) if batch.weights is None else batch.weights,
            torch.zeros_like(losses) if batch.log_ratio is None else batch.log_ratio,
        ]
        if live is None:
            columns = [column[-self.size :] for column in columns]
        elif on_host(live):
            latest, live = live.nonzero()[-self.size :, 0], None
            columns = [column[latest] for column in columns]
        new = torch.stack(columns).to(self.samples.dtype).flip(1)
        if live is not None:
            new = new.masked_fill(new[1] == 0, 0)
            new[1].masked_fill_(new[1] < 0, math.nan)
        sound = ((new[0].abs() + new[1]).maximum(new[2]) < math.inf).all()
        joined = torch.cat([new, self.samples], 1)
        if live is not None:
            # Masked samples go to the end, so that no shape depends on the data.
            joined = joined[:, (joined[1] == 0).byte().argsort(stable=True)]
        torch.where(sound, joined[:, : self.size], self.samples, out=self.samples)
        if missed is not None:
            shortfall = (self.shortfall + missed).relu().nan_to_num()
            torch.where(sound, shortfall, self.shortfall, out=self.shortfall)


def _amplified(tensor: Tensor, factor: Tensor) -> Tensor:
    """The same values, with their gradient multiplied."""
    if not tensor.is_floating_point():
        return tensor
    constant = tensor.detach()
    return constant.addcmul(tensor - constant.nan_to_num(), factor.to(tensor.dtype))


def _cvar_among(
    own: Batch, pool: Batch, tail: Number, factor: Tensor, memory: Memory
) -> tuple[Tensor, Tensor]:
    """VaR + mean((loss - VaR)+) / tail at the pool's VaR, and the mass that the batch missed."""
    if pool.weights is not None and not pool.weighted:
        # Only the host has a mask here, and it selects faster by weight.
        pool = _Pool(pool.values, pool.weights.double(), None, pool.rounding)
    mass, size, tail = pool.probabilities(), len(own.samples), wide_beside(tail, pool)
    ends = memory.widened(tail, mass)
    level = _tail.threshold(pool, ends)
    with torch.no_grad():
        beyond, tied = pool.samples > level, pool.samples == level
        part = (ends - (mass * beyond).sum()) / (mass * tied).sum()
        inside = torch.where(tied[:size], part, beyond[:size])
        missed = mass[:size].dot(_LEAST_SHARE * tail - inside)
    level = level.nan_to_num(math.nan)  # An infinite sample then has an infinite excess.
    losses = own.samples if own.live is None else own.samples.masked_fill(~own.live, 0)
    excess = (losses - level).masked_fill_(pool.samples[:size] < level, 0)
    return (level + (excess * (inside * mass[:size])).sum() * (factor / tail)).squeeze(), missed


def _first_order_value(ranking: Ranking, weights: Tensor, own: Tensor) -> Tensor:
    """The risk, to first order, when each rank's mass is multiplied by `own`."""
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
    # What a heavy batch adds to the total is taken from the median, which no wild value moves.
    moved = moved - moved[-1] * (mass.cumsum(0) >= mass.sum() / 2)
    weights = weights + nn.functional.pad(slopes * moved, (1, 0)).diff()
    # An earlier sample's weight often cancels, and its rounding must not multiply a wild value.
    return weighted_sum(values, weights.masked_fill(weights.abs() < _ROUNDING, 0))


class RankedLoss(RiskLoss):
    """A rank-weighted mean, which can take its ranks from a memory of earlier samples.

    The batch and the memory are ranked together, and the batch's gradient is divided by its share
    of their number. A sample's part then depends on it only through its own weight and its place
    among the others, and the gradient is unbiased for the risk of `memory` samples, whatever the
    batch size.
    """

    memory: int | None = None
    # For a caller that multiplies the result by the batch's total weight itself.
    _divides_by_own_weight = False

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

        if batch.samples.ndim > 1:
            raise ValueError(
                "with memory, tail and a distortion's parameters must be single numbers"
            )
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
            risk, missed = super()._reduce(batch, log_prob, weights), None
        else:
            risk, missed = self._among(losses, log_prob)
        if self._is_learning() and not torch._C._are_functorch_transforms_active():
            self.recent.add(losses, missed)
        return risk.to(batch.samples.dtype)

    def _among(self, own: Batch, log_prob: Tensor | None) -> tuple[Tensor, Tensor | None]:
        """The batch's risk at its ranks among the earlier samples, and any tail that it missed."""
        pool, size, distortion = self.recent.around(own), len(own.samples), self._distortion()
        assert pool.weights is not None
        whole, part = pool.count[0].to(pool.samples.dtype), own.count[0]
        if self._divides_by_own_weight:
            whole, part = pool.weights.detach().sum(), pool.weights.detach()[:size].sum()
        factor, missed = (whole / part).nan_to_num(1, 1), None
        if type(distortion) is CVaRDistortion:
            risk, missed = _cvar_among(own, pool, distortion.tail, factor, self.recent)
        else:
            unmasked = not pool.weighted and int(pool.count) == len(pool.samples)
            inputs = (pool.samples, None if unmasked else pool.weights, pool.log_ratio)
            samples, *rest = (None if each is None else _amplified(each, factor) for each in inputs)
            assert samples is not None
            ranking = rank(Batch(samples, rest[0], rest[1], pool.rounding))
            weights = ranking.share_ties(ranking.weights(distortion))
            risk = weighted_sum(ranking.values, weights)
            with torch.no_grad():
                value = _first_order_value(ranking, weights, (ranking.order < size) * factor)
            risk = torch.where(risk.isfinite(), value + (risk - risk.detach()), risk)
        if log_prob is not None:
            log_prob = nn.functional.pad(log_prob * factor, (0, len(pool.samples) - size))
            risk = self._with_score(risk, pool.detach(), log_prob)
        return risk if own.weights is None else risk.masked_fill(part == 0, math.nan), missed
