"""The loss of the worst group: distributionally robust optimisation over known groups."""

import math
from collections.abc import Callable
from typing import Self

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count, check_number, check_type
from torchrisk._device import at_least_float32, wide_dtype, without_narrowing
from torchrisk._distributed import sum_over_processes
from torchrisk.functional._batch import check_inputs
from torchrisk.functional._groups import by_group, totals, worst_mean
from torchrisk.nn._base import refuse_recomputation

_SMOOTHING = 0.02
# A group that has been away this many times longer than usual is taken to have left.
_GONE_AFTER = 20
# No log-weight falls further than this below the largest, so that a group can come back.
_FLOOR = 8.0


class WorstGroupLoss(nn.Module):
    """Minimises the mean loss of whichever group is worst (Sagawa et al.).

    It keeps a weight for each group. Each training call takes one step on them, as batch
    normalisation updates its statistics, and returns the weighted sum of the groups' means:

        log weight <- log weight + step_size * (group's mean - weighted mean) / sd of the losses

    So the step does not depend on the unit or the origin of the losses. A group that is absent
    from a batch keeps its last mean, and its gradient is scaled up in the batches that have it.
    In evaluation mode and under `no_grad` the weights rest, and the value is the batch's worst
    group mean.

    Args:
        num_groups: Groups are numbered from 0 to `num_groups - 1`.
        step_size: How fast weight moves to the worse groups. 0 weighs all groups equally.
        maximize: Whether the samples are rewards rather than losses.
        sync_dist: Whether to pool each group over all processes, every one of which must then
            make the call. None pools in training only.

    Examples:
        >>> loss = WorstGroupLoss(2).eval()
        >>> loss(torch.tensor([1.0, 2.0, 6.0]), torch.tensor([0, 1, 1]))
        tensor(4.)
    """

    log_weights: Tensor
    means: Tensor
    appearances: Tensor
    interval: Tensor
    idle: Tensor
    variance: Tensor

    def __init__(
        self,
        num_groups: int,
        *,
        step_size: float = 0.01,
        maximize: bool = False,
        sync_dist: bool | None = None,
    ) -> None:
        super().__init__()
        check_type("maximize", maximize, bool)
        self.num_groups = check_count("num_groups", num_groups)
        self.step_size = check_number("step_size", step_size, at_least=0)
        self.maximize = maximize
        self.sync_dist = sync_dist
        wide = wide_dtype(torch.get_default_device())
        for name in ("log_weights", "means", "appearances", "interval", "idle"):
            self.register_buffer(name, torch.zeros(self.num_groups, dtype=wide))
        # Not a scalar, since torch.compile drops writes to a double-precision one.
        self.register_buffer("variance", torch.zeros(1, dtype=wide))

    def _apply(self, fn: Callable[[Tensor], Tensor], recurse: bool = True) -> Self:
        return super()._apply(without_narrowing(fn), recurse)

    @property
    def group_weights(self) -> Tensor:
        """The weight of each group. They sum to 1 over the groups that training has met."""
        return _shares(self.log_weights, _active(self.appearances, self.interval, self.idle))

    def forward(
        self,
        losses: Tensor,
        groups: Tensor,
        *,
        weights: Tensor | None = None,
        log_prob: Tensor | None = None,
    ) -> Tensor:
        """The loss to minimise.

        Args:
            losses: Samples of any shape, or rewards if `maximize` is set.
            groups: The group of each, as integers.
            weights: Non-negative weights within each group. Zero masks a sample and its group.
            log_prob: The log-probability of each sample, given its group. It adds the
                likelihood-ratio gradient.
        """
        learns = self.training and torch.is_grad_enabled()
        if learns:
            refuse_recomputation(type(self).__name__)
        return self._evaluate(losses, groups, weights, log_prob, learns, learns)

    def advantages(
        self,
        samples: Tensor,
        groups: Tensor,
        *,
        weights: Tensor | None = None,
        remember: bool = False,
    ) -> Tensor:
        """As [`RiskLoss.advantages`][torchrisk.RiskLoss.advantages]. `remember` takes the step."""
        check_inputs("samples", samples, groups=groups, weights=weights)
        with torch.inference_mode(False), torch.enable_grad():
            samples, groups = at_least_float32(samples.detach()).clone(), groups.clone()
            log_prob = torch.zeros_like(samples, requires_grad=True)
            weights = None if weights is None else weights.detach().clone()
            keeps = self.training and remember
            risk = self._evaluate(samples, groups, weights, log_prob, self.training, keeps)
            (slopes,) = torch.autograd.grad(risk, log_prob)
        return -slopes * (samples.numel() if weights is None else (weights != 0).sum())

    def _evaluate(
        self,
        losses: Tensor,
        groups: Tensor,
        weights: Tensor | None,
        log_prob: Tensor | None,
        steps: bool,
        keeps: bool,
    ) -> Tensor:
        check_inputs("losses", losses, log_prob=log_prob)
        values, mass, groups = by_group("losses", losses, groups, weights, self.num_groups)
        values = -values if self.maximize else values
        if self.means.device != values.device:
            self.to(values.device)  # A criterion is seldom moved with its model.

        def pooled(*terms: Tensor) -> Tensor:
            local = totals(torch.stack(terms), groups, self.num_groups)
            syncs = steps if self.sync_dist is None else self.sync_dist
            return sum_over_processes(local) if syncs else local

        squares = (values.detach() - self.means[groups]).square()
        sizes, sums, squares = pooled(mass, mass * values, mass * squares)
        absent = sizes == 0
        means = sums / sizes.masked_fill(absent, 1)
        if log_prob is not None:
            # The baseline is the mean of the group's other samples.
            others = sizes[groups] - mass
            advantage = mass * (values - means[groups]) / others.masked_fill(others <= 0, math.inf)
            log_prob = log_prob.flatten().masked_fill(mass == 0, 0)
            term = pooled(advantage.detach().nan_to_num() * (log_prob - log_prob.detach()))[0]
            means = means + term
        dtype = at_least_float32(losses).dtype
        if not steps:
            return worst_mean(means, (~absent).to(means.dtype)).to(dtype)

        keeps = keeps and not torch._C._are_functorch_transforms_active()
        shares, latest, interval = self._step(means.detach(), sizes, squares, keeps)
        change = (means - means.detach()).masked_fill(absent | ~means.isfinite(), 0)
        risk = (shares * (latest + interval * change)).sum()
        return risk.masked_fill(absent.all(), math.nan).to(dtype)

    @torch.no_grad()
    def _step(
        self, means: Tensor, sizes: Tensor, squares: Tensor, keeps: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The groups' new weights, their latest means, and the usual calls between appearances."""
        present = sizes != 0
        latest = torch.where(present, means, self.means)
        appearances = self.appearances + present
        rate = (present / appearances.clamp(min=1)).maximum(present * _SMOOTHING)
        interval = self.interval.lerp(self.idle + 1, rate)
        # A group's wait counts from its first appearance, since it may have joined late.
        idle = (self.idle + 1).masked_fill(present | (appearances == 0), 0)
        active = _active(appearances, interval, idle)

        finite = latest.isfinite().all()
        level = latest.masked_fill(~finite, 0)
        excess = level - (_shares(self.log_weights, active) * level).sum()
        # `squares` are about the groups' previous means, and are moved to the weighted mean.
        within = (squares - sizes * (level - self.means).square()).clamp(min=0)
        spread = within.sum() / sizes.sum() + excess.square().mul(active).sum() / active.sum()
        variance = self.variance.lerp(spread, (1 / appearances.amax()).clamp(min=_SMOOTHING))
        step = (excess / variance.sqrt()).nan_to_num(0, 0, 0)
        log_weights = self.log_weights + self.step_size * step * active
        log_weights = log_weights - log_weights.masked_fill(~active, -math.inf).amax()
        log_weights = log_weights.clamp(min=-_FLOOR).masked_fill(~active, 0)

        sound = finite & variance.isfinite()
        shares = _shares(torch.where(sound, log_weights, self.log_weights), active)
        if keeps:
            for state, value in (
                (self.log_weights, log_weights),
                (self.means, latest),
                (self.appearances, appearances),
                (self.interval, interval),
                (self.idle, idle),
                (self.variance, variance),
            ):
                state.copy_(torch.where(sound, value, state))
        return shares, latest, interval

    def extra_repr(self) -> str:
        shown = f"num_groups={self.num_groups}, step_size={self.step_size}"
        return shown + ", maximize=True" * self.maximize


def _active(appearances: Tensor, interval: Tensor, idle: Tensor) -> Tensor:
    # Until a group has come back a few times, its usual interval is not known.
    return (appearances > 0) & (idle <= _GONE_AFTER * interval + 1 / _SMOOTHING)


def _shares(log_weights: Tensor, active: Tensor) -> Tensor:
    return log_weights.masked_fill(~active & active.any(), -math.inf).softmax(0)
