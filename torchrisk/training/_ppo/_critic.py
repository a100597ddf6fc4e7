"""A critic for the utility of an episode's whole return, or of its whole cost."""

from collections.abc import Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn

from torchrisk._distributed import mean_over_processes
from torchrisk._running import RunningMoments
from torchrisk.policies._inputs import AugmentedState
from torchrisk.policies._network import Network
from torchrisk.rollout._segments import RolloutBuffer
from torchrisk.training._ppo._objectives import discounted_sums, generalized_advantages
from torchrisk.training._ppo._utility import Influence, Utility, smoothed_utility

_WINDOW = 20
_TIME_BINS = 256
_UNIT = 0.7  # Of a standard deviation.
_STEEPEST_FALL = 5.0  # Of the unit. What was learnt in a wild one is better forgotten.
TINY = 1e-30
_FORMAT_2 = ("recent", "remembered", "visits", "to_go", "scales", "resolution")


class ValueTargets(NamedTuple):
    """What a critic is to learn, with one row for each step.

    Attributes:
        surplus: The augmented state, in the critic's unit.
        target: The value target, in units of the batch's mean absolute advantage.
    """

    surplus: Tensor
    target: Tensor


class Assessment(NamedTuple):
    """What a critic makes of a segment.

    Attributes:
        advantages: For each step, how much its action raised the utility, in the risk's units.
        utility: The utility in the units of `targets`.
        errors: The mean squared error of the values, and the variance that they are to explain.
    """

    advantages: Tensor
    targets: ValueTargets
    utility: Utility
    errors: Tensor


class Critic(nn.Module):
    """Predicts the certainty equivalent of the episode's total, whose utility is the state's value.

    The network's output therefore keeps its meaning as the utility moves, and needs no kink where
    the utility has one.

    Args:
        layout: The observation's shape, the number of states and the horizon.
        hidden: The sizes of the hidden layers.
        cost: Whether it follows the cost, whose bad side is the high one, or the return.

    Attributes:
        by_time: The mean reward and the chance of an end, by the time in the episode.
        totals: The moments of the totals, of their bad half, and of their quantile at the tail.
        furthest: The latest step that an episode has reached.
    """

    furthest: Tensor

    def __init__(
        self, layout: dict[str, Any], hidden: Sequence[int], *, cost: bool = False
    ) -> None:
        super().__init__()
        self.cost = cost
        self.network = Network(**layout, hidden=hidden, outputs=1)
        self._add_statistics()

    def _add_statistics(self) -> None:
        bins = min(len(self.network.clock), _TIME_BINS)
        self.by_time = RunningMoments((2, bins), window=_WINDOW)
        self.totals = RunningMoments((3,), window=_WINDOW)
        self.register_buffer("furthest", torch.zeros((), dtype=torch.long))

    def state_in(self, network: Network) -> AugmentedState:
        return network.cost_state if self.cost else network.return_state

    def _totals_so_far(self, buffer: RolloutBuffer) -> tuple[Tensor, Tensor]:
        """Before each step and the next segment, and after each step."""
        if self.cost:
            return buffer.cost_so_far, buffer.costs
        return buffer.return_so_far, buffer.returns

    def _unit(self) -> Tensor:
        # Until the totals have varied there is nothing to learn, and any unit will do.
        scale = self.totals.scale[0].float()
        return _UNIT * scale.masked_fill(scale == 0, 1)

    def _mean_to_go(self, buffer: RolloutBuffer) -> Tensor:
        """For each step, the mean of what an episode that has reached it is still to get."""
        before, after = self._totals_so_far(buffer)
        step, horizon = buffer.step[:-1], len(self.network.clock)
        bins = self.by_time.location.shape[1]
        rewards = torch.where(buffer.valid, after - before[:-1], 0)
        terms = torch.stack([buffer.valid, rewards, buffer.ended & (step < horizon - 1)])
        sums = self.by_time.location.new_zeros(3, bins)
        sums.index_add_(1, step.flatten() * bins // horizon, terms.flatten(1).to(sums))
        sums = mean_over_processes(sums)
        self.by_time.add(sums[0].expand(2, -1), sums[1:] / sums[0], torch.zeros_like(sums[1:]))
        self.furthest.copy_(self.furthest.maximum(step.max()))
        times = torch.arange(horizon, device=step.device).minimum(self.furthest)
        reward, ending = self.by_time.location[:, times * bins // horizon]
        return discounted_sums(reward, 1 - ending)

    def observe(self, buffer: RolloutBuffer, recent: Tensor, tail: float, *, aimed: bool) -> None:
        """Update the augmented state, given the latest whole episodes' totals on the CPU.

        The target is the quantile at the tail if it is `aimed` at. Otherwise it only centres the
        totals, and is their mean, so that a run on the mean is the same whatever the tail.
        """
        totals, counted = self._totals_so_far(buffer)[1], buffer.ended
        to_go = self._mean_to_go(buffer)
        if len(recent):
            ordered = recent.sort(descending=self.cost).values
            median, quantile = (float(ordered[round(p * (len(recent) - 1))]) for p in (0.5, tail))
            bad_half = totals.clamp(min=median) if self.cost else totals.clamp(max=median)
            values = torch.stack([totals, bad_half, torch.full_like(totals, quantile)], -1)
        else:  # No episode has ended yet, so forecasts stand in.
            forecasts = self._totals_so_far(buffer)[0][-1] + to_go[buffer.step[-1]]
            values, counted = forecasts.unsqueeze(1).expand(-1, 3), buffer.valid[-1]
        spread = self.totals.scale[0].clone()
        self.totals.update(values, counted, sync_dist=True)
        self._keep_forecasts(spread)

        state = self.state_in(self.network)
        state.target.copy_(self.totals.location[2 if aimed else 0])
        state.break_even.copy_(state.target - to_go)

    def _keep_forecasts(self, old_spread: Tensor) -> None:
        """A new unit must not change what the network predicts: van Hasselt et al.'s Pop-Art."""
        ratio = torch.where(old_spread > 0, old_spread / self.totals.scale[0], 1)
        ratio = ratio.clamp(max=_STEEPEST_FALL)
        for parameter in self.network.head[-1].parameters():
            parameter.mul_(ratio)

    def show_in(self, network: Network) -> None:
        """Let a network see how the total so far stands against the target."""
        own, state = self.state_in(self.network), self.state_in(network)
        of_bad_half = self.totals.scale[1] / _UNIT
        state.gain.copy_(torch.where(of_bad_half > 0, of_bad_half, self._unit()).reciprocal())
        state.target.copy_(own.target)
        # A policy may have been made for another horizon.
        steps = torch.arange(len(state.break_even), device=own.target.device)
        state.break_even.copy_(own.break_even[steps.clamp(max=len(own.break_even) - 1)])

    def utility(
        self, influence: Influence, totals: Tensor, bandwidth: float, of_mean: float = 0.0
    ) -> Utility:
        """A risk's utility, as a function of the total less the target."""
        target = float(self.state_in(self.network).target)
        return smoothed_utility(influence, totals, bandwidth, target, of_mean)

    def assess(
        self,
        buffer: RolloutBuffer,
        features: Sequence[Tensor],
        utility: Utility,
        discount: Tensor,
        gae_lambda: Tensor,
    ) -> Assessment:
        """Generalised advantage estimates, where the only reward is the total's utility.

        The discount shrinks what is to come towards the mean remainder, and not towards 0, so the
        origin of rewards does not matter.
        """
        before, after = self._totals_so_far(buffer)
        state, unit = self.state_in(self.network), self._unit()
        surplus = state.surplus(before, buffer.step).float()
        to_come = unit * self.network.from_features(*features).float().view_as(surplus)

        values = utility(surplus[:-1] + to_come[:-1])
        onward = torch.addcmul(surplus[1:], discount, to_come[1:])
        next_values = utility(torch.where(buffer.ended, (after - state.target).float(), onward))
        advantages, targets = generalized_advantages(
            values, next_values, buffer.ended, discount * gae_lambda
        )
        advantages = torch.where(buffer.valid, advantages, 0)

        to_explain = torch.where(buffer.valid, targets - utility(surplus[:-1]), 0)
        moments = [
            advantages.abs().mean(),
            advantages.square().mean(),
            to_explain.var(correction=0),
        ]
        averaged = mean_over_processes(torch.stack(moments))
        size = averaged[0].clamp(min=TINY)
        rows = ValueTargets((surplus[:-1] / unit).flatten(), (targets / size).flatten())
        return Assessment(advantages.flatten(), rows, utility.in_units(unit, size), averaged[1:])

    def loss(self, features: Sequence[Tensor], targets: ValueTargets, utility: Utility) -> Tensor:
        """For each step, a surrogate whose gradient vanishes where values are right on average.

        Unlike that of a squared error in the value, it survives where the utility is flat.
        """
        to_come = self.network.from_features(*features).squeeze(1)
        return (utility(targets.surplus + to_come.detach()) - targets.target) * to_come

    def _migrated(self, stored: dict[str, Any], prefix: str = "") -> dict[str, Tensor]:
        """Take out the running means of format 2, and start the present ones from them."""
        old = {name: stored.pop(prefix + name).cpu() for name in _FORMAT_2}
        horizon = len(old["to_go"])
        bins = min(horizon, _TIME_BINS)
        by_time, totals = (
            RunningMoments((2, bins), window=_WINDOW),
            RunningMoments((3,), window=_WINDOW),
        )
        rewards = -old["to_go"].diff(append=old["to_go"].new_zeros(1))
        rates = torch.stack([rewards, 0 * rewards])[:, torch.arange(bins) * horizon // bins]
        by_time.fill(rates, 0 * rates)
        if old["remembered"]:
            recent, units = old["recent"][: old["remembered"]], old["scales"][[2, 0, 0]]
            totals.fill(recent.mean(), units * torch.tensor([1 / _UNIT, _UNIT, 0]), 1 / _WINDOW)
        furthest = (old["visits"].count_nonzero() - 1).clamp(min=0)
        return {
            **by_time.state_dict(prefix="by_time."),
            **totals.state_dict(prefix="totals."),
            "furthest": furthest,
        }

    # Format 2's network had a second output, which scaled the advantages.

    def _load_from_state_dict(self, state: dict[str, Any], prefix: str, *rest: Any) -> None:
        if prefix + "to_go" in state:
            state.update({prefix + k: v for k, v in self._migrated(state, prefix).items()})
            last = f"{prefix}network.head.{len(self.network.head) - 1}."
            state.update({last + name: state[last + name][:1] for name in ("weight", "bias")})
        super()._load_from_state_dict(state, prefix, *rest)

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "to_go" in self._buffers:
            migrated = self._migrated(self._buffers)
            self._add_statistics()
            self.load_state_dict(migrated, strict=False)
            last: Any = self.network.head[-1]
            last.weight.data, last.bias.data = last.weight.data[:1], last.bias.data[:1]
            last.out_features, last.weight.grad, last.bias.grad = 1, None, None


def drop_second_outputs(optimizer_state: dict[str, Any]) -> None:
    """Migrate the moments of each critic's last layer, whose group follows the policy's."""
    for group in optimizer_state["param_groups"][1:]:
        for index in group["params"][-2:]:
            moments = optimizer_state["state"].get(index, {})
            moments.update({k: v[:1] for k, v in moments.items() if torch.is_tensor(v) and v.ndim})
