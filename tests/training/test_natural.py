import copy

import pytest
import torch
from torch.testing import assert_close

from tests.problems import fit, gamble
from tests.rollout.test_rollout import Drift, distribution
from torchrisk import MeanLoss
from torchrisk.envs import BettingGame, Tetris
from torchrisk.policies import GaussianPolicy, MLPPolicy, TabularPolicy
from torchrisk.rollout import rollout
from torchrisk.training import PolicyGradient


@torch.no_grad()
def divergence(env, before, after):
    """KL an episode, by torch.distributions on the states of fresh episodes."""
    batch = rollout(env, before, 1000, record=True, seed=1)
    steps = batch.trajectories
    played = torch.arange(steps.actions.shape[1]) < batch.lengths[:, None]
    seen = steps.states[:, :-1][played], steps.returns_so_far[played]
    old, new = (distribution(env, policy, *seen) for policy in (before, after))
    return torch.distributions.kl_divergence(old, new).sum().item() / 1000


@pytest.mark.slow
@pytest.mark.parametrize(
    "make",
    [
        lambda: (BettingGame(), MLPPolicy(7, 9, hidden=[16])),
        lambda: (BettingGame(tokens=16_000), MLPPolicy(7, 9, hidden=[16])),
        lambda: (Drift(horizon=5), GaussianPolicy(2, 2, hidden=[16])),
        lambda: (env := Tetris(width=4, height=6, horizon=9), env.make_policy()),
    ],
)
def test_a_step_keeps_to_its_divergence(make):
    env, policy = make()
    before = copy.deepcopy(policy)
    module = PolicyGradient(env, policy, MeanLoss(), natural_gradient=True, seed=0)
    logged = fit(module, 1).callback_metrics["train/kl"].item()
    assert logged == pytest.approx(0.3**2 / 2, rel=0.2)
    assert divergence(env, before, policy) == pytest.approx(logged, rel=0.25)


def test_a_nearly_certain_choice_is_not_thrown_beyond_recall():
    """Unchecked, the step grows as one over the root of the other action's chance."""
    policy = TabularPolicy(3, 2)
    options = {"natural_gradient": True, "lr": 1.0, "episodes": 4096, "seed": 0}
    fit(PolicyGradient(gamble(), policy, MeanLoss(), **options), 8)
    assert 4 < policy.logits[0].diff().item() < 14


def test_a_failed_measurement_undoes_the_step():
    class Fragile(TabularPolicy):
        def action_distribution(self, output, mask):
            if self.logits.any():
                raise RuntimeError("moved")
            return super().action_distribution(output, mask)

    module = PolicyGradient(gamble(), Fragile(3, 2), MeanLoss(), natural_gradient=True)
    before = copy.deepcopy(module.state_dict())
    with pytest.raises(RuntimeError, match="moved"):
        fit(module, 1)
    assert_close(module.state_dict(), before)
