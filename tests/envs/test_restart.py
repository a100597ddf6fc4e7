"""A fixed number of slots kept in play, as PPO does it."""

import torch

from torchrisk.envs import BettingGame, Noise


def test_a_tensor_environment_restarts_only_the_slots_that_are_over():
    env, noise = BettingGame(), Noise(3, seed=0)
    state, started = env.restart(torch.ones(3, 2), torch.tensor([False, True, False]), noise)
    assert state.tolist() == [[1, 1], [16, 0], [1, 1]]
    assert started is None
    assert env.fork() is env
