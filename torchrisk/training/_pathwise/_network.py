"""How a `NetworkPolicy` is played, and kept in scale, while it learns through the simulator."""

import math
from typing import Any, Literal

import torch
from torch import Tensor

from torchrisk._running import RunningMoments
from torchrisk.envs import Env
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.policies._inputs import Standardizer
from torchrisk.rollout import Episodes
from torchrisk.rollout._evaluate_function import _Certain
from torchrisk.rollout._step import Running, Stepped
from torchrisk.training._importance import costs_of

Total = Literal["returns", "costs"]

# The network's ramps are steep in this, and the gradient passes through them at every step.
_GAIN_OF_A_DEVIATION = 0.1
_STEPS_SAMPLED = 32
# The updates that a scale remembers. The first policies' states are soon far from typical.
WINDOW = 10


class _Inwards(torch.autograd.Function):
    """A clipped action has no gradient. This passes on the one that would move it off its bound."""

    @staticmethod
    def forward(ctx: Any, action: Tensor, mean: Tensor, bounds: Tensor, weight: Tensor) -> Tensor:
        ctx.save_for_backward(action, bounds, weight)
        return action.clone()

    @staticmethod
    def backward(ctx: Any, gradient: Tensor) -> tuple[Tensor | None, ...]:
        action, bounds, weight = ctx.saved_tensors
        stuck = torch.where(gradient > 0, action >= bounds[1], action <= bounds[0])
        inwards = torch.where(stuck, gradient * weight, 0).nan_to_num(0, 0, 0)
        return gradient, inwards, None, None


class Learner(Policy):
    """Stands in for a `NetworkPolicy` in a greedy training rollout.

    Args:
        policy: The policy.
        shown: The total so far that it reads. The others' gains must be 0.
        tails: Each episode's tail, if it learns several.
        pull: The weight of the gradient that leads a clipped action back inside its bounds.
    """

    sees_progress = True

    def __init__(
        self, policy: NetworkPolicy, shown: Total | None, tails: Tensor | None, pull: float
    ) -> None:
        super().__init__()
        assert policy._units is not None
        self.policy, self.shown, self.tails = policy, shown, tails
        self.weight = pull * policy._units[1]

    def forward(  # type: ignore[override]
        self, observation: Tensor, return_so_far: Tensor, cost_so_far: Tensor, step: Tensor
    ) -> Tensor:
        policy = self.policy
        if type(policy).forward is not NetworkPolicy.forward:
            return policy(observation, return_so_far, cost_so_far, step)
        totals = (
            return_so_far if self.shown else None,
            cost_so_far if self.shown == "costs" else None,
        )
        features = policy.network.features(observation, *totals, step)
        if self.tails is None:
            return policy._from_features(*features)
        return policy._at_tails(self.tails, *features)

    def action_distribution(self, output: Tensor, mask: Tensor | None) -> Any:
        action = self.policy.action_distribution(output, mask).mode()
        return _Certain(_Inwards.apply(action, output[:, 0], self.policy._bounds, self.weight))


def _eased(gain: Tensor, wanted: Tensor, rate: float) -> Tensor:
    """The gain of a scale between the two. A gain of 0 has no scale."""
    between = gain.reciprocal().lerp(wanted.reciprocal(), rate).reciprocal()
    return torch.where((gain > 0) & (wanted > 0), between, wanted)


class Inputs:
    """An `Observer` that samples what the policy saw, to centre and scale it by.

    Args:
        env: The environment.
        shown: The total so far that the policy reads.
        length: The episodes' usual length.
        phase: Varies which steps of a long episode are sampled.
    """

    def __init__(self, env: Env, shown: Total | None, length: float, phase: int) -> None:
        self._env, self._shown = env, shown
        self._stride = math.ceil(length / _STEPS_SAMPLED)
        self._phase = phase
        self._states: dict[int, Tensor] = {}
        self._totals: dict[int, tuple[Tensor, Tensor]] = {}

    def __call__(self, time: int, now: Running, stepped: Stepped) -> None:
        if time == 0 or (time + self._phase) % self._stride == 0:
            self._states[time] = now["state"].detach()
        self._totals[time] = now.get(self._shown or "", now["no_cost"]).detach(), now["live"]

    @torch.no_grad()
    def rescale(
        self, policy: NetworkPolicy, batch: Episodes, totals: RunningMoments, rate: float
    ) -> None:
        """Move the policy's centres and scales a share `rate` of the way to the running ones.

        `batch` is this process's. `totals` follows the shown total, at each step and at the end.
        """
        network = policy.network
        parts = [part for part in network.modules() if isinstance(part, Standardizer)]
        before = [(part.mean.clone(), part.gain.clone()) for part in parts]
        for part in parts:
            part.moments.history[WINDOW - 1 :] = 0  # Its own window is longer.
        live = torch.cat([self._totals[time][1] for time in self._states])
        network.update_statistics(self._env.observe(torch.cat([*self._states.values()])), live)
        for part, (mean, gain) in zip(parts, before, strict=True):
            part.mean.copy_(mean.lerp(part.mean, rate))
            part.gain.copy_(_eased(gain, part.gain, rate))
        if self._shown is None:
            return
        final = batch.returns if self._shown == "returns" else costs_of(batch)
        ended = torch.zeros_like(batch.truncated)
        columns = [self._totals.get(time, (final, ended)) for time in range(self._env.horizon)]
        values, counted = zip(*columns, (final, ~ended), strict=True)
        totals.update(torch.stack(values, 1), torch.stack(counted, 1), sync_dist=True)
        state = network.return_state if self._shown == "returns" else network.cost_state
        means, deviation = totals.location.to(state.gain), totals.scale[-1].to(state.gain)
        gain = torch.where(deviation > 1e-6 * means[-1].abs(), _GAIN_OF_A_DEVIATION / deviation, 0)
        state.break_even.lerp_(means[:-1], rate)
        state.target.lerp_(means[-1], rate)
        state.gain.copy_(_eased(state.gain, gain, rate))
