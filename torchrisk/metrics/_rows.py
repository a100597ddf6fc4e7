"""How samples are stored: rows of a value, a weight and, only if one was given, a log ratio."""

import math
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import pad

from torchrisk._device import at_least_float32, wide_dtype
from torchrisk.functional._batch import check_inputs, check_weights

WIDEST = 3
_NOT_TARGETS = (
    "A risk metric takes one loss a sample and then optional weights, not (predictions, targets): "
    "compute the losses first."
)


class Columns(NamedTuple):
    """Samples along the first dimension. With several outputs, those are the second."""

    values: Tensor
    weights: Tensor | None
    log_ratio: Tensor | None

    def rows(self) -> Tensor:
        values, weights, log_ratio = self
        weights = torch.ones_like(values) if weights is None else weights.to(values.dtype)
        ratios = () if log_ratio is None else (log_ratio.to(values.dtype),)
        return torch.stack((values, weights, *ratios), -1)

    def masked(self, drop: Tensor) -> "Columns":
        weights = ~drop if self.weights is None else self.weights.masked_fill(drop, 0)
        return self._replace(weights=weights)

    def missing(self) -> Tensor:
        """Which unmasked samples are NaN."""
        nan = self.values.isnan()
        return nan if self.weights is None else nan & (self.weights != 0)


def _check_weights(samples: Tensor, weights: Tensor) -> None:
    """Bad weights are often targets, given as other torchmetrics take them."""
    try:
        check_inputs("samples", samples, weights=weights)
        check_weights(weights)
    except ValueError as error:
        raise ValueError(f"{error}. {_NOT_TARGETS}") from None


def from_inputs(
    samples: Tensor, weights: Tensor | None, log_ratio: Tensor | None, outputs: int = 1
) -> Columns:
    """A caller's tensors, checked and detached. No value is read from an accelerator."""
    check_inputs("samples", samples, log_ratio=log_ratio)
    if outputs > 1 and samples.shape[-1:] != (outputs,):
        raise ValueError(
            f"samples must have num_outputs={outputs} columns, got shape {list(samples.shape)}"
        )
    shape, wide = (-1, outputs) if outputs > 1 else (-1,), wide_dtype(samples.device)
    values = samples.detach().reshape(shape).to(wide)
    # A NaN weight or ratio makes its sample NaN, so that one strategy serves them all.
    if weights is not None:
        _check_weights(samples, weights)
        weights = weights.detach().reshape(shape)
        if weights.is_floating_point():
            values = values.masked_fill(weights.isnan(), math.nan)
            weights = weights.masked_fill(weights.isnan(), 1)
    if log_ratio is not None:
        log_ratio = at_least_float32(log_ratio.detach().reshape(shape))
        values = values.masked_fill(log_ratio.isnan(), math.nan)
        log_ratio = log_ratio.masked_fill(log_ratio.isnan(), 0)
    return Columns(values, weights, log_ratio)


def from_rows(rows: Tensor) -> Columns:
    """Stored rows in their simplest form. It reads values, to check those of an accelerator."""
    values, weights, *rest = rows.unbind(-1)
    if (wrong := weights[(weights < 0) | weights.isinf()]).numel():
        raise ValueError(
            f"weights must be finite and non-negative, got {float(wrong[0]):g}. {_NOT_TARGETS}"
        )
    log_ratio = rest[0] if rest and rest[0].any() else None
    if (weights == 1).all():
        return Columns(values, None, log_ratio)
    # Weights that came in single precision keep its allowance for rounding.
    single = weights.float()
    exact = torch.equal(single.to(weights), weights) and not torch.equal(weights, weights.round())
    return Columns(values, single if exact else weights, log_ratio)


def joined(parts: list[Tensor], width: int = 0) -> Tensor:
    """The parts as one tensor. Those without log ratios get zeros, if any has them."""
    width = max(width, *(part.shape[-1] for part in parts))
    return torch.cat([p if p.shape[-1] == width else pad(p, (0, 1)) for p in parts])


def merged(parts: list[Tensor]) -> list[Tensor]:
    """A new list of the same rows, kept short by joining its last parts while they are alike."""
    start, rows = len(parts), 0
    while start > 0 and (rows == 0 or parts[start - 1].shape[0] <= 2 * rows):
        start -= 1
        rows += parts[start].shape[0]
    return [*parts[:start], joined(parts[start:])] if start < len(parts) - 1 else list(parts)
