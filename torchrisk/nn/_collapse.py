"""Notices a classifier that a tail loss has driven to equal logits."""

import math
import warnings

import torch
from torch import Tensor

from torchrisk._device import is_eager
from torchrisk.functional._batch import Batch
from torchrisk.nn._watch import Watch

_EVERY, _WINDOW, _PATIENCE = 2, 25, 4
# As shares of log K: how near the mean loss must stay, and the least fall that is progress.
_NEAR, _PROGRESS = 0.1, 0.005


class CollapseWarning(UserWarning):
    """A classifier under a tail loss sits at log K, the loss of giving all classes one chance."""


def _is_cross_entropy(losses: Tensor) -> bool:
    node = losses.grad_fn
    while node is not None and node.name().startswith(("View", "UnsafeView", "Reshape")):
        node = node.next_functions[0][0]
    return node is not None and node.name().startswith(("NllLoss", "BinaryCrossEntropy"))


class CollapseWatch:
    """Warns once if the mean loss stays at log K, and the risk no lower, with neither falling.

    Attributes:
        classes: K, if a wrapper knows it. Otherwise only losses that come straight from one of
            torch's cross-entropies are watched, and K is the nearest whole number.
    """

    def __init__(self) -> None:
        self.classes: int | None = None
        self._watch = Watch(_WINDOW)
        self._calls = 0
        self._stuck: list[list[float]] = []
        self._warned = False

    def observe(self, losses: Tensor, batch: Batch, risk: Tensor, name: str) -> None:
        if not is_eager(losses) or self._warned:
            return
        if self.classes is None and not _is_cross_entropy(losses):
            return
        self._calls += 1
        if self._calls % _EVERY:
            return
        with torch.no_grad():
            batch = batch.detach().unweighted()
            mean = batch.values.sum() / batch.count.sum()
            window = self._watch.add(torch.stack([mean, risk.mean()]))
        if window is not None and (classes := self._collapsed(*window)):
            self._warned = True
            warnings.warn(
                f"The classifier has collapsed under {name}: its losses sit at log {classes} = "
                f"{math.log(classes):.3f}, as if every class were equally likely. That is the "
                "best tail there is when some examples must be wrong. Use WorstGroupLoss to "
                "protect classes or groups, TrimmedCVaRLoss if labels are wrong, or a tail "
                "several times wider than the error rate.",
                CollapseWarning,
                stacklevel=2,
            )

    def _collapsed(self, mean: float, risk: float) -> int | None:
        if not math.isfinite(mean + risk):
            return None
        classes = max(self.classes or round(math.exp(min(mean, 20))), 2)
        chance = math.log(classes)
        if abs(mean / chance - 1) > _NEAR or risk < chance * (1 - _PROGRESS):
            self._stuck = []
            return None
        self._stuck = [*self._stuck[1 - _PATIENCE :], [mean / chance, risk / chance]]
        first, last = self._stuck[0], self._stuck[-1]
        falling = any(then - now > _PROGRESS for then, now in zip(first, last, strict=True))
        return classes if len(self._stuck) == _PATIENCE and not falling else None
