"""Takes an ordinary criterion apart, into its losses and the weight of each in its own mean."""

import copy
import functools
import inspect
import warnings
from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from torch import Tensor, nn
from torch.nn import functional as F

from torchrisk._device import at_least_float32, is_eager, to_float64
from torchrisk.nn._watch import Watch

Criterion = Callable[..., Any]

_PADDING = -100
_SETTINGS = ("weight", "ignore_index", "label_smoothing")
_REMEDY = (
    'Build it with reduction="none", or pass a function that returns one loss for each element '
    "or example, giving any mask as weights=; or wrap one of its parts, and add the others."
)


class Elements(NamedTuple):
    """A criterion's losses before its mean.

    Attributes:
        losses: One for each element, without its class weight.
        weights: Their weights in the mean: a boolean mask, numbers, or None for equal ones.
        divisors: What the criterion sums to divide by, where that is not `weights`.
        labels: The class of each element, for a classification criterion.
        classes: How many classes there are, for a cross-entropy.
    """

    losses: Tensor
    weights: Tensor | None = None
    divisors: Tensor | None = None
    labels: Tensor | None = None
    classes: int | None = None


def unreduced(criterion: Criterion) -> Criterion:
    """A function as it is, or a module's copy with `reduction="none"` and the same parameters."""
    if isinstance(criterion, type) or not callable(criterion):
        raise TypeError(f"criterion must be a module instance or a function, got {criterion!r}")
    criterion = getattr(criterion, "_orig_mod", criterion)  # What torch.compile wraps.
    if not isinstance(criterion, nn.Module) or getattr(criterion, "reduction", "none") == "none":
        return criterion
    if isinstance(criterion, getattr(torch.jit, "ScriptModule", ())):
        raise TypeError(
            "criterion is scripted, which fixes its reduction. Pass the unscripted module, or "
            'script it with reduction="none".'
        )
    copied = copy.deepcopy(criterion, {id(each): each for each in criterion.parameters()})
    vars(copied)["reduction"] = "none"
    return copied


def _is(kind: Any, modules: tuple[str, ...], functions: tuple[str, ...] = ()) -> bool:
    """Whether it is one of torch's criteria, by name, since some are newer than others."""
    if isinstance(kind, type):
        return any(issubclass(kind, getattr(nn, name, ())) for name in modules)
    return any(kind is getattr(F, name, None) for name in functions)


class Reader:
    """What is known of a criterion before it is called. It keeps no reference to it."""

    _padding: Watch | None = None
    _warned = False

    def __init__(self, criterion: Criterion) -> None:
        is_module = isinstance(criterion, nn.Module)
        kind: Any = type(criterion) if is_module else criterion
        while isinstance(kind, functools.partial):
            kind = kind.func
        try:
            parameters = inspect.signature(getattr(criterion, "forward", criterion)).parameters
        except (TypeError, ValueError):
            parameters = inspect.Signature().parameters
        self.name = getattr(kind, "__name__", type(kind).__name__)
        self.names = list(parameters)
        self.defaults = {
            name: parameters[name].default
            for name in (*_SETTINGS, "reduction")
            if name in parameters and parameters[name].default is not inspect.Parameter.empty
        }
        self.is_torchs = str(getattr(kind, "__module__", "")).startswith("torch.nn.")
        self._is_linear = _is(kind, ("LinearCrossEntropyLoss",), ("linear_cross_entropy",))
        self._is_softmax = _is(kind, ("CrossEntropyLoss", "NLLLoss"), ("cross_entropy", "nll_loss"))
        self._is_binary = _is(
            kind,
            ("BCELoss", "BCEWithLogitsLoss"),
            ("binary_cross_entropy", "binary_cross_entropy_with_logits"),
        )
        self._is_ctc = _is(kind, ("CTCLoss",), ("ctc_loss",))
        self._is_adaptive = _is(kind, ("AdaptiveLogSoftmaxWithLoss",))
        self._divides_by_weight = _is(kind, (), ("mse_loss", "l1_loss"))

    def arguments(self, args: tuple[Any, ...], kwargs: dict[str, Any]) -> dict[str, Any]:
        return {**self.defaults, **dict(zip(self.names, args, strict=False)), **kwargs}

    def read(self, criterion: Criterion, args: tuple[Any, ...], kwargs: dict[str, Any]) -> Elements:
        given = self.arguments(args, kwargs)
        if "reduction" in self.names:
            kwargs = {**kwargs, "reduction": "none"}
        losses = criterion(*args, **kwargs)
        if self._is_adaptive:
            losses = -losses.output
        if not isinstance(losses, Tensor):
            raise TypeError(f"criterion must return a Tensor, got {type(losses).__name__}")
        # Given one unbatched example, torch's own criteria rightly return one number.
        if losses.ndim == 0 and not (self.is_torchs and _unreduced_by(given)):
            raise ValueError(
                f"criterion must give a loss for each element, but {self.name} returned a single "
                f"number, which has no tail. {_REMEDY}"
            )
        losses = at_least_float32(losses)
        weight, ignored, smoothing = (
            given.get(name, getattr(criterion, name, None)) for name in _SETTINGS
        )
        if self._is_ctc and "target_lengths" in given:
            lengths = torch.as_tensor(given["target_lengths"], device=losses.device)
            return Elements(losses / lengths.reshape(losses.shape).clamp(min=1))
        if self._divides_by_weight and weight is not None:
            return Elements(losses / weight.masked_fill(weight == 0, 1), weight)

        first, second, *_ = *args, *kwargs.values(), None, None
        scores, target = given.get("input", first), given.get("target", second)
        classes = self._classes(criterion, scores)
        if not isinstance(target, Tensor) or target.numel() != losses.numel():
            live = None if self.is_torchs else _unpadded_after_shift(losses, target, ignored)
            return Elements(losses, live, classes=classes)

        # It may be in floating point, or have a dimension for one channel.
        labels = target.reshape(losses.shape)
        if ignored is None and self._is_linear:
            ignored = _PADDING
        if isinstance(ignored, int) and not self._is_binary:
            if labels.dtype != torch.long:
                labels = labels.long()
            live = labels != ignored
            if not isinstance(weight, Tensor):
                return Elements(losses, live, None, labels, classes)
            return _class_weighted(Elements(losses, live, None, labels, classes), weight, smoothing)
        is_class = self._is_binary or not labels.is_floating_point()
        if labels.dtype == torch.long and not self.is_torchs:
            # Somewhere inside, a cross-entropy may have skipped torch's usual padding.
            padded = (labels == _PADDING) & (losses == 0)
            self._warn_if_not_classes(padded, labels, scores)
            return Elements(losses, ~padded, None, labels if is_class else None, classes)
        return Elements(losses, None, None, labels if is_class else None, classes)

    def _warn_if_not_classes(self, padded: Tensor, labels: Tensor, scores: Any) -> None:
        """A cross-entropy has several scores for each label, and the label is one of them."""
        if self._warned or not isinstance(scores, Tensor) or not is_eager(padded):
            return
        classes = scores.numel() // max(labels.numel(), 1)
        other = ((labels < 0) | (labels >= classes) | (classes < 2)) > padded
        self._padding = self._padding or Watch(1)
        seen = self._padding.add((padded.any() & other.any()).float())
        if seen is not None and seen[0]:
            self._warned = True
            warnings.warn(
                f"A target of {_PADDING} whose loss is 0 is masked as padding, but {self.name} "
                "does not seem to be a cross-entropy. If that is a real value, give the targets "
                "in floating point, and any mask as weights=.",
                stacklevel=2,
            )

    def _classes(self, criterion: Criterion, scores: Any) -> int | None:
        if self._is_softmax and self.is_torchs:
            return scores.shape[min(scores.ndim - 1, 1)]
        if self._is_linear:
            return getattr(criterion, "num_classes", None)
        return 2 if self._is_binary else None

    @torch.no_grad()
    def check(self, own_mean: Any, elements: Elements) -> None:
        """Refuse a criterion whose own mean is no mean of the losses that it gave."""
        losses = to_float64(elements.losses)
        weights = None if elements.weights is None else to_float64(elements.weights)
        terms = losses if weights is None else losses * weights
        total, size = terms.sum(), terms.abs().sum()
        counts: list[Any] = [losses.numel()]
        if weights is not None:
            counts += [weights.count_nonzero(), weights.sum()]
        if elements.divisors is not None:
            counts.append(to_float64(elements.divisors).sum())
        if not isinstance(own_mean, Tensor) or own_mean.numel() != 1:
            return
        tolerance = max(1e-3, 4 * torch.finfo(own_mean.dtype).eps) * size
        if all((to_float64(own_mean) * count - total).abs() > tolerance for count in counts):
            raise ValueError(
                f"criterion must be the mean of its unreduced losses, but {self.name} gives "
                f"{own_mean.item():g} where they average {total.item() / counts[0]:g}. It masks "
                f"or weighs them in a way that cannot be seen from outside. {_REMEDY}"
            )


def _unpadded_after_shift(losses: Tensor, target: Any, ignored: Any) -> Tensor | None:
    """The mask of a criterion that scores each sequence from its second token on."""
    if not isinstance(target, Tensor) or target.dtype != torch.long or target.ndim < 2:
        return None
    following = target[..., 1:]
    if following.numel() != losses.numel():
        return None
    padding = ignored if isinstance(ignored, int) else _PADDING
    return (following.reshape(losses.shape) != padding) | (losses != 0)


def _unreduced_by(given: dict[str, Any]) -> bool:
    """Whether no deprecated argument overrides the reduction."""
    return given.get("size_average") is None and given.get("reduce") is None


def _class_weighted(elements: Elements, by_class: Tensor, smoothing: float | None) -> Elements:
    """Class weights act as the probabilities of the samples."""
    losses, live, _, labels, _ = elements
    assert live is not None
    assert labels is not None
    by_class = by_class.to(losses.dtype)
    weights = by_class[labels * live] * live
    divisors = None
    if smoothing:
        # A smoothed target holds some of every class, even if its own class has no weight.
        weights, divisors = weights.lerp(by_class.mean(), smoothing) * live, weights
    losses = losses / weights.masked_fill(weights == 0, 1)
    return elements._replace(losses=losses, weights=weights, divisors=divisors)
