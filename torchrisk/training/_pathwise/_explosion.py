"""Keeps the gradient of a long or chaotic episode from exploding."""

from collections.abc import Sequence
from functools import partial

import torch
from torch import Tensor

from torchrisk.rollout._step import Running, Stepped

_EXPLODES_AT, _CLIPPED_TO = 1000.0, 3.0
_PERIOD = 4


class AdjointWatch:
    """An `Observer` of the gradient in the state, on its way back through an episode.

    That gradient predicts how the totals would change if an episode took its neighbour's state.
    While it means anything, the prediction is of the size of the totals' real differences.

    Args:
        clip: Whether to shrink each episode's gradient to a few times that size.

    Attributes:
        exploded: After the backward pass, whether the prediction was ever absurdly large.
    """

    exploded: Tensor
    _usual: Tensor

    def __init__(self, clip: bool) -> None:
        self._clip = clip

    def __call__(self, time: int, now: Running, stepped: Stepped) -> None:
        state = now["state"]
        # A compiled graph of several steps starts at the times that are always watched.
        if state.requires_grad and (self._clip or time % _PERIOD == 1):
            state.register_hook(partial(self._backward, state.detach()))

    def expect(self, totals: Sequence[Tensor], weights: Sequence[Tensor]) -> None:
        """Before the backward pass, take the totals and the loss's gradient in each."""
        self.exploded = totals[0].new_zeros((), dtype=torch.bool)
        self._usual = torch.zeros_like(totals[0])
        for total, weight in zip(map(Tensor.detach, totals), weights, strict=True):
            gap = (total - total.roll(1)).abs() + torch.finfo(total.dtype).eps * total.abs()
            self._usual += weight.abs() * (gap + gap.mean())

    def _backward(self, state: Tensor, gradient: Tensor) -> Tensor:
        change = gradient * (state - state.roll(1, 0))
        predicted = change.reshape(len(state), -1).nansum(1).abs()
        if not self._clip:
            self.exploded |= predicted.sum() > _EXPLODES_AT * self._usual.sum()
            return gradient
        most = _CLIPPED_TO * self._usual
        shrink = torch.where(predicted > most, most / predicted, 1).to(gradient.dtype)
        return gradient * shrink.view(-1, *[1] * (state.ndim - 1))
