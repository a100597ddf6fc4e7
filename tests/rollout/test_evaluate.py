import copy
import io
import math
import pickle
from operator import attrgetter

import gymnasium as gym
import numpy as np
import pytest
import torch
from torch.testing import assert_close

from tests import oracles
from tests.metrics import interval_problems as problems
from torchrisk.envs import BettingGame, Env, GymnasiumEnv, Transition
from torchrisk.estimators import FewTailSamplesWarning
from torchrisk.metrics import Estimate
from torchrisk.policies import GaussianPolicy, MLPPolicy
from torchrisk.rollout import Evaluation, evaluate
from torchrisk.rollout._evaluate_report import summarise


class Weather(Env):
    """Three steps, whose rewards are noise alone."""

    num_actions = 2

    def __init__(self):
        super().__init__(horizon=3)
        self.largest = 0

    def reset(self, noise):
        self.largest = max(self.largest, noise.batch_size)
        return noise.normal(1)

    def step(self, state, action, noise):
        return Transition(state, state[:, 0] + noise.normal(), noise.uniform() < 0.3)


class Dice(gym.Env):
    """Pays a roll, plus `bonus` times the action. Neither space is a plain array from 0."""

    observation_space = gym.spaces.Dict({"roll": gym.spaces.Box(0, 1, (1,), np.float64)})
    action_space = gym.spaces.Discrete(2, start=5)

    def __init__(self, bonus=0):
        self.bonus = bonus

    def reset(self, *, seed=None, options=None):
        super().reset(seed=seed)
        return {"roll": self.np_random.random(1)}, {}

    def step(self, action):
        assert self.action_space.contains(action)
        roll = self.np_random.random(1)
        return {"roll": roll}, roll[0] + self.bonus * action, roll[0] < 0.5, False, {}


def report_of(returns, costs=None, **options):
    return summarise(returns, costs, torch.ones(len(returns), dtype=torch.long), **options)


@pytest.mark.slow
def test_every_interval_covers_the_exact_value_as_stated():
    env, policy, baseline, truths = problems.evaluation("discrete", 0.2)
    options = {"tail": 0.2, "episodes": 500, "baseline": baseline, "confidence": 0.8}
    reports = [evaluate(env, policy, seed=seed, **options) for seed in range(200)]
    for name, truth in truths.items():
        found = problems.judge(attrgetter("low", "high"), map(attrgetter(name), reports), truth)
        assert abs(found.covers - 0.8) < 3 * math.sqrt(0.16 / 200), name


def test_the_estimates_are_those_of_the_episodes():
    env, policy, baseline = problems.small_mdp()
    report = evaluate(env, policy, tail=0.125, episodes=300, baseline=baseline)
    own, other = report.returns.double(), report.baseline_returns.double()
    expected = {
        "mean": own.mean().item(),
        "cvar": -oracles.cvar(-own, 0.125),
        "cost_cvar": oracles.cvar(report.costs.double(), 0.125),
        "baseline_mean": other.mean().item(),
        "baseline_cvar": -oracles.cvar(-other, 0.125),
        "gain": oracles.cvar(-other, 0.125) - oracles.cvar(-own, 0.125),
        "mean_gain": (own - other).mean().item(),
    }
    assert {name: float(getattr(report, name)) for name in expected} == pytest.approx(expected)
    assert (report.episodes, report.env_steps, set(report.lengths.tolist())) == (300, 2400, {4})


@pytest.mark.parametrize("greedy", [False, True])
def test_the_noise_is_shared_whatever_the_players_draw(greedy, device):
    env = Weather().to(device)
    env.num_actions = None  # It ignores its actions, so it may be given any.
    for baseline in (
        lambda seen: 0,
        lambda seen: torch.rand(len(seen), 7, device=device),
        torch.nn.Linear(1, 3, device=device),
        GaussianPolicy(1, 3).to(device),
    ):
        policy, options = MLPPolicy(1, 2).to(device), {"tail": 0.5, "episodes": 50}
        report = evaluate(env, policy, baseline=baseline, greedy=greedy, **options)
        assert report.returns.equal(report.baseline_returns)
        assert report.gain == Estimate(0, 0, 0)
        assert len(report.returns.unique()) == 50


@pytest.mark.parametrize("form", ["function", "single", "vector"])
def test_gymnasiums_noise_is_shared_too(form):
    makers = {"function": lambda: Dice, "single": Dice}
    source = makers.get(form, lambda: gym.vector.SyncVectorEnv([Dice] * 7))()
    env = GymnasiumEnv(source, horizon=4)
    for baseline in (env.make_policy(), lambda seen: 5):
        report = evaluate(env, env.make_policy(), baseline=baseline, tail=0.5, episodes=20)
        assert_close(report.returns, report.baseline_returns)
        assert len(report.returns.unique()) == 20


def test_a_function_sees_gymnasiums_own_observations_and_gives_its_actions():
    seen = []

    def predict(observation):  # As a Stable-Baselines3 model's.
        seen.append(observation)
        return np.array(6), None

    env = GymnasiumEnv(lambda: Dice(bonus=1), horizon=4)
    report = evaluate(env, predict, baseline=lambda observation: 5, tail=0.5, episodes=20)
    assert_close(report.returns - report.baseline_returns, report.lengths.float())
    assert len(seen) == report.lengths.sum()
    assert all(each in Dice.observation_space for each in seen)
    assert all(each["roll"] != each["roll"].astype(np.float32) for each in seen)


def test_a_seed_repeats_and_leaves_the_global_generator_alone():
    def play(seed):
        rule = lambda seen: torch.randint(9, (len(seen),))  # noqa: E731
        return evaluate(BettingGame(), rule, tail=0.5, episodes=40, seed=seed)

    state, first = torch.get_rng_state(), play(1)
    assert torch.get_rng_state().equal(state)
    torch.manual_seed(5)
    assert play(1) == first != play(2)


def test_batches_are_bounded_and_independent_and_a_long_run_shows_progress(monkeypatch, capsys):
    monkeypatch.setattr("torchrisk.rollout._evaluate._TENSOR_BATCH", 30)
    monkeypatch.setattr("torchrisk.rollout._evaluate._SECONDS_BEFORE_A_BAR", 0)
    env = Weather()
    report = evaluate(env, lambda seen: 0, tail=0.5, episodes=100, quiet=True)
    assert (env.largest, len(report.returns.unique())) == (30, 100)
    assert capsys.readouterr().err == ""
    evaluate(env, lambda seen: 0, tail=0.5, episodes=100)
    assert "/100" in capsys.readouterr().err


@pytest.mark.parametrize("tail", [0.05, 1])
@pytest.mark.parametrize("episodes", [1, 2, 9, 300])
@pytest.mark.parametrize("spread", [0, 1])
def test_any_sample_gives_ordered_ends(tail, episodes, spread):
    returns, costs, other = 1000 + spread * torch.randn(3, episodes)
    report = report_of(returns, costs, tail=tail, baseline_returns=other)
    for estimate in (report.mean, report.cvar, report.cost_cvar, report.gain):
        assert estimate.low <= estimate.value <= estimate.high
    assert math.isfinite(report.mean.high - report.mean.low) == (episodes > 1)
    assert math.isfinite(report.cost_cvar.high) == (episodes > 1 if tail == 1 else episodes == 300)
    assert "nan" not in str(report)


def test_a_thin_tail_asks_for_episodes_unless_quiet():
    options = {"env": Weather(), "policy": lambda seen: 0, "tail": 0.05, "episodes": 100}
    with pytest.warns(FewTailSamplesWarning, match="at least 200 episodes") as caught:
        report = evaluate(**options, seed=0)
    assert [warning.filename for warning in caught] == [__file__]
    assert report.cvar.low == -math.inf < report.cvar.value < report.cvar.high < report.mean.high
    assert evaluate(**options, seed=0, quiet=True) == report


def test_the_verdict_follows_the_interval():
    report = report_of(*torch.rand(2, 1000), tail=0.1)
    verdicts = [report.verdict(limit) for limit in (0.9, report.cost_cvar.value, 1)]
    assert verdicts == ["not met", "too close to tell", "met"]
    assert report_of(torch.rand(200), torch.zeros(200), tail=0.1).verdict(0) == "met"
    assert report_of(torch.rand(8), torch.zeros(8), tail=0.1).verdict(1) == "too close to tell"
    assert report_of(torch.rand(100), 5 + torch.rand(100), tail=0.05).verdict(1) == "not met"
    with pytest.raises(ValueError, match="costs"):
        report_of(torch.rand(200), tail=0.1).verdict(1)


def test_the_report_is_stored_whole():
    env, policy, baseline = problems.small_mdp()
    report = evaluate(env, policy, tail=0.2, episodes=100, baseline=baseline, confidence=0.9)
    torch.save(report.state_dict(), file := io.BytesIO())
    loaded = Evaluation.from_state_dict(torch.load(io.BytesIO(file.getvalue()), weights_only=True))
    for other in (loaded, pickle.loads(pickle.dumps(report)), copy.deepcopy(report)):
        assert other == report
        assert_close(other.state_dict(), report.state_dict())


def test_the_table():
    report = report_of(torch.tensor([1.0, 2.0, 3.0]), tail=1)
    assert str(report).splitlines() == [
        "3 episodes                  value  95% interval",
        "mean return                   2.0  -0.5 to 4.5",
        "CVaR of return, worst 100%    2.0  -0.5 to 4.5",
    ]


@pytest.mark.parametrize("spread", [0, 1])
def test_the_plot_marks_the_tail(spread):
    from matplotlib.figure import Figure

    returns, other = 5 + spread * torch.randn(2, 200)
    report = report_of(returns, tail=0.1, baseline_returns=other)
    _, axes = report.plot(Figure().subplots())
    assert [sum(bars.datavalues) for bars in axes.containers] == [200, 20]
    marks = [line.get_xdata()[0] for line in axes.lines]
    assert marks == [report.cvar.value, report.baseline_cvar.value]


@pytest.mark.parametrize(
    ("options", "message"),
    [
        ({"env": "CartPole-v1"}, "GymnasiumEnv"),
        ({"policy": object()}, "policy must be a Policy, or a function"),
        ({"baseline": 3}, "baseline must be a Policy, or a function"),
        ({"policy": lambda seen: torch.zeros(3)}, "one action for each of 1000"),
        ({"policy": lambda seen: None}, "must return actions"),
        ({"tail": 5}, "tail must"),
        ({"episodes": 0}, "episodes must"),
        ({"confidence": 95}, "confidence must"),
    ],
)
def test_bad_arguments_are_named(options, message):
    with pytest.raises((TypeError, ValueError), match=message):
        evaluate(**{"env": Weather(), "policy": lambda seen: 0, "tail": 0.1, **options})


@pytest.mark.parametrize(
    ("function", "got"),
    [
        (lambda seen: 9, "9"),
        (lambda seen: -torch.ones(len(seen), dtype=torch.long), "-1"),
        (lambda seen: np.full(len(seen), 0.5), "0.5"),
        (lambda seen: torch.zeros(len(seen), 9), "shape"),
    ],
)
def test_a_function_must_choose_among_the_actions(function, got):
    with pytest.raises(ValueError, match=f"from 0 to 8 for each observation, got {got}"):
        evaluate(BettingGame(), function, tail=0.5, episodes=20)


@pytest.mark.parametrize("count", [1, 7, 55, 120])
def test_evenly_spread_whole_returns_are_drawn_level(count):
    report = summarise(torch.arange(float(count)), None, torch.ones(count), tail=0.5)
    heights = [bar.get_height() for bar in report.plot()[1].containers[0]]
    assert sum(heights) == count
    assert len(set(heights[:-1])) <= 1
