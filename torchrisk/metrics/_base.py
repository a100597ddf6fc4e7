"""What every metric shares: a direction, precision that survives a cast, and a cheap `forward`."""

from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torchmetrics import Metric

from torchrisk._device import wide_dtype, without_narrowing


class RiskMetric(Metric):
    """A metric whose direction depends on the instance."""

    is_differentiable = False
    full_state_update = False

    def __init__(self, *, maximize: bool, **kwargs: Any) -> None:
        super().__init__(**kwargs)
        self.maximize = maximize
        vars(self)["higher_is_better"] = maximize  # Metric refuses a plain assignment.

    def _apply(self, fn: Callable[[Tensor], Tensor], exclude_state: Sequence[str] = "") -> Any:
        # Casting a model must not round the sums that its metrics keep.
        return super()._apply(without_narrowing(fn), exclude_state)

    def _load_from_state_dict(self, *args: Any, **kwargs: Any) -> None:
        # Metric adopts the stored tensors where they are, which may be another device.
        super()._load_from_state_dict(*args, **kwargs)
        self.to(self.device)

    def _zeros(self, *shape: int) -> Tensor:
        return torch.zeros(shape, dtype=wide_dtype(self.device), device=self.device)

    def reset(self) -> None:
        """Forget all samples."""
        # Metric empties a list in place, though a wrapper such as `Running` may still hold it.
        for name, state in self.metric_state.items():
            if isinstance(state, list):
                setattr(self, name, [])
        super().reset()

    def plot(self, val: Any = None, ax: Any = None) -> Any:
        """Plot the current value, or the given values, as any torchmetric does."""
        return self._plot(val, ax)


class BatchValueMetric(RiskMetric):
    """A metric that measures a batch directly, where `Metric.forward` copies and reads state."""

    _forward_cache: Any

    def _batch_value(self, *args: Any, **kwargs: Any) -> Tensor:
        raise NotImplementedError

    def _unshare(self) -> None:
        """Replace whatever state `update` changes in place."""

    def forward(self, *args: Any, **kwargs: Any) -> Tensor:
        """Update, and return the value of this batch alone."""
        with torch.no_grad():
            value = self._batch_value(*args, **kwargs)  # Bad input stops here, with nothing lost.
        if self.dist_sync_on_step or self._is_synced:
            return super().forward(*args, **kwargs)
        # A MetricCollection calls this on every member, even on those that share one state.
        self._unshare()
        self.update(*args, **kwargs)
        self._forward_cache = value
        return value


def result_dtype(samples: object) -> torch.dtype:
    return torch.float64 if getattr(samples, "dtype", None) == torch.float64 else torch.float32
