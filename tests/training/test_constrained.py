import copy

import pytest
import torch
from lightning import Callback
from lightning.pytorch.callbacks import LearningRateMonitor
from lightning.pytorch.loggers import CSVLogger
from torchrisk.recipes.shortest_path import direct_search, exact

import torchrisk.functional as RF
from tests.constrained_problems import Routes
from tests.oracles import assert_mean
from tests.problems import chance_of_action_one, fit, gamble, rare_losses, shortcut
from torchrisk.envs import HazardGrid, TabularMDP
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRConstrained, ImportanceSampling

each_method = pytest.mark.parametrize("method", ["minibatch", "sa"])
short_run = pytest.mark.filterwarnings("ignore:The risk limit is not met")


class CostCVaRs(Callback):
    def __init__(self):
        self.values = []

    def on_train_batch_end(self, trainer, *args):
        self.values.append(float(trainer.callback_metrics["train/cost_cvar"]))


def watched_policy():
    """A policy, and its chance of the shortcut at each step. A callback would have each logged."""
    policy, path = TabularPolicy(3, 2), []
    policy.logits.register_post_accumulate_grad_hook(
        lambda _: path.append(chance_of_action_one(policy))
    )
    return policy, path


def on_shortcut(method, steps, limit=3.0, scale=1.0, policy=None, callbacks=None, **options):
    pair = shortcut(scale), policy or TabularPolicy(3, 2)
    module = CVaRConstrained(*pair, tail=0.2, limit=limit * scale, method=method, seed=0, **options)
    fit(module, steps, callbacks=callbacks)
    return module


@pytest.mark.slow
@short_run
@pytest.mark.parametrize(("method", "optimizer"), [("minibatch", None), ("sa", torch.optim.SGD)])
def test_no_origin_or_unit_changes_the_path(method, optimizer):
    def logits(units):
        problem, policy = Routes(5, units), TabularPolicy(10, 3)
        options = {"method": method, "optimizer": optimizer, "seed": 0}
        options["lr"] = 0.3 / problem.gain if optimizer else 0.05
        module = CVaRConstrained(problem.env, policy, tail=0.3, limit=problem.limit, **options)
        fit(module, 50)
        assert module.multiplier > 0
        return policy.logits[:4]  # The other states offer no real choice.

    plain = logits(((1, 0), (1, 0)))
    for units in (((1, 1e3), (1e-3, 0)), ((1e3, 0), (1, 1e3))):
        assert (logits(units) - plain).norm() < 0.02 * plain.norm()


@pytest.mark.slow
@short_run
@each_method
def test_a_flat_tail_is_left(method):
    """Half of the shortcuts cost 10, so the worst fifth of the first policy's episodes all do."""
    policy = TabularPolicy(3, 2)
    policy.logits.data[0, 1] = 1
    options = {"tail": 0.2, "limit": 3, "method": method, "lr": 0.05, "seed": 0}
    fit(CVaRConstrained(shortcut(hazard=0.5), policy, **options), 100)
    assert chance_of_action_one(policy) < 0.2


@pytest.mark.slow
@short_run
def test_small_batches_do_not_understate_the_cvar():
    """A fifth of the episodes cost 10, which a batch of 20 alone would put at 8.4 on average."""
    logged = CostCVaRs()
    pair, options = (shortcut(hazard=0.4), TabularPolicy(3, 2)), {"episodes": 20, "lr": 0.0}
    fit(CVaRConstrained(*pair, tail=0.2, limit=99, seed=0, **options), 150, callbacks=[logged])
    assert_mean(torch.tensor(logged.values[1:]), torch.tensor(10.0))


@short_run
def test_a_checkpoint_from_the_middle_plays_the_average(tmp_path):
    raw = {}

    class Save(Callback):
        def on_train_batch_end(self, trainer, module, *args):
            if trainer.global_step == 15:
                trainer.save_checkpoint(tmp_path / "part.ckpt")
                raw.update(copy.deepcopy(module.state_dict()))

    average = on_shortcut("sa", 15, lr=0.1).policy.logits
    module = on_shortcut("sa", 20, lr=0.1, callbacks=[Save()])
    saved = torch.load(tmp_path / "part.ckpt", weights_only=True)["state_dict"]
    assert torch.equal(saved["policy.logits"], average)
    assert not torch.equal(raw["policy.logits"], average)
    module.load_state_dict(raw)
    assert torch.equal(module.policy.logits, average)


def own_optimizer(module):
    return torch.optim.SGD(module.parameters(), lr=0.3)


def with_scheduler(module):
    optimizer = CVaRConstrained.configure_optimizers(module)
    halving = torch.optim.lr_scheduler.ExponentialLR(optimizer, 0.5)
    return {"optimizer": optimizer, "lr_scheduler": {"scheduler": halving, "interval": "step"}}


@short_run
@pytest.mark.parametrize(
    ("configure", "rates"),
    [
        (CVaRConstrained.configure_optimizers, [0.05 * n / 200 for n in (1, 2, 3)]),
        (own_optimizer, [0.3, 0.3, 0.3]),
        (with_scheduler, [0.05, 0.025, 0.0125]),
    ],
)
def test_the_callers_rate_is_used_and_reported(configure, rates, tmp_path):
    used, monitor = [], LearningRateMonitor("step")

    class Module(CVaRConstrained):
        configure_optimizers = configure

        def on_before_optimizer_step(self, optimizer):
            super().on_before_optimizer_step(optimizer)
            used.append(optimizer.param_groups[0]["lr"])

    module = Module(shortcut(), TabularPolicy(3, 2), tail=0.2, limit=3)
    fit(module, 3, callbacks=[monitor], logger=CSVLogger(tmp_path), log_every_n_steps=1)
    assert used == pytest.approx(rates, rel=0.01)
    assert list(monitor.lrs.values()) == [used]


@pytest.mark.slow
@pytest.mark.parametrize(("method", "scale"), [("minibatch", 1000), ("sa", 1)])
def test_defaults_settle_on_the_randomised_optimum(method, scale):
    policy, path = watched_policy()
    module = on_shortcut(method, 1500, scale=scale, policy=policy)
    assert chance_of_action_one(module.policy) == pytest.approx(4 / 9, abs=0.05)
    assert len(path) == 1500
    assert torch.tensor(path[800:]).std() < 0.09  # A steady swing of 0.13 each way would fail.
    assert module.multiplier.item() == pytest.approx(1 / 4.5 / scale, rel=0.3)


@pytest.mark.slow
def test_the_grid_policy_matches_a_direct_search():
    """The `shortest-path` recipe makes this comparison for both methods."""
    env, policy = HazardGrid(), TabularPolicy(24, 4)
    fit(CVaRConstrained(env, policy, tail=0.1, limit=5, seed=0), 2100)
    mean, risk = exact(env, policy, 0.1)
    assert risk <= 1.02 * 5
    assert mean.item() == pytest.approx(direct_search(env, 0.1, 5, 100)[0], rel=0.02)


@pytest.mark.slow
@short_run
def test_plain_dual_ascent_does_not_settle():
    policy, path = watched_policy()
    on_shortcut("minibatch", 1000, penalty=0.0, dual_lr=0.02, lr=0.02, policy=policy)
    assert max(abs(chance - 4 / 9) for chance in path[500:]) > 0.3


@pytest.mark.slow
def test_one_episode_a_step():
    """The 3,000 episodes estimate the CVaR to about 0.2, which is 0.05 of this chance."""
    module = on_shortcut("sa", 3000, episodes=1)
    assert chance_of_action_one(module.policy) == pytest.approx(4 / 9, abs=0.2)


@pytest.mark.slow
@each_method
def test_importance_sampling_agrees(method):
    module = on_shortcut(method, 1000, importance_sampling=True)
    assert chance_of_action_one(module.policy) == pytest.approx(4 / 9, abs=0.05)


@pytest.mark.slow
@each_method
def test_importance_sampling_steadies_a_rare_cvar(method):
    env, policy = rare_losses(1, (0.0002, 0.1)), TabularPolicy(3, 2)
    policy.logits.data[:, 1] = -3
    costs, chances = env.distribution(policy, cost=True)

    def estimates(sampling):
        logged = CostCVaRs()
        options = {"method": method, "lr": 0.0, "episodes": 1000, "importance_sampling": sampling}
        module = CVaRConstrained(env, policy, tail=0.01, limit=99, seed=0, **options)
        fit(module, 200, callbacks=[logged], log_every_n_steps=1)
        return torch.tensor(logged.values[50:])

    plain, truth = estimates(False), RF.cvar(costs, 0.01, weights=chances).detach()
    for tilt in ("transitions", "policy"):
        tilted = estimates(ImportanceSampling(tilt=tilt))
        assert_mean(tilted[::5], truth)
        assert (tilted - truth).square().mean() < (plain - truth).square().mean() / 2, tilt


@pytest.mark.slow
@pytest.mark.parametrize(("method", "reward"), [("minibatch", 0.1), ("sa", 0.0)])
def test_the_limit_holds_when_the_reward_is_constant(method, reward):
    """The cost is the action, from 0 to 9."""
    transitions, costs = torch.zeros(2, 10, 2), torch.arange(10.0).expand(2, 10)
    transitions[..., 1] = 1
    env = TabularMDP(transitions, torch.full((2, 10), reward), costs=costs, terminal=1, horizon=1)
    options = {"tail": 0.2, "limit": 1, "method": method, "lr": 0.3, "seed": 0}
    module = CVaRConstrained(env, TabularPolicy(2, 10), **options)
    fit(module, 80)
    assert module.evaluation.cost_cvar.value < 1.02


@pytest.mark.slow
@each_method
def test_a_slack_limit_changes_nothing(method):
    module = on_shortcut(method, 400, limit=10.0)
    assert module.multiplier == 0
    assert chance_of_action_one(module.policy) > 0.97


@pytest.mark.slow
@each_method
def test_a_limit_that_cannot_be_met_warns(method):
    with pytest.warns(UserWarning, match="limit is not met"):
        module = on_shortcut(method, 500, limit=0.5)
    assert module.policy.logits.isfinite().all()
    assert chance_of_action_one(module.policy) < 0.05


@pytest.mark.slow
def test_episodes_cut_off_are_counted_and_reported():
    module = CVaRConstrained(
        HazardGrid(horizon=3), TabularPolicy(24, 4), tail=0.1, limit=99, episodes=10
    )
    with pytest.warns(UserWarning, match="cut off by horizon=3"):
        assert fit(module, 100).callback_metrics["train/truncated"] == pytest.approx(1)
    assert module.episodes_truncated == 1000


def test_an_environment_without_costs_is_refused():
    with pytest.raises(ValueError, match="env must have costs"):
        CVaRConstrained(gamble(), TabularPolicy(3, 2), tail=0.2, limit=1)
