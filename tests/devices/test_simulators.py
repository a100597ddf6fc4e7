"""Simulators and policies on a device."""

import gymnasium as gym
import pytest
import torch

from tests.envs.simulators import (
    Countdown,
    IsaacLike,
    ManiSkillLike,
    NextStep,
    assert_countdowns,
    keep_in_play,
)
from torchrisk.envs import Actor, BettingGame, GymnasiumEnv
from torchrisk.policies import NetworkPolicy
from torchrisk.rollout import rollout


@pytest.mark.parametrize("kind", [IsaacLike, ManiSkillLike, NextStep])
def test_slots_stay_in_play_with_nothing_copied_but_a_seed(kind, device, counting):
    env = GymnasiumEnv(kind(64, device))
    assert env.device.type == device
    with counting() as counts:
        played = keep_in_play(env, 64, 9)
    assert (counts.reads.total(), counts.uploads.total()) == (1, 0)
    assert_countdowns(played, final_known=kind is not IsaacLike)


def test_whole_episodes_stay_on_the_device(device, counting):
    env = GymnasiumEnv(ManiSkillLike(64, device))
    policy = env.make_policy()
    env.check_policy(policy)
    with counting() as counts, torch.no_grad():
        batch = rollout(env, policy, 50, seed=0)
    assert (counts.reads.total(), counts.uploads.total()) == (1, 0)
    assert torch.equal(batch.costs, batch.lengths + 9.0)


@pytest.mark.parametrize("vector", [False, True])
def test_numpy_to_torch_on_the_device(vector, device):
    made = gym.make_vec("Pendulum-v1", 2, max_episode_steps=3) if vector else None
    wrappers = gym.wrappers.vector if vector else gym.wrappers
    made = made or gym.make("Pendulum-v1", max_episode_steps=3)
    # A vector environment's rewards are float64, which Apple's GPU lacks.
    place = "cpu" if device == "mps" and vector else torch.device(device)
    env = GymnasiumEnv(wrappers.NumpyToTorch(made, place))
    assert rollout(env, env.make_policy(), 2).lengths.tolist() == [3, 3]


def test_gymnasium_follows_the_policy_and_says_once_that_the_cpu_is_faster(device):
    env = GymnasiumEnv(Countdown, horizon=4)
    policy = env.make_policy().to(device)
    with pytest.warns(UserWarning, match="CPU is faster") as caught:
        batches = [rollout(env, policy, 4), keep_in_play(env.fork(), 32, 6)]
    assert len(caught) == 1
    assert batches[0].returns.device.type == device
    assert_countdowns(batches[1])
    assert Actor(policy, env).start(3) in (1, 2)


def test_another_environment_names_both_devices(device):
    env = BettingGame()
    with pytest.raises(ValueError, match=f"one device, got {device}:0 and cpu"):
        rollout(env, env.make_policy().to(device), 2)


def test_bounded_actions_and_statistics(same_as_cpu):
    def compute(device):
        policy = NetworkPolicy([2], horizon=3, action_bounds=([-1], [1]), hidden=(4,)).to(device)
        seen, totals = torch.randn(3, 2).to(device), torch.randn(3).to(device)
        policy.network.update_statistics(seen, totals > -9)
        output = policy(seen, totals, totals, torch.arange(3).to(device))
        actions = torch.tensor([[-1.0], [0.3], [1.0]]).to(device)
        log_prob = policy.action_distribution(output, None).log_prob(actions)
        return log_prob, torch.autograd.grad(log_prob.sum(), list(policy.parameters()))

    same_as_cpu(compute)
