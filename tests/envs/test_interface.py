import contextlib

import pytest
import torch
from torch._subclasses import FakeTensorMode

from tests.problems import fit, shortcut
from torchrisk.envs import (
    BettingGame,
    Env,
    HazardGrid,
    Noise,
    Tetris,
    TrafficGrid,
    Transition,
    check_env,
)
from torchrisk.policies import LinearSoftmaxPolicy, MLPPolicy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import CVaRPPO

PAIRS = {
    "tabular": lambda: (shortcut(), TabularPolicy(3, 2, return_bins=[-1.5])),
    "grid": lambda: (HazardGrid(horizon=5), TabularPolicy(24, 4)),
    "betting": lambda: (BettingGame(), MLPPolicy(7, 9, return_scale=4)),
    "tetris": lambda: (Tetris(width=5, height=4, horizon=6), LinearSoftmaxPolicy(8)),
    "traffic": lambda: (TrafficGrid(horizon=4), TrafficGrid().boltzmann_policy()),
}
each_pair = pytest.mark.parametrize("make", PAIRS.values(), ids=PAIRS)


@pytest.mark.slow
@each_pair
def test_environments_keep_the_interface(make, device):
    env, policy = (module.to(device) for module in make())
    check_env(env, policy)
    first, second, other = (rollout(env, policy, 40, seed=seed) for seed in (1, 1, 2))
    assert torch.equal(first.final_state, second.final_state)
    assert torch.equal(first.log_prob, second.log_prob)
    assert not (first.returns.equal(other.returns) and first.final_state.equal(other.final_state))


@pytest.mark.slow
@each_pair
@pytest.mark.parametrize("fake", [False, True])
def test_steps_stay_on_the_device_and_read_nothing_back(make, fake):
    env, policy = (module.to("meta") for module in make())
    mode = FakeTensorMode(allow_non_fake_inputs=True) if fake else contextlib.nullcontext()
    with mode, torch.no_grad():
        batch = rollout(env, policy, 5, seed=0, entropy=True)
    assert all(
        t.is_meta and t.shape == (5,) for t in (batch.returns, batch.log_prob, batch.entropy)
    )


@pytest.mark.parametrize(
    ("fault", "message"),
    [
        (lambda step, state: step._replace(reward=step.reward[:, None]), "reward must have shape"),
        (lambda step, state: step._replace(reward=step.reward / 0), "reward must be finite"),
        (lambda step, state: step._replace(terminated=step.reward), "terminated must be boolean"),
        (lambda step, state: step._replace(state=state.add_(1)), "must not modify"),
        (lambda step, state: step._replace(reward=torch.rand(len(state))), "from `noise`"),
        (lambda step, state: step._replace(terminated=False), "terminated must be a tensor"),
        (lambda step, state: tuple(step), "must return a Transition"),
    ],
)
def test_the_checker_names_the_fault(fault, message):
    class Faulty(BettingGame):
        def step(self, state, action, noise):
            return fault(super().step(state, action, noise), state)

    with pytest.raises(ValueError, match=message):
        check_env(Faulty(), MLPPolicy(7, 9))


class Coin(Env):
    num_actions = 2

    def reset(self, noise):
        return noise.uniform(1)

    def step(self, state, action, noise):
        return Transition(state, state[:, 0] * action, state[:, 0] > 1)


def test_the_checker_refuses_a_policy_that_invents_actions():
    check_env(Coin(horizon=2), MLPPolicy(1, 2))
    with pytest.raises(ValueError, match="policy's number of actions"):
        check_env(Coin(horizon=2), MLPPolicy(1, 5))


def test_a_first_iteration_that_fails_names_the_breach():
    class Faulty(Coin):
        def step(self, state, action, noise):
            return Transition(state, state, state[:, 0] > 1)

    env = Faulty(horizon=2)
    with pytest.raises(RuntimeError, match="reward must have shape"):
        fit(CVaRPPO(env, env.make_policy(), tail=0.5, validation_episodes=0), 1)


def test_repeated_blocks_share_their_noise():
    first, second = Noise(6, seed=0, repeats=2).normal(2).chunk(2)
    assert torch.equal(first, second)
    assert first.unique().numel() == 6
