"""A schedule for the tail, and the warning that asks for one."""

import warnings

import lightning
import pytest
import torch
from torch.testing import assert_close

from tests.problems import fit, gamble, rare_losses
from tests.training.decisions import bandit, cliff_walk, exact_cvar
from torchrisk import CVaRLoss, MeanLoss
from torchrisk.envs import BettingGame
from torchrisk.optim import LinearSchedule
from torchrisk.policies import MLPPolicy, TabularPolicy
from torchrisk.training import CVaRSGD, PolicyGradient, PolicySearch, StalledTailWarning


def table(env):
    return env, TabularPolicy(env.num_states, env.num_actions)


def stalls(module, steps, **options):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        fit(module, steps, **options)
    return [str(each.message) for each in caught if each.category is StalledTailWarning]


@pytest.mark.slow
@pytest.mark.parametrize(("unit", "origin"), [(1, 0), (1000, 0), (0.001, 0), (1, 1000)])
def test_a_flat_tail_warns_once_in_any_unit(unit, origin):
    env = bandit()
    env.rewards.mul_(unit)[0] += origin
    (message,) = stalls(CVaRSGD(*table(env), tail=0.1, seed=0), 55)
    assert f"the worst 10% of episodes all return {origin}," in message
    assert "LinearSchedule" in message
    assert "CVaRPPO" in message


def test_a_search_warns_of_a_flat_tail_too():
    assert len(stalls(PolicySearch(*table(bandit()), CVaRLoss(0.02), seed=0), 25)) == 1


@pytest.mark.slow
def test_jumping_off_the_cliff_warns():
    env, policy = table(cliff_walk())
    (message,) = stalls(CVaRSGD(env, policy, tail=0.1, seed=0), 150)
    assert exact_cvar(env, policy, 0.1) < -50
    assert "has settled near -51" in message


@pytest.mark.slow
def test_a_narrowing_tail_crosses_the_cliff_walk_in_silence():
    env, policy = table(cliff_walk())
    module = CVaRSGD(env, policy, tail=LinearSchedule(1.0, 0.1, 150), episodes=512, seed=0)
    assert not stalls(module, 300)
    assert exact_cvar(env, policy, 0.1) > -12.66 * 1.1


@pytest.mark.slow
def test_timid_betting_warns():
    module = CVaRSGD(BettingGame(), MLPPolicy(7, 9), tail=0.2, episodes=256, seed=0)
    assert len(stalls(module, 250)) == 1


@pytest.mark.slow
@pytest.mark.parametrize(("make", "tail"), [(gamble, 0.2), (rare_losses, 0.05)])
def test_a_run_that_succeeds_is_silent(make, tail):
    assert not stalls(CVaRSGD(*table(make()), tail=tail, seed=0), 150)


@pytest.mark.slow
def test_each_step_trains_on_its_own_tail_and_logs_at_the_last():
    class Logged(lightning.Callback):
        def on_train_batch_end(self, trainer, *args):
            rows.append([trainer.callback_metrics[f"train/{key}"] for key in ("tail", "cvar")])
            slopes.append(policy.logits.grad[0, 1].item())

    (env, policy), rows, slopes = table(gamble()), [], []
    tail = LinearSchedule(1.0, 0.1, 3)
    module = CVaRSGD(env, policy, tail=tail, lr=0.0, episodes=200_000, seed=0)
    fit(module, 4, callbacks=[Logged()])
    tails, cvars = torch.tensor(rows).T
    assert_close(tails, torch.tensor([1, 0.55, 0.1, 0.1]))
    assert_close(cvars, torch.full((4,), -3.0), atol=0.16, rtol=0)
    # The gamble's chance moves by a quarter for each unit of its logit.
    assert [slopes[0], slopes[-1]] == pytest.approx([-1 / 4, 8 / 4], rel=0.05)


def test_a_scheduled_run_resumes_exactly_and_is_tested_at_its_latest_tail(tmp_path):
    def make():
        return CVaRSGD(*table(gamble()), tail=LinearSchedule(1.0, 0.2, 8), episodes=64, seed=0)

    whole, resumed, loaded = make(), make(), make()
    trainer = fit(whole, 10)
    trainer.save_checkpoint(tmp_path / "whole.ckpt")
    fit(make(), 5).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, 10, ckpt_path=tmp_path / "half.ckpt")
    assert torch.equal(resumed.policy.logits, whole.policy.logits)
    expected = trainer.test(whole, verbose=False)
    assert trainer.test(loaded, ckpt_path=tmp_path / "whole.ckpt", verbose=False) == expected


def test_bad_schedules_are_refused():
    with pytest.raises(ValueError, match=r"tail must be in \(0, 1\]"):
        fit(CVaRSGD(*table(gamble()), tail=LinearSchedule(1.0, 0.0, 5)), 5)
    with pytest.raises(TypeError, match="CVaRSGD takes a schedule"):
        PolicyGradient(*table(gamble()), MeanLoss(), tail=LinearSchedule(1.0, 0.2, 5))
