"""What Lightning's own tools expect of a module, for every trainer."""

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import LearningRateMonitor, ModelCheckpoint
from lightning.pytorch.cli import LightningCLI
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close

from tests.problems import fit, gamble
from tests.training.trainers import Validations, each_trainer, make
from torchrisk.envs import BettingGame
from torchrisk.optim import PowerSchedule
from torchrisk.policies import MLPPolicy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import CVaRSGD

pytestmark = pytest.mark.filterwarnings("ignore:The risk limit is not met")


@pytest.fixture
def short_epochs(epochs_of):
    epochs_of(4)


@pytest.mark.slow
@pytest.mark.parametrize("name", ["threshold", "spsa"])
@pytest.mark.parametrize(
    ("steps", "stop_at", "options", "expected"),
    [
        (7, None, {}, [4, 7]),
        (8, None, {}, [4, 8]),
        (10, None, {"check_val_every_n_epoch": 2}, [8, 10]),
        (7, None, {"val_check_interval": 3, "check_val_every_n_epoch": None}, [3, 6, 7]),
        (-1, None, {"max_epochs": 3, "check_val_every_n_epoch": 2}, [8, 12]),
        (20, 3, {"check_val_every_n_epoch": 5}, [3]),
        (20, 3, {"min_steps": 6}, [4, 6]),
        (7, None, {"limit_val_batches": 0}, []),
    ],
)
def test_the_last_step_is_validated_once(name, steps, stop_at, options, expected, short_epochs):
    seen = Validations(stop_at)
    trainer = fit(make(name), steps, callbacks=[seen], **options)
    assert seen.steps == expected
    assert trainer.check_val_every_n_epoch == options.get("check_val_every_n_epoch", 1)
    assert trainer.should_stop == (stop_at is not None)


def test_a_monitor_sees_the_last_policy(tmp_path, short_epochs):
    saver = ModelCheckpoint(tmp_path, "{step}", monitor="val/cvar", save_top_k=-1)
    fit(make("threshold"), 7, callbacks=[saver], enable_checkpointing=True)
    assert sorted(file.stem for file in tmp_path.iterdir()) == ["step=4", "step=7"]


@pytest.mark.slow
@pytest.mark.parametrize("stop", [3, 4, 7])
def test_a_run_that_ended_inside_an_epoch_resumes_exactly(stop, tmp_path, short_epochs):
    whole, resumed = make("threshold"), make("threshold")
    fit(whole, 13)
    fit(make("threshold"), stop).save_checkpoint(tmp_path / "part.ckpt")
    fit(resumed, 13, ckpt_path=tmp_path / "part.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_a_monitor_of_training_values_gets_fresh_ones(tmp_path):
    def monitored(period):
        saver = ModelCheckpoint(
            tmp_path / str(period), monitor="train/mean", every_n_train_steps=3, save_top_k=-1
        )
        options = {"enable_checkpointing": True, "log_every_n_steps": period}
        fit(make("threshold"), 12, callbacks=[saver], **options)
        return [float(value) for value in saver.best_k_models.values()]

    values = monitored(50)
    assert len(set(values)) > 2
    assert values == monitored(1)


def test_the_monitored_rate_is_that_of_the_step(tmp_path):
    class Rates(CSVLogger):
        def log_metrics(self, metrics, step):
            rates.extend(value for name, value in metrics.items() if name.startswith("lr"))

    rates = []
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), tail=0.2, lr=PowerSchedule(1.0, -1))
    options = {"logger": Rates(tmp_path), "log_every_n_steps": 1}
    fit(module, 4, callbacks=[LearningRateMonitor("step")], **options)
    assert rates == pytest.approx([1, 1 / 2, 1 / 3, 1 / 4])


@pytest.mark.slow
def test_lightnings_command_line(monkeypatch):
    arguments = [
        "train.py",
        "--trainer.logger=false",
        "--model.env=torchrisk.envs.BettingGame",
        "--model.policy=torchrisk.policies.MLPPolicy",
        "--model.policy.observation_size=7",
        "--model.policy.num_actions=9",
        "--model.tail=0.25",
        "--model.episodes=16",
        "--model.validation_episodes=8",
    ]
    monkeypatch.setattr("sys.argv", arguments)
    module = LightningCLI(CVaRSGD, run=False, seed_everything_default=False).model
    fit(module, 2)
    assert module.episodes_played == 32


def test_a_fraction_of_an_episode_is_refused():
    with pytest.raises(TypeError, match="episodes must be an integer, got 16.5"):
        CVaRSGD(gamble(), TabularPolicy(3, 2), tail=0.2, episodes=16.5)


@pytest.mark.slow
@each_trainer
def test_testing_plays_fresh_episodes_and_training_can_go_on(name):
    module = make(name)
    trainer = fit(module, 2)
    before = module.policy.logits.detach().clone()
    (found,) = trainer.test(module, verbose=False)
    assert {"test/mean", "test/var", "test/cvar"} <= set(found)
    assert found["test/cvar"] <= found["test/var"]
    assert torch.equal(module.policy.logits, before)
    fit(module, 1)
    assert module.iteration == 3


def test_testing_reports_the_policys_own_values():
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), tail=0.1, lr=0.0, validation_episodes=200_000)
    (found,) = fit(module, 1).test(module, verbose=False)
    assert [found["test/mean"], found["test/cvar"]] == pytest.approx([1.5, -3], abs=0.16)


def fabric(policy):
    return lightning.Fabric(accelerator="cpu").setup_module(policy)


def compiled(policy):
    return torch.compile(policy, backend="eager")


@pytest.mark.slow
@pytest.mark.parametrize("wrap", [fabric, compiled, "module"])
def test_wrappers_change_no_result(wrap):
    def trained(wrap):
        torch.manual_seed(0)
        policy = MLPPolicy(7, 9, hidden=[4])
        given = wrap(policy) if callable(wrap) else policy
        module = CVaRSGD(BettingGame(), given, tail=0.2, episodes=32, seed=0)
        fit(compiled(module) if wrap == "module" else module, 3)
        return module.state_dict(), rollout(module.env, given, 8, seed=0).log_prob

    assert_close(trained(wrap), trained(None))


def test_a_wrapped_network_that_is_no_policy_is_named():
    with pytest.raises(TypeError, match="policy must be a Policy, got Linear"):
        rollout(BettingGame(), fabric(torch.nn.Linear(7, 9)), 4)


def test_the_environment_may_refuse_a_policy():
    class Picky(BettingGame):
        def check_policy(self, policy):
            raise ValueError(f"no {type(policy).__name__}")

    with pytest.raises(ValueError, match="no MLPPolicy"):
        rollout(Picky(), fabric(MLPPolicy(7, 9)), 4)
    with pytest.raises(ValueError, match="no MLPPolicy"):
        CVaRSGD(Picky(), MLPPolicy(7, 9), tail=0.2)
