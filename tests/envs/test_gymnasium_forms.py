"""The shapes in which Gymnasium environments come, and those that cannot be right."""

import copy
import pickle
import warnings

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch import nn

from torchrisk.envs import Actor, BettingGame, GymnasiumEnv, Noise, check_env
from torchrisk.policies import (
    CategoricalPolicy,
    GaussianPolicy,
    MLPPolicy,
    NetworkPolicy,
    TabularPolicy,
)
from torchrisk.rollout import rollout


class Echo(gym.Env):
    """Three steps, each of which pays the sum of the action and costs 2."""

    def __init__(self, observations=None, actions=None, form="plain", mask=None):
        self.observation_space = gym.spaces.Discrete(3) if observations is None else observations
        self.action_space = gym.spaces.Discrete(2, start=1) if actions is None else actions
        self.form, self.mask = form, mask
        self.info = {} if mask is None else {"action_mask": mask}

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        self.observation_space.seed(seed)
        self.steps = 0
        return self.observation_space.sample(), dict(self.info)

    def step(self, action):
        assert self.action_space.contains(action)
        self.steps += 1
        seen, reward, over = self.observation_space.sample(), float(np.sum(action)), self.steps == 3
        if self.form == "six":
            return seen, reward, 2.0, over, False, {}
        if self.form == "arrays":
            return seen, np.array([reward]), np.array([over]), False, {"cost": np.array([2.0])}
        return seen, reward, over, False, {"cost": 2.0, **self.info}


class Native(gym.vector.VectorEnv):
    """Its info has no `_cost` mask."""

    num_envs, single_action_space = 4, gym.spaces.Discrete(2, start=1)
    single_observation_space = gym.spaces.Discrete(3)
    observation_space = gym.spaces.MultiDiscrete([3] * 4)

    def __init__(self, six=False):
        self.six = six

    def reset(self, *, seed=None, options=None):
        return np.zeros(4, int), {}

    def step(self, actions):
        never, costs = np.zeros(4, bool), np.full(4, 2.0)
        if self.six:
            return np.zeros(4, int), actions * 1.0, costs, never, never, {}
        return np.zeros(4, int), actions * 1.0, never, never, {"cost": costs, "version": 3}


gym.register("SixValues-v0", Echo, kwargs={"form": "six"}, max_episode_steps=3)
FORMS = {
    "six values": lambda: lambda: Echo(form="six"),
    "six values by id": lambda: "SixValues-v0",
    "arrays": lambda: Echo(form="arrays"),
    "listed info": lambda: gym.wrappers.vector.DictInfoToList(gym.vector.SyncVectorEnv([Echo] * 3)),
    "native": Native,
    "native with six values": lambda: Native(six=True),
}


@pytest.mark.parametrize("form", FORMS)
def test_rewards_and_costs_are_read(form):
    env = GymnasiumEnv(FORMS[form](), horizon=3)
    batch = rollout(env, TabularPolicy(3, 2), 7, record=True)
    assert batch.costs.tolist() == [6] * 7
    assert torch.equal(batch.returns.long(), (batch.trajectories.actions + 1).sum(1))


@pytest.mark.slow
@pytest.mark.parametrize("vector", [False, True])
def test_taxi_takes_legal_moves_only_and_learns_nothing_of_the_others(vector):
    name = next(name for name in gym.registry if name.startswith("Taxi"))
    env = GymnasiumEnv(gym.make_vec(name, 8) if vector else name, horizon=30)
    policy, taxi = TabularPolicy(500, 6), gym.make(name).unwrapped
    batch = rollout(env, policy, 16, record=True)
    legal = torch.tensor(np.stack([taxi.action_mask(state) for state in range(500)])).bool()
    states = env.observe(batch.trajectories.states[:, :-1].flatten(0, 1))
    assert legal[states, batch.trajectories.actions.flatten()].all()
    expected = -legal[states].sum(1).log().view(16, 30).sum(1)
    torch.testing.assert_close(batch.log_prob.detach(), expected)
    batch.log_prob.sum().backward()
    assert policy.logits.grad[legal].any()
    assert not policy.logits.grad[~legal].any()


@pytest.mark.parametrize(
    ("actions", "mask", "sums"),
    [
        (gym.spaces.MultiDiscrete([2, 3], start=[10, 0]), None, {10, 11, 12, 13}),
        (gym.spaces.MultiDiscrete([[2, 1], [1, 2]]), None, {0, 1, 2}),
        (gym.spaces.MultiDiscrete([2, 3]), (np.int8([0, 1]), np.int8([1, 0, 1])), {1, 3}),
        (gym.spaces.MultiDiscrete([2, 3]), np.int8([0, 1, 1, 0, 1]), {1, 3}),
        (gym.spaces.MultiBinary(3), None, {0, 1, 2, 3}),
        (gym.spaces.MultiBinary(3), np.int8([0, 1, 2]), {1, 2}),
    ],
)
def test_several_choices(actions, mask, sums):
    env = GymnasiumEnv(lambda: Echo(actions=actions, mask=mask), horizon=1)
    assert set(rollout(env, env.make_policy(), 100).returns.tolist()) == sums


@pytest.mark.parametrize(
    "observations",
    [
        gym.spaces.Discrete(4, start=2),
        gym.spaces.Box(0, 255, (20, 12, 3), np.uint8),
        gym.spaces.Box(0, 1, (1, 9, 9)),
        gym.spaces.Box(-1, 1, ()),
        gym.spaces.Dict(a=gym.spaces.Discrete(3), b=gym.spaces.Box(-1, 1, (2, 2))),
    ],
)
@pytest.mark.parametrize("actions", [gym.spaces.Discrete(3), gym.spaces.Box(1, 5, (2, 2))])
def test_the_default_policy_fits(observations, actions):
    env = GymnasiumEnv(lambda: Echo(observations, actions), horizon=3)
    check_env(env, env.make_policy(), episodes=2)
    assert actions.contains(Actor(env.make_policy(), env).start(observations.sample()))


def test_images_reach_a_convolution_whole_and_a_perceptron_flat():
    env = GymnasiumEnv(lambda: Echo(gym.spaces.Box(0, 1, (2, 5, 5))), horizon=3)
    convolutional = CategoricalPolicy(nn.Sequential(nn.Conv2d(2, 2, 5), nn.Flatten()))
    policies = [convolutional, MLPPolicy(50, 2)]
    batches = [rollout(env, policy, 4) for policy in policies]
    for policy, batch in zip(policies, batches, strict=True):
        batch.log_prob.sum().backward()
        assert all(parameter.grad is not None for parameter in policy.parameters())


@pytest.mark.parametrize("mode", ["sync", "vector_entry_point"])
def test_a_vector_environments_own_time_limit(mode):
    made = gym.make_vec("CartPole-v1", 2, mode, max_episode_steps=1000)
    assert GymnasiumEnv(made).horizon == 1000


def test_a_horizon_beyond_the_time_limit():
    env = GymnasiumEnv("Pendulum-v1", horizon=210)
    assert rollout(env, GaussianPolicy(3, 1), 1).lengths.item() == 210
    with pytest.warns(UserWarning, match="max_episode_steps=300"):
        GymnasiumEnv(gym.make("Pendulum-v1"), horizon=300)


@pytest.mark.parametrize(
    ("name", "policy", "complaint"),
    [
        ("Pendulum-v1", GaussianPolicy(3, 2), "actions of size 1"),
        ("Pendulum-v1", MLPPolicy(3, 2), "real actions"),
        ("Pendulum-v1", NetworkPolicy([3], horizon=9, action_bounds=([0], [1])), "the bounds"),
        ("CartPole-v1", GaussianPolicy(4, 1), "discrete actions"),
        ("Acrobot-v1", MLPPolicy(6, 2), r"logits of shape \[3\]"),
        ("CartPole-v1", MLPPolicy(5, 2), "observations from"),
        ("FrozenLake-v1", TabularPolicy(9, 4), "observations from"),
        (None, MLPPolicy(7, 12), r"logits of shape \[9\]"),
    ],
)
def test_a_policy_that_does_not_fit_is_refused(name, policy, complaint):
    with pytest.raises(ValueError, match=complaint):
        rollout(GymnasiumEnv(name) if name else BettingGame(), policy, 4)


def test_a_shared_instance_is_refused():
    shared = Echo()
    with pytest.raises(ValueError, match="same one twice"):
        rollout(GymnasiumEnv(lambda: gym.Wrapper(shared), horizon=3), TabularPolicy(3, 2), 4)
    with pytest.raises(ValueError, match="same one twice"):
        GymnasiumEnv(gym.vector.SyncVectorEnv([lambda: shared] * 2), horizon=3)


def test_statistics_in_each_slot_are_warned_of():
    with pytest.warns(UserWarning, match="vector.NormalizeObservation"):
        GymnasiumEnv(lambda: gym.wrappers.NormalizeObservation(gym.make("CartPole-v1")))
    with warnings.catch_warnings(action="error"):
        GymnasiumEnv(gym.wrappers.vector.NormalizeObservation(gym.make_vec("CartPole-v1", 2)))


@pytest.mark.parametrize(
    "source",
    [
        lambda: "CartPole-v1",
        lambda: gym.make("CartPole-v1"),
        lambda: lambda: gym.make("CartPole-v1"),
    ],
)
def test_pickling(source):
    env, policy = GymnasiumEnv(source(), cost=lambda *step: step[1]), MLPPolicy(4, 2)
    played = rollout(env, policy, 3, seed=1)
    for twin in (pickle.loads(pickle.dumps(env)), copy.deepcopy(env)):
        again = rollout(twin, policy, 3, seed=1)
        assert torch.equal(again.returns, played.returns)
        assert torch.equal(again.costs, played.costs)


def test_an_actor_plays_as_a_rollout_does(tmp_path):
    def make():
        return Echo(gym.spaces.Box(0, 1, (2,)), gym.spaces.Box(-9, 9, (1,)))

    env = GymnasiumEnv(make, horizon=3)
    policy = env.make_policy()
    for tensor in (*policy.parameters(), policy.network.return_state.gain):
        tensor.detach().normal_(std=0.2)
    policy.network.cost_state.gain.fill_(1)
    played = rollout(env, policy, 1, greedy=True, record=True).trajectories
    policy.save(tmp_path / "policy.pt")

    actor = Actor(NetworkPolicy.load(tmp_path / "policy.pt"), make(), greedy=True)
    with pytest.raises(RuntimeError, match="start must"):
        actor.act(np.zeros(2), 0.0)
    for _ in range(2):
        actions = [actor.start(played.states[0, 0].numpy())]
        for state in played.states[0, 1:3]:
            actions.append(actor.act(state.numpy(), actions[-1], {"cost": 2.0}))
        torch.testing.assert_close(
            torch.tensor(np.stack(actions)), played.actions[0], atol=1e-3, rtol=0
        )
    with pytest.raises(ValueError, match="observation must"):
        actor.start(make().reset())


@pytest.mark.slow
@pytest.mark.parametrize(
    ("observations", "actions", "mask"),
    [
        (gym.spaces.Discrete(4), gym.spaces.Discrete(4), np.int8([1, 0, 1, 1])),
        (gym.spaces.Box(-5, 9, (3,)), gym.spaces.MultiDiscrete([2, 3]), None),
        (gym.spaces.Box(-5, 9, (3,)), gym.spaces.Box(-1, 3, (2,)), None),
    ],
)
def test_the_numpy_path_draws_from_the_policys_own_distribution(observations, actions, mask):
    env = GymnasiumEnv(lambda: Echo(copy.deepcopy(observations), actions, mask=mask), horizon=3)
    policy = env.make_policy()
    for tensor in policy.state_dict().values():
        tensor.copy_(0.25 * torch.randn(tensor.shape))
    for greedy in (True, False):
        batch = rollout(env, policy, 300, greedy=greedy, record=True)
        played = batch.trajectories
        state, action = played.states[:, :-1].flatten(0, 1), played.actions.flatten(0, 1)
        so_far = played.returns_so_far.flatten(), played.costs_so_far.flatten()
        output = policy(env.observe(state), *so_far, torch.arange(3).repeat(300))
        choices = policy.action_distribution(output, env.action_mask(state))
        torch.testing.assert_close(batch.log_prob, choices.log_prob(action).view(300, 3).sum(1))
        if greedy:
            torch.testing.assert_close(action, choices.mode(), atol=1e-4, rtol=0)
        else:
            own = choices.sample(Noise(900, seed=0))
            gaps = choices.log_prob(action) - choices.log_prob(own)
            assert gaps.mean().abs() < 4 * gaps.std() / 30


def test_an_actor_does_not_lose_the_mask():
    env = GymnasiumEnv(lambda: Echo(mask=np.int8([0, 1])), horizon=3)
    actor = Actor(env.make_policy(), env)
    assert {actor.start(0, {"action_mask": np.int8([0, 1])}) for _ in range(20)} == {2}
    with pytest.raises(ValueError, match="info must be given"):
        actor.act(0, 1.0)
