"""Fits the strength of a transition tilt by sample-average variance minimisation."""

import torch
from torch import Tensor

import torchrisk.functional as RF
from torchrisk._checks import check_tail
from torchrisk.envs import TiltableEnv
from torchrisk.episodes._records import Episodes
from torchrisk.episodes._tilts import ValueFunction, outcome_values
from torchrisk.policies import Policy
from torchrisk.rollout._gradients import replay_gradient, step_chunks
from torchrisk.rollout._rollout import check_tiltable, rollout

# The most that the tilt may change the log-odds of a typical step's outcomes.
_MAX_LOG_ODDS = 12.0
_BISECTIONS = 24


def _score_norms(env: TiltableEnv, policy: Policy, batch: Episodes, chosen: Tensor) -> Tensor:
    if batch._slopes is not None:
        return batch._slopes[:, 0].norm(dim=1)
    norms = torch.zeros_like(batch.returns)
    for episode in chosen.nonzero():
        only = torch.zeros_like(norms).index_fill(0, episode, 1)
        gradients = replay_gradient(env, policy, batch, only, None)
        norms[episode] = torch.stack([gradient.norm() for gradient in gradients]).norm().to(norms)
    return norms


def _best_omega(env: TiltableEnv, value: ValueFunction, batch: Episodes, sizes: Tensor) -> float:
    """Minimise `sum(sizes^2 * p / q)`, which is convex in omega, by bisecting on its slope."""
    steps = batch.trajectories
    assert steps is not None
    pieces = []
    for episode, time in step_chunks(env, batch, sizes > 0):
        outcomes, plain = env.successors(steps.states[episode, time], steps.actions[episode, time])
        values = outcome_values(value, outcomes.state, plain)
        matches = outcomes.state == steps.states[episode, time + 1].unsqueeze(1)
        taken = matches.reshape(*plain.shape, -1).all(-1).long().argmax(1, keepdim=True)
        pieces.append((episode, plain.log(), values - values.gather(1, taken)))
    if not pieces:
        return 0.0
    episode, log_plain, gaps = (torch.cat(column) for column in zip(*pieces, strict=True))
    spread = gaps.amax(1) - gaps.amin(1)
    if not (spread > 0).any():
        return 0.0

    def per_episode(terms: Tensor) -> Tensor:
        return terms.new_zeros(len(sizes)).index_add(0, episode, terms)

    low, high = 0.0, _MAX_LOG_ODDS / float(spread[spread > 0].mean())
    for _ in range(_BISECTIONS):
        omega = (low + high) / 2
        exponents = log_plain - omega * gaps
        weights = (2 * sizes.log() + per_episode(exponents.logsumexp(1))).softmax(0)
        slope = -(weights * per_episode((exponents.softmax(1) * gaps).sum(1))).sum()
        low, high = (omega, high) if slope < 0 else (low, omega)
    return low


def fit_tilt(
    env: TiltableEnv,
    policy: Policy,
    tail: float,
    *,
    episodes: int = 2000,
    value: ValueFunction | None = None,
    cost: bool = False,
    seed: int | None = None,
) -> float:
    """The `omega` of a `TransitionTilt` with the least variance: equation (31) of Tamar et al.

    Args:
        env: The environment.
        policy: The policy.
        tail: The probability mass of the bad tail.
        episodes: Plain episodes to fit on. If none falls beyond the VaR, the result is 0.
        value: The tilt's value function. None is the environment's own.
        cost: Minimise the variance of the cost's CVaR, not of the return's CVaR gradient.
        seed: None draws one from the global generator.
    """
    check_tiltable(env)
    check_tail(tail)
    value = value or env.value_function(policy, cost=cost)
    with torch.set_grad_enabled(not cost):
        batch = rollout(env, policy, episodes, seed=seed, record=True)
    with torch.no_grad():
        losses = batch.costs if cost else -batch.returns
        if losses is None:
            raise ValueError("cost=True needs an environment with costs, but it gave none")
        sizes = (losses - RF.value_at_risk(losses, tail)).clamp(min=0)
        if batch.log_prob.requires_grad:
            sizes = sizes * _score_norms(env, policy, batch, sizes > 0)
        return _best_omega(env, value, batch, sizes)
