"""Replaces the mean inside an ordinary criterion with a risk measure."""

import copy
import math
from typing import Any

from torch import Tensor, nn

from torchrisk._checks import check_type
from torchrisk._device import on_host
from torchrisk.nn._base import RiskLoss


class RiskAverse(nn.Module):
    """A criterion whose per-element losses are reduced by a risk measure instead of the mean.

    Targets equal to the criterion's `ignore_index` are masked. The class weights of
    `CrossEntropyLoss` and `NLLLoss` act as probabilities of the samples, as they do in torch's own
    mean, so a tail of 1 gives back the criterion with `reduction="mean"`.

    Args:
        criterion: A module with a `reduction` attribute. It is copied and left unchanged; any
            parameters stay shared with it.
        risk: The measure to apply, such as `CVaRLoss(0.1)`.
        per_example: Average each example's elements first, so that the tail is one of examples
            (the first dimension) rather than of single pixels or tokens.

    Examples:
        >>> import torch
        >>> from torchrisk import CVaRLoss
        >>> criterion = RiskAverse(nn.L1Loss(), CVaRLoss(0.5))
        >>> criterion(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.zeros(4))
        tensor(3.5000)
    """

    def __init__(self, criterion: nn.Module, risk: RiskLoss, *, per_example: bool = False) -> None:
        super().__init__()
        if not isinstance(criterion, nn.Module) or not hasattr(criterion, "reduction"):
            raise TypeError(f"criterion must be a module with a `reduction`, got {criterion!r}")
        check_type("risk", risk, RiskLoss, "; for example CVaRLoss(0.1)")
        if risk.maximize:
            raise ValueError("risk must have maximize=False, since a criterion gives losses")
        shared = {id(parameter): parameter for parameter in criterion.parameters()}
        self.criterion = copy.deepcopy(criterion, shared)
        vars(self.criterion)["reduction"] = "none"
        self.risk = risk
        self.per_example = per_example
        self._sums_examples = criterion.reduction == "batchmean"

    def forward(self, input: Tensor, target: Tensor, *args: Any, **kwargs: Any) -> Tensor:
        """Takes the criterion's own arguments."""
        losses = self.criterion(input, target, *args, **kwargs)
        losses, weights = self._unweighted(losses, target)
        if self._sums_examples and losses.ndim > 1:
            losses = losses.flatten(1).sum(1)
        elif self.per_example and losses.ndim > 1:
            if weights is None:
                losses = losses.flatten(1).mean(1)
            else:
                totals, weights = (losses * weights).flatten(1).sum(1), weights.flatten(1).sum(1)
                losses = totals / weights.masked_fill(weights == 0, 1)
        if weights is None:
            return self.risk(losses)
        if weights.ndim == 1 and on_host(weights) and self.risk.dim is None and weights.eq(1).all():
            return self.risk(losses)  # Nothing is masked, so the selection fast path applies.
        if self.risk.sync_dist:
            return self.risk(losses, weights=weights)
        # With every target ignored, torch's criteria give NaN and a zero gradient.
        empty = (weights == 0).all()
        return self.risk(losses, weights=weights + empty).masked_fill(empty, math.nan)

    def _unweighted(self, losses: Tensor, target: Tensor) -> tuple[Tensor, Tensor | None]:
        """The losses without their class weights, and the weight of each."""
        ignore_index = getattr(self.criterion, "ignore_index", None)
        if ignore_index is None or target.is_floating_point() or target.shape != losses.shape:
            return losses, None
        ignored = target == ignore_index
        class_weights = getattr(self.criterion, "weight", None)
        if class_weights is None:
            return losses, (~ignored).to(losses.dtype)
        weights = class_weights[target.masked_fill(ignored, 0).long()].masked_fill(ignored, 0)
        return losses / weights.masked_fill(weights == 0, 1), weights
