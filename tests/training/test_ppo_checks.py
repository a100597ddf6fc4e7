"""When PPO leaves the mean, and which policy it returns."""

import copy

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import ModelCheckpoint
from torch.testing import assert_close

from tests.problems import fit, gamble, shortcut
from tests.training.decisions import exact_cvar
from tests.training.test_ppo import EXACT, Aim, train
from torchrisk import CVaRLoss, MeanLoss
from torchrisk.envs import Env, Transition
from torchrisk.policies import NetworkPolicy, TabularPolicy
from torchrisk.rollout._evaluate_report import summarise
from torchrisk.training import PPO, CVaRConstrained, CVaRPPO, StalledTailWarning
from torchrisk.training._ppo._episodes import Tally
from torchrisk.training._ppo._switch import Switch
from torchrisk.training._ppo._utility import ReturnRisk

slow = pytest.mark.slow
pytestmark = pytest.mark.filterwarnings("ignore::torchrisk.ThinTailWarning")


def switched_at(returns_at, episodes=400):
    """For a run of 40 iterations whose returns are `returns_at(progress, standard normals)`."""
    switch, risk = Switch(), ReturnRisk(CVaRLoss(0.1))
    for progress in (torch.arange(40) / 40).tolist():
        ended = torch.ones(episodes, 5, dtype=torch.float64)
        ended[:, 0] = returns_at(progress, torch.randn(episodes))
        switch.consider(Tally(1, episodes, ended, 0, True), risk, progress, episodes)
        if switch.at is not None:
            return switch.at
    return 1.0


def test_the_mean_is_left_when_it_harms_the_tail_or_has_stopped_helping():
    assert switched_at(lambda t, z: 10 * t + (1 + 20 * t) * z) < 0.15
    assert switched_at(lambda t, z: 400 * t + (1 + 500 * t) * z, episodes=100) < 0.2  # No stall.
    assert 0.3 < switched_at(lambda t, z: 20 * min(t, 0.3) + z) < 0.65
    assert switched_at(lambda t, z: 1000 + 1000 * (20 * t + z)) == 1


def test_the_mean_is_kept_without_evidence():
    assert switched_at(lambda t, z: z, episodes=4) == 1
    assert switched_at(lambda t, z: 0 * z - 500) == 1
    assert switched_at(lambda t, z: z - 20 * abs(t - 0.3), episodes=40) == 1  # A lapse.


def test_a_flat_tail_is_judged_by_its_weight():
    assert switched_at(lambda t, z: 1.0 * (z > 1 - 2 * t), episodes=40) > 0.5
    assert switched_at(lambda t, z: (1 + 20 * t) * (z > 2 * t - 1)) < 0.35


@slow
def test_until_it_leaves_the_mean_it_is_the_means_run():
    def trained(risk):
        torch.manual_seed(0)
        env = Aim(horizon=4)
        options = {"env_steps": 1200, "batch_steps": 200, "epochs": 1, "validation_episodes": 0}
        module = PPO(env, env.make_policy(), risk, seed=0, **options)
        train(module)
        assert module.left_mean_at is None
        return dict(module.policy.named_parameters())

    assert_close(trained(CVaRLoss(0.1)), trained(MeanLoss()), **EXACT)


def careful_policy():
    policy = TabularPolicy(3, 2)
    with torch.no_grad():
        policy.logits[0, 0] = 8.0
    return policy


class Spoil(Callback):
    def on_train_batch_start(self, trainer, module, *args):
        if module.iteration == 1:
            module.policy.logits.detach()[0] = torch.tensor([0, 8.0])


@slow
def test_a_policy_leaves_no_worse_than_it_came(tmp_path):
    policy = careful_policy()
    given = copy.deepcopy(policy.state_dict())
    module = CVaRPPO(gamble(), policy, tail=0.2, env_steps=6000, epochs=1, seed=0)
    trainer = train(
        module, callbacks=[Spoil()], enable_checkpointing=True, default_root_dir=tmp_path
    )
    assert_close(policy.state_dict(), given, **EXACT)
    assert module.evaluation.cvar.value == pytest.approx(
        exact_cvar(module.env, policy, 0.2), abs=0.02
    )
    assert 0 < module.evaluation_steps <= module.steps_played / 5
    saved = torch.load(trainer.checkpoint_callback.best_model_path, weights_only=True)
    assert torch.equal(saved["state_dict"]["policy.logits"], given["logits"])


@slow
def test_a_late_collapse_is_undone():
    class Steer(Callback):
        """The policy gambles, except in the middle of the run."""

        def on_train_batch_end(self, trainer, module, *args):
            careful = 0.3 < module.steps_played / 3000 < 0.7
            module.policy.logits.detach()[0] = torch.tensor([8.0, 0] if careful else [0, 8.0])

    options = {"env_steps": 3000, "batch_steps": 150, "epochs": 1, "minibatches": 1, "lr": 0.0}
    module = CVaRPPO(gamble(), TabularPolicy(3, 2), tail=0.2, seed=0, **options)
    train(module, callbacks=[Steer()])
    assert module.policy.logits[0].tolist() == [8, 0]


def test_the_last_stretch_may_be_the_best():
    class Steer(Callback):
        """The policy is careful from just before the last tenth, until its final update."""

        def on_train_batch_start(self, trainer, module, *args):
            careful = module.steps_played / 3000 > 0.87
            module.policy.logits.detach()[0] = torch.tensor([8.0, 0] if careful else [0, 8.0])

        def on_before_optimizer_step(self, trainer, module, *args):
            module.policy.logits.detach()[0] = torch.tensor([0, 8.0])

    options = {"env_steps": 3000, "batch_steps": 150, "epochs": 1, "minibatches": 1, "lr": 0.0}
    module = CVaRPPO(gamble(), TabularPolicy(3, 2), tail=0.2, seed=0, **options)
    train(module, callbacks=[Steer()])
    assert module.policy.logits[0].tolist() == [8, 0]


def test_a_tail_that_is_flat_at_the_worst_return_warns():
    policy = TabularPolicy(3, 2)
    policy.logits.detach()[0, 1] = 30.0
    module = CVaRPPO(gamble(), policy, tail=0.02, env_steps=6000, epochs=1, seed=0)
    with pytest.warns(StalledTailWarning, match="worst return seen, -7"):
        train(module)


@slow
def test_a_run_that_was_cut_short_resumes_from_its_own_policy(tmp_path):
    def make():
        return CVaRPPO(gamble(), careful_policy(), tail=0.2, env_steps=8000, epochs=1, seed=0)

    half, resumed = make(), make()
    fit(half, 6, callbacks=[Spoil()]).save_checkpoint(tmp_path / "half.ckpt")
    assert half.policy.logits[0, 0] > half.policy.logits[0, 1]
    mean = fit(resumed, 7, ckpt_path=tmp_path / "half.ckpt").callback_metrics["train/mean"]
    assert mean > 1.5  # The careful policy has 1, and the other 2.


def test_under_a_limit_the_best_snapshot_that_meets_it_wins():
    def report(mean, cost):
        costs = cost + 0.01 * torch.randn(1000)
        return summarise(torch.full((1000,), mean), costs, torch.ones(1000).long(), tail=0.2)

    module = CVaRConstrained(shortcut(), TabularPolicy(3, 2), tail=0.2, limit=3, method="ppo")
    assert module._best_of([report(9.0, 3.1), report(1.0, 1), report(5.0, 2.9)]) == 2
    assert module._best_of([report(9.0, 5), report(1.0, 4)]) == 1


@slow
def test_a_policy_loads_from_the_checkpoint_and_trains_further(tmp_path):
    env = gamble()
    module = CVaRPPO(env, env.make_policy(), tail=0.2, env_steps=8000, epochs=1, seed=0)
    train(module).save_checkpoint(tmp_path / "run.ckpt")
    policy = NetworkPolicy.load(tmp_path / "run.ckpt")
    before = exact_cvar(env, policy, 0.2)
    assert before == exact_cvar(env, module.policy, 0.2)
    further = CVaRPPO(env, policy, tail=0.2, env_steps=4000, epochs=1, seed=1)
    train(further)
    assert module.left_mean_at > further.left_mean_at == 0
    assert exact_cvar(env, policy, 0.2) >= before


@slow
def test_a_second_fit_starts_its_schedules_afresh():
    module = CVaRPPO(gamble(), TabularPolicy(3, 2), tail=0.2, batch_steps=50, epochs=1, seed=0)
    rates = [fit(module, 2).optimizers[0].param_groups[0]["lr"] for _ in range(2)]
    assert rates == [module.policy.default_lr] * 2


class Lengthening(Env):
    """Each step pays 1. Action 0 ends the episode with chance 0.3, and action 1 seldom does."""

    num_actions = 2

    def reset(self, noise):
        return torch.zeros(noise.batch_size, 1)

    def step(self, state, action, noise):
        ends = noise.uniform() < torch.where(action == 0, 0.3, 0.01)
        return Transition(state, torch.ones(len(state)), ends)


@slow
@pytest.mark.parametrize("seed", [0, 1])
def test_the_checks_keep_to_a_fifth_while_episodes_grow(seed):
    env = Lengthening(horizon=60)
    module = CVaRPPO(
        env, env.make_policy(hidden=[4]), tail=0.2, env_steps=6000, epochs=1, lr=0.3, seed=seed
    )
    train(module)
    assert module.evaluation.lengths.float().mean() > 15  # From about 6.
    assert module.evaluation_steps <= module.steps_played / 5


@slow
def test_a_monitor_sees_every_validation(tmp_path):
    saver = ModelCheckpoint(tmp_path, monitor="val/cvar", mode="max")
    module = CVaRPPO(gamble(), careful_policy(), tail=0.2, env_steps=5000, epochs=1, seed=0)
    train(module, callbacks=[Spoil(), saver], enable_checkpointing=True)
    saved = torch.load(saver.best_model_path, weights_only=True)
    assert saved["global_step"] == 1


def test_a_policy_without_randomness_explores_again():
    env = Aim(horizon=2)
    policy = env.make_policy()
    with torch.no_grad():
        policy._stop_exploring()
    fit(PPO(env, policy, MeanLoss(), batch_steps=20, epochs=1, validation_episodes=0), 1)
    assert policy._log_std().exp() > 0.1
