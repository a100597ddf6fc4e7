import sys
from functools import partial

import gymnasium as gym
import numpy as np
import pytest
import torch

from tests.envs.simulators import Countdown
from tests.problems import fit
from torchrisk import CVaRLoss
from torchrisk.envs import GymnasiumEnv, check_env
from torchrisk.policies import GaussianPolicy, MLPPolicy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import CVaRConstrained, CVaRSGD, PolicySearch


def vector(mode):
    return gym.vector.SyncVectorEnv([Countdown] * 3, autoreset_mode=mode)


SOURCES = {
    "function": lambda: Countdown,
    "instance": Countdown,
    **{mode.value: partial(vector, mode) for mode in gym.vector.AutoresetMode},
}


@pytest.mark.parametrize("source", SOURCES.values(), ids=SOURCES)
def test_only_whole_episodes_count(source):
    env, policy = GymnasiumEnv(source(), horizon=9), TabularPolicy(5, 2)
    check_env(env, policy)
    batch = rollout(env, policy, 20, record=True)
    steps = batch.trajectories
    assert torch.equal(batch.lengths, steps.states[:, 0])
    assert torch.equal(batch.costs, batch.lengths + 9.0)
    played = torch.arange(steps.actions.shape[1]) < batch.lengths[:, None]
    assert torch.equal(batch.returns.long(), ((steps.actions + 1) * played).sum(1))
    assert not batch.truncated.any()
    assert not batch.final_state.any()


def test_box_actions_a_cost_function_and_the_time_limit():
    def cost(observation, action, reward, info):
        return float(np.abs(action).sum())

    env = GymnasiumEnv("Pendulum-v1", max_episode_steps=5, cost=cost)
    batch = rollout(env, GaussianPolicy(3, 1, std=1e6), 4)
    assert batch.costs.tolist() == [10] * 4  # Every action is clipped to a torque of 2.
    assert batch.truncated.all()


def test_a_natively_vectorised_environment():
    env = GymnasiumEnv(gym.make_vec("CartPole-v1", 4, vectorization_mode="vector_entry_point"))
    batch = rollout(env, MLPPolicy(4, 2), 10)
    assert torch.equal(batch.returns.long(), batch.lengths)


@pytest.mark.slow
@pytest.mark.parametrize(
    "trainer",
    [
        partial(CVaRSGD, tail=0.5),
        partial(CVaRConstrained, tail=0.5, limit=20, lr=0.1),
        partial(CVaRConstrained, tail=0.5, limit=20, lr=0.1, method="sa", importance_sampling=True),
        partial(PolicySearch, risk=CVaRLoss(0.5)),
    ],
)
def test_every_trainer_learns(trainer):
    env, policy = GymnasiumEnv(Countdown, horizon=9), TabularPolicy(5, 2)
    fit(trainer(env, policy, episodes=32, validation_episodes=0, seed=0), 60)
    assert policy.logits.softmax(1)[1:3, 1].mean() > 0.75


def test_a_missing_extra_gives_the_install_command(monkeypatch):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    with pytest.raises(ImportError, match=r"pip install '.\[gym\]'"):
        GymnasiumEnv("CartPole-v1")
