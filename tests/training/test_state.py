"""Checkpoints, failures and seeds, for every trainer."""

import copy

import pytest
import torch
from lightning import Callback
from torch.testing import assert_close

from tests.problems import fit, gamble
from tests.training.trainers import each_trainer, make
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRSGD

EXACT = {"rtol": 0, "atol": 0}
pytestmark = pytest.mark.filterwarnings("ignore:The risk limit is not met")


@pytest.mark.slow
@each_trainer
def test_16_and_16_steps_equal_32(name, tmp_path, epochs_of):
    """The second half closes the stall watch's first window, and refits the tilt."""
    epochs_of(16)
    whole, resumed = make(name), make(name, seed=5)
    trainer = fit(whole, 32)
    assert trainer.global_step == whole.iteration == 32
    assert {"train/mean", "train/var", "train/cvar", "val/cvar"} <= set(trainer.callback_metrics)
    fit(make(name), 16).save_checkpoint(tmp_path / "half.ckpt")
    fit(resumed, 32, ckpt_path=tmp_path / "half.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), **EXACT)
    assert whole.policy.logits.any()


@pytest.mark.slow
@pytest.mark.parametrize("name", ["sa", "spsa"])
def test_resuming_inside_an_epoch(name, tmp_path, epochs_of):
    class Save(Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == 7:
                trainer.save_checkpoint(tmp_path / "part.ckpt")

    epochs_of(10)
    whole, resumed = make(name), make(name)
    fit(whole, 12, callbacks=[Save()])
    fit(resumed, 12, ckpt_path=tmp_path / "part.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), **EXACT)


def test_a_checkpoint_of_a_later_format_is_refused(tmp_path):
    path = tmp_path / "later.ckpt"
    fit(make("cvar_sgd"), 2).save_checkpoint(path)
    checkpoint, module = torch.load(path, weights_only=True), make("cvar_sgd")
    checkpoint["state_dict"]["_extra_state"]["format"] += 1
    torch.save(checkpoint, path)
    with pytest.raises(ValueError, match="upgrade torchrisk"):
        fit(module, 4, ckpt_path=path)
    assert not module.policy.logits.any()


@pytest.mark.slow
@each_trainer
def test_a_failed_step_changes_nothing(name):
    module, saved = make(name), {}

    def broken(*args):
        raise RuntimeError("the simulator failed")

    class Break(Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == 5:
                saved.update(copy.deepcopy(module.state_dict()))
                module.env.successors = broken

    with pytest.raises(RuntimeError, match="simulator failed"):
        fit(module, 10, callbacks=[Break()])
    assert_close(dict(module.state_dict()), saved, **EXACT)


def test_a_failed_projection_undoes_the_optimizers_step():
    policy = TabularPolicy(3, 2)
    module = CVaRSGD(gamble(), policy, tail=0.2, projection=lambda parameters: 1 / 0)
    with pytest.raises(ZeroDivisionError):
        fit(module, 1)
    assert not policy.logits.any()
    assert not module.trainer.optimizers[0].state


def test_odd_buffers_and_optimizer_states_do_not_stop_a_step():
    class Counting(torch.optim.SGD):
        def step(self, closure):
            self.state["steps"] = self.state.get("steps", torch.zeros(())) + 1
            return super().step(closure)

    policy = TabularPolicy(3, 2)
    policy.register_buffer("graph", torch.eye(3).to_sparse())
    trainer = fit(CVaRSGD(gamble(), policy, tail=0.2, optimizer=Counting), 2)
    assert trainer.optimizers[0].state["steps"] == 2


@pytest.mark.parametrize("name", ["threshold", "minibatch"])
def test_a_gradient_that_is_not_finite_stops_training(name):
    module = make(name)
    module.env.rewards[0] = torch.nan
    with pytest.raises(FloatingPointError, match="not finite"):
        fit(module, 3)
    assert not module.policy.logits.any()
