"""The loss of the worst group: distributionally robust optimisation over known groups."""

import math
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import check_count, check_number, check_type
from torchrisk._device import at_least_float32, wide_dtype
from torchrisk._distributed import sum_over_processes
from torchrisk._running import RunningMoments, Stateful
from torchrisk.functional._batch import check_inputs
from torchrisk.functional._groups import by_group, totals, worst_mean
from torchrisk.nn._base import refuse_recomputation

_WINDOW = 50
# A group that has been away this many times longer than usual is taken to have left.
_GONE_AFTER = 20
# No log-weight falls further than this below the largest, so that a group can come back.
_FLOOR = 8.0
# A batch whose standard deviation is this many times the usual one moves no weight.
_WILD = 100.0


class WorstGroupLoss(Stateful):
    """Minimises the mean loss of whichever group is worst (Sagawa et al.).

    It keeps a weight for each group. Each training call takes one step on them, as batch
    normalisation updates its statistics, and returns the weighted sum of the groups' means:

        log weight <- log weight + step_size * (group's mean - weighted mean) / sd of the losses

    So the step does not depend on the unit or the origin of the losses. A group that is absent
    from a batch keeps its last mean, and its gradient is scaled up in the batches that have it.
    A wild batch counts in its own value, and moves neither the weights nor the sd.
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
        self.moments = RunningMoments(window=_WINDOW)

    @property
    def group_weights(self) -> Tensor:
        """The weight of each group. They sum to 1 over the groups that training has met."""
        active = _active(self.appearances > 0, self.interval, self.idle)
        return self.log_weights.masked_fill(~active & active.any(), -math.inf).softmax(0)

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
        self.follow(values.device)
        syncs = steps if self.sync_dist is None else self.sync_dist
        pool = sum_over_processes if syncs else lambda local: local

        sizes, sums = pool(totals(torch.stack([mass, mass * values]), groups, self.num_groups))
        present = sizes != 0
        means = sums / (sizes + ~present)
        deviations = values.detach() - means.detach()[groups]
        if log_prob is not None:
            # The baseline is the mean of the group's other samples.
            others = sizes[groups] - mass
            advantage = mass * deviations / others.masked_fill(others <= 0, math.inf)
            log_prob = log_prob.flatten().masked_fill(mass == 0, 0)
            score = advantage.detach().nan_to_num() * (log_prob - log_prob.detach())
            means = means + pool(totals(score, groups, self.num_groups))
        dtype = at_least_float32(losses).dtype
        if not steps:
            return worst_mean(means, present.to(means.dtype)).to(dtype)

        within = pool((mass.detach() * deviations).dot(deviations)) / sizes.detach().sum()
        keeps = keeps and not torch._C._are_functorch_transforms_active()
        shares, latest, interval = self._step(means.detach(), present, within, keeps)
        risk = shares.dot(torch.addcmul(latest, interval, (means - means.detach()).nan_to_num()))
        return (risk if weights is None else risk.masked_fill(~present.any(), math.nan)).to(dtype)

    @torch.no_grad()
    def _step(
        self, means: Tensor, present: Tensor, within: Tensor, keeps: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The groups' new weights, their latest means, and the usual calls between appearances."""
        latest = torch.where(present, means, self.means)
        appearances, wait = self.appearances + present, self.idle + 1
        interval = self.interval.lerp(wait, present / appearances.clamp(1, _WINDOW))
        # A group's wait counts from its first appearance, since it may have joined late.
        seen = appearances > 0
        idle = wait * (seen > present)
        active = _active(seen, interval, idle)

        before = self.log_weights.exp() * active
        excess = torch.addcdiv(latest, before.dot(latest), before.sum(), value=-1) * active
        variance = torch.addcdiv(within, excess.dot(excess), active.sum())
        zero = variance - variance  # NaN if the batch is not finite, which leaves it out.
        scale = self.moments.add(zero + 1, zero, variance, keep=keeps)[1]

        sound = variance.sqrt() <= _WILD * scale
        step = (excess / scale * sound).nan_to_num()
        log_weights = torch.where(
            active, self.log_weights.add(step, alpha=self.step_size), -math.inf
        )
        log_weights = (log_weights - log_weights.amax()).clamp(min=-_FLOOR).nan_to_num() * active
        if keeps:
            for state, value in (
                (self.log_weights, log_weights),
                (self.means, latest),
                (self.appearances, appearances),
                (self.interval, interval),
                (self.idle, idle),
            ):
                torch.where(sound, value, state, out=state)
        return nn.functional.normalize(log_weights.exp() * active, p=1, dim=0), latest, interval

    def _migrate(self, state: dict[str, Any], prefix: str) -> RunningMoments:
        """Format 2 kept a running variance, which becomes that of the updates in the window."""
        variance, moments = state.pop(prefix + "variance")[0], RunningMoments(window=_WINDOW)
        moments.to(variance.device).fill(torch.zeros_like(variance), variance.sqrt())
        moments.history[int(state[prefix + "appearances"].max()) :] = 0
        return moments

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "variance" in state_dict:
            moments = self._migrate(state_dict, prefix)
            state_dict.update(moments.state_dict(prefix=prefix + "moments."))
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "variance" in self._buffers:
            self.moments = self._migrate(self._buffers, "")

    def extra_repr(self) -> str:
        shown = f"num_groups={self.num_groups}, step_size={self.step_size}"
        return shown + ", maximize=True" * self.maximize


def _active(seen: Tensor, interval: Tensor, idle: Tensor) -> Tensor:
    # Until a group has come back a few times, its usual interval is not known.
    return seen & (idle.sub(interval, alpha=_GONE_AFTER) <= _WINDOW)
