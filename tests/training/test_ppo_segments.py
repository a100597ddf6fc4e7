"""PPO's segments: the budget, memory, simulators and compiling."""

import gymnasium
import pytest
import torch
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.envs.simulators import IsaacLike
from tests.problems import fit
from tests.training.test_ppo import train
from torchrisk import MeanLoss
from torchrisk.envs import BettingGame, Env, GymnasiumEnv, Noise, Transition
from torchrisk.rollout._segments import Collector
from torchrisk.training import PPO, CVaRPPO
from torchrisk.training._ppo._episodes import Tally

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::torchrisk.ThinTailWarning")


class MostlyShort(Env):
    """Lasts 2 steps, or with chance `rare` to the horizon. Each step pays -1."""

    num_actions, rare, simulated = 2, 0.1, 0

    def reset(self, noise):
        return torch.where(noise.uniform(1) < self.rare, 1e6, 2.0)

    def step(self, state, action, noise):
        self.simulated += len(state)
        return Transition(state - 1, -torch.ones(len(state)), state[:, 0] <= 1)


def test_episodes_longer_than_a_segment_keep_their_share_of_the_tail():
    env, slots, tallies = MostlyShort(horizon=25), None, []
    collector, policy = Collector(env), env.make_policy()
    for seed in range(30):
        buffer, slots = collector.collect(policy, slots, 7, Noise(400, seed=seed))
        tallies.append(Tally.of(buffer))
    assert buffer.returns.shape == (7, 400)
    rows = torch.cat([tally.ended for tally in tallies])
    returns, _, lengths, truncated, _ = rows.T
    assert lengths.sum() + slots.step.sum() == env.simulated == 30 * 7 * 400
    assert torch.equal(returns, -lengths)
    assert torch.equal(truncated > 0, lengths == 25)
    # Half of the worst fifth are long, once the first episodes have all ended.
    later = torch.cat([tally.ended[:, 0] for tally in tallies[8:]])
    error = 23 * (0.09 / len(later)) ** 0.5 / 0.2
    assert RF.cvar(-later, 0.2) == pytest.approx(13.5, abs=3 * error)


def test_long_episodes_keep_to_the_budget():
    env = MostlyShort(horizon=2300)
    env.rare = 1.0
    module = CVaRPPO(env, env.make_policy(), tail=0.1, env_steps=3000, epochs=1)
    before = env.simulated
    train(module)
    assert env.simulated - before == module.steps_played == 3000
    assert module.evaluation is None


@pytest.mark.parametrize("horizon", [100, 1000, 10_000])
def test_a_batch_does_not_grow_with_the_horizon(horizon):
    env = MostlyShort(horizon=horizon)
    shape = PPO(env, env.make_policy(), MeanLoss())._settings.batch_shape(env, 15_000)
    assert shape.slots * shape.length == pytest.approx(1000, rel=0.02)


@slow
def test_a_vector_environment_simulates_what_is_trained_on():
    class Counted(gymnasium.vector.VectorWrapper):
        steps = 0

        def step(self, actions):
            self.steps += self.num_envs
            return super().step(actions)

    vector = Counted(gymnasium.make_vec("Pendulum-v1", 32, max_episode_steps=50))
    env = GymnasiumEnv(vector)
    module = CVaRPPO(env, env.make_policy(), tail=0.2, env_steps=4800, validation_episodes=0)
    train(module)
    assert 4800 <= module.steps_played <= vector.steps <= 1.05 * module.steps_played
    assert module.steps_played < 4800 + 32


@slow
def test_thousands_of_slots_learn_with_the_defaults():
    simulator = IsaacLike(4096)
    env = GymnasiumEnv(simulator)
    module = PPO(env, env.make_policy(), MeanLoss(), env_steps=4096 * 12, epochs=1, seed=0)
    train(module)
    assert module.steps_played == 4096 * 12
    # Each step pays 1 or 2, as the policy chooses.
    report = module.evaluation
    assert report.returns.sum() / report.lengths.sum() > 1.6


@slow
def test_an_iteration_compiles_whole_and_learns_what_eager_code_does():
    graphs = []

    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    def trained(how):
        torch.manual_seed(0)
        env = BettingGame(rounds=4)
        options = {"batch_steps": 96, "epochs": 1, "minibatches": 2, "validation_episodes": 0}
        module = PPO(env, env.make_policy(hidden=[4]), MeanLoss(), seed=0, compile=how, **options)
        fit(module, 4)
        return dict(module.named_parameters())

    assert_close(trained({"backend": backend}), trained(False), rtol=1e-3, atol=1e-4)
    assert len(graphs) == 3  # The steps, the advantages and the update.


@slow
def test_a_step_that_cannot_be_compiled_warns_once_and_trains():
    class Branching(BettingGame):
        def step(self, state, action, noise):
            return super().step(state if state.sum() > 0 else 0 * state, action, noise)

    env = Branching()
    options = {"batch_steps": 96, "epochs": 1, "validation_episodes": 0}
    module = PPO(env, env.make_policy(), MeanLoss(), compile={"backend": "eager"}, **options)
    with pytest.warns(UserWarning, match="A step of Branching cannot be compiled") as caught:
        fit(module, 1)
    assert sum("compiled" in str(each.message) for each in caught) == 1
    assert module.steps_played == 96
