"""A policy with an action distribution of its own."""

import math

import pytest
import torch

from tests.problems import fit
from torchrisk import GCVaRLoss, MeanLoss
from torchrisk.envs import Env, Transition, check_env
from torchrisk.policies import ActionDistribution, Policy
from torchrisk.rollout import rollout
from torchrisk.training import PPO


class Wait(ActionDistribution):
    def __init__(self, log_rate):
        self.log_rate = log_rate

    def sample(self, noise):
        return -torch.log1p(-noise.uniform()) / self.log_rate.exp()

    def log_prob(self, action):
        return self.log_rate - action * self.log_rate.exp()

    def entropy(self):
        return 1 - self.log_rate


class Waiter(Policy):
    def __init__(self, kind=Wait):
        super().__init__()
        self.kind, self.log_rate = kind, torch.nn.Parameter(torch.zeros(()))

    def forward(self, observation, return_so_far):
        return self.log_rate.expand(len(observation))

    def action_distribution(self, output, mask):
        return self.kind(output)


class Queue(Env):
    def reset(self, noise):
        return torch.zeros(noise.batch_size, 1)

    def step(self, state, action, noise):
        return Transition(state, -action, action >= 0)


def test_the_gradient_matches_the_closed_form():
    policy, count, tail = Waiter(), 100_000, 0.2
    batch = rollout(Queue(horizon=1), policy, count, seed=0)
    GCVaRLoss(tail, maximize=True)(batch.returns, batch.log_prob).backward()
    # The CVaR is (1 - log(tail)) / rate, and an episode's term has a deviation under 15.
    assert policy.log_rate.grad == pytest.approx(math.log(tail) - 1, abs=4 * 15 / count**0.5)


@pytest.mark.parametrize("change", [torch.sum, lambda x: x.unsqueeze(1)], ids=["sum", "column"])
@pytest.mark.parametrize("method", ["log_prob", "entropy"])
def test_a_wrong_shape_is_refused(method, change):
    wrong = {method: lambda *args: change(getattr(Wait, method)(*args))}
    env, policy = Queue(horizon=1), Waiter(type("Wrong", (Wait,), wrong))
    with pytest.raises(ValueError, match=f"Wrong.{method} must give one number for each of 5"):
        rollout(env, policy, 5, entropy=True)
    with pytest.raises(ValueError, match=f"Wrong.{method} must give one number"):
        fit(PPO(env, policy, MeanLoss(), batch_steps=10, validation_episodes=0), 1)


def test_a_missing_method_and_a_torch_distribution_are_named():
    with pytest.raises(ValueError, match="Wait.mode must give one action .* got None"):
        rollout(Queue(horizon=1), Waiter(), 5, greedy=True)
    policy = Waiter(lambda log_rate: torch.distributions.Exponential(log_rate.exp()))
    with pytest.raises(TypeError, match="got torch's Exponential"):
        check_env(Queue(horizon=1), policy)
