"""`Pathwise`, `CVaRPathwise` and `CVaRConstrained(method="pathwise")`."""

from functools import partial

import numpy as np
import pytest
import torch
from lightning import Callback
from torch.testing import assert_close

from tests.control_problems import Battery, Execution, LostSales
from tests.problems import fit
from tests.rollout.test_pathwise import Through
from tests.solved_problems import Fund, Newsvendor, never
from torchrisk import CVaRLoss, EntropicRiskLoss, MeanLoss, RockafellarUryasevLoss
from torchrisk.envs import BettingGame, Env, Transition
from torchrisk.nn import ThinTailWarning
from torchrisk.policies import ActionModule, GaussianPolicy, MLPPolicy, NetworkPolicy
from torchrisk.rollout import rollout
from torchrisk.rollout._step import Step
from torchrisk.training import CVaRConstrained, CVaRPathwise, Pathwise
from torchrisk.training._pathwise._jumps import find_jumps

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("error:The (return|cost) of")]
TRAINERS = {
    "one tail": partial(CVaRPathwise, tail=0.25),
    "several": partial(CVaRPathwise, tail=(1, 0.25)),
    "limit": partial(CVaRConstrained, tail=0.25, limit=0.05, method="pathwise"),
}


def make(kind, env, **options):
    torch.manual_seed(0)
    options = {"validation_episodes": 0, "seed": 0, **options}
    return kind(env, env.make_policy(hidden=[16, 16]), **options)


def train(kind, env, steps, **options):
    module = make(kind, env, **options)
    fit(module, steps)
    return module


def first_action(env, policy):
    return rollout(env, policy, 1, record=True).trajectories.actions[0, 0].detach()


def test_one_policy_orders_the_newsvendors_optimum_at_each_tail(tmp_path):
    env = Newsvendor()
    policy = train(CVaRPathwise, env, 150, tail=(1, 0.5, 0.2), episodes=2000).policy
    policy.save(tmp_path / "all.pt")
    for tail in (1, 0.7, 0.5, 0.3, 0.2):
        NetworkPolicy.load(tmp_path / "all.pt").for_tail(tail).save(tmp_path / "one.pt")
        one = NetworkPolicy.load(tmp_path / "one.pt")
        assert one.tails is None
        assert first_action(env, one).item() == pytest.approx(env.best_order(tail), rel=0.08)
        assert_close(first_action(env, one), first_action(env, policy.for_tail(tail)))
    assert_close(first_action(env, policy), first_action(env, policy.for_tail(0.2)))
    inputs = torch.zeros(1, 1), torch.zeros(1), None, torch.zeros(1)
    exported = torch.export.export(ActionModule(one), inputs).module()
    assert_close(exported(*inputs)[0], first_action(env, one))
    with pytest.raises(ValueError, match="tail"):
        policy.for_tail(0.1)
    with pytest.raises(ValueError, match="several tails"):
        one.for_tail(0.2)


def test_a_limit_is_reached_and_held():
    env, options = Fund(), {"tail": 0.1, "limit": 1e5, "validation_episodes": 20_000}
    module = train(CVaRConstrained, env, 200, method="pathwise", episodes=1000, **options)
    assert isinstance(module, CVaRConstrained)
    assert module.verdict != "not met"
    assert module.evaluation.mean.value == pytest.approx(env.optimum(0.1, 1e5), rel=0.08)


def test_an_action_stuck_beyond_its_bound_comes_back_and_is_played_as_trained():
    env = Newsvendor()
    module = make(Pathwise, env, risk=CVaRLoss(0.5), episodes=500)
    torch.nn.init.constant_(module.policy.network.head[-1].bias, -1.2)
    fit(module, 80)
    assert first_action(env, module.policy).item() == pytest.approx(env.best_order(0.5), rel=0.05)
    sampled, greedy = (rollout(env, module.policy, 9, greedy=g, record=True) for g in (False, True))
    assert_close(sampled.trajectories.actions, greedy.trajectories.actions, rtol=1e-5, atol=0)


class Track(Env):
    """Follow a drifting point, in any units."""

    def __init__(self, scale=1.0, shift=0.0):
        super().__init__(horizon=3)
        self.scale, self.shift, self.action_bounds = scale, shift, ([shift], [shift + scale])

    def reset(self, noise):
        return self.shift + self.scale * noise.uniform(1).double()

    def step(self, state, action, noise):
        state = state + 0.1 * self.scale * noise.normal(1)
        reward = self.shift - (state - action)[:, 0].square() / self.scale
        return Transition(state, reward, never(state))


def test_training_is_free_of_units():
    errors = []
    for scale, shift in ((1, 0), (1e3, 0), (2**-40, 0), (1, 1e3)):
        env = Track(scale, shift).double()
        policy = train(CVaRPathwise, env, 12, tail=0.25, episodes=32).policy
        errors.append((rollout(env, policy, 50, seed=0).returns - 3 * shift) / scale)
    assert (
        errors[0].mean() > rollout(Track(), Track().make_policy(), 50, greedy=True).returns.mean()
    )
    assert_close(errors[1:], errors[:1] * 3, rtol=1e-3, atol=1e-4)


def test_a_policy_of_ones_own_learns_to_stop_exploring():
    env, policy = Track(), GaussianPolicy(1, 1, hidden=[], std=0.3)
    fit(Pathwise(env, policy, MeanLoss(), episodes=32, validation_episodes=0, lr=0.1), 30)
    assert policy.log_std.exp() < 0.15


class SaveEarly(Callback):
    def on_train_batch_end(self, trainer, *args):
        if trainer.global_step == 3:
            trainer.save_checkpoint(trainer.default_root_dir + "/middle.ckpt")


@pytest.mark.parametrize("name", TRAINERS)
def test_a_resumed_run_is_the_unbroken_one(name, tmp_path):
    whole, resumed = (
        make(TRAINERS[name], Battery(horizon=3), env_steps=700, episodes=24) for _ in "ab"
    )
    fit(whole, -1, callbacks=[SaveEarly()], default_root_dir=tmp_path, max_epochs=-1)
    fit(resumed, -1, ckpt_path=tmp_path / "middle.ckpt", max_epochs=-1)
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert 700 <= whole.steps_played < 700 + 3 * 24
    assert NetworkPolicy.load(tmp_path / "middle.ckpt").tails == whole.policy.tails


@pytest.mark.filterwarnings("error:A step of")
def test_compiled_training_is_the_same_in_one_graph():
    graphs = []
    compile = {"backend": lambda graph, inputs: graphs.append(graph) or graph.forward}
    run = partial(train, TRAINERS["several"], Execution(horizon=3), 3, episodes=24)
    assert_close(run(compile=compile).policy.state_dict(), run().policy.state_dict())
    assert len(graphs) == 1


class Ruin(Env):
    action_bounds = ([0.0], [1.0])

    def reset(self, noise):
        return 1 + noise.uniform(1)

    def step(self, state, action, noise):
        state = state + action * noise.normal(1)
        return Transition(state, 1 + action[:, 0], state[:, 0] < 0)


class Fee(LostSales):
    def step(self, state, action, noise):
        move = super().step(state, action, noise)
        return move._replace(reward=move.reward - (action[:, 0] > 0).float())


class Forgetful(LostSales):
    def step(self, state, action, noise):
        move = super().step(state, action.detach(), noise)
        return move._replace(reward=move.reward - 0.1 * action[:, 0])


class Chaos(Env):
    """The best action follows the angle, which a small push sends anywhere."""

    action_bounds = ([-1.0], [1.0])

    def reset(self, noise):
        return 6 * noise.uniform(1)

    def observe(self, state):
        return state.cos()

    def step(self, state, action, noise):
        reward = -(action - state.cos() / 2).square() - state.sin() / 10
        return Transition(state + 6 * state.sin() + action / 3, reward[:, 0], never(state))


@pytest.mark.parametrize(
    ("env", "jumps"),
    [
        (Fee(horizon=6), True),
        (Ruin(horizon=6), True),
        (Forgetful(horizon=6), True),
        (Through(lambda x: x + ((x * 20).round() / 20 - x).detach()), True),
        (Through(lambda x: (1000 * (x - 0.4)).sigmoid()), False),
        (Through(lambda x: (x - 0.3).abs()), False),
        (Track(shift=1e3), False),
        (LostSales(horizon=10), False),
        (Battery(horizon=10), False),
        (Chaos(horizon=20), False),
    ],
    ids=lambda value: type(value).__name__,
)
def test_jumps_are_told_from_kinks_steep_slopes_and_chaos(env, jumps):
    policy = env.make_policy(hidden=[4])
    step = Step(env=env, policy=policy, forward=policy, greedy=True)
    assert [find_jumps(step, "returns", seed)[0] for seed in range(2)] == [jumps] * 2


class FarOut(Through):
    """Its actions lie so far from 0 that float32 holds them in steps of 0.008."""

    action_bounds = ([1e5], [1e5 + 1])

    def step(self, state, action, noise):
        return super().step(state, action - 1e5, noise)


@pytest.mark.parametrize("jump", [0.0, 0.5])
def test_the_rounding_of_an_action_is_no_jump_and_hides_none(jump):
    torch.manual_seed(0)
    env = FarOut(lambda x: x + jump * (x > 0.6))
    policy = env.make_policy(hidden=[4])
    step = Step(env=env, policy=policy, forward=policy, greedy=True)
    assert find_jumps(step, "returns", 0)[0] == bool(jump)


@pytest.mark.parametrize("tails", [np.geomspace(1, 0.25, 3), torch.tensor([1, 0.5, 0.25])])
def test_tails_may_be_an_array(tails):
    assert make(CVaRPathwise, Track(), tail=tails).policy.tails == (0.25, 1)


@pytest.mark.parametrize("unit", [1, 2**-70])
def test_a_risk_that_rests_on_an_episode_or_two_warns(unit):
    env = Track(unit).double()
    train(Pathwise, env, 3, risk=EntropicRiskLoss(1 / unit), episodes=64)
    with pytest.warns(ThinTailWarning, match=r"about 1\.\d episodes"):
        train(Pathwise, env, 3, risk=EntropicRiskLoss(1000 / unit), episodes=64)


def test_a_jump_gets_one_warning():
    with pytest.warns(UserWarning, match="PPO") as caught:
        train(Pathwise, Fee(horizon=5), 2, risk=MeanLoss(), episodes=8)
    assert sum("PPO" in str(warning.message) for warning in caught) == 1


def test_a_chaotic_simulator_is_learnt():
    env = Chaos(horizon=30)
    module = train(Pathwise, env, 40, risk=MeanLoss(), episodes=128, lr=0.02)
    angles = torch.linspace(0, 3, 9).unsqueeze(1)
    actions = ActionModule(module.policy)(env.observe(angles), step=torch.full((9,), 5))
    assert (actions - angles.cos() / 2).abs().mean() < 0.08


def test_an_infinite_slope_is_named_and_changes_nothing():
    module = make(Pathwise, Through(lambda x: x + (x - x).sqrt()), risk=MeanLoss(), episodes=8)
    before = {name: tensor.clone() for name, tensor in module.policy.state_dict().items()}
    with pytest.raises(FloatingPointError, match="sqrt"):
        fit(module, 3)
    assert_close(module.policy.state_dict(), before)


def test_what_cannot_be_trained_is_refused():
    env = Execution(horizon=3)
    with pytest.raises(ValueError, match=r"no gradient.*PPO"):
        train(CVaRPathwise, Through(torch.round), 1, tail=0.5)
    with pytest.raises(ValueError, match="real actions"):
        make(CVaRPathwise, BettingGame(), tail=0.5)
    with pytest.raises(ValueError, match="policy must take real actions"):
        CVaRPathwise(env, MLPPolicy(2, 3), tail=0.5)
    with pytest.raises(ValueError, match="policy was made for observations"):
        CVaRPathwise(env, Track().make_policy(), tail=0.5)
    with pytest.raises(ValueError, match="risk must give one number"):
        make(Pathwise, env, risk=CVaRLoss(torch.tensor([0.5, 0.1])))
    with pytest.raises(ValueError, match="no parameters"):
        make(Pathwise, env, risk=RockafellarUryasevLoss(0.5))
    with pytest.raises(TypeError, match="several tails"):
        CVaRPathwise(env, GaussianPolicy(2, 1), tail=(1, 0.5))
    with pytest.raises(ValueError, match="clock"):
        CVaRPathwise(env, env.make_policy(clock=False), tail=(1, 0.5))
    for tail in ((), (1, 5)):
        with pytest.raises(ValueError, match="tail"):
            make(CVaRPathwise, env, tail=tail)
