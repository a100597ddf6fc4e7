"""Replaces the mean inside an ordinary criterion with a risk measure."""

import copy
import math
from contextlib import AbstractContextManager, nullcontext
from typing import Any

import torch
from torch import Tensor, nn

from torchrisk._checks import check_type
from torchrisk._device import is_eager, on_host
from torchrisk._distributed import sum_over_processes
from torchrisk.functional._batch import NoSamplesError, check_tensor, check_weights
from torchrisk.nn._base import RiskLoss
from torchrisk.nn._criteria import Criterion, Elements, Reader, unreduced
from torchrisk.nn._original import Original
from torchrisk.nn._worst_group import WorstGroupLoss

_CHECKED_CALLS = 5


def _aligned(name: str, tensor: Tensor, losses: Tensor) -> Tensor:
    """Give each loss its entry of a tensor that may lack their later dimensions."""
    check_tensor(name, tensor)
    shape = given = list(tensor.shape)
    if len(given) == losses.ndim + 1 > 1 and given[1] == 1:
        shape = [given[0], *given[2:]]  # A dimension for one channel.
    shape = shape + [1] * (losses.ndim - len(shape))
    fits = len(shape) == losses.ndim and shape[:1] == list(losses.shape[:1])
    if not fits or any(a not in (1, b) for a, b in zip(shape, losses.shape, strict=True)):
        raise ValueError(
            f"{name} must have the shape of the losses, {list(losses.shape)}, or of their first "
            f"dimensions, got {given}"
        )
    return tensor.reshape(shape).expand(losses.shape)


def _product(first: Tensor | None, second: Tensor) -> Tensor:
    return second if first is None else first * second


def _by_example(losses: Tensor, weights: Tensor | None, mean: bool) -> tuple[Tensor, Tensor | None]:
    """Each example's mean or total, and whether it has any unmasked element."""
    if weights is None:
        return losses.flatten(1).mean(1) if mean else losses.flatten(1).sum(1), None
    totals = (losses.masked_fill(weights == 0, 0) * weights).flatten(1).sum(1)
    sizes = weights.flatten(1).sum(1)
    return totals / sizes.masked_fill(sizes == 0, 1) if mean else totals, sizes != 0


def _outside_checkpointing() -> AbstractContextManager[Any]:
    """Hide a call from activation checkpointing, whose second pass may not repeat it."""
    try:
        # This fails if hooks are in use. Otherwise add none, since `torch.func` refuses them.
        with torch.autograd.graph.disable_saved_tensors_hooks("in use"):
            return nullcontext()
    except RuntimeError:
        return torch.autograd.graph.saved_tensors_hooks(Tensor.detach, lambda saved: saved)


class RiskAverse(nn.Module):
    """A criterion whose per-element losses are reduced by a risk measure instead of the mean.

    Targets equal to the criterion's `ignore_index` are masked. The class weights of
    `CrossEntropyLoss` and `NLLLoss` act as probabilities of the samples, as they do in torch's own
    mean, so a tail of 1 gives back the criterion with `reduction="mean"`, even if it was built
    with `"sum"`. A criterion that cannot be taken apart into its elements' losses is refused.

    Args:
        criterion: A module or function with a `reduction`, or one that returns a loss for each
            element. A module is left unchanged; any parameters stay shared with it. To change
            a setting later, change the copy, which is the attribute `criterion`.
        risk: The measure to apply, such as `CVaRLoss(0.1)` or `WorstGroupLoss(num_classes)`.
        per_example: Average each example's elements first, so that the tail is one of examples
            (the first dimension) rather than of single pixels or tokens. Each counts once,
            however long it is.

    Examples:
        >>> import torch
        >>> from torchrisk import CVaRLoss
        >>> criterion = RiskAverse(nn.L1Loss(), CVaRLoss(0.5))
        >>> criterion(torch.tensor([1.0, 2.0, 3.0, 4.0]), torch.zeros(4))
        tensor(3.5000)
    """

    _checks_left = 0
    _original: Original | None = None

    def __init__(
        self, criterion: Criterion, risk: RiskLoss | WorstGroupLoss, *, per_example: bool = False
    ) -> None:
        super().__init__()
        self.criterion = unreduced(criterion)
        original = getattr(criterion, "_orig_mod", criterion)
        if isinstance(original, nn.Module) and original is not self.criterion:
            self._original = Original(original)
        if not isinstance(risk, WorstGroupLoss):
            check_type("risk", risk, RiskLoss, "; for example CVaRLoss(0.1)")
        if risk.maximize:
            raise ValueError("risk must have maximize=False, since a criterion gives losses")
        self.risk = risk
        self.per_example = per_example
        self._reader = Reader(self.criterion)
        reduction = getattr(criterion, "reduction", self._reader.defaults.get("reduction"))
        self._sums_examples = reduction == "batchmean"
        if reduction == "mean" and not self._reader.is_torchs:
            self._checks_left = _CHECKED_CALLS

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if "_reader" not in state:
            self._reader = Reader(self.criterion)

    def forward(
        self,
        input: Any = None,
        target: Any = None,
        *args: Any,
        weights: Tensor | None = None,
        groups: Tensor | None = None,
        **kwargs: Any,
    ) -> Tensor:
        """Takes the criterion's own arguments, by position or by name, and two more.

        Each of the two is shaped like the criterion's losses, or like their first dimensions. If
        the criterion has an argument of the same name, it goes to the criterion instead.

        Args:
            input: The criterion's first argument.
            target: Its second.
            *args: Its others.
            weights: A mask of your own, or non-negative weights.
            groups: For `WorstGroupLoss`, the group of each loss. The default is its class.
            **kwargs: The criterion's other arguments.
        """
        if weights is not None and "weights" in self._reader.names:
            kwargs["weights"], weights = weights, None
        if groups is not None and "groups" in self._reader.names:
            kwargs["groups"], groups = groups, None
        if groups is not None and not isinstance(self.risk, WorstGroupLoss):
            raise ValueError(f"groups needs a WorstGroupLoss, got {type(self.risk).__name__}")
        if input is not None:
            args = (input,) if target is None and not args else (input, target, *args)
        elif target is not None:
            kwargs["target"] = target

        if not torch.compiler.is_compiling() and self._original is not None:
            self._original.warn_if_changed(self.criterion)
        elements = self._read(args, kwargs)
        sums = self._sums_examples or kwargs.get("reduction") == "batchmean"
        losses, combined, divisors, labels, classes = elements
        by_example = (sums or self.per_example) and losses.ndim > 1
        if weights is not None:
            check_tensor("weights", weights)
            check_weights(weights)
            if weights.ndim > 1 or not by_example:
                weights = _aligned("weights", weights, losses)
                divisors = None if divisors is None else divisors * weights
                combined, weights = _product(combined, weights), None
        if by_example:
            losses, combined = _by_example(losses, combined, mean=not sums)
            labels = divisors = None
        if weights is not None:
            combined = _product(combined, _aligned("weights", weights, losses))

        if isinstance(self.risk, WorstGroupLoss):
            groups = _classes(labels) if groups is None else _aligned("groups", groups, losses)
            return self.risk(losses, groups, weights=combined)
        self.risk._collapse.classes = classes
        try:
            risk = self.risk(losses, weights=combined)
        except NoSamplesError:
            # With every target ignored, torch's criteria give NaN and a zero gradient.
            return losses.sum().masked_fill(torch.tensor(True), math.nan)
        if divisors is None or combined is None:
            return risk
        totals = torch.stack([combined.sum(), divisors.sum()])
        if self.risk.sync_dist:
            totals = sum_over_processes(totals)
        return risk * (totals[0] / totals[1].masked_fill(totals[1] == 0, 1))

    def _read(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Elements:
        """The criterion's elements. Its first results are checked, unless it is one of torch's."""
        if torch.compiler.is_compiling() or not self._checks_left:
            return self._reader.read(self.criterion, args, kwargs)
        tensors = [each for each in (*args, *kwargs.values()) if isinstance(each, Tensor)]
        if not all(map(is_eager, tensors)):
            return self._reader.read(self.criterion, args, kwargs)
        own = self.criterion
        if isinstance(own, nn.Module):
            # A copy, since the criterion may keep statistics.
            own = copy.deepcopy(own, {id(each): each for each in own.parameters()})
            vars(own)["reduction"] = "mean"
        devices = {each.device for each in tensors if each.is_cuda}
        with torch.random.fork_rng(list(devices)), _outside_checkpointing():
            own_mean = own(*args, **kwargs)
        elements = self._reader.read(self.criterion, args, kwargs)
        if kwargs.get("reduction", "mean") == "mean":
            self._reader.check(own_mean, elements)
        self._checks_left -= 1
        return elements


def _classes(labels: Tensor | None) -> Tensor:
    if labels is not None and not labels.is_floating_point():
        return labels
    if labels is None or (on_host(labels) and not labels.frac().eq(0).all()):
        raise ValueError("groups must be given, since the target is not one class for each loss")
    return labels.long().masked_fill(labels.frac() != 0, -1)
