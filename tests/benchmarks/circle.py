"""Continuous control with a cost, as batches of tensors."""

import torch

from torchrisk.envs import Env, Transition


class Circle(Env):
    """A point mass in gusts is paid for circling at radius 1, and charged for leaving a strip.

    The strip is narrower than the circle. Doing nothing earns 0 on average.
    """

    action_bounds = ([-1.0, -1.0], [1.0, 1.0])

    def __init__(self):
        super().__init__(horizon=40)

    def reset(self, noise):
        return 0.1 * noise.normal(4)

    def step(self, state, action, noise):
        velocity = 0.8 * state[:, 2:] + 0.3 * action + 0.05 * noise.normal(2)
        position = state[:, :2] + 0.25 * velocity
        (x, y), (across, up) = position.T, velocity.T
        reward = (x * up - y * across) / (1 + 4 * (position.norm(dim=1) - 1).square())
        cost = (x.abs() > 0.6).float()
        return Transition(torch.cat([position, velocity], 1), reward, cost < 0, cost)
