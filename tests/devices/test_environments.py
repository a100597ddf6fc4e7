"""The built-in environments on a device."""

import numpy as np
import pytest
import torch

from torchrisk.envs import BettingGame, HazardGrid, TabularMDP, Tetris, TrafficGrid
from torchrisk.policies import TabularPolicy
from torchrisk.rollout import rollout


def from_numpy():
    generator = np.random.default_rng(0)
    transitions, rewards = generator.dirichlet([1] * 4, (4, 2)), generator.integers(3, size=(4, 2))
    legal = np.arange(8).reshape(4, 2) != 3
    options = {"start": np.array([0.5, 0.5, 0, 0]), "terminal": 3, "horizon": 4, "mask": legal}
    return TabularMDP(transitions, rewards / 2, costs=1.0 - rewards, **options)


ENVIRONMENTS = {
    "betting": BettingGame,
    "grid": lambda: HazardGrid(horizon=5),
    "numpy": from_numpy,
    "tetris": lambda: Tetris(horizon=3),
    "traffic": lambda: TrafficGrid(horizon=5),
}


@pytest.mark.parametrize("make", ENVIRONMENTS.values(), ids=ENVIRONMENTS)
def test_episodes_and_their_gradient_are_the_cpus(same_as_cpu, stand_in, make, monkeypatch):
    monkeypatch.setattr("torchrisk._device._HOST_PATHS", False)  # A kernel has its own draws.

    def play(device):
        env = make()
        policy = env.make_policy().to(device)
        episodes = rollout(env.to(device), policy, 8, seed=0)
        (episodes.log_prob * episodes.returns).sum().backward()
        return episodes.returns, episodes.lengths, [each.grad for each in policy.parameters()]

    same_as_cpu(play, atol=1e-4)


def test_the_exact_answers_for_tables_from_numpy(device, same_as_cpu):
    def solve(device):
        env, policy = from_numpy().to(device), TabularPolicy(4, 2).to(device)
        totals, chances = env.distribution(policy)
        (totals @ chances).backward()
        values = env.value_function(policy)(torch.arange(4, device=device))
        return totals, chances, values, next(policy.parameters()).grad, env.best_cvar(0.3)

    assert same_as_cpu(solve)[1].device.type == device


def test_the_traffic_kernel_serves_an_environment_on_the_device(same_as_cpu):
    def count(device):
        env = TrafficGrid(horizon=5).to(device)
        return env.simulate(env.make_policy(), 4, seed=0)

    same_as_cpu(count)
