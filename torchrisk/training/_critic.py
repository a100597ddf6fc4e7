"""A critic for the utility of an episode's whole return, or of its whole cost."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._device import wide_dtype
from torchrisk._distributed import gather, mean_over_processes
from torchrisk.policies._network import Network, Pace
from torchrisk.training._steps import Steps
from torchrisk.training._utility import Utility, blurred_utility, hopeful

_MEMORY = 4096
_TAIL_EPISODES = 20
_RATE = 0.1
_WIDE, _NARROW, _SHARP_AT = 0.3, 0.15, 0.7
_HOPE_ENDS, _THIN_TAIL, _THINNEST_TAIL = 0.25, 5, 1.5
_RESOLVING_TAIL = 10
_LEAST_SIZE, _EVENING = 0.1, 0.75


@dataclass(frozen=True)
class Lesson:
    """What a critic makes of a batch.

    Attributes:
        advantages: For each step, how much its action raised the utility, in the risk's units.
        sizes: For each step, between its state's usual size of advantages and the batch's.
        loss: The critic's own loss, given some of the steps and their rows.
    """

    advantages: Tensor
    sizes: Tensor
    loss: Callable[[Steps, Tensor], Tensor]


class Critic(nn.Module):
    """Predicts the sure total that is worth as much as the episode's uncertain one.

    The value of a state is the utility of that total. The network's output therefore keeps its
    meaning as the utility moves, and needs no kink where the utility has one. A second output is
    the usual size of the state's advantages.

    Args:
        layout: The observation's shape, the number of states and the horizon.
        hidden: The sizes of the hidden layers.
        tail: The share of episodes on the bad side of the target.
        cost: Whether it follows the cost, whose bad side is the high one, or the return.
    """

    recent: Tensor
    remembered: Tensor
    visits: Tensor
    to_go: Tensor
    scales: Tensor
    resolution: Tensor

    def __init__(
        self, layout: dict[str, Any], hidden: Sequence[int], *, tail: float, cost: bool = False
    ) -> None:
        super().__init__()
        self.tail, self.cost = tail, cost
        self.network = Network(**layout, hidden=hidden, outputs=2)
        self.register_buffer("recent", torch.zeros(_MEMORY))
        self.register_buffer("remembered", torch.zeros((), dtype=torch.long))
        self.register_buffer("visits", torch.zeros(layout["horizon"]))
        self.register_buffer("to_go", torch.zeros(layout["horizon"]))
        # The mean deviations of the bad half of the totals, of all totals, and of what is to go.
        self.register_buffer("scales", torch.zeros(3))
        self.register_buffer("resolution", torch.ones(()))

    def pace_in(self, network: Network) -> Pace:
        return network.cost_pace if self.cost else network.return_pace

    def _so_far(self, steps: Steps) -> Tensor:
        return steps.inputs[2 if self.cost else 1]

    def _unit(self, index: int) -> Tensor:
        # Until the totals have varied there is nothing to learn, and any unit will do.
        return self.scales[index].masked_fill(self.scales[index] == 0, 1)

    def totals(self) -> Tensor:
        """The latest episodes' totals."""
        return self.recent[: int(self.remembered)].to(wide_dtype(self.recent.device))

    def observe(self, steps: Steps, totals: Tensor) -> None:
        """Follow the distribution of the totals, given this process's steps and episodes."""
        latest = gather(totals).to(self.recent)
        first = not self.remembered
        kept = min(max(len(latest), round(_TAIL_EPISODES / self.tail)), _MEMORY)
        recent = torch.cat([latest, self.recent[: int(self.remembered)]])[:kept]
        self.recent[: len(recent)] = recent
        self.remembered.fill_(len(recent))

        step, left = steps.inputs[3], (totals[steps.episode] - self._so_far(steps)).to(self.to_go)
        sums = self.to_go.new_zeros(2, len(self.to_go))
        sums.index_add_(1, step, torch.stack([torch.ones_like(left), left - self.to_go[step]]))
        visits, surprise = mean_over_processes(sums)
        self.visits.mul_(1 - _RATE).add_(visits)
        self.to_go += torch.where(visits > 0, surprise / self.visits, 0)

        from_median = (recent - recent.median()) * (1 if self.cost else -1)
        of_bad_half, of_all = 2 * from_median.relu().mean(), (recent - recent.mean()).abs().mean()
        of_left = mean_over_processes((left - self.to_go[step]).abs().mean())
        scales = torch.stack([torch.where(of_bad_half > 0, of_bad_half, of_all), of_all, of_left])
        followed = torch.where(self.scales > 0, self.scales.lerp(scales, _RATE), scales)
        self.scales.copy_(torch.where(scales > 0, followed, self.scales))

        pace = self.pace_in(self.network)
        rank = round((1 - self.tail if self.cost else self.tail) * (len(recent) - 1))
        pace.target.lerp_(recent.kthvalue(rank + 1).values, 1.0 if first else _RATE)
        pace.par.copy_(pace.target - self.to_go)
        # Where few episodes set the pace it is noisy, and is shown more coarsely.
        resolution = 1.0 if self.cost else 1 / (1 + _RESOLVING_TAIL / (self.tail * len(latest)))
        self.resolution.lerp_(self.resolution.new_tensor(resolution), 1.0 if first else _RATE)
        pace.gain.copy_(self.resolution / self._unit(0))

    def utility(self, influence: Callable[[Tensor], Tensor], done: float, episodes: int) -> Utility:
        """The utility that this iteration trains for, once a share `done` of training is over.

        Its blur narrows from a share of the totals' spread to the width that a batch of `episodes`
        can resolve.
        """
        wide = _WIDE * self._unit(1)
        narrow = _NARROW * self._unit(0) / max(self.tail * episodes, 1) ** 0.5
        blur = wide * (narrow / wide) ** min(done / _SHARP_AT, 1)
        totals, target = self.totals(), self.pace_in(self.network).target
        utility = blurred_utility(influence, totals, blur.to(totals), target.to(totals))
        if self.cost:
            return utility
        # A few tail episodes are too little to steer by, so the others keep a say for longer.
        wanted, held = _THIN_TAIL * (1 - done), max(self.tail * episodes, _THINNEST_TAIL)
        thin = wanted**2 / (wanted**2 + held**2)
        hope = max(max(1 - done / _HOPE_ENDS, 0) ** 2, thin, 1e-9)
        # Among so few, a total far above the rest is more often a first success than a jackpot.
        jackpot = self._unit(0).float() / (1 - thin)
        return hopeful(utility, (totals - target).float(), hope, jackpot)

    def _lead(self, steps: Steps) -> Tensor:
        return self.pace_in(self.network).lead(self._so_far(steps), steps.inputs[3]).float()

    def _predict(self, steps: Steps) -> Tensor:
        """The sure total over the lead, and the log size of advantages, each in its own unit."""
        return self.network(*steps.inputs).float()

    def lesson(
        self, steps: Steps, totals: Tensor, utility: Utility, discount: float, trace: float
    ) -> Lesson:
        """Generalised advantage estimates, where the only reward is the total's utility.

        The discount shrinks what is to come towards the average remainder, and not towards 0, so
        the origin of rewards does not matter.
        """
        lead, unit = self._lead(steps), self._unit(2).float()
        surplus, log_size = torch.cat([self._predict(chunk) for chunk in steps.chunks()]).unbind(1)
        values = utility(lead + unit * surplus)
        final = utility((totals - self.pace_in(self.network).target).float())[steps.episode]
        onward = utility(lead + discount * unit * surplus).roll(-1)
        errors = torch.where(steps.last, final, onward) - values
        advantages = steps.sums_to_go(errors, discount * trace)
        size = mean_over_processes(advantages.abs().mean()).clamp(min=1e-30)
        goals, seen = values + advantages, advantages.abs() / size + _LEAST_SIZE
        usual = log_size.exp().clamp(min=_LEAST_SIZE)

        def loss(part: Steps, rows: Tensor) -> Tensor:
            # This gradient vanishes where the predictions are right on average, and unlike a
            # squared error's it survives where the utility is flat.
            prediction = self._predict(part)
            surplus, log_size = prediction.detach().unbind(1)
            excess = (utility(lead[rows] + unit * surplus) - goals[rows]) / size
            errors = torch.stack([excess, 0.3 * (log_size.exp() - seen[rows])], 1)
            return ((errors * prediction).sum(1) / usual[rows]).mean()

        return Lesson(advantages, usual**_EVENING * size, loss)
