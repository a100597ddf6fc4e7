"""Simulators that speak tensors, and the conventions that others bring."""

import copy

import gymnasium as gym
import numpy as np
import pytest
import torch
from gymnasium.wrappers.vector import NumpyToTorch
from torch import nn
from torch.testing import assert_close

from tests.envs.simulators import Countdown, IsaacLike, ManiSkillLike, NextStep
from tests.envs.test_gymnasium_forms import Echo
from torchrisk.envs import Actor, BettingGame, GymnasiumEnv, check_env
from torchrisk.policies import Policy
from torchrisk.rollout import evaluate, rollout
from torchrisk.training import CVaRPPO

spaces = gym.spaces


@pytest.mark.parametrize("kind", [IsaacLike, ManiSkillLike, NextStep])
def test_whole_episodes_of_a_tensor_simulator(kind):
    env = GymnasiumEnv(gym.wrappers.OrderEnforcing(kind(8)))
    assert (env.horizon, env.max_batch_size) == (4, 8)
    policy = env.make_policy()
    check_env(env, policy, steps=4)
    batch, again = (
        rollout(each, policy, 21, seed=0, record=True) for each in (env, copy.deepcopy(env))
    )
    steps = batch.trajectories
    assert steps.states.shape[2] == (3 if kind is ManiSkillLike else 1)
    assert torch.equal(batch.lengths, steps.states[:, 0, 0].long())
    assert torch.equal(batch.costs, batch.lengths + 9.0)
    played = torch.arange(steps.actions.shape[1]) < batch.lengths[:, None]
    assert torch.equal(batch.returns.long(), ((steps.actions + 1) * played).sum(1))
    assert torch.equal(again.returns, batch.returns)


def test_a_cost_function_of_batches_sees_the_final_observation():
    def cost(observation, action, reward, info):
        return observation["agent"]["left"]

    env = GymnasiumEnv(ManiSkillLike(8), cost=cost)
    batch = rollout(env, env.make_policy(), 8)
    assert torch.equal(batch.costs, batch.lengths * (batch.lengths - 1) / 2)
    env = GymnasiumEnv(ManiSkillLike(8), cost=lambda *step: 1.0)
    with pytest.raises(ValueError, match="one number for each of 8 slots"):
        rollout(env, env.make_policy(), 8)


def test_a_maniskill_environment_that_does_not_reset_itself_is_refused():
    bare = type("BaseEnv", (ManiSkillLike,), {"__module__": "mani_skill.envs"})
    with pytest.raises(ValueError, match="ManiSkillVectorEnv"):
        GymnasiumEnv(bare(2))


def test_a_batch_of_one_without_its_batch_dimension_is_one_environment():
    class Unbatched(Countdown):
        num_envs, single_action_space = 1, Countdown.action_space

    env = GymnasiumEnv(Unbatched, horizon=4)
    assert env.max_batch_size is None


def test_a_vector_environment_that_only_gives_tensors_still_takes_numpy():
    class GivesTensors(gym.vector.VectorObservationWrapper):
        def observations(self, observations):
            return torch.from_numpy(observations)

    env = GymnasiumEnv(GivesTensors(gym.make_vec("CartPole-v1", 2, "sync")), horizon=3)
    assert rollout(env, env.make_policy(), 2).returns.tolist() == [3, 3]


class Fixed(Echo):
    """It starts alike from any seed, so that two ways of playing it can be compared."""

    def reset(self, *, seed=None, options=None):
        return super().reset(seed=3)


@pytest.mark.parametrize("vector", [False, True])
@pytest.mark.parametrize(
    ("observations", "actions", "mask"),
    [
        (spaces.Discrete(4, start=2), spaces.Discrete(3, start=1), np.int8([0, 1, 1])),
        (spaces.Box(-1, 1, (2, 2)), spaces.Box(-1, 3, (2,)), None),
        (
            spaces.Dict(
                a=spaces.MultiDiscrete([2, 3], start=[1, 4]),
                b=spaces.Tuple([spaces.Discrete(3), spaces.Box(0, 1, (9, 2, 1))]),
            ),
            spaces.MultiDiscrete([2, 3]),
            np.int8([0, 1, 1, 0, 1]),
        ),
    ],
)
def test_numpy_to_torch_plays_as_numpy_does(observations, actions, mask, vector):
    def make():
        return Fixed(copy.deepcopy(observations), actions, mask=mask)

    plain = GymnasiumEnv(make, horizon=3)
    policy = plain.make_policy()
    policy.network.head[-1].weight.detach().normal_()
    source = NumpyToTorch(gym.vector.SyncVectorEnv([make] * 3)) if vector else None
    env = GymnasiumEnv(source or gym.wrappers.NumpyToTorch(make()), horizon=3)
    found, expected = (rollout(each, policy, 2, greedy=True, record=True) for each in (env, plain))
    assert_close(found.trajectories.states, expected.trajectories.states)
    assert_close((found.returns, found.costs), (expected.returns, expected.costs))


class OnlyOdd(Countdown):
    """Its legal action changes with each step, and only `action_masks` says which it is."""

    def action_masks(self):
        return [self.left % 2 == 1, self.left % 2 == 0]

    def step(self, action):
        assert self.action_masks()[action - 1]
        return super().step(action)


@pytest.mark.parametrize(
    "source",
    [
        lambda: lambda: gym.wrappers.TimeLimit(OnlyOdd(), 9),
        lambda: gym.vector.SyncVectorEnv([OnlyOdd] * 4),
        lambda: NumpyToTorch(gym.vector.SyncVectorEnv([OnlyOdd] * 4)),
    ],
)
def test_an_action_masks_method_is_obeyed(source):
    env = GymnasiumEnv(source(), horizon=4)
    batch = rollout(env, env.make_policy(), 14)
    assert torch.equal(batch.returns.long(), batch.lengths + batch.lengths // 2)
    assert not batch.log_prob.any()


def test_an_actor_obeys_an_action_masks_method():
    game = OnlyOdd()
    env = GymnasiumEnv(OnlyOdd, horizon=4)
    actor = Actor(env.make_policy(), game)
    for seed in range(20):
        assert actor.start(*game.reset(seed=seed)) == 2 - game.left % 2
    rollout(env, env.make_policy(), 1)
    with pytest.warns(UserWarning, match="info has none"):
        Actor(env.make_policy(), env).start(*game.reset())


@pytest.mark.parametrize("tensors", [False, True])
@pytest.mark.parametrize(("mean", "whole"), [(0.8, 2), (-0.8, -2), (0.2, 0)])
def test_integer_actions_are_rounded(mean, whole, tensors):
    source = gym.vector.SyncVectorEnv([lambda: Echo(actions=spaces.Box(-2, 2, (1,), np.int32))])
    env = GymnasiumEnv(NumpyToTorch(source) if tensors else source, horizon=1)
    policy = env.make_policy()
    policy.network.head[-1].bias.detach().fill_(mean)
    assert rollout(env, policy, 1, greedy=True).returns.item() == whole


def test_an_image_inside_a_dict_is_convolved():
    image, vector = spaces.Box(0, 255, (12, 12, 3), np.uint8), spaces.Box(-1, 1, (2,))
    seen = spaces.Dict(a=spaces.Discrete(3), b=vector, camera=image, d=vector)
    env = GymnasiumEnv(lambda: Echo(seen), horizon=3)
    policy = env.make_policy()
    assert policy.network.parts == [(5,), (12, 12, 3), (2,)]
    rollout(env, policy, 4).log_prob.sum().backward()
    (convolution,) = (layer for layer in policy.modules() if isinstance(layer, nn.Conv2d))
    assert convolution.weight.grad.any()


@pytest.mark.parametrize("clock", [True, False])
def test_an_actor_warns_once_past_the_horizon_if_its_policy_has_a_clock(clock, recwarn):
    env = GymnasiumEnv(Countdown, horizon=3)
    actor = Actor(env.make_policy(clock=clock), env)
    actor.start(1)
    for step in range(1, 7):
        actor.act(1, 0.0)
        assert len(recwarn) == (clock and step > 3)
    assert all("clock=False" in str(warning.message) for warning in recwarn)


@pytest.mark.parametrize("source", [lambda: Countdown, lambda: NextStep(6)])
def test_a_plain_function_gets_the_simulators_own_observations(source):
    env = GymnasiumEnv(source(), horizon=4)
    report = evaluate(env, lambda left: 1 + left % 2, tail=1.0, episodes=15, quiet=True)
    assert torch.equal(report.returns.long(), report.lengths + (report.lengths + 1) // 2)


class Recurrent(Policy):
    """It clears its memory at an episode's first step, as a careful author would."""

    sees_progress = True

    def __init__(self, remember=True):
        super().__init__()
        self.remember, self.memory = remember, 0
        self.layers = nn.Sequential(nn.Linear(7, 9), nn.Dropout(0.5 * (not remember)))

    def forward(self, observation, return_so_far, cost_so_far, step):
        before = 0 if (step == 0).all() or not self.remember else self.memory
        self.memory = observation
        return self.layers(observation + before)


def test_a_hidden_state_is_refused_and_dropout_is_not_taken_for_one():
    with pytest.raises(ValueError, match="frame stacking"):
        check_env(BettingGame(), Recurrent())
    with pytest.raises(ValueError, match="frame stacking"):
        CVaRPPO(BettingGame(), Recurrent(), tail=0.2)
    with torch.no_grad():  # Playing alone is right, since the steps come in order.
        rollout(BettingGame(), Recurrent(), 2)
    policy = Recurrent(remember=False)
    rollout(BettingGame(), policy, 2)
    assert policy.layers[1].training
