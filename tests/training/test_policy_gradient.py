from functools import partial

import pytest
import torch
from torch.testing import assert_close

from tests.problems import chance_of_action_one, fit, gamble, rare_losses
from torchrisk import CPTLoss, CVaRLoss, EntropicRiskLoss, MeanLoss, RockafellarUryasevLoss
from torchrisk.envs import TabularMDP
from torchrisk.optim import MPS, SPSA, LogSchedule, NewtonSPSA, PowerSchedule
from torchrisk.policies import TabularPolicy
from torchrisk.training import CVaRSGD, ImportanceSampling, PolicyGradient, PolicySearch


def trained(trainer, steps=100, env=None, **options):
    policy = TabularPolicy(3, 2)
    fit(trainer(env or gamble(), policy, seed=0, **options), steps)
    return chance_of_action_one(policy)


@pytest.mark.slow
@pytest.mark.parametrize(
    ("risk", "gambles"),
    [
        (MeanLoss(), 1),
        (CVaRLoss(0.2), 0),
        (CVaRLoss(0.2, maximize=True), 0),
        (RockafellarUryasevLoss(0.2), 0),
        (EntropicRiskLoss(1.0), 0),
        (CPTLoss(maximize=True), 0),
    ],
)
def test_each_risk_makes_its_own_choice(risk, gambles):
    assert trained(PolicyGradient, risk=risk) == pytest.approx(gambles, abs=0.05)


@pytest.mark.slow
@pytest.mark.parametrize("optimizer", [SPSA, NewtonSPSA, partial(MPS, population=20)])
@pytest.mark.parametrize(("risk", "gambles"), [(MeanLoss(), 1), (CVaRLoss(0.2), 0)])
def test_policy_search(optimizer, risk, gambles):
    assert trained(PolicySearch, risk=risk, optimizer=optimizer) == pytest.approx(gambles, abs=0.1)


@pytest.mark.slow
@pytest.mark.parametrize("options", [{"natural_gradient": True}, {"importance_sampling": True}])
def test_cvar_sgd_options(options):
    assert trained(CVaRSGD, tail=0.2, **options) < 0.05


def test_the_papers_schedules_and_projection():
    policy, sizes = TabularPolicy(3, 2), LogSchedule(50)
    options = {"optimizer": torch.optim.SGD, "lr": PowerSchedule(1.0, -1), "bounds": (-0.5, 0.5)}
    module = CVaRSGD(gamble(), policy, tail=0.2, episodes=sizes, seed=0, **options)
    trainer = fit(module, 20)
    assert policy.logits[0].tolist() == [0.5, -0.5]
    assert trainer.optimizers[0].param_groups[0]["lr"] == pytest.approx(1 / 20)
    assert module.episodes_played == (50 + torch.arange(1, 21).log() ** 4).ceil().sum()


@pytest.mark.slow
def test_the_entropy_bonus_gives_the_boltzmann_policy():
    """The gamble's mean is 1 higher."""
    expected = torch.sigmoid(torch.tensor(1 / 2)).item()
    found = trained(PolicyGradient, 200, risk=MeanLoss(), entropy=2.0, lr=0.01, episodes=4096)
    assert found == pytest.approx(expected, abs=0.01)


@pytest.mark.slow
@pytest.mark.parametrize("start", [0.0, 3.0])
def test_a_natural_step_has_the_stated_divergence(start):
    env = TabularMDP(torch.eye(2)[[1, 1]].expand(2, 2, 2), torch.eye(2), terminal=1, horizon=1)
    policy = TabularPolicy(2, 2)
    policy.logits.data[0, 0] = start
    before = policy.logits[0].detach().log_softmax(0)
    options = {"natural_gradient": True, "lr": 0.02, "episodes": 100_000, "seed": 0}
    fit(PolicyGradient(env, policy, MeanLoss(), **options), 1)
    divergence = before.exp() @ (before - policy.logits[0].log_softmax(0))
    assert divergence.item() == pytest.approx(0.02**2 / 2, rel=0.1)


def test_logs_are_the_returns_own_statistics():
    module = CVaRSGD(gamble(), TabularPolicy(3, 2), tail=0.1, lr=0.0, episodes=200_000, seed=0)
    logged = fit(module, 1).callback_metrics
    found = torch.stack([logged[f"train/{key}"] for key in ("mean", "var", "cvar")])
    assert_close(found, torch.tensor([1.5, 1, -3]), atol=0.16, rtol=0)
    assert logged["val/mean"] != logged["train/mean"]


def test_a_collapsed_effective_sample_size_warns():
    """So strong a tilt gives every episode every accident, each with a negligible ratio."""
    sampling = ImportanceSampling(omega=0.9, share=0.999)
    module = CVaRSGD(rare_losses(), TabularPolicy(9, 2), tail=0.05, importance_sampling=sampling)
    with pytest.warns(UserWarning, match="effective sample size has collapsed"):
        assert fit(module, 15).callback_metrics["train/ess"] < 25
