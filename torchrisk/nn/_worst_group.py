"""The loss of the worst group: distributionally robust optimisation over known groups."""

import math
from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_count, check_number, check_type
from torchrisk._device import at_least_float32, wide_dtype
from torchrisk._distributed import sum_over_processes, world_size
from torchrisk._running import Stateful, is_tame
from torchrisk.functional._batch import check_inputs
from torchrisk.functional._groups import by_group, worst_mean
from torchrisk.nn._base import refuse_recomputation

# The rows of the state, each with an entry for every group. `interval` is the usual number of calls
# between a group's appearances, and `idle` the number since its last.
_ROWS = ("log_weights", "means", "appearances", "interval", "idle")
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

    state: Tensor
    variances: Tensor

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
        self.register_buffer("state", torch.zeros(len(_ROWS), self.num_groups, dtype=wide))
        self.register_buffer("variances", torch.zeros(_WINDOW, dtype=wide))

    @property
    def log_weights(self) -> Tensor:
        """The logarithm of each group's weight, less the largest."""
        return self.state[0]

    @property
    def means(self) -> Tensor:
        """Each group's mean loss in the last training batch that had it."""
        return self.state[1]

    @property
    def group_weights(self) -> Tensor:
        """The weight of each group. They sum to 1 over the groups that training has met."""
        log_weights, _, appearances, interval, idle = self.state.unbind()
        active = _active(appearances > 0, interval, idle)
        return _shares(log_weights, active | ~active.any())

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
        """As [`RiskLoss.advantages`][torchrisk.nn.RiskLoss.advantages]. `remember` steps."""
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

        def weighted(terms: Tensor) -> Tensor:
            return terms if weights is None else mass * terms

        zeros = values.new_zeros(self.num_groups)
        sizes, sums = _pooled(
            [zeros.index_add(0, groups, x) for x in (mass, weighted(values))], syncs
        )
        absent = sizes == 0
        means = sums / (sizes + absent)
        deviations = values.detach() - means.detach()[groups]
        if log_prob is not None:
            # The baseline is the mean of the group's other samples.
            others = sizes[groups] - mass
            advantage = mass * deviations / others.masked_fill(others <= 0, math.inf)
            log_prob = log_prob.flatten().masked_fill(mass == 0, 0)
            score = advantage.detach().nan_to_num() * (log_prob - log_prob.detach())
            means = means + _pooled([zeros.index_add(0, groups, score)], syncs)[0]
        dtype = at_least_float32(losses).dtype
        if not steps:
            return worst_mean(means, (~absent).to(means.dtype)).to(dtype)

        keeps = keeps and not torch._C._are_functorch_transforms_active()
        with torch.no_grad():
            within = _pooled([weighted(deviations).dot(deviations)], syncs)[0] / sizes.sum()
            shares, latest, interval = self._step(means.detach(), absent, within, keeps)
        risk = shares.dot(torch.addcmul(latest, interval, means - means.detach().nan_to_num()))
        return (risk if weights is None else risk.masked_fill(absent.all(), math.nan)).to(dtype)

    def _step(
        self, means: Tensor, absent: Tensor, within: Tensor, keeps: bool
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The groups' new weights, their latest means, and the usual calls between appearances."""
        log_weights, latest, appearances, interval, idle = self.state.unbind()
        latest, present = torch.where(absent, latest, means), ~absent
        appearances = appearances + present
        # A group's wait counts from its first appearance, since it may have joined late.
        seen = appearances > 0
        wait = idle + seen
        interval, idle = interval.lerp(wait, present / appearances.clamp(1, _WINDOW)), wait * absent
        active = _active(seen, interval, idle)

        log_weights = torch.where(active, log_weights, -math.inf)
        excess = (latest - log_weights.softmax(0).dot(latest)) * active
        variance = torch.addcdiv(within, excess.dot(excess), active.sum())
        usual = self._usual(variance, keeps)
        log_weights = torch.addcdiv(log_weights, excess, usual.sqrt(), value=self.step_size)
        log_weights = (log_weights - log_weights.amax()).clamp(min=-_FLOOR) * active

        state = torch.stack([log_weights, latest, appearances, interval, idle])
        sound = variance <= _WILD**2 * usual
        if keeps:
            state = torch.where(sound, state, self.state, out=self.state)
        else:
            state = torch.where(sound, state, self.state)
        return _shares(state[0], active), latest, interval

    def _usual(self, variance: Tensor, keeps: bool) -> Tensor:
        """The mean variance of the latest calls, less those that were wild, zero or not finite."""
        window = torch.cat([variance[None], self.variances[:-1]])
        if keeps:
            window = torch.nan_to_num(window, 0, 0, out=self.variances)
        else:
            window = window.nan_to_num(0, 0)
        tame = window * is_tame(window, window)
        return (tame.sum() / tame.count_nonzero()).nan_to_num(torch.finfo(tame.dtype).tiny)

    def _load_from_state_dict(self, state_dict: dict[str, Any], prefix: str, *rest: Any) -> None:
        _migrate(state_dict, prefix)
        super()._load_from_state_dict(state_dict, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        _migrate(self._buffers, "")

    def extra_repr(self) -> str:
        shown = f"num_groups={self.num_groups}, step_size={self.step_size}"
        return shown + ", maximize=True" * self.maximize


def _pooled(terms: Sequence[Tensor], syncs: bool) -> Sequence[Tensor]:
    """The terms' sums over the processes, in one all-reduce."""
    if not syncs or world_size() == 1:
        return terms
    return sum_over_processes(torch.stack(list(terms))).unbind()


def _active(seen: Tensor, interval: Tensor, idle: Tensor) -> Tensor:
    # Until a group has come back a few times, its usual interval is not known.
    return seen & (idle.sub(interval, alpha=_GONE_AFTER) <= _WINDOW)


def _shares(log_weights: Tensor, active: Tensor) -> Tensor:
    return torch.where(active, log_weights, -math.inf).softmax(0)


def _migrate(stored: dict[str, Any], prefix: str) -> None:
    """Format 2 kept the rows apart, and one running variance, which becomes each call's."""
    if prefix + "variance" in stored:
        variances = stored.pop(prefix + "variance").repeat(_WINDOW)
        variances[int(stored[prefix + "appearances"].max()) :] = 0
        stored[prefix + "state"] = torch.stack([stored.pop(prefix + row) for row in _ROWS])
        stored[prefix + "variances"] = variances
