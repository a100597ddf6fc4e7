"""The tensor path: steps a batch of episodes on any device, without a graph."""

from collections.abc import Callable

import torch
from torch import Tensor

from torchrisk._device import on_host
from torchrisk._random import Noise
from torchrisk.envs import Env, TiltableEnv, Transition
from torchrisk.envs._base import pick_outcome
from torchrisk.policies import LinearSoftmaxPolicy, Policy
from torchrisk.policies._base import policy_inputs
from torchrisk.policies._distributions import Categorical
from torchrisk.rollout._episodes import Episodes, Trajectories
from torchrisk.rollout._tilts import PolicyTilt, TransitionTilt, mixture_log_ratio, outcome_values

_STEPS_BETWEEN_DEVICE_READS = 16


def _where(condition: Tensor, chosen: Tensor, other: Tensor | float) -> Tensor:
    return torch.where(condition.view(-1, *[1] * (chosen.ndim - 1)), chosen, other)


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
    choice = noise.categorical(_where(tilted, (plain.log() + log_tilt).exp(), plain))
    return pick_outcome(outcomes, choice), log_tilt.gather(1, choice.unsqueeze(1)).squeeze(1)


@torch.no_grad()
def play(
    env: Env,
    policy: Policy,
    noise: Noise,
    *,
    forward: Callable[..., Tensor] | None = None,
    greedy: bool = False,
    tilt: TransitionTilt | PolicyTilt | None = None,
    entropy: bool = False,
    slopes: bool = False,
    record: bool = False,
) -> Episodes:
    """Play `noise.batch_size` episodes. `forward` stands in for the policy's own."""
    state = env.reset(noise)
    live = torch.ones(noise.batch_size, dtype=torch.bool, device=state.device)
    ended = ~live
    tilted = ended if tilt is None else noise.uniform() < tilt.share
    totals = {"returns": torch.zeros_like(live, dtype=torch.float32), "lengths": ended.long()}
    no_cost = totals["returns"]
    history: list[tuple[Tensor, Tensor, Tensor, Tensor]] = []
    infos = []

    for time in range(1, env.horizon + 1):
        observation, mask, so_far = env.observe(state), env.action_mask(state), totals["returns"]
        spent = totals.get("costs", no_cost)
        seen = (observation, so_far, spent, totals["lengths"])
        output = (forward or policy)(*policy_inputs(policy, *seen))
        choices = policy.action_distribution(output, mask)
        action = choices.mode() if greedy else choices.sample(noise)
        terms: dict[str, Tensor | None] = {}
        if isinstance(tilt, PolicyTilt):
            output = tilt.proposal(*policy_inputs(tilt.proposal, *seen))
            proposed = tilt.proposal.action_distribution(output, mask)
            action = _where(tilted, proposed.sample(noise), action)
            terms["log_tilt"] = proposed.log_prob(action) - choices.log_prob(action)
        if isinstance(tilt, TransitionTilt):
            step, terms["log_tilt"] = _tilted_step(env, tilt, tilted, state, action, noise)
        else:
            step = env.step(state, action, noise)

        terms.update(returns=step.reward, costs=step.cost, log_prob=choices.log_prob(action))
        if entropy:
            terms["entropy"] = choices.entropy()
        if slopes:
            assert isinstance(policy, LinearSoftmaxPolicy)
            assert isinstance(choices, Categorical)
            features = policy._features(observation, so_far)
            terms["slopes"] = _linear_slopes(features, choices, action, entropy)
        for name, term in terms.items():
            if term is not None:
                totals[name] = _where(live, term, 0) + totals.get(name, 0)
        totals["lengths"] = totals["lengths"] + live
        if record:
            history.append((state, action, so_far, spent))
        if step.info is not None:
            infos.append(_where(live, step.info, 0))

        state = _where(live, step.state, state)
        ended = ended | (live & step.terminated)
        live = live & ~(ended if step.truncated is None else ended | step.truncated)
        may_read = on_host(live) or (time % _STEPS_BETWEEN_DEVICE_READS == 0 and not live.is_meta)
        if may_read and not live.any():
            break

    trajectories = None
    if record:
        states, actions, returns, costs = zip(*history, strict=True)
        trajectories = Trajectories(
            states=torch.stack([*states, state], 1),
            actions=torch.stack(actions, 1),
            returns_so_far=torch.stack(returns, 1),
            costs_so_far=torch.stack(costs, 1) if policy.sees_progress else None,
        )
    return Episodes(
        returns=totals["returns"],
        costs=totals.get("costs"),
        lengths=totals["lengths"],
        truncated=~ended,
        log_prob=totals["log_prob"],
        final_state=state,
        entropy=totals.get("entropy"),
        log_ratio=None if tilt is None else mixture_log_ratio(totals["log_tilt"], tilt.share),
        info=torch.stack(infos, 1) if infos else None,
        trajectories=trajectories,
        _slopes=totals.get("slopes"),
    )
