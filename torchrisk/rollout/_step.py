"""One time step of a batch of episodes: the policy, the sampling, the move and the totals."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from torch import Tensor

from torchrisk._random import Noise
from torchrisk.envs import Env, TiltableEnv, Transition
from torchrisk.envs._base import pick_outcome, where_rows
from torchrisk.episodes._tilts import PolicyTilt, TransitionTilt, outcome_values
from torchrisk.policies import LinearSoftmaxPolicy, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import Categorical, checked

Running = dict[str, Tensor]
"""Each episode's `state`, whether it is `live` or has `ended`, and its totals so far."""

Stepped = tuple[Running, Tensor, Tensor | None]
"""The episodes after a step, the action taken, and the environment's `info`."""


def _cut_if_ended(live: Tensor, tensor: Tensor) -> Tensor:
    """A finished episode's step is discarded, but its slope may be infinite, and 0 x inf is NaN."""
    return where_rows(live, tensor, tensor.detach()) if tensor.requires_grad else tensor


def _linear_slopes(features: Tensor, choices: Categorical, action: Tensor, entropy: bool) -> Tensor:
    """The gradients of one step's log-probability and entropy in a linear policy's weights."""
    probabilities = choices.log_probs.exp()
    of_logits = [
        torch.zeros_like(probabilities).scatter(-1, action.unsqueeze(-1), 1) - probabilities
    ]
    if entropy:
        terms = torch.special.entr(probabilities)
        of_logits.append(terms - probabilities * terms.sum(-1, keepdim=True))
    return torch.stack(of_logits, 1).flatten(2) @ features.flatten(1, -2).to(probabilities.dtype)


def _tilted_step(
    env: Env, tilt: TransitionTilt, tilted: Tensor, state: Tensor, action: Tensor, noise: Noise
) -> tuple[Transition, Tensor]:
    assert isinstance(env, TiltableEnv)
    assert tilt.value is not None
    outcomes, plain = env.successors(state, action)
    exponents = -tilt.omega * outcome_values(tilt.value, outcomes.state, plain)
    log_tilt = exponents - (plain.log() + exponents).logsumexp(1, keepdim=True)
    choice = noise.categorical(where_rows(tilted, (plain.log() + log_tilt).exp(), plain))
    return pick_outcome(outcomes, choice), log_tilt.gather(1, choice.unsqueeze(1)).squeeze(1)


@dataclass(frozen=True, kw_only=True)
class Step:
    """A function of the running episodes and the noise. It modifies nothing and reads no value."""

    env: Env
    policy: Policy
    forward: Callable[..., Tensor]
    greedy: bool = False
    tilt: TransitionTilt | PolicyTilt | None = None
    scored: bool = False
    entropy: bool = False
    slopes: bool = False
    policy_noise: Noise | None = None

    def start(self, noise: Noise) -> Running:
        self.env._interrupt()
        state = self.env.reset(noise)
        live = torch.ones(noise.batch_size, dtype=torch.bool, device=state.device)
        now = {"state": state, "live": live, "ended": ~live}
        now["lengths"] = torch.zeros_like(live, dtype=torch.long)
        for name in ("returns", "no_cost", "log_prob"):
            now[name] = torch.zeros_like(live, dtype=torch.float32)
        if self.tilt is not None:
            now["tilted"] = noise.uniform() < self.tilt.share
        return now

    def __call__(self, now: Running, noise: Noise) -> Stepped:
        env, policy, tilt = self.env, self.policy, self.tilt
        live = now["live"]
        state = _cut_if_ended(live, now["state"])
        observation, mask = env.observe(state), env.action_mask(state)
        seen = (observation, now["returns"], now.get("costs", now["no_cost"]), now["lengths"])
        output = self.forward(*policy_inputs(policy, *seen))
        choices = checked(policy.action_distribution(output, mask), live.shape[0])
        action = choices.mode() if self.greedy else choices.sample(self.policy_noise or noise)
        terms: dict[str, Tensor | None] = {}
        if isinstance(tilt, PolicyTilt):
            output = tilt.proposal(*policy_inputs(tilt.proposal, *seen))
            proposed = checked(tilt.proposal.action_distribution(output, mask), live.shape[0])
            action = where_rows(now["tilted"], proposed.sample(noise), action)
            terms["log_tilt"] = proposed.log_prob(action) - choices.log_prob(action)
        if isinstance(tilt, TransitionTilt):
            move, terms["log_tilt"] = _tilted_step(env, tilt, now["tilted"], state, action, noise)
        else:
            move = env.step(state, _cut_if_ended(live, action), noise)

        terms.update(returns=move.reward, costs=move.cost)
        if self.scored:
            terms["log_prob"] = choices.log_prob(action).detach()
        if self.entropy:
            terms["entropy"] = choices.entropy()
        if self.slopes:
            assert isinstance(policy, LinearSoftmaxPolicy)
            assert isinstance(choices, Categorical)
            features = policy._features(observation, now["returns"])
            terms["slopes"] = _linear_slopes(features, choices, action, self.entropy)
        after = dict(now)
        for name, term in terms.items():
            if term is not None:
                total = now.get(name, 0)
                after[name] = where_rows(live, term + total, total)
        after["lengths"] = now["lengths"] + live
        after["state"] = where_rows(live, move.state, now["state"])
        after["ended"] = torch.where(live, move.terminated, now["ended"])
        stops = move.terminated if move.truncated is None else move.terminated | move.truncated
        after["live"] = live > stops
        return after, action, None if move.info is None else where_rows(live, move.info, 0)
