"""A small L-BFGS. torch's own imports the compiler, which takes longer than a whole estimate."""

from collections import deque
from collections.abc import Callable

import torch
from torch import Tensor

_MAX_STEPS, _MAX_HALVINGS, _MEMORY = 40, 12, 8
_TOLERANCE = 1e-4


def minimize(function: Callable[[Tensor], Tensor], start: Tensor) -> Tensor:
    """A local minimum of a smooth function whose argument and value are of order 1."""

    def evaluate(point: Tensor) -> tuple[float, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = function(point.view_as(start))
            return value.item(), torch.autograd.grad(value, point)[0]

    point = start.flatten()
    value, gradient = evaluate(point)
    pairs: deque[tuple[Tensor, Tensor]] = deque(maxlen=_MEMORY)
    for _ in range(_MAX_STEPS):
        direction = _newton_direction(gradient, pairs)
        if not gradient @ direction > _TOLERANCE:
            break
        step = -direction / direction.abs().max().clamp(min=1)
        for _ in range(_MAX_HALVINGS):
            new_value, new_gradient = evaluate(point + step)
            if new_value <= value + 1e-4 * float(gradient @ step) and new_gradient.isfinite().all():
                break
            step = step / 2
        else:
            break
        if step @ (new_gradient - gradient) > 0:
            pairs.append((step, new_gradient - gradient))
        point, value, gradient = point + step, new_value, new_gradient
    return point.view_as(start)


def _newton_direction(gradient: Tensor, pairs: deque[tuple[Tensor, Tensor]]) -> Tensor:
    direction, weights = gradient, []
    for step, change in reversed(pairs):
        weights.append(step @ direction / (step @ change))
        direction = direction - weights[-1] * change
    if pairs:
        step, change = pairs[-1]
        direction = direction * (step @ change) / (change @ change)
    for (step, change), weight in zip(pairs, reversed(weights), strict=True):
        direction = direction + step * (weight - change @ direction / (step @ change))
    return direction
