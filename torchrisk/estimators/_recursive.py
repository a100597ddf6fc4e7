"""VaR and CVaR of a stream, in constant memory."""

from collections.abc import Callable, Sequence
from typing import Any

from torch import Tensor

from torchrisk._checks import check_number
from torchrisk._device import host_float64
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk.estimators._recursion import Recursion, TailEstimate, pooled_estimate
from torchrisk.estimators._summary import TailSummary
from torchrisk.functional._batch import check_inputs

_REMEDY = "Add samples, or draw them from a proposal such as estimate_tail_risk fits."


def unpack(recursion: Recursion, state: Tensor) -> Recursion | TailSummary:
    """Whichever of the two was packed, with the recursion's settings."""
    if TailSummary.is_packed(state):
        return TailSummary(recursion.tail, recursion.psi).unpacked(state)
    return recursion.unpacked(state)


def estimate_of(runs: Sequence[Any], confidence: float, *, judge: bool = True) -> TailEstimate:
    """The estimate from independent streams of one kind. `judge` allows a warning."""
    if isinstance(runs[0], Recursion):
        return pooled_estimate(runs, confidence, _REMEDY if judge else None)
    summary = TailSummary.pooled(runs)
    reading = summary.read(confidence)
    return TailEstimate(*(summary.judged(reading, _REMEDY) if judge else reading)[:3])


class RecursiveTailRisk:
    """The VaR and CVaR of a stream of independent losses, with an interval, in constant memory.

    Bardou, Frikha and Pagès move a threshold by Robbins-Monro steps, and average it and a term:

        threshold <- threshold + step * ([loss > threshold] * ratio / tail - 1)
        term = psi(threshold) + (psi(loss) - psi(threshold)) * [loss > threshold] * ratio / tail

    Every error in an early threshold raises that average. So by default the stream goes into a
    summary of fixed size, from which all the terms are taken at the final threshold.

    Args:
        tail: The probability mass of the bad tail.
        psi: Estimate the tail mean of `psi(loss)` instead of the loss itself.
        averaged: Give the paper's Ruppert-Polyak averages. They are biased until the threshold
            settles, which takes longest where the loss has atoms.
        warmup: With `averaged`, the samples whose own VaR is the first threshold. None is enough
            for 20 in the tail, from 100 to 20,000.

    Examples:
        >>> import torch
        >>> estimator = RecursiveTailRisk(0.1)
        >>> for _ in range(100):
        ...     estimator.update(torch.linspace(0, 1, 1001))
        >>> round(estimator.estimate().cvar, 2)
        0.95
    """

    _summary: TailSummary | None = None

    def __init__(
        self,
        tail: float,
        *,
        psi: Callable[[Tensor], Tensor] | None = None,
        warmup: int | None = None,
        averaged: bool = False,
    ) -> None:
        self._recursion = Recursion(tail, psi, warmup=warmup)
        if not averaged:
            self._summary = TailSummary(self._recursion.tail, psi)

    def _keep(self, state: Recursion | TailSummary) -> None:
        if isinstance(state, Recursion):
            self._recursion, self._summary = state, None
        else:
            self._summary = state

    def _state(self) -> Recursion | TailSummary:
        return self._summary or self._recursion

    def update(self, losses: Tensor | float, *, log_ratio: Tensor | float | None = None) -> None:
        """Add one loss or a tensor of them, with optional log importance ratios."""
        samples, ratios = (
            host_float64(losses),
            None if log_ratio is None else host_float64(log_ratio),
        )
        check_inputs("samples", samples, log_ratio=ratios)
        self._keep(self._state().updated(samples, ratios))

    def estimate(self, *, confidence: float = 0.95) -> TailEstimate:
        """The estimates so far. It warns if the tail is too thin or too heavy for the interval."""
        check_number("confidence", confidence, above=0, below=1)
        return estimate_of([self._state()], confidence)

    def state_dict(self) -> dict[str, Any]:
        """The whole state, whose size is fixed."""
        return {"format": FORMAT_VERSION, **self._settings(), "state": self._state().pack()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Continue from the state of an estimator with the same arguments.

        The state decides `averaged`, since neither kind can be turned into the other.
        """
        check_format(state_dict.get("format"))
        for name, value in self._settings().items():
            if state_dict[name] != value:
                raise ValueError(f"state_dict must have {name}={value}, got {state_dict[name]}")
        self._keep(unpack(self._recursion, state_dict["state"]))

    def _settings(self) -> dict[str, float]:
        return {"tail": self._recursion.tail, "warmup": self._recursion.warmup}
