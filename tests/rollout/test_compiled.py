"""`compile=True`. All but one test stop at the traced graph, since generating code takes long."""

import dataclasses
import warnings

import pytest
import torch
from torch.testing import assert_close

from tests.envs.test_tetris import TensorTetris, soft_policy
from tests.problems import fit, rare_losses
from tests.rollout.cart_pole import CartPole, balancing_policy
from tests.rollout.test_rollout import Drift
from torchrisk import CVaRLoss
from torchrisk.envs import BettingGame, Env, GymnasiumEnv, HazardGrid, Transition
from torchrisk.policies import GaussianPolicy, MLPPolicy, TabularPolicy
from torchrisk.rollout import PolicyTilt, TransitionTilt, rollout
from torchrisk.training import CVaRSGD, PolicySearch

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:A step of")]


@pytest.fixture
def graphs():
    return []


@pytest.fixture
def traced(graphs):
    def backend(graph, inputs):
        graphs.append(graph)
        return graph.forward

    return {"backend": backend}


def numbers(batch):
    found = {field.name: getattr(batch, field.name) for field in dataclasses.fields(batch)}
    return {**found, "trajectories": batch.trajectories and vars(batch.trajectories)}


@pytest.mark.parametrize(
    "make",
    [
        lambda: (CartPole(horizon=66), MLPPolicy(4, 2, hidden=[]), {"entropy": True}),
        lambda: (
            Drift(horizon=5),
            GaussianPolicy(2, 2),
            {"tilt": PolicyTilt(GaussianPolicy(2, 2))},
        ),
        lambda: (rare_losses(), TabularPolicy(9, 2), {"tilt": TransitionTilt(0.1, share=0.5)}),
        lambda: (env := HazardGrid(), env.make_policy(), {"greedy": True}),
        lambda: (TensorTetris(width=4, height=6, horizon=9), soft_policy(), {}),
    ],
)
def test_one_graph_plays_the_eager_episodes_at_any_size(make, traced, graphs):
    env, policy, options = make()
    for episodes in (4, 7, 64):
        ours, theirs = (
            rollout(env, policy, episodes, seed=episodes, record=True, compile=how, **options)
            for how in (traced, False)
        )
        assert_close(numbers(ours), numbers(theirs), rtol=1e-4, atol=1e-4)
    (graph,) = graphs
    # CUDA graphs can capture neither a generator nor a read of a value.
    assert not any(word in graph.code for word in ("rand", ".item()", "nonzero", "generator"))


@pytest.mark.parametrize(
    ("device", "options"),
    [
        ("cpu", True),
        pytest.param(
            "cuda",
            {"mode": "reduce-overhead"},
            marks=pytest.mark.skipif(not torch.cuda.is_available(), reason="needs CUDA"),
        ),
    ],
)
def test_generated_code_gives_the_same_gradient(device, options):
    env, policy = CartPole(horizon=20).to(device), balancing_policy().to(device)
    ours, theirs = (
        torch.autograd.grad(
            rollout(env, policy, 16, seed=0, compile=how).log_prob.sum(), policy.parameters()
        )
        for how in (options, False)
    )
    assert_close(ours, theirs, rtol=1e-3, atol=1e-3)


@pytest.mark.parametrize(
    "make",
    [
        lambda *pair, **options: CVaRSGD(*pair, tail=0.2, episodes=lambda n: 20 * n, **options),
        lambda *pair, **options: PolicySearch(*pair, CVaRLoss(0.2), episodes=20, **options),
    ],
)
def test_a_trainer_learns_the_same_without_compiling_at_each_step(make, traced, graphs):
    def trained(how):
        torch.manual_seed(0)
        policy = MLPPolicy(7, 9, hidden=[4])
        fit(make(BettingGame(), policy, seed=0, compile=how), 5)
        return policy.state_dict()

    assert_close(trained(traced), trained(False), rtol=1e-3, atol=1e-3)
    assert 1 <= len(graphs) <= 3  # Validation has its own, and so does a search's calibration.


def test_a_sweep_of_settings_meets_no_stale_graph_and_no_limit(traced, graphs):
    policy = MLPPolicy(7, 9, hidden=[])
    with torch._dynamo.config.patch(cache_size_limit=1):
        for chance in (0.8, 0.1):
            env = BettingGame(win_probability=chance)
            found = [rollout(env, policy, 32, seed=0, compile=how) for how in (traced, False)]
            assert_close(found[0].returns, found[1].returns)
    assert len(graphs) == 2


class Branching(CartPole):
    def step(self, state, action, noise):
        return super().step(state if state.sum() > 0 else -state, action, noise)


class Irregular(CartPole):
    """It draws more numbers after its first step."""

    def reset(self, noise):
        self.started = False
        return super().reset(noise)

    def step(self, state, action, noise):
        state = state + 0.01 * noise.normal(4) if self.started else state
        self.started = True
        return super().step(state, action, noise)


@pytest.mark.parametrize(
    "make",
    [
        lambda: Branching(horizon=66),
        lambda: Irregular(horizon=9),
        lambda: GymnasiumEnv("CartPole-v1"),
    ],
)
def test_a_step_that_cannot_be_compiled_warns_once_and_is_played_eagerly(make, traced):
    env, policy = make(), MLPPolicy(4, 2)
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        found = [rollout(env, policy, 8, seed=0, compile=traced) for _ in range(2)]
    assert sum("runs eagerly" in str(each.message) for each in caught) == 1
    for batch in found:
        assert_close(numbers(batch), numbers(rollout(env, policy, 8, seed=0)))


def test_steps_taken_together_stop_at_the_horizon(traced, graphs):
    class Timed(Env):
        def reset(self, noise):
            return torch.zeros(noise.batch_size, dtype=torch.long)

        def step(self, state, action, noise):
            return Transition(state + 1, torch.arange(67.0)[state], state < 0)

    batch = rollout(Timed(horizon=67), TabularPolicy(67, 2), 3, compile=traced)
    assert batch.returns.tolist() == [sum(range(67))] * 3
    assert graphs[0].code.count("torch.arange(") == 4


def test_a_bad_value_is_refused():
    with pytest.raises(TypeError, match="compile must be True, False or a dict"):
        rollout(BettingGame(), MLPPolicy(7, 9), 4, compile="reduce-overhead")
