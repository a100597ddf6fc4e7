import copy
import itertools
import math

import pytest
import torch
from lightning import Callback
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.problems import fit, gamble, rare_losses
from tests.training.decisions import bandit, cliff_walk, exact_cvar, gap_closed, generated
from torchrisk import (
    CPTLoss,
    CVaRLoss,
    EntropicRiskLoss,
    MeanLoss,
    RockafellarUryasevLoss,
    SpectralRiskLoss,
)
from torchrisk.envs import BettingGame, Env, HazardGrid, TabularMDP, Transition
from torchrisk.policies import NetworkPolicy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import PPO, CVaRPPO
from torchrisk.training._steps import Steps

EXACT = {"rtol": 0, "atol": 0}
slow = pytest.mark.slow


def train(module, **options):
    return fit(module, -1, max_epochs=-1, **options)


def small(env=None, seed=0, **options):
    torch.manual_seed(0)
    env = env or rare_losses(2, (0.05, 0.2))
    options = {"env_steps": 1200, "batch_steps": 200, "epochs": 1, **options}
    return CVaRPPO(env, env.make_policy(), tail=0.2, seed=seed, **options)


def every_distribution(transitions, rewards, state, steps):
    """The returns' distribution under each deterministic policy of the whole history."""
    if not steps:
        return [[(0.0, 1.0)]]
    found = []
    for action in range(rewards.shape[1]):
        onward = [every_distribution(transitions, rewards, to, steps - 1) for to in (0, 1)]
        reward, chances = rewards[state, action].item(), transitions[state, action].tolist()
        for plans in itertools.product(*onward):
            pairs = zip(chances, plans, strict=True)
            found.append([(reward + total, p * q) for p, plan in pairs for total, q in plan])
    return found


@pytest.mark.parametrize("tail", [0.1, 0.35, 1.0])
def test_the_oracle_against_every_history_dependent_policy(tail):
    for _ in range(5):
        transitions, rewards = torch.rand(2, 2, 2).mul(3).softmax(-1), torch.randn(2, 2).round() * 3
        rewards += torch.tensor([[4.0], [-4.0]])
        table = torch.tensor(every_distribution(transitions, rewards, 0, 3)).double()
        best = -RF.cvar(-table[..., 0], tail, weights=table[..., 1], dim=1).min()
        found = TabularMDP(transitions, rewards, terminal=[], horizon=3).best_cvar(tail)
        assert found == pytest.approx(float(best), abs=1e-4)


def test_the_oracle_on_the_known_problems():
    assert cliff_walk().best_cvar(0.1) == pytest.approx(-12.66, abs=0.005)
    assert bandit().best_cvar(0.1) == pytest.approx(1)


def test_decayed_sums_stop_at_each_episodes_end():
    env = HazardGrid()
    batch = rollout(env, env.make_policy(), 5, record=True)
    steps = Steps.of(env, batch)
    terms = torch.randn(len(steps))
    expected = [
        sum(0.7**ahead * term for ahead, term in enumerate(episode[start:]))
        for episode in terms.split(batch.lengths.tolist())
        for start in range(len(episode))
    ]
    assert_close(steps.sums_to_go(terms, 0.7), torch.stack(expected))


@slow
@pytest.mark.parametrize(
    ("env", "tail", "steps"),
    [(bandit(), 0.1, 20_000), (cliff_walk(), 0.1, 100_000), (*generated(2), 50_000)],
    ids=["bandit", "cliff", "generated"],
)
def test_the_defaults_close_the_gap_to_the_optimum(env, tail, steps):
    module = CVaRPPO(env, env.make_policy(), tail=tail, env_steps=steps, seed=0)
    metrics = train(module).callback_metrics
    assert gap_closed(env, module.policy, tail) > 0.9
    assert steps <= module.steps_played == metrics["train/env_steps"] < 1.05 * steps
    assert "val/cvar" in metrics


@slow
@pytest.mark.parametrize(
    ("risk", "gambles"),
    [
        (MeanLoss(maximize=True), True),
        (CVaRLoss(0.2, memory=100), False),
        (SpectralRiskLoss(RF.WangDistortion(1.0), maximize=True), False),
        (EntropicRiskLoss(1.0, maximize=True), False),
        (EntropicRiskLoss(0.01, maximize=True), True),
        (CPTLoss(maximize=True), False),
    ],
    ids=str,
)
def test_each_measure_takes_the_gamble_or_leaves_it(risk, gambles):
    env = gamble()
    module = PPO(env, env.make_policy(), risk, env_steps=20_000, epochs=1, lr=0.01, seed=0)
    train(module)
    returns, chances = env.distribution(module.policy)
    assert (chances[returns == 1] < 0.1) if gambles else (chances[returns == 1] > 0.9)


class Dose(Env):
    """The reward is the dose, up to 1,004, less a rare accident that grows with it past 1,002."""

    action_bounds = ([1000.0], [1004.0])

    def reset(self, noise):
        return 5000 + 1000 * noise.normal(2)

    def step(self, state, action, noise):
        dose = action[:, 0] - 1002
        reward = dose - 5 * dose.relu() * (noise.uniform() < 0.1)
        return Transition(state, reward, torch.ones_like(dose, dtype=torch.bool))


@slow
@pytest.mark.parametrize(("risk", "best"), [(MeanLoss(), 1004), (CVaRLoss(0.1), 1002)], ids=str)
def test_bounded_real_actions(risk, best):
    env = Dose(horizon=1)
    module = PPO(env, env.make_policy(), risk, env_steps=30_000, epochs=2, lr=0.02, seed=0)
    train(module)
    doses = rollout(env, module.policy, 500, record=True).trajectories.actions
    assert 1000 <= doses.min() <= doses.max() <= 1004
    assert doses.median() == pytest.approx(best, abs=0.5)


@slow
def test_the_unit_and_origin_of_rewards_do_not_matter():
    def chances(unit, origin):
        transitions = torch.rand(4, 2, 4, generator=torch.manual_seed(1)).softmax(-1)
        rewards = torch.tensor([[1.0, 0], [3, -2], [-4, 2], [0, 1]])
        module = small(
            TabularMDP(transitions, unit * rewards + origin, terminal=[], horizon=3), env_steps=600
        )
        train(module)
        return module.env.distribution(module.policy)[1].detach()

    plain = chances(1, 0)
    for changed in (chances(1024, 0), chances(1 / 1024, 0), chances(1, 1000)):
        assert_close(changed, plain, atol=2e-3, rtol=0)


@slow
def test_resuming_is_exact_and_a_finished_run_stays_finished(tmp_path):
    whole, resumed, again = small(), small(seed=5), small(seed=6)
    trainer = train(whole)
    trainer.save_checkpoint(tmp_path / "end.ckpt")
    assert trainer.global_step == whole.iteration
    with pytest.warns(UserWarning, match="still exploring"):
        fit(small(), 3).save_checkpoint(tmp_path / "half.ckpt")
    train(resumed, ckpt_path=tmp_path / "half.ckpt")
    train(again, ckpt_path=tmp_path / "end.ckpt")
    for module in (resumed, again):
        assert_close(module.state_dict(), whole.state_dict(), **EXACT)


@pytest.mark.parametrize("fault", ["reward", "update"])
def test_a_failed_iteration_changes_nothing(fault):
    module, saved = small(), []

    class Break(Callback):
        def on_train_batch_end(self, trainer, *args):
            saved.append(copy.deepcopy([module.state_dict(), trainer.optimizers[0].state_dict()]))
            if fault == "reward":
                module.env.rewards[0] = math.nan
            else:
                module.policy.network.progress.bias.register_hook(lambda slope: slope * math.nan)

    with pytest.raises(FloatingPointError, match="not finite"):
        train(module, callbacks=[Break()])
    assert_close(module.state_dict(), saved[0][0], **EXACT)
    assert_close(module.trainer.optimizers[0].state_dict()["state"], saved[0][1]["state"], **EXACT)


@slow
def test_max_steps_autocast_and_a_plain_policy(device):
    env = gamble().to(device)
    module = CVaRPPO(env, TabularPolicy(3, 2).to(device), tail=0.2, epochs=1, batch_steps=400)
    fit(module, 8, precision="bf16-mixed", accelerator=device)
    assert module.iteration == 8
    assert module.policy.logits.softmax(1)[0, 0] > 0.6


def test_a_saved_policy_is_the_trained_one(tmp_path):
    module = small(BettingGame())
    train(module)
    module.policy.save(tmp_path / "policy.pt")
    loaded = NetworkPolicy.load(tmp_path / "policy.pt")
    assert loaded.target == module.policy.target is not None
    assert exact_cvar(module.env, loaded, 0.2) == exact_cvar(module.env, module.policy, 0.2)


@pytest.mark.parametrize(
    "options",
    [{"env_steps": 0}, {"env_steps": 1.5}, {"clip": 0}, {"discount": 1.1}, {"exploration": 1}],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        small(**options)


def test_a_risk_with_a_parameter_is_refused():
    with pytest.raises(ValueError, match="use CVaRLoss"):
        PPO(gamble(), TabularPolicy(3, 2), RockafellarUryasevLoss(0.1))


def test_a_thin_run_and_a_second_fit_warn():
    module = small(env_steps=50)
    with pytest.warns(UserWarning, match="too few to learn from"):
        train(module)
    with pytest.warns(UserWarning, match="fit does nothing|too few") as caught:
        train(module)
    assert any("fit does nothing" in str(each.message) for each in caught)


class Aim(Env):
    """The best action is near one bound or the other, as a coin says."""

    action_bounds = ([0.0], [1000.0])

    def reset(self, noise):
        return noise.integers(2, 1).float()

    def step(self, state, action, noise):
        miss = (action - 200 - 600 * state).abs()[:, 0]
        return Transition(self.reset(noise), -miss, torch.zeros_like(miss, dtype=torch.bool))


@slow
def test_a_real_action_does_not_hide_from_exploration_beyond_a_bound():
    env = Aim(horizon=4)
    module = CVaRPPO(env, env.make_policy(), tail=0.2, env_steps=30_000, seed=0)
    train(module)
    assert rollout(env, module.policy, 100, greedy=True).returns.mean() > -4 * 100
