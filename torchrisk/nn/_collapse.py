"""Notices a classifier that a tail loss has driven to equal logits."""

import math
import warnings

import torch
from torch import Tensor

from torchrisk._device import is_eager
from torchrisk.functional._batch import Batch
from torchrisk.nn._watch import Watch

_WINDOW = 25  # Of every second call.
# Windows to wait. An untrained model is near log K too, so it is given longer.
_PATIENCE, _PATIENCE_IF_UNTRAINED = 4, 20
# As shares of log K: how near the mean loss must stay, the least fall that is progress, and a
# difference in the risk that is beyond its noise.
_NEAR, _PROGRESS, _CLEAR = 0.1, 0.005, 0.03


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

    _skipped: Tensor | None = None

    def __init__(self) -> None:
        self.classes: int | None = None
        self._watch = Watch(_WINDOW)
        self._calls = 0
        self._stuck: list[list[float]] = []
        self._highest = 0.0
        self._warned = False

    def concerns(self, losses: Tensor) -> bool:
        if torch.compiler.is_compiling() or self._warned or losses.is_leaf:
            return False
        return (self.classes is not None or _is_cross_entropy(losses)) and is_eager(losses)

    def observe(self, batch: Batch, risk: Tensor, name: str) -> None:
        self._calls += 1
        risk = risk.detach().mean()
        if self._calls % 2:
            self._skipped = risk
            return
        with torch.no_grad():
            batch = batch.detach().unweighted()
            mean = batch.values.sum() / batch.count.sum()
            # The highest risk is never forgotten, so it must have held for two calls in a row.
            held = risk if self._skipped is None else risk.minimum(self._skipped.to(risk.device))
            window = self._watch.add(torch.stack([mean, risk, held]))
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

    def _collapsed(self, mean: float, risk: float, held: float) -> int | None:
        if not math.isfinite(mean + risk):
            return None
        classes = max(self.classes or round(math.exp(min(mean, 20))), 2)
        chance = math.log(classes)
        mean, risk = mean / chance, risk / chance
        self._highest = max(self._highest, held / chance)
        if abs(mean - 1) > _NEAR or risk < 1 - _PROGRESS:
            self._stuck = []
            return None
        self._stuck = [*self._stuck[-_PATIENCE_IF_UNTRAINED:], [mean, risk]]
        flattened = risk < max(mean + _CLEAR, self._highest - _CLEAR)
        patience = _PATIENCE if flattened else _PATIENCE_IF_UNTRAINED
        if len(self._stuck) < patience:
            return None
        then = self._stuck[-patience]
        return None if max(then[0] - mean, then[1] - risk) > _PROGRESS else classes
