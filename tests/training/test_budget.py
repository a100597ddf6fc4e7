"""What the base does for a trainer that holds a budget of environment steps."""

import csv
from dataclasses import dataclass

import lightning
import pytest
import torch
from lightning.pytorch.callbacks import ModelCheckpoint, TQDMProgressBar
from lightning.pytorch.loggers import CSVLogger
from torch.testing import assert_close

from tests.problems import fit
from tests.training.trainers import Validations
from torchrisk.envs import TabularMDP
from torchrisk.policies import TabularPolicy
from torchrisk.training._base import EpisodicModule
from torchrisk.training._budget import Budget, Budgeted
from torchrisk.training._state import Part


@dataclass(eq=False)
class History(Part):
    progress: tuple = ()


class Small(Budgeted, EpisodicModule):
    """Plays 10 steps an iteration, and updates twice. Action 1 pays 1."""

    def __init__(self, env_steps=None, seed=0):
        rewards = torch.tensor([[0.0, 1], [0, 0]])
        env = TabularMDP(torch.eye(2)[[1, 1]].expand(2, 2, 2), rewards, terminal=1, horizon=1)
        super().__init__(env, TabularPolicy(2, 2), tail=0.5, validation_episodes=4, seed=seed)
        self.automatic_optimization = False
        self._budget, self.history = Budget(env_steps), History()

    def configure_optimizers(self):
        return torch.optim.Adam(self.parameters(), lr=0.01)

    def training_step(self, *args):
        with self._manual_iteration():
            self.history.progress += (self._budget.progress,)
            batch = self._rollout(10, "train")
            self._count(batch)
            self.optimizers().zero_grad()
            self.manual_backward(-(batch.returns * batch.log_prob).mean())
            self.optimizers().step()
            self.optimizers().step()
        self._log("train", self._statistics(batch))


def test_a_default_trainer_shows_and_logs_environment_steps(tmp_path, capsys):
    module, logger = Small(100), CSVLogger(tmp_path)
    trainer = lightning.Trainer(accelerator="cpu", logger=logger, enable_model_summary=False)
    trainer.fit(module)
    assert "100/100" in capsys.readouterr().out.strip().split("\r")[-1]
    with open(logger.experiment.metrics_file_path) as file:
        rows = list(csv.DictReader(file))
    assert [int(row["step"]) for row in rows if row["train/cvar"]] == list(range(10, 101, 10))
    assert [int(row["step"]) for row in rows if row["val/cvar"]] == list(range(20, 101, 20))
    assert (trainer.global_step, module.steps_played) == (10, 100)
    # The sanity check, five validations, and a fifth as many episodes as training played.
    assert module.evaluation_steps == 6 * 4 + 20


def test_the_callers_own_bar_and_cadence_are_kept():
    class Bar(TQDMProgressBar):
        pass

    bar, seen = Bar(), Validations()
    options = {"enable_progress_bar": True, "val_check_interval": 3, "log_every_n_steps": 7}
    trainer = fit(Small(100), -1, callbacks=[bar, seen], **options)
    assert seen.steps == [3, 6, 9, 10]
    assert (trainer.progress_bar_callback, trainer.log_every_n_steps) == (bar, 7)


def test_each_fit_under_max_steps_has_a_whole_schedule(capsys):
    module = Small()
    fit(module, 4)
    fit(module, 2, enable_progress_bar=True)
    assert module.history.progress == (0, 0.25, 0.5, 0.75, 0, 0.5)
    assert "60/60" in capsys.readouterr().out


def test_a_spent_budget_warns_until_it_is_raised():
    module = Small(20)
    fit(module, -1)
    report = module.evaluation
    with pytest.warns(UserWarning, match="played its 20 steps already"):
        fit(module, -1)
    assert module.iteration == 2
    assert module.evaluation is report
    module.env_steps = 4e1
    fit(module, -1)
    assert module.history.progress == (0, 0.5, 0.5, 0.75)


@pytest.mark.parametrize(("env_steps", "max_steps"), [(50, -1), (None, 5)])
@pytest.mark.parametrize("stop", [2, 5])
def test_resuming_is_exact(env_steps, max_steps, stop, tmp_path):
    class Save(lightning.Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == stop:
                trainer.save_checkpoint(tmp_path / "part.ckpt")

    whole, resumed = Small(env_steps), Small(env_steps, seed=1)
    fit(whole, max_steps, callbacks=[Save()])
    fit(resumed, max_steps, ckpt_path=tmp_path / "part.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)


def test_the_last_validation_and_checkpoint_are_of_the_chosen_policy(tmp_path):
    class Chooses(Small):
        def _finish(self):
            self.policy.logits[0, 0] = 100
            super()._finish()

    module, saver = Chooses(30), ModelCheckpoint(tmp_path)
    trainer = fit(module, -1, callbacks=[saver], enable_checkpointing=True)
    saved = torch.load(saver.best_model_path, weights_only=True)["state_dict"]
    assert saved["policy.logits"][0, 0] == 100
    assert trainer.callback_metrics["val/mean"] == module.evaluation.mean.value == 0


def test_a_failure_between_updates_undoes_the_whole_iteration():
    class Fails(Small):
        def on_before_optimizer_step(self, optimizer):
            calls.append(optimizer)
            if len(calls) == 4:
                raise KeyError("the second update of the second iteration")

    module, once, calls = Fails(100), Small(100), []
    with pytest.raises(KeyError):
        fit(module, -1)
    expected = fit(once, 1).optimizers[0].state_dict()["state"]
    assert_close(module.trainer.optimizers[0].state_dict()["state"], expected, rtol=0, atol=0)
    assert torch.equal(module.policy.logits, once.policy.logits)
    assert (module.trainer.global_step, module.steps_played) == (1, 10)
    assert module.history.progress == (0,)
