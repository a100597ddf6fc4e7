"""Each of Lightning's precisions and gradient options trains, or is refused by name."""

import copy

import pytest
import torch
from lightning import Trainer
from lightning.pytorch.plugins import MixedPrecision
from lightning.pytorch.strategies import FSDPStrategy
from lightning.pytorch.utilities.exceptions import MisconfigurationException
from torch.testing import assert_close

from tests.problems import chance_of_action_one, fit, gamble
from tests.training.trainers import make
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRSGD


def with_precision(precision):
    if precision == "16-mixed":  # On the CPU, Lightning would take bfloat16, which has no scaler.
        return {"plugins": MixedPrecision(precision, "cpu", torch.amp.GradScaler("cpu", 256.0))}
    return {"precision": precision}


@pytest.mark.parametrize("precision", ["16-true", "bf16-true", "16-mixed", "bf16-mixed", "64-true"])
@pytest.mark.parametrize("name", ["natural", "cvar_sgd", "sa", "spsa"])
@pytest.mark.filterwarnings("ignore:The risk limit is not met")
def test_a_precision_trains_or_is_refused(name, precision):
    module = make(name)
    if precision == "16-true" and name in ("cvar_sgd", "sa"):
        with pytest.raises(ValueError, match="precision must not be '16-true'"):
            fit(module, 2, precision=precision)
        assert module.policy.logits.dtype == torch.float32
    else:
        fit(module, 2, **with_precision(precision))
        assert module.policy.logits.any()
        assert module.policy.logits.isfinite().all()


def test_a_step_that_is_not_finite_is_undone_and_names_the_precision():
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), tail=0.2, optimizer=torch.optim.RMSprop)
    with pytest.raises(FloatingPointError, match="precision='16-true' may be too narrow"):
        fit(module, 1, precision="16-true")
    assert not module.policy.logits.any()
    assert not module.trainer.optimizers[0].state


def test_a_forbidden_action_may_keep_its_infinite_logit():
    policy = TabularPolicy(3, 2)
    policy.logits.data[1, 1] = -torch.inf
    fit(CVaRSGD(gamble(), policy, tail=0.2, seed=0), 2)
    assert chance_of_action_one(policy) < 0.5


def test_gradients_are_accumulated_and_clipped():
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), tail=0.2, optimizer=torch.optim.SGD, lr=1.0)
    fit(module, 1, accumulate_grad_batches=3, gradient_clip_val=0.01)
    assert module.episodes_played == 3 * 1024
    assert module.policy.logits.norm().item() == pytest.approx(0.01, rel=1e-3)


def test_a_failed_batch_of_an_accumulated_step_changes_nothing():
    module = make("natural")
    module.env.successors = None
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(TypeError):
        fit(module, 1, accumulate_grad_batches=2, num_sanity_val_steps=0)
    assert_close(module.state_dict(), before)


@pytest.mark.parametrize("option", ["accumulate_grad_batches", "gradient_clip_val"])
def test_a_search_has_no_gradient_to_accumulate_or_clip(option):
    with pytest.raises(MisconfigurationException, match=f"Remove `Trainer.{option}=2"):
        fit(make("spsa"), 1, **{option: 2})


def test_a_sharding_strategy_is_refused(monkeypatch):
    module = make("cvar_sgd")
    module.trainer = Trainer(accelerator="cpu", logger=False)
    monkeypatch.setattr(Trainer, "strategy", FSDPStrategy())  # Lightning admits it only on GPUs.
    with pytest.raises(ValueError, match="as 'ddp' does, got FSDPStrategy"):
        module.setup("fit")
