"""Gradients of episodes that were played without a graph."""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.envs import Env
from torchrisk.envs._replay import step_inputs
from torchrisk.episodes._records import Episodes
from torchrisk.policies import Policy

_CHUNK_ELEMENTS = 2**20
_CHUNK_STEPS = 2**15


def trainable(policy: torch.nn.Module) -> list[Tensor]:
    return [parameter for parameter in policy.parameters() if parameter.requires_grad]


def step_chunks(
    env: Env, episodes: Episodes, chosen: Tensor, width: int = 1
) -> Iterator[tuple[Tensor, Tensor]]:
    """(episode, time) indices of the chosen episodes' steps, in pieces of bounded memory."""
    assert episodes.trajectories is not None
    times = torch.arange(episodes.trajectories.actions.shape[1], device=chosen.device)
    steps = (chosen.unsqueeze(1) & (times < episodes.lengths.unsqueeze(1))).nonzero()
    if len(steps):
        width = max(width, env.observe(episodes.final_state[:1]).numel())
        for chunk in steps.split(min(max(_CHUNK_ELEMENTS // width, 16), _CHUNK_STEPS)):
            yield chunk[:, 0], chunk[:, 1]


def replay_gradient(
    env: Env, policy: Policy, episodes: Episodes, of_log_prob: Tensor, of_entropy: Tensor | None
) -> list[Tensor]:
    """The gradient of a weighted sum of log-probabilities and entropies, skipping zero weights."""
    parameters = trainable(policy)
    totals = [torch.zeros_like(parameter) for parameter in parameters]
    chosen = of_log_prob != 0 if of_entropy is None else (of_log_prob != 0) | (of_entropy != 0)
    for index in step_chunks(env, episodes, chosen):
        *inputs, mask, action = step_inputs(env, policy, episodes, index)
        with torch.enable_grad():
            choices = policy.action_distribution(policy(*inputs), mask)
            total = (choices.log_prob(action) * of_log_prob[index[0]]).sum()
            if of_entropy is not None:
                total = total + (choices.entropy() * of_entropy[index[0]]).sum()
        gradients = torch.autograd.grad(total, parameters, materialize_grads=True)
        torch._foreach_add_(totals, gradients)
    return totals


def _linear_gradient(
    slopes: Tensor, of_log_prob: Tensor, of_entropy: Tensor | None
) -> list[Tensor]:
    total = of_log_prob.to(slopes.dtype) @ slopes[:, 0]
    return [total if of_entropy is None else total + of_entropy.to(slopes.dtype) @ slopes[:, 1]]


class _Deferred(torch.autograd.Function):
    """Waits for the loss to say which episodes matter before computing any gradient."""

    @staticmethod
    def forward(
        ctx: Any, gradient: Callable[..., Sequence[Tensor]], values: Tensor, *parameters: Tensor
    ) -> Tensor:
        ctx.gradient = gradient
        ctx.save_for_backward(*parameters)
        return values.clone()

    @staticmethod
    @torch.autograd.function.once_differentiable
    def backward(ctx: Any, weights: Tensor) -> tuple[Tensor | None, ...]:
        _ = ctx.saved_tensors  # Raises if the parameters changed since the episodes were played.
        of_entropy = weights[1] if len(weights) > 1 else None
        return None, None, *ctx.gradient(weights[0], of_entropy)


def attach_gradients(env: Env, policy: Policy, episodes: Episodes) -> Episodes:
    gradient: Callable[..., Sequence[Tensor]]
    if episodes._slopes is not None:
        gradient = partial(_linear_gradient, episodes._slopes)
    else:
        gradient = partial(replay_gradient, env, policy, episodes)
    rows = [episodes.log_prob] + ([] if episodes.entropy is None else [episodes.entropy])
    log_prob, *entropy = _Deferred.apply(gradient, torch.stack(rows), *trainable(policy))
    return replace(episodes, log_prob=log_prob, entropy=entropy[0] if entropy else None)


@torch.no_grad()
def episode_scores(env: Env, policy: Policy, episodes: Episodes) -> Tensor:
    """Each episode's gradient of its log-probability, `[episodes, parameters]`."""
    if episodes._slopes is not None:
        return episodes._slopes[:, 0]
    named = {name: p.detach() for name, p in policy.named_parameters() if p.requires_grad}
    size = sum(parameter.numel() for parameter in named.values())

    def log_prob(parameters: dict[str, Tensor], *step: Tensor | None) -> Tensor:
        *inputs, mask, action = (None if x is None else x.unsqueeze(0) for x in step)
        assert action is not None
        output = torch.func.functional_call(policy, parameters, tuple(inputs))
        return policy.action_distribution(output, mask).log_prob(action).sum()

    scores = next(iter(named.values())).new_zeros(len(episodes.returns), size)
    for index in step_chunks(env, episodes, episodes.lengths > 0, size):
        step = step_inputs(env, policy, episodes, index)
        dims = (None, *(None if x is None else 0 for x in step))
        gradients = torch.func.vmap(torch.func.grad(log_prob), dims)(named, *step)
        rows = [gradient.reshape(len(index[0]), -1) for gradient in gradients.values()]
        scores.index_add_(0, index[0], torch.cat(rows, 1))
    return scores
