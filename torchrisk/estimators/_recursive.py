"""VaR and CVaR of a stream, in constant memory."""

from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from torchrisk._checks import check_number
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk.estimators._recursion import Recursion, TailEstimate, pooled_estimate


class RecursiveTailRisk:
    """The Robbins-Monro VaR and CVaR of independent losses, with Ruppert-Polyak averaging.

        threshold <- threshold + step * ([loss > threshold] * ratio / tail - 1)
        term = psi(threshold) + (psi(loss) - psi(threshold)) * [loss > threshold] * ratio / tail

    The VaR is the mean of the thresholds, and the CVaR the mean of the terms, whose spread gives
    the interval. Steps are measured in mean excesses, so any scale of loss behaves alike.

    Args:
        tail: The probability mass of the bad tail.
        psi: Estimate the tail mean of `psi(loss)` instead of the loss itself.
        warmup: The samples whose own VaR is the first threshold. None is enough for 20 in the
            tail, from 100 to 20,000.

    Examples:
        >>> estimator = RecursiveTailRisk(0.1)
        >>> for _ in range(100):
        ...     estimator.update(torch.linspace(0, 1, 1001))
        >>> round(estimator.estimate().cvar, 2)
        0.95
    """

    def __init__(
        self,
        tail: float,
        *,
        psi: Callable[[Tensor], Tensor] | None = None,
        warmup: int | None = None,
    ) -> None:
        self._recursion = Recursion(tail, psi, warmup=warmup)

    def update(self, losses: Tensor | float, *, log_ratio: Tensor | float | None = None) -> None:
        """Add one loss or a tensor of them, with optional log importance ratios."""
        ratios = None if log_ratio is None else torch.as_tensor(log_ratio, dtype=torch.float64)
        samples = torch.as_tensor(losses, dtype=torch.float64)
        self._recursion = self._recursion.updated(samples, ratios)

    def estimate(self, *, confidence: float = 0.95) -> TailEstimate:
        """The estimates so far. It warns if the tail is too heavy for the interval."""
        check_number("confidence", confidence, above=0, below=1)
        return pooled_estimate([self._recursion], confidence)

    def state_dict(self) -> dict[str, Any]:
        """The whole state, whose size is fixed."""
        return {"format": FORMAT_VERSION, **self._settings(), "state": self._recursion.pack()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from the state of an estimator with the same arguments."""
        check_format(state_dict.get("format"))
        for name, value in self._settings().items():
            if state_dict[name] != value:
                raise ValueError(f"state_dict must have {name}={value}, got {state_dict[name]}")
        self._recursion = self._recursion.unpacked(state_dict["state"])

    def _settings(self) -> dict[str, float]:
        return {"tail": self._recursion.tail, "warmup": self._recursion.warmup}
