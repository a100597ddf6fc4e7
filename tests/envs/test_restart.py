"""A fixed number of slots kept in play, as PPO does it."""

from functools import partial

import gymnasium as gym
import pytest
import torch
from gymnasium.vector import AutoresetMode
from gymnasium.wrappers.vector import DictInfoToList, NumpyToTorch, RecordEpisodeStatistics

from tests.envs.simulators import (
    Countdown,
    IsaacLike,
    ManiSkillLike,
    NextStep,
    assert_countdowns,
    keep_in_play,
)
from torchrisk.envs import BettingGame, GymnasiumEnv, Noise
from torchrisk.rollout import rollout

SLOTS = 12


def vector(mode=AutoresetMode.NEXT_STEP):
    return gym.vector.SyncVectorEnv([Countdown] * SLOTS, autoreset_mode=mode)


class Undeclared(gym.vector.VectorEnv):
    """As Gymnasium's JAX pendulum, it resets on the next step and does not say so."""

    num_envs, single_action_space = SLOTS, Countdown.action_space
    single_observation_space = Countdown.observation_space

    def __init__(self):
        inner = vector()
        self.reset, self.step = inner.reset, inner.step


AT_ONCE = {
    "pool": lambda: Countdown,
    "pool of tensors": lambda: lambda: gym.wrappers.NumpyToTorch(Countdown()),
    **{mode.value: partial(vector, mode) for mode in AutoresetMode},
    "listed": lambda: DictInfoToList(vector(AutoresetMode.SAME_STEP)),
    "tensors": lambda: NumpyToTorch(vector()),
    "tensors, disabled": lambda: NumpyToTorch(vector(AutoresetMode.DISABLED)),
}
BY_THEMSELVES = {
    "isaac": lambda: IsaacLike(SLOTS),
    "maniskill": lambda: ManiSkillLike(SLOTS),
    "next step": lambda: NextStep(SLOTS),
    "converted, undeclared": lambda: NumpyToTorch(Undeclared()),
    "stateful wrapper": lambda: RecordEpisodeStatistics(vector()),
}


def test_a_tensor_environment_restarts_only_the_slots_that_are_over():
    env, noise = BettingGame(), Noise(3, seed=0)
    state, started = env.restart(torch.ones(3, 2), torch.tensor([False, True, False]), noise)
    assert state.tolist() == [[1, 1], [16, 0], [1, 1]]
    assert started is None
    assert env.fork() is env


@pytest.mark.parametrize("horizon", [4, 2])
@pytest.mark.parametrize("source", AT_ONCE)
def test_no_step_is_lost_where_a_slot_can_be_reset(source, horizon):
    played = keep_in_play(GymnasiumEnv(AT_ONCE[source](), horizon=horizon), SLOTS, 15)
    assert_countdowns(played)
    assert played["valid"].all()


@pytest.mark.parametrize("horizon", [4, 2])
@pytest.mark.parametrize("source", BY_THEMSELVES)
def test_slots_wait_only_for_the_simulators_own_reset(source, horizon):
    played = keep_in_play(GymnasiumEnv(BY_THEMSELVES[source](), horizon=horizon), SLOTS, 25)
    assert_countdowns(played, final_known=source != "isaac")
    if horizon == 4:
        lost = played["terminated"][:-1] & (source not in ("isaac", "maniskill"))
        assert torch.equal(~played["valid"][1:], lost)


@pytest.mark.slow
def test_an_asynchronous_vector_environment_loses_no_step():
    env = GymnasiumEnv(gym.vector.AsyncVectorEnv([Countdown] * 2), horizon=3)
    played = keep_in_play(env, 2, 60)
    env.close()
    assert_countdowns(played)
    assert played["valid"].all()


class Endless(IsaacLike):
    max_episode_length = None

    def renew(self, slots):
        self.left.masked_fill_(slots, 99)


@pytest.mark.parametrize(
    "make", [lambda: Endless(3), lambda: gym.make_vec("CartPole-v1", 3, "vector_entry_point")]
)
def test_slots_that_all_outlast_the_horizon_start_again_together(make):
    env = GymnasiumEnv(make(), horizon=3, cost=lambda seen, action, reward, info: reward)
    played = keep_in_play(env, 3, 9)
    assert played["valid"].all()
    assert ((played["left"][::3] == 99) | (played["left"][::3].abs() <= 0.05)).all()


def test_an_environment_with_simulators_of_its_own_is_reset_only_when_all_are_over():
    env, noise, state = BettingGame(), Noise(2, seed=0), torch.ones(2, 2)
    rollout(env, env.make_policy(), 2)
    assert env._resets == 0
    env.compilable = False
    kept, started = env.restart(state, torch.tensor([True, False]), noise)
    assert kept.equal(state)
    assert not started.any()
    assert env.restart(state, torch.tensor([True, True]), noise)[0].equal(env.reset(noise))
    policy, resets = env.make_policy(), env._resets
    rollout(env, policy, 2)
    assert env._resets > resets


def test_a_subclass_begins_every_episode_by_its_own_reset():
    class Counted(GymnasiumEnv):
        calls = 0

        def reset(self, noise):
            self.calls += 1
            return super().reset(noise)

    env = Counted(Countdown, horizon=4)
    played = keep_in_play(env, SLOTS, 19)
    assert_countdowns(played)
    begun = (played["valid"] & (played["age"] == 0)).sum().item()
    assert begun / SLOTS in (env.calls - 1, env.calls)  # The last reset may follow the last step.
    assert env._resets == 1


def test_a_fork_is_not_disturbed_and_a_shared_simulator_says_that_it_was():
    env, noise = GymnasiumEnv(Countdown, horizon=4), Noise(SLOTS, seed=0)
    fork = env.fork()
    state, resets = fork.reset(noise), fork._resets
    rollout(env, env.make_policy(), SLOTS)
    assert torch.equal(fork.step(state, noise.integers(2), noise).state, state - 1)
    assert fork._resets == resets

    shared = GymnasiumEnv(vector(), horizon=4)
    assert shared.fork() is shared
    rollout(shared, shared.make_policy(), 2)
    assert shared._resets > 0
