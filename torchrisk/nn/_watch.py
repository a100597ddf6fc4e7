"""Lets a warning depend on values, without ever making an accelerator wait."""

from typing import Any

import torch
from torch import Tensor


class Watch:
    """Averages a few statistics over windows of calls.

    On CUDA a window's result is copied in the background and handed over by a later call. Other
    accelerators have no such copy, and are not watched.
    """

    def __init__(self, window: float) -> None:
        self.window = window
        self._calls = 0
        self._total: Tensor | None = None
        self._sent: Tensor | None = None
        self._arrival: torch.cuda.Event | None = None

    def __reduce__(self) -> tuple[Any, ...]:
        return Watch, (self.window,)  # An event cannot be copied.

    def add(self, statistics: Tensor) -> list[float] | None:
        """Add one call's statistics. Returns the means of a window, once they can be read."""
        if not statistics.is_cpu and (
            not statistics.is_cuda or torch.cuda.is_current_stream_capturing()
        ):
            return None
        total = statistics.detach().reshape(-1)
        if self._total is not None:
            total = total + self._total.to(total.device)
        self._total, self._calls = total, self._calls + 1
        if self._sent is None and self._calls >= self.window:
            self._sent = (total / self._calls).to("cpu", non_blocking=True)
            self._arrival = None if total.is_cpu else torch.cuda.Event()
            if self._arrival is not None:
                self._arrival.record(torch.cuda.current_stream(total.device))
            self._total, self._calls = None, 0
        if self._sent is None or (self._arrival is not None and not self._arrival.query()):
            return None
        means, self._sent = self._sent.tolist(), None
        return means
