import copy
import itertools
import math

import pandas
import pytest
import torch
from lightning import Callback
from lightning.pytorch.loggers import CSVLogger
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
from torchrisk._random import Noise
from torchrisk.envs import BettingGame, Env, TabularMDP, Transition
from torchrisk.policies import NetworkPolicy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.rollout._segments import Collector
from torchrisk.training import PPO, CVaRPPO
from torchrisk.training._ppo._critic import Critic
from torchrisk.training._ppo._objectives import clipped_loss, generalized_advantages
from torchrisk.training._ppo._utility import ReturnRisk, Utility, smoothed_utility

EXACT = {"rtol": 0, "atol": 0}
slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::torchrisk.ThinTailWarning")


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


def test_advantages_by_hand():
    """Two slots. The first one's episode ends at its second step, and the second's goes on."""
    values = torch.tensor([[1.0, 0], [2, 1], [3, 0], [0, 2], [1, 1]])
    residuals = torch.tensor([[1.0, 8], [2, 0], [4, -8], [-2, 0], [8, 16]])
    ended = torch.zeros(5, 2, dtype=torch.bool)
    ended[1, 0] = True
    advantages, targets = generalized_advantages(values, values + residuals, ended, 0.5)
    assert advantages.T.tolist() == [[2, 2, 5, 2, 8], [7, -2, -4, 8, 16]]
    assert targets.T.tolist() == [[3, 4, 8, 2, 9], [7, -1, -4, 10, 17]]


def test_the_clipped_loss_by_hand():
    log_ratio = torch.tensor([1.5, 1.5, 0.5, 0.5, 1.1]).log().requires_grad_()
    losses = clipped_loss(log_ratio, torch.tensor([2.0, -2, 2, -2, 1]), 0.2)
    assert_close(losses, torch.tensor([-2.4, 3, -1, 1.6, -1.1]))
    (gradient,) = torch.autograd.grad(losses.sum(), log_ratio)
    assert_close(gradient, torch.tensor([0, 3, -1, 0, -1.1]))


def test_the_utility_by_hand():
    at = torch.tensor([-300.0, -20, -5, 0, 5, 40, 300], dtype=torch.float64)
    assert_close(Utility.linear()(at), at)
    totals = torch.arange(200.0, dtype=torch.float64) + 1000
    cvar, mean = (ReturnRisk(risk).influence for risk in (CVaRLoss(0.25), MeanLoss()))
    # The return capped at the VaR, which lies between two samples, over the tail.
    capped = smoothed_utility(cvar, totals, 0.01, 1050.0)
    assert_close(capped(at), at.clamp(max=0) / 0.25, atol=4 * 0.5, rtol=0)
    assert_close(smoothed_utility(mean, totals, 30.0, 1050.0)(at), at, atol=0.01, rtol=1e-3)
    # With noise the cap is a softplus, to within the spacing of 32 quantiles.
    smooth = smoothed_utility(cvar, torch.zeros(1, dtype=torch.float64), 2.0, 0.0)
    near, edge = at[2:5], 2 * math.log(0.25 / 0.75)
    expected = -2 * torch.nn.functional.softplus((edge - near) / 2) / 0.25
    assert_close(smooth(near), expected - expected[1], atol=0.15, rtol=0.05)


def test_the_mean_keeps_its_share_of_the_utility():
    at = torch.tensor([-20.0, -5, 0, 5, 40], dtype=torch.float64)
    totals, cvar = torch.arange(200.0, dtype=torch.float64), ReturnRisk(CVaRLoss(0.25)).influence
    for unit in (1, 7):  # A risk may have units of its own.
        pure, mixed = (
            smoothed_utility(lambda x, unit=unit: unit * cvar(x), totals, 1.0, 50.0, of_mean)(at)
            for of_mean in (0.0, 0.3)
        )
        assert_close(mixed, 0.7 * pure + 0.3 * unit * at, atol=0, rtol=0.03)


@torch.no_grad()
def test_a_new_unit_leaves_the_critics_forecasts_alone():
    env = Aim(horizon=2)
    critic, noise = Critic(env._layout(), [8]), Noise(200, seed=0)
    buffer, _ = Collector(env).collect(env.make_policy(), None, 2, noise)
    found = []
    for scale in (1, 1.1, 1.3):
        wider = buffer._replace(returns=scale * buffer.returns)
        critic.observe(wider, wider.returns[-1].double(), 0.5, aimed=False)
        found.append((critic._unit(), critic._unit() * critic.network(*buffer.inputs)))
    assert found[2][0] > 1.1 * found[0][0]
    assert_close(found[2][1], found[0][1])


@slow
def test_clipping_holds_an_iteration_back():
    def divergence(clip):
        options = {"epochs": 8, "lr": 0.03, "clip": clip, "exploration": 0, "batch_steps": 400}
        module = PPO(gamble(), TabularPolicy(3, 2), MeanLoss(), gae_lambda=1, seed=0, **options)
        return fit(module, 1, limit_val_batches=0).callback_metrics["train/kl"]

    assert divergence(0.05) < divergence(10.0) / 10


@slow
def test_the_step_size_backs_off_above_the_target_divergence():
    def last_step_size(target_kl):
        options = {"lr": 0.03, "env_steps": 40_000, "batch_steps": 400, "target_kl": target_kl}
        module = PPO(gamble(), TabularPolicy(3, 2), MeanLoss(), seed=0, **options)
        with pytest.warns(UserWarning, match="exploring"):
            return fit(module, 4, limit_val_batches=0).optimizers[0].param_groups[0]["lr"]

    assert last_step_size(1e-12) == pytest.approx(0.03 * 0.7**3)
    assert last_step_size(1e9) == pytest.approx(0.03 * 0.97, rel=0.01)


class Delayed(Env):
    """The first action is paid at the last step, and is hidden until then."""

    num_actions = 2

    def reset(self, noise):
        return torch.zeros(noise.batch_size, 2)

    def observe(self, state):
        return state[:, :1]

    def step(self, state, action, noise):
        time, choice = state.unbind(1)
        choice = torch.where(time == 0, action, choice)
        return Transition(torch.stack([time + 1, choice], 1), choice * (time == 2), time == 2)


@slow
def test_lambda_carries_credit_that_the_critic_cannot():
    def earned(gae_lambda):
        env = Delayed(horizon=3)
        options = {"env_steps": 6000, "lr": 0.01, "exploration": 0, "validation_episodes": 0}
        module = PPO(env, env.make_policy(), MeanLoss(), gae_lambda=gae_lambda, seed=0, **options)
        train(module)
        return rollout(env, module.policy, 2000).returns.mean()

    assert earned(0.0) < 0.8
    assert earned(1.0) > 0.95


@slow
@pytest.mark.parametrize(
    ("env", "tail", "steps"),
    [(bandit(), 0.1, 15_000), (cliff_walk(), 0.1, 60_000), (*generated(2), 30_000)],
    ids=["bandit", "cliff", "generated"],
)
def test_the_defaults_close_the_gap_to_the_optimum(env, tail, steps):
    module = CVaRPPO(env, env.make_policy(), tail=tail, env_steps=steps, seed=0)
    metrics = train(module).callback_metrics
    assert gap_closed(env, module.policy, tail) > 0.9
    assert steps <= module.steps_played == metrics["train/env_steps"] < 1.05 * steps
    assert metrics["val/cvar"] == pytest.approx(module.evaluation.cvar.value)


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
    module = PPO(env, env.make_policy(), risk, env_steps=12_000, epochs=1, lr=0.02, seed=0)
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
    module = PPO(env, env.make_policy(), risk, env_steps=20_000, epochs=2, lr=0.02, seed=0)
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
    module = CVaRPPO(
        env, TabularPolicy(3, 2).to(device), tail=0.2, epochs=1, batch_steps=400, follow_mean=False
    )
    fit(module, 8, precision="bf16-mixed", accelerator=device)
    assert module.iteration == 8
    assert module.policy.logits.softmax(1)[0, 0] > 0.6


def test_a_saved_policy_is_the_trained_one(tmp_path):
    module = small(BettingGame(), follow_mean=False)
    train(module)
    module.policy.save(tmp_path / "policy.pt")
    loaded = NetworkPolicy.load(tmp_path / "policy.pt")
    assert loaded.target == module.policy.target is not None
    assert exact_cvar(module.env, loaded, 0.2) == exact_cvar(module.env, module.policy, 0.2)


@pytest.mark.parametrize(
    "options",
    [
        *({"env_steps": 0}, {"env_steps": 1.5}, {"clip": 0}, {"discount": 1.1}),
        *({"exploration": 1}, {"minibatches": 0}, {"target_kl": 0}, {"max_grad_norm": -1}),
    ],
    ids=str,
)
def test_bad_options_are_named(options):
    with pytest.raises((ValueError, TypeError), match=next(iter(options))):
        small(**options)


def test_a_risk_with_a_parameter_is_refused():
    with pytest.raises(ValueError, match="use CVaRLoss"):
        PPO(gamble(), TabularPolicy(3, 2), RockafellarUryasevLoss(0.1))


def test_a_run_too_short_to_choose_a_policy_warns():
    env = Aim(horizon=2)
    with pytest.warns(UserWarning, match="no worse than it came"):
        train(PPO(env, env.make_policy(), MeanLoss(), env_steps=60, epochs=1))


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
    module = CVaRPPO(env, env.make_policy(), tail=0.2, env_steps=15_000, seed=0)
    train(module)
    assert rollout(env, module.policy, 100, greedy=True).returns.mean() > -4 * 100


@slow
def test_a_spectral_cvar_is_the_same_run():
    def trained(risk):
        torch.manual_seed(0)
        env = gamble()
        module = PPO(env, env.make_policy(), risk, env_steps=6000, epochs=1, seed=0)
        train(module)
        assert module.left_mean_at is not None
        return module.tail, module.left_mean_at, env.distribution(module.policy)[1]

    spectral = SpectralRiskLoss(RF.CVaRDistortion(0.1))
    assert_close(trained(spectral), trained(CVaRLoss(0.1)), atol=1e-3, rtol=0)


@slow
def test_the_curves_are_in_environment_steps(tmp_path):
    module = small(env_steps=2050, batch_steps=205)
    train(module, logger=CSVLogger(tmp_path, version=0))
    table = pandas.read_csv(tmp_path / "lightning_logs" / "version_0" / "metrics.csv")
    curves = table.dropna(subset="train/value_loss")
    assert curves["step"].tolist() == list(range(205, 2051, 205))
    assert curves["train/clip_fraction"].between(0, 1).all()
    assert (curves["train/explained_variance"] <= 1).all()
    assert table["val/mean"].count() == 5


class Misread(Aim):
    """One in many observations is wild, or the reward is."""

    wild = None

    def step(self, state, action, noise):
        move = super().step(state, action, noise)
        if self.wild is not None:
            getattr(move, self.wild)[0] = -1e9 if self.wild == "reward" else 0
            self.glitch, self.wild = self.wild == "state", None
        return move

    def observe(self, state):
        glitch, self.glitch = getattr(self, "glitch", False), False
        return torch.cat([state[:1] - 9999, state[1:]]) if glitch else state


@slow
@pytest.mark.parametrize(("field", "iteration"), [("state", 0), ("state", 12), ("reward", 0)])
def test_one_wild_value_passes(field, iteration):
    class Glitch(Callback):
        def on_train_batch_start(self, trainer, *args):
            env.wild = field if trainer.global_step == iteration else None

    env = Misread(horizon=4)
    options = {"env_steps": 7000, "batch_steps": 400, "epochs": 2, "validation_episodes": 0}
    module = CVaRPPO(env, env.make_policy(), tail=0.2, seed=0, **options)
    train(module, callbacks=[Glitch()])
    assert rollout(env, module.policy, 100, greedy=True).returns.mean() > -4 * 100
