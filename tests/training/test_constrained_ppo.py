import inspect
import pickle

import pytest
from lightning import Callback
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.constrained_problems import Routes
from tests.problems import fit, gamble, shortcut
from torchrisk.policies import TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import CVaRConstrained, CVaRConstrainedPPO

pytestmark = pytest.mark.filterwarnings("ignore:The risk limit is not met")


def make(env=None, policy=None, **options):
    env = env or shortcut()
    options = {"tail": 0.2, "limit": 3, "seed": 0, "validation_episodes": 0, **options}
    return CVaRConstrained(env, policy or env.make_policy(), method="ppo", **options)


@pytest.mark.slow
def test_the_limit_holds_a_randomised_policy():
    """The shortcut alone has a CVaR of 5, and the safe route alone a return of -2."""
    module = make(env_steps=25_000)
    fit(module, -1, max_epochs=-1)
    assert 25_000 <= module.steps_played < 25_500
    played = rollout(module.env, module.policy, 20_000)
    assert RF.cvar(played.costs, 0.2).item() == pytest.approx(3, abs=0.5)
    assert played.returns.mean() > -1.7
    assert module.policy.network.cost_state.gain > 0


@pytest.mark.slow
def test_no_origin_or_unit_changes_the_path():
    def logits(units):
        problem = Routes(5, units)
        options = {"tail": 0.3, "limit": problem.limit, "env_steps": 4000}
        module = make(problem.env, TabularPolicy(10, 3), **options)
        fit(module, 4)
        assert module.multiplier > 0
        return module.policy.logits[:4]

    plain = logits(((1, 0), (1, 0)))
    assert (logits(((1e3, 0), (1e-3, 0))) - plain).norm() < 0.02 * plain.norm()
    assert (logits(((1, 1e3), (1, 1e3))) - plain).norm() < 0.1 * plain.norm()


@pytest.mark.slow
def test_resuming_is_exact(tmp_path):
    class Save(Callback):
        def on_train_batch_end(self, trainer, *args):
            if trainer.global_step == 2:
                trainer.save_checkpoint(tmp_path / "part.ckpt")

    whole, resumed = make(limit=2), make(limit=2, seed=5)
    logged = fit(whole, 3, callbacks=[Save()]).callback_metrics
    fit(resumed, 3, ckpt_path=tmp_path / "part.ckpt")
    assert_close(resumed.state_dict(), whole.state_dict(), rtol=0, atol=0)
    assert logged["train/multiplier"] == whole.multiplier > 0


def test_the_method_makes_a_constrained_trainer():
    module = pickle.loads(pickle.dumps(make(averaging="auto", entropy=0.0)))
    assert type(module) is CVaRConstrainedPPO
    assert isinstance(module, CVaRConstrained)
    assert (module.method, module.limit) == ("ppo", 3)
    assert list(inspect.signature(CVaRConstrained).parameters)[:3] == ["env", "policy", "tail"]


def test_what_does_not_fit_the_method_is_refused():
    class Subclass(CVaRConstrained):
        pass

    pair, options = (shortcut(), TabularPolicy(3, 2)), {"tail": 0.2, "limit": 3}
    with pytest.raises(ValueError, match="episodes must be left out"):
        make(episodes=10)
    with pytest.raises(ValueError, match="env must have costs"):
        make(gamble())
    with pytest.raises(ValueError, match="env_steps needs method='ppo'"):
        CVaRConstrained(*pair, env_steps=1000, **options)
    with pytest.raises(ValueError, match="subclass CVaRConstrainedPPO"):
        Subclass(*pair, method="ppo", **options)
