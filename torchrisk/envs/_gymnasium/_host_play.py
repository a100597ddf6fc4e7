"""Plays a `NetworkPolicy` in Gymnasium with no torch call in the loop."""

from typing import TYPE_CHECKING

import numpy as np
import torch
from torch import Tensor

from torchrisk.envs._gymnasium._host_slots import HostSlots
from torchrisk.episodes._records import Episodes, RolloutRequest, Trajectories
from torchrisk.policies import NetworkPolicy, Policy
from torchrisk.policies._distributions import ClippedGaussian
from torchrisk.policies._frozen import FrozenNetwork

if TYPE_CHECKING:
    from torchrisk.envs._gymnasium._env import GymnasiumEnv

_CHUNK = 4096


def can_play(policy: Policy, request: RolloutRequest) -> bool:
    if type(policy) is not NetworkPolicy or request.tilt is not None or policy.ordered:
        return False
    hooked = any(part._forward_hooks or part._forward_pre_hooks for part in policy.modules())
    return not hooked and FrozenNetwork.supports(policy.network)


class _Chooser:
    """Draws actions from a network's outputs."""

    def __init__(self, policy: NetworkPolicy, random: np.random.Generator, greedy: bool) -> None:
        self.random, self.greedy, self.shape = random, greedy, policy._output_shape
        self.offered = None if policy._offered is None else policy._offered.numpy()
        self.real = policy._bounds is not None
        if policy._bounds is not None:
            normal = ClippedGaussian(policy._log_std().detach().expand(1, 2, -1), policy._bounds)
            parts = (normal.log_std.exp(), normal.middle, normal.half, normal.low, normal.high)
            self.std, self.middle, self.half, self.low, self.high = map(Tensor.numpy, parts)

    def __call__(self, output: np.ndarray, mask: np.ndarray | None) -> np.ndarray:
        if self.real:
            if not self.greedy:
                output += self.std * self.random.standard_normal(output.shape, np.float32)
            return np.minimum(np.maximum(self.middle + self.half * output, self.low), self.high)
        logits = output.reshape(-1, *self.shape)
        if not self.greedy:
            logits = logits + self.random.gumbel(size=logits.shape)
        if mask is not None:
            logits = np.where(mask | ~mask.any(-1, keepdims=True), logits, -np.inf)
        if self.offered is not None:
            logits = np.where(self.offered, logits, -np.inf)
        return logits.argmax(-1)


def _by_episode(history: tuple[np.ndarray, ...]) -> Tensor:
    return torch.from_numpy(np.stack(history, 1))


@torch.no_grad()
def _scores(
    env: "GymnasiumEnv", policy: Policy, played: Trajectories, lengths: Tensor
) -> tuple[Tensor, Tensor]:
    """Each episode's log-probability and entropy, from the policy itself and many steps at once."""
    assert played.costs_so_far is not None
    sums = torch.zeros(2, len(lengths))
    for part in (torch.arange(played.actions.shape[1]) < lengths[:, None]).nonzero().split(_CHUNK):
        index = episode, step = part.unbind(1)
        state, so_far = played.states[index], played.returns_so_far[index]
        output = policy(env.observe(state), so_far, played.costs_so_far[index], step)
        choices = policy.action_distribution(output, env.action_mask(state))
        terms = torch.stack([choices.log_prob(played.actions[index]), choices.entropy()])
        sums.index_add_(1, episode, terms)
    return sums[0], sums[1]


def play(
    env: "GymnasiumEnv",
    slots: HostSlots,
    policy: NetworkPolicy,
    request: RolloutRequest,
    count: int,
    seed: int,
) -> Episodes:
    """Play `count` of the request's episodes at once."""
    spaces, random = slots.spaces, np.random.default_rng(seed)
    network, choose = FrozenNetwork(policy.network), _Chooser(policy, random, request.greedy)
    slots.begin(random.integers(2**31, size=count).tolist(), torch.float32)
    state, totals = slots.states, np.zeros((2, count), np.float32)
    lengths, ended, has_cost, history = np.zeros(count, np.int64), np.zeros(count, bool), False, []
    for step in range(env.horizon):
        running = slots.running
        if not len(running):
            break
        rows = state[running]
        mask = rows[:, spaces.size :].reshape(-1, *spaces.logits) != 0 if slots.masked else None
        chosen = choose(network(spaces.observe(rows), totals[:, running], step), mask)
        action = np.zeros((count, *chosen.shape[1:]), chosen.dtype)
        action[running] = chosen
        history.append((state.copy(), action, *totals.copy()))
        signals, costly = slots.advance(action)
        totals += signals[:2]
        has_cost |= costly
        ended |= signals[2] > 0
        lengths[running] = step + 1

    states, actions, returns_so_far, costs_so_far = zip(*history, strict=True)
    played = Trajectories(
        states=_by_episode((*states, state)),
        actions=_by_episode(actions),
        returns_so_far=_by_episode(returns_so_far),
        costs_so_far=_by_episode(costs_so_far),
    )
    log_prob, entropy = _scores(env, policy, played, torch.from_numpy(lengths))
    returns, costs = torch.from_numpy(totals)
    return Episodes(
        returns=returns,
        costs=costs if has_cost else None,
        lengths=torch.from_numpy(lengths),
        truncated=torch.from_numpy(~ended),
        log_prob=log_prob,
        final_state=torch.from_numpy(state),
        entropy=entropy if request.entropy else None,
        trajectories=played if request.record or request.differentiable else None,
    )
