"""`rollout(pathwise=True)`."""

import pytest
import torch
from torch.testing import assert_close

from tests.control_problems import Battery, Execution
from torchrisk.envs import BettingGame, Env, Transition
from torchrisk.policies import GaussianPolicy
from torchrisk.rollout import PolicyTilt, _pathwise, rollout


class Fuel(Env):
    """Burns what it is asked to until the tank is low. A step after that has a NaN slope."""

    def __init__(self, horizon=10):
        super().__init__(horizon=horizon)
        self.price = torch.nn.Parameter(torch.tensor(2.0))

    def reset(self, noise):
        return self.price * (1 + noise.uniform(1).to(self.price))

    def step(self, state, action, noise):
        burnt = (state - 1).sqrt() * action.sigmoid() * noise.uniform(1)
        left = state - burnt - 0.2
        reward = (burnt - self.price * state)[:, 0]
        return Transition(left, reward, left[:, 0] < 1.01, cost=burnt[:, 0] ** 2)


class Through(Execution):
    def __init__(self, function):
        super().__init__(horizon=3)
        self.function = function

    def step(self, state, action, noise):
        return super().step(state, self.function(action), noise)


def objective(env, policy, **options):
    batch = rollout(env, policy, 16, seed=1, pathwise=True, **options)
    return batch.returns.square().mean() + batch.costs.mean() + batch.final_state.mean()


def gradients(env, policy, **options):
    parameters = [*policy.parameters(), *env.parameters()]
    return torch.autograd.grad(objective(env, policy, **options), parameters)


@pytest.fixture(params=[128, 2], ids=["one graph", "replayed"])
def either_length(request, monkeypatch):
    monkeypatch.setattr(_pathwise, "_STEPS_IN_A_GRAPH", request.param)


def test_the_gradient_is_that_of_finite_differences(either_length):
    env, policy = Fuel().double(), GaussianPolicy(1, 1, hidden=[3], return_scale=2.0).double()
    assert len(rollout(env, policy, 16, seed=1).lengths.unique()) > 2
    parameters = [*policy.parameters(), env.price]
    for parameter, gradient in zip(parameters, gradients(env, policy), strict=True):
        direction, values = torch.randn_like(parameter), []
        with torch.no_grad():
            for move in (1e-7, -2e-7, 1e-7):
                parameter += move * direction
                values.append(objective(env, policy))
        slope = (values[0] - values[1]) / 2e-7
        assert_close((gradient * direction).sum(), slope, rtol=1e-4, atol=1e-6)


@pytest.mark.parametrize("greedy", [False, True])
def test_the_episodes_are_the_ordinary_ones(either_length, greedy):
    env = Battery(horizon=5)
    policy, options = env.make_policy(), {"seed": 0, "greedy": greedy, "entropy": True}
    env.max_batch_size = 5
    plain, batch = (rollout(env, policy, 8, record=True, pathwise=p, **options) for p in (0, 1))
    for name in ("returns", "costs", "log_prob", "entropy", "lengths", "final_state"):
        assert_close(getattr(batch, name), getattr(plain, name), rtol=0, atol=0)
    assert_close(batch.trajectories.actions, plain.trajectories.actions)
    assert batch.returns.requires_grad
    assert not batch.log_prob.requires_grad


def test_a_long_episode_keeps_no_graph_of_its_steps():
    env, saved = Execution(horizon=130), []
    policy = GaussianPolicy(2, 1, hidden=[])
    with torch.autograd.graph.saved_tensors_hooks(lambda x: saved.append(x) or x, lambda x: x):
        batch = rollout(env, policy, 2, pathwise=True)
    assert len(saved) == len([*policy.parameters()])
    assert batch.returns.requires_grad


@pytest.mark.parametrize("function", [torch.Tensor.detach, lambda x: torch.tensor(x.numpy())])
def test_a_simulator_without_a_gradient_is_refused(either_length, function):
    env = Through(function)
    with pytest.raises(ValueError, match=r"Through has no gradient.*PPO"):
        rollout(env, env.make_policy(), 4, pathwise=True).returns.sum().backward()


def test_discrete_actions_and_tilts_are_refused():
    env = BettingGame()
    policy = env.make_policy()
    with pytest.raises(ValueError, match="real actions"):
        rollout(env, policy, 4, pathwise=True)
    with pytest.raises(ValueError, match="tilt must be None"):
        rollout(env, policy, 4, pathwise=True, tilt=PolicyTilt(policy))


@pytest.mark.slow
@pytest.mark.filterwarnings("error:A step of")
def test_compiled_steps_give_the_same_gradient(either_length):
    env, policy = Fuel(horizon=4), GaussianPolicy(1, 1, hidden=[])
    assert_close(gradients(env, policy, compile={"backend": "eager"}), gradients(env, policy))
