"""Turns a caller's samples, weights and ratios into the one form that every measure takes."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor

from torchrisk._checks import check_type
from torchrisk._device import at_least_float32, on_host, wide_dtype

Dim = int | Sequence[int] | None

_GLANCE = 64


class NoSamplesError(ValueError):
    """Every sample is masked."""


class Batch:
    """Empirical distributions along the last dimension.

    `values` and `mass` are made on first use, since a selection can do without them.

    Attributes:
        samples: The samples as given, in at least single precision.
        weights: Their weights, not yet normalised. A mask is boolean.
        log_ratio: Their log importance ratios.
        rounding: The relative error that the masses carry from the caller's dtype.
    """

    def __init__(
        self,
        samples: Tensor,
        weights: Tensor | None = None,
        log_ratio: Tensor | None = None,
        rounding: float = 0.0,
    ) -> None:
        self.samples = samples
        self.weights = weights
        self.log_ratio = log_ratio
        self.rounding = rounding
        self._values: Tensor | None = None
        self._mass: Tensor | None = None
        self._count: Tensor | None = None

    @property
    def weighted(self) -> bool:
        """Whether there is more to the probabilities than a mask."""
        if self.log_ratio is not None:
            return True
        return self.weights is not None and self.weights.dtype != torch.bool

    @property
    def live(self) -> Tensor | None:
        """Which samples are unmasked, or None for all."""
        if self.weights is None or self.weights.dtype == torch.bool:
            return self.weights
        return self.weights != 0

    @property
    def count(self) -> Tensor:
        """How many samples are unmasked, with the last dimension kept."""
        if self._count is None:
            live = self.live
            if live is None:
                size = self.samples.shape[-1]
                self._count = torch.full_like(self.samples[..., :1], size, dtype=torch.long)
            elif live.ndim == 1 and on_host(live):
                self._count = torch.from_numpy(np.array([np.count_nonzero(live.numpy())]))
            else:
                self._count = live.sum(-1, keepdim=True)
        return self._count

    @property
    def mass(self) -> Tensor | None:
        """Each sample's probability, or None for 1/N. With importance ratios the sum is not 1."""
        if self._mass is None and (self.weights is not None or self.log_ratio is not None):
            wide = wide_dtype(self.samples.device)
            if self.weights is None:
                mass = torch.full_like(self.samples, 1 / self.samples.shape[-1], dtype=wide)
            else:
                mass = self.weights.to(wide).masked_fill(self.count == 0, 1)
                # Where reading values back would stall the device, bad weights give NaN instead.
                mass = mass.masked_fill(mass < 0, math.nan) / mass.sum(-1, keepdim=True)
            if self.log_ratio is not None:
                mass = mass * ratio(self.log_ratio, self.live)
            self._mass = mass.masked_fill(mass == 0, 0)
        return self._mass

    def probabilities(self) -> Tensor:
        """`mass`, written out also where it is 1/N."""
        if self.mass is not None:
            return self.mass
        wide = wide_dtype(self.samples.device)
        return torch.full_like(self.samples, 1 / self.samples.shape[-1], dtype=wide)

    @property
    def values(self) -> Tensor:
        """The samples, with zero for masked ones. A row with no other is NaN, with no gradient."""
        if self._values is None:
            values = self.samples
            if self.weighted:
                mass = self.mass
                assert mass is not None
                values = values.masked_fill(mass == 0, 0).masked_fill(mass.isnan(), math.nan)
            elif self.weights is not None:
                values = values.masked_fill(~self.weights, 0)
            if self.weights is not None:
                values = values.masked_fill(self.count == 0, math.nan)
            self._values = values
        return self._values

    def even(self) -> bool | Tensor:
        """Whether the unmasked samples are equally likely: in all rows, none, or row by row."""
        if self.log_ratio is not None or self.weights is None or not self.weighted:
            return not self.weighted
        weights = self.weights.detach()
        if weights.ndim == 1 and on_host(weights) and not _is_mask(weights.numpy()[:_GLANCE]):
            return False
        rows = ((weights == weights.amax(-1, keepdim=True)) | (weights == 0)).all(-1)
        if on_host(rows) and rows.all() == rows.any():
            return bool(rows.all())
        return rows

    def unweighted(self) -> "Batch":
        """The same samples, with only the mask."""
        return Batch(self.samples, self.live, None, self.rounding) if self.weighted else self

    def expect(self, terms: Tensor) -> Tensor:
        """The expectation of per-sample terms."""
        return terms.mean(-1) if self.mass is None else weighted_sum(terms, self.mass)

    def log_mass(self) -> Tensor | float:
        if self.mass is None:
            return -math.log(self.values.shape[-1])
        absent = self.mass == 0
        return self.mass.masked_fill(absent, 1).log().masked_fill(absent, -math.inf)

    def worst(self) -> Tensor:
        """The largest unmasked sample, with the last dimension kept."""
        if self.mass is None:
            return self.values.amax(-1, keepdim=True)
        return self.values.masked_fill(self.mass == 0, -math.inf).amax(-1, keepdim=True)

    def negated(self) -> "Batch":
        negated = Batch(-self.samples, self.weights, self.log_ratio, self.rounding)
        negated._mass, negated._count = self._mass, self._count
        return negated

    def detach(self) -> "Batch":
        weights, log_ratio, mass = (
            None if tensor is None else tensor.detach()
            for tensor in (self.weights, self.log_ratio, self._mass)
        )
        detached = Batch(self.samples.detach(), weights, log_ratio, self.rounding)
        detached._mass, detached._count = mass, self._count
        return detached


def ratio(log_ratio: Tensor, live: Tensor | None = None) -> Tensor:
    """Importance ratios in the wide dtype, kept far enough from overflow to be summed."""
    wide = wide_dtype(log_ratio.device)
    exponent = log_ratio.to(wide) if live is None else log_ratio.to(wide).masked_fill(~live, 0)
    return exponent.clamp(max=math.log(torch.finfo(wide).max) / 2).exp()


def weighted_sum(values: Tensor, coefficients: Tensor) -> Tensor:
    """A sum over the last dimension in which 0 x inf is 0, while NaN still propagates."""
    coefficients = coefficients.to(values.dtype)
    if on_host(values):
        total = (values * coefficients).sum(-1)
        if not total.isnan().any():
            return total
    return (values.masked_fill((coefficients == 0) & values.isinf(), 0) * coefficients).sum(-1)


def check_tensor(name: str, value: object) -> None:
    if not isinstance(value, Tensor):
        source = f"{name}.to_numpy()" if hasattr(value, "to_numpy") else name
        hint = "" if value is None else f"; convert it with torch.tensor({source})"
        check_type(name, value, Tensor, hint)


def check_inputs(name: str, samples: Tensor, **optional: Tensor | None) -> None:
    check_tensor(name, samples)
    if samples.is_complex():
        raise TypeError(f"{name} must be real, got {samples.dtype}")
    for key, tensor in optional.items():
        if tensor is None:
            continue
        check_tensor(key, tensor)
        if tensor.shape != samples.shape:
            raise ValueError(
                f"{key} must have the shape of {name}, {list(samples.shape)}, "
                f"got {list(tensor.shape)}"
            )
        if tensor.device != samples.device:
            raise ValueError(
                f"{key} must be on the device of {name}, {samples.device}, got {tensor.device}"
            )


def check_weights(weights: Tensor) -> None:
    if weights.dtype == torch.bool or not on_host(weights):
        return
    array = _as_array(weights)
    if array.size and not 0 <= array.min() <= array.max() < math.inf:
        wrong = array[(array < 0) | np.isinf(array)]  # NaN is left to propagate.
        if len(wrong):
            raise ValueError(f"weights must be finite and non-negative, got {wrong[0]:g}")


def _as_array(weights: Tensor) -> np.ndarray:
    return (at_least_float32(weights) if weights.is_floating_point() else weights).numpy(force=True)


def _is_mask(array: np.ndarray) -> bool:
    return bool(((array == 0) | (array == array.max(initial=0))).all())


def _simplest(weights: Tensor) -> Tensor:
    """The weights as a mask if they can be seen to be one, and otherwise in floating point."""
    if weights.dtype == torch.bool:
        return weights
    if on_host(weights) and not weights.requires_grad:
        array = _as_array(weights)
        # A few weights are enough to tell that most tensors are no mask.
        if _is_mask(array.flat[:_GLANCE]) and _is_mask(array):
            return torch.from_numpy(array != 0)
    if weights.is_floating_point():
        return at_least_float32(weights)
    return weights.to(wide_dtype(weights.device))


def _reduced_dims(dim: int | Sequence[int], ndim: int) -> list[int]:
    ndim = max(ndim, 1)
    given = list(dim) if isinstance(dim, (tuple, list)) else [dim]
    dims = [d % ndim for d in given if isinstance(d, int) and -ndim <= d < ndim]
    if not dims or len(set(dims)) != len(given):
        raise ValueError(f"dim must name distinct dimensions in [{-ndim}, {ndim - 1}], got {dim!r}")
    return sorted(dims)


def flatten(tensor: Tensor, dim: Dim) -> Tensor:
    """Merge the reduced dimensions into a last one."""
    if dim is None:
        return tensor if tensor.ndim == 1 else tensor.reshape(-1)
    dims = _reduced_dims(dim, tensor.ndim)
    return torch.atleast_1d(tensor).movedim(dims, list(range(-len(dims), 0))).flatten(-len(dims))


def kept_shape(samples: Tensor, dim: Dim) -> list[int]:
    """The shape of a result under `keepdim`."""
    dims = range(samples.ndim) if dim is None else _reduced_dims(dim, samples.ndim)
    return [1 if d in dims else size for d, size in enumerate(samples.shape)]


def restore_dims(result: Tensor, samples: Tensor, dim: Dim, keepdim: bool) -> Tensor:
    # A batch that was broadcast against its parameters has kept them already.
    if not keepdim or result.ndim >= samples.ndim:
        return result
    return result.reshape(kept_shape(samples, dim))


def make_batch(
    name: str,
    samples: Tensor,
    weights: Tensor | None = None,
    log_ratio: Tensor | None = None,
    dim: Dim = None,
) -> Batch:
    check_inputs(name, samples, weights=weights, log_ratio=log_ratio)
    values = at_least_float32(flatten(samples, dim))
    if values.shape[-1] == 0:
        raise ValueError(f"{name} must hold at least one sample, got shape {list(samples.shape)}")
    if weights is None and log_ratio is None:
        return Batch(values)

    single = wide_dtype(values.device) == torch.float32 or any(
        given is not None and given.is_floating_point() and given.dtype != torch.float64
        for given in (weights, log_ratio)
    )
    if weights is not None:
        check_weights(weights)
        weights = _simplest(flatten(weights, dim))
        # Among several rows, one with no samples is NaN and leaves the others alone.
        if weights.ndim == 1 and on_host(weights):
            array = weights.numpy(force=True)
            if not (array[:_GLANCE].any() or array.any()):
                raise NoSamplesError("weights must have a positive sum, got all zeros")
    log_ratio = None if log_ratio is None else at_least_float32(flatten(log_ratio, dim))
    return Batch(values, weights, log_ratio, 2.0**-23 if single else 1e-12)
