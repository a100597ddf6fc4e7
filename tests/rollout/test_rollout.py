import pytest
import torch
from torch.testing import assert_close

import torchrisk.functional as RF
from tests.oracles import assert_mean
from tests.problems import rare_losses
from torchrisk import GCVaRLoss
from torchrisk.envs import BettingGame, Env, Tetris, Transition
from torchrisk.policies import GaussianPolicy, LinearSoftmaxPolicy, MLPPolicy, TabularPolicy
from torchrisk.rollout import PolicyTilt, TransitionTilt, fit_tilt, rollout


class Drift(Env):
    def reset(self, noise):
        return noise.normal(2)

    def step(self, state, action, noise):
        return Transition(state + action, -state.square().sum(1), state[:, 0] > 1)


def distribution(env, policy, state, so_far):
    output, mask = policy(env.observe(state), so_far), env.action_mask(state)
    if isinstance(policy, GaussianPolicy):
        normal = torch.distributions.Normal(output[:, 0], output[:, 1].exp())
        return torch.distributions.Independent(normal, 1)
    logits = output if mask is None else output.masked_fill(~mask, -1e9)
    return torch.distributions.Categorical(logits=logits)


@pytest.mark.parametrize(
    "make",
    [
        lambda: (BettingGame(), MLPPolicy(7, 9, return_scale=5)),
        lambda: (Drift(horizon=5), GaussianPolicy(2, 2)),
        lambda: (rare_losses(), TabularPolicy(9, 2, return_bins=[0.3])),
        lambda: (Tetris(width=4, height=6, horizon=9), LinearSoftmaxPolicy(8, return_scale=2)),
    ],
)
def test_deferred_gradients_equal_autograd(make, device, monkeypatch):
    monkeypatch.setattr("torchrisk.rollout._gradients._CHUNK_STEPS", 16)
    env, policy = (module.to(device) for module in make())
    for parameter in policy.parameters():
        parameter.data.normal_(0, 0.2)
    batch = rollout(env, policy, 30, entropy=True, record=True)
    steps = batch.trajectories
    played = torch.arange(steps.actions.shape[1], device=device) < batch.lengths[:, None]
    choices = distribution(env, policy, steps.states[:, :-1][played], steps.returns_so_far[played])
    terms = torch.stack([choices.log_prob(steps.actions[played]), choices.entropy()])
    expected = terms.new_zeros(2, 30).index_add(1, played.nonzero()[:, 0], terms)
    found, mix = torch.stack([batch.log_prob, batch.entropy]), torch.randn_like(expected).relu()
    ours, theirs = (
        torch.autograd.grad((mix * x).sum(), list(policy.parameters())) for x in (found, expected)
    )
    assert_close((found, ours), (expected, theirs), rtol=1e-4, atol=1e-3)


def test_only_the_tail_is_replayed():
    policy, seen = MLPPolicy(7, 9), []
    batch = rollout(BettingGame(), policy, 200)
    policy.register_forward_hook(lambda _, inputs, output: seen.append(len(output)))
    returns = torch.arange(200.0)
    GCVaRLoss(0.05, maximize=True)(returns, batch.log_prob).backward()
    assert sum(seen) == batch.lengths[:10].sum()


def test_a_linear_policy_keeps_no_steps(device):
    env, policy = Tetris(horizon=5).to(device), LinearSoftmaxPolicy(8).to(device)
    batch = rollout(env, policy, 3)
    assert batch.trajectories is None
    assert batch.log_prob.requires_grad


def test_a_seed_leaves_the_global_generator_alone():
    env, policy, before = rare_losses(), TabularPolicy(9, 2), torch.get_rng_state()
    rollout(env, policy, 10, seed=1)
    assert torch.equal(torch.get_rng_state(), before)


@pytest.mark.slow
def test_importance_sampled_gradient_is_right_with_a_fifth_of_the_variance():
    env, policy = rare_losses(), TabularPolicy(9, 2)
    returns, chances = env.distribution(policy)
    exact = torch.autograd.grad(RF.cvar(-returns, 0.01, weights=chances), policy.logits)[0]

    def gradients(tilt):
        rows, loss = [], GCVaRLoss(0.01, maximize=True)
        for _ in range(150):
            batch = rollout(env, policy, 2000, tilt=tilt)
            risk = loss(batch.returns, batch.log_prob, log_ratio=batch.log_ratio)
            rows.append(torch.autograd.grad(risk, policy.logits)[0])
        return torch.stack(rows)

    tilt = TransitionTilt(fit_tilt(env, policy, 0.01, episodes=10_000), share=0.75)
    plain, tilted = gradients(None), gradients(tilt)
    assert_mean(tilted, exact)
    assert plain.var(0).sum() > 5 * tilted.var(0).sum()


def test_policy_tilt_ratios_recover_the_distribution():
    env, policy, proposal = rare_losses(), TabularPolicy(9, 2), TabularPolicy(9, 2)
    proposal.logits.data[:, 1] = 2
    returns, chances = env.distribution(policy)
    batch = rollout(env, policy, 50_000, tilt=PolicyTilt(proposal, share=0.5))
    assert batch.log_ratio.exp().max() <= 2
    assert_mean(batch.returns * batch.log_ratio.exp(), (returns @ chances).detach())


def test_an_environment_without_a_model_cannot_tilt_its_transitions():
    with pytest.raises(TypeError, match="env must be a TiltableEnv"):
        rollout(BettingGame(), MLPPolicy(7, 9), 5, tilt=TransitionTilt(1.0))
