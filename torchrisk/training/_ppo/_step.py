"""One optimizer step on a loss, eagerly or as a single graph."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor, nn
from torch.optim import Optimizer

from torchrisk._distributed import mean_over_processes, world_size
from torchrisk.rollout._compiled import Compile
from torchrisk.rollout._graphs import Graph

_STATE = ("step", "exp_avg", "exp_avg_sq")
_NOT_PLAIN = ("weight_decay", "amsgrad", "maximize")


def _averaged(gradients: Sequence[Tensor]) -> Sequence[Tensor]:
    """Over processes. DDP's own hooks expect one backward pass for each forward."""
    if world_size() == 1:
        return gradients
    joined = mean_over_processes(torch.cat([gradient.flatten() for gradient in gradients]))
    pieces = joined.split([gradient.numel() for gradient in gradients])
    return [piece.view_as(like).to(like) for piece, like in zip(pieces, gradients, strict=True)]


def _clipping(gradients: list[Any], max_norm: float) -> Tensor:
    norm = torch.linalg.vector_norm(torch.stack(torch._foreach_norm(gradients)))
    return (max_norm / norm).clamp(max=1)


def _adam_step(
    loss: nn.Module, inputs: tuple[Any, ...], groups: Any, rates: Tensor, max_norm: float
) -> Tensor:
    """The gradient, its clipping and Adam, in place on Adam's own state.

    torch would break the graph at `backward`, and again inside a fused optimizer.
    """
    weights = {name: own[0].detach() for group, _ in groups for name, own in group.items()}
    differentiate = torch.func.grad(
        lambda values: torch.func.functional_call(loss, values, inputs), has_aux=True
    )
    by_name, extra = differentiate(weights)
    for index, (group, (beta1, beta2, eps)) in enumerate(groups):
        gradients = list(_averaged([by_name[name] for name in group]))
        scale = _clipping(gradients, max_norm)
        for gradient, (weight, step, mean, square) in zip(gradients, group.values(), strict=True):
            step += 1
            mean.lerp_(scale * gradient, 1 - beta1)
            square.lerp_((scale * gradient).square(), 1 - beta2)
            spread = (square / (1 - beta2**step)).sqrt() + eps
            weight -= rates[index] / (1 - beta1**step) * mean / spread
    return extra


class Stepper:
    """Each of the optimizer's groups is clipped apart, so that a critic cannot slow the policy.

    Args:
        loss: Gives a loss, and a tensor for the caller.
        max_norm: The most that a group's gradient may be.
        compile: Whether a step of plain Adam is compiled, or the keywords to do it with.
        before_step: What an eager step calls once it has the gradients.
    """

    def __init__(
        self,
        loss: nn.Module,
        max_norm: float,
        compile: Compile,
        before_step: Callable[[Optimizer], None],
    ) -> None:
        self._loss, self._max_norm, self._before_step = loss, max_norm, before_step
        self._graph = Graph(_adam_step, compile, "The policy's update")
        self._arguments: tuple[Any, Tensor] | None = None

    def begin(self, optimizer: Optimizer) -> None:
        """Take up the optimizer's present state and step sizes."""
        self._optimizer, self._arguments = optimizer, None
        self._parameters = [each for group in optimizer.param_groups for each in group["params"]]
        plain = type(optimizer) is torch.optim.Adam and not any(
            group[option] for group in optimizer.param_groups for option in _NOT_PLAIN
        )
        if not (plain and optimizer.state and self._graph.compiled):
            return
        names = {parameter: name for name, parameter in self._loss.named_parameters()}
        groups = [
            (
                {names[p]: (p, *map(optimizer.state[p].get, _STATE)) for p in group["params"]},
                (*group["betas"], group["eps"]),
            )
            for group in optimizer.param_groups
        ]
        rates = [group["lr"] for group in optimizer.param_groups]
        self._arguments = groups, self._parameters[0].new_tensor(rates, dtype=torch.float32)

    def _eagerly(self, inputs: tuple[Any, ...]) -> Tensor:
        with torch.enable_grad():
            loss, extra = self._loss(*inputs)
        gradients = _averaged(torch.autograd.grad(loss, self._parameters, materialize_grads=True))
        for parameter, gradient in zip(self._parameters, gradients, strict=True):
            # A fused optimizer reads both in the same layout.
            fits = gradient.stride() == parameter.stride()
            parameter.grad = gradient if fits else torch.empty_like(parameter).copy_(gradient)
        self._before_step(self._optimizer)
        for group in self._optimizer.param_groups:
            own = [parameter.grad for parameter in group["params"]]
            torch._foreach_mul_(own, _clipping(own, self._max_norm))
        self._optimizer.step()
        return extra

    @torch.no_grad()
    def __call__(self, *inputs: Any) -> Tensor:
        if self._arguments is None:
            return self._eagerly(inputs)
        arguments = self._loss, inputs, *self._arguments, self._max_norm
        # A CUDA graph writes its next output over this one.
        return self._graph(*arguments, otherwise=lambda: self._eagerly(inputs)).clone()
