"""The direction in which the loss rises, learnt from every sample and not only the highest."""

import torch
from torch import Tensor

from torchrisk._device import ndtri
from torchrisk.estimators._shrinkage import shrink

_MOST_FEATURES = 2048
_FEWEST_PER_FEATURE, _ENOUGH_PER_FEATURE = 1.5, 6
_LEAST_EXPLAINED = 0.3


class Trend:
    """A regression of the losses' normal scores on the features.

    A few dozen high samples cannot place a tilt in hundreds of dimensions, but they can place it
    along one direction.

    Attributes:
        direction: A unit vector, or None while the loss shows no clear trend.
    """

    def __init__(self, features: int, *, wanted: bool) -> None:
        self.direction: Tensor | None = None
        self.learning = wanted and features <= _MOST_FEATURES
        self._batches: list[tuple[Tensor, Tensor]] = []

    def add(self, features: Tensor, losses: Tensor) -> None:
        self._batches.append((features.float(), losses))
        features, losses = map(torch.cat, zip(*self._batches, strict=True))
        count, size = features.shape
        if count < _FEWEST_PER_FEATURE * size:
            return
        _, group, ties = losses.unique(return_inverse=True, return_counts=True)
        scores = ndtri((ties.cumsum(0) - ties / 2) / count)[group].float()
        features, scores = features - features.mean(0), scores - scores.mean()
        gram = features.T @ features
        gram.diagonal().add_(1e-3 * count)
        slopes = torch.linalg.solve(gram, features.T @ scores)
        unexplained = (scores - features @ slopes).square().sum() / (count - size)
        self.direction = None
        if unexplained < (1 - _LEAST_EXPLAINED) * scores.var():
            noise = (unexplained / (count - size)).expand(1, size, 1)
            slopes = shrink(slopes.view(1, size, 1), noise).flatten()
            self.direction = torch.nn.functional.normalize(slopes, dim=0)
        if count >= _ENOUGH_PER_FEATURE * size:
            self.learning, self._batches = False, []
