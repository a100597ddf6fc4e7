"""A risk's error as a sum of one term a sample: its influence function, on the CPU in float64."""

import copy
import math
from typing import NamedTuple, TypeVar

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk._checks import check_type
from torchrisk.estimators._diagnostics import FEWEST_TAIL_SAMPLES, effective_count, heavy_tail_index
from torchrisk.functional._batch import make_batch, ratio, weighted_sum
from torchrisk.functional._distortions import Distortion, distort
from torchrisk.functional._parameters import parameters_of
from torchrisk.nn import RiskLoss, RockafellarUryasevLoss
from torchrisk.nn._memory import RankedLoss

_Loss = TypeVar("_Loss", bound=RiskLoss)


class Sample(NamedTuple):
    """Losses in the order that they came, with optional positive weights and log ratios."""

    losses: Tensor
    weights: Tensor | None = None
    log_ratio: Tensor | None = None

    def is_even(self) -> bool:
        return self.weights is None and self.log_ratio is None

    def shares(self) -> Tensor:
        """Each sample's share of the draws."""
        if self.weights is None:
            return torch.full_like(self.losses, 1 / len(self.losses))
        return self.weights / self.weights.sum()

    def mass(self) -> Tensor:
        """Each sample's probability. With importance ratios the sum is not 1."""
        return self.shares() if self.log_ratio is None else self.shares() * ratio(self.log_ratio)

    def ranks(self) -> Tensor:
        """Indices from the worst loss. Ties go by mass, so that no result depends on order."""
        if self.is_even():
            return self.losses.argsort(descending=True)
        order = self.mass().argsort()
        return order[self.losses[order].argsort(descending=True, stable=True)]

    def centred(self, terms: Tensor) -> Tensor:
        return terms - self.shares() * terms.sum()


class Influence(NamedTuple):
    """A risk to first order.

    Attributes:
        value: The risk of the samples.
        terms: Each sample's part in the error of `value`. They sum to zero.
        effective: How many equally weighted samples `value` rests on.
        tail_index: That of the terms, if it is too low for a normal interval.
    """

    value: float
    terms: Tensor
    effective: float
    tail_index: float | None

    @property
    def too_few(self) -> bool:
        """Whether the tail is too thin for an interval. A plain mean needs only two samples."""
        return self.effective < max(min(FEWEST_TAIL_SAMPLES, len(self.terms)), 2) * (1 - 1e-9)


def _check_single(risk: RiskLoss) -> None:
    for allowed, value in parameters_of(risk):
        if isinstance(value, Tensor) and value.ndim:
            raise ValueError(
                f"{allowed.name} must be a single number here, got shape {list(value.shape)}"
            )


def check_stateless(name: str, risk: RiskLoss) -> None:
    check_type(name, risk, RiskLoss, "; give a loss module, such as CVaRLoss(0.05)")
    if isinstance(risk, RockafellarUryasevLoss) or getattr(risk, "memory", None) is not None:
        raise ValueError(
            f"{name} must keep no state from training, got {risk!r}. Give the same measure "
            "without memory or a learnt threshold, such as CVaRLoss(tail)."
        )
    if not type(risk).forward.__module__.startswith("torchrisk."):
        raise TypeError(f"{name} must define its risk in measure, but {risk!r} overrides forward")
    if risk.dim is not None:
        raise ValueError(f"{name} must reduce all samples, with dim=None, got dim={risk.dim!r}")
    _check_single(risk)


def risk_on_cpu(risk: _Loss) -> _Loss:
    """The loss, or a copy if it has tensors of its own."""
    if not [*risk.parameters(), *risk.buffers()]:
        return risk
    with torch.inference_mode(False):
        return copy.deepcopy(risk).cpu().double()


def boundaries(levels: Tensor) -> Tensor:
    return pad(pad(levels.clamp(0, 1), (1, 0)), (0, 1), value=1.0)


def _by_ranks(distortion: Distortion, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    """The risk, and its slopes in each sample and in the log of each mass, by differences."""
    order = sample.ranks()
    losses, mass = sample.losses[order], sample.mass()[order]
    weights = distort(distortion, boundaries(mass.cumsum(0)[:-1])).diff()
    # A sample widens every gap below it, by the distortion's slope there.
    rises = (-losses.diff() * weights[:-1] / mass[:-1]).masked_fill(weights[:-1] == 0, 0)
    terms = mass * pad(rises.flip(0).cumsum(0).flip(0), (0, 1))
    return weighted_sum(losses, weights), weights, terms.scatter(0, order, terms)


def _by_autograd(risk: RiskLoss, sample: Sample) -> tuple[Tensor, Tensor, Tensor]:
    """The same, for a measure of any form."""
    with torch.inference_mode(False), torch.enable_grad():
        losses, weights = sample.losses.clone().requires_grad_(), sample.shares().clone()
        change = torch.zeros_like(losses, requires_grad=True)
        if sample.log_ratio is None:
            value = risk._risk(make_batch("samples", losses, weights * change.exp()))
        else:
            value = risk._risk(make_batch("samples", losses, weights, sample.log_ratio + change))
        slopes, terms = torch.autograd.grad(value, (losses, change), allow_unused=True)
    if slopes is None or terms is None:
        raise ValueError(
            f"{type(risk).__name__}.measure must be differentiable in losses and probabilities "
            "to give an interval"
        )
    return value.detach(), slopes, terms


@torch.no_grad()
def influence_of(risk: RiskLoss, sample: Sample) -> Influence:
    """The influence function of a loss that keeps no state. Its `maximize` is not applied."""
    _check_single(risk)
    risk = risk_on_cpu(risk)
    if isinstance(risk, RankedLoss):
        value, slopes, terms = _by_ranks(risk._distortion(), sample)
    else:
        value, slopes, terms = _by_autograd(risk, sample)
    effective = effective_count(slopes.nan_to_num(0))
    if not (math.isfinite(value) and terms.isfinite().all()):
        return Influence(float(value), torch.full_like(terms, math.nan), effective, 0.0)
    index = heavy_tail_index(terms, min(int(terms.count_nonzero()), effective))
    return Influence(float(value), sample.centred(terms), effective, index)
