"""Barto, Sutton and Anderson's cart-pole, written as a user would write it."""

import math

import torch

from torchrisk.envs import Env, Transition
from torchrisk.policies import MLPPolicy


class CartPole(Env):
    num_actions = 2

    def reset(self, noise):
        return 0.1 * noise.uniform(4) - 0.05

    def step(self, state, action, noise):
        x, speed, angle, spin = state.unbind(1)
        cos, sin = angle.cos(), angle.sin()
        push = (20.0 * action - 10 + 0.05 * spin**2 * sin) / 1.1
        turn = (9.8 * sin - cos * push) / (0.5 * (4 / 3 - 0.1 * cos**2 / 1.1))
        state = state + 0.02 * torch.stack([speed, push - 0.05 * turn * cos / 1.1, spin, turn], 1)
        fallen = (state[:, 0].abs() > 2.4) | (state[:, 2].abs() > math.radians(12))
        return Transition(state, torch.ones_like(x), fallen)


@torch.no_grad()
def balancing_policy():
    """A 64x64 network with one path through it set by hand, which keeps the pole up."""
    torch.manual_seed(0)
    policy = MLPPolicy(4, 2)
    first, _, second, _, last = policy.network
    first.weight[0], first.bias[0] = torch.tensor([0.1, 0.3, 5, 1]), 0
    second.weight[0], second.bias[0] = torch.eye(64)[0], 0
    last.weight[1, 0] = 20
    return policy
