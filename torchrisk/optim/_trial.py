"""Evaluates one step's candidates safely and on equal luck."""

import math
from collections.abc import Callable, Sequence
from typing import TYPE_CHECKING, Any, NamedTuple

import torch
from torch import Tensor

from torchrisk._device import float64_device
from torchrisk._distributed import mean_over_processes, process_rank
from torchrisk._projection import for_parameter, project_, sides
from torchrisk._random import derive_seed, make_generator, seeded_globally

if TYPE_CHECKING:
    from torchrisk.optim._base import GradientFreeOptimizer

Batched = Callable[[list[Tensor]], Tensor]
Search = dict[str, Any]
"""The state that belongs to no single parameter. Values are replaced, never modified."""


class NonFiniteError(Exception):
    """Abandons the current step."""


class Slot(NamedTuple):
    """A parameter that may move, with its group's index and its position in that group."""

    parameter: Tensor
    group: dict[str, Any]
    group_index: int
    position: int

    def scale(self) -> Tensor | None:
        """Its elements' units, in float64 on the CPU. None stands for ones."""
        scale = self.group["scale"]
        return None if scale is None else for_parameter(scale, self.position)

    def sides(self) -> tuple[Tensor, Tensor]:
        return sides(self.group["bounds"], self.position, self.parameter)


class Trial:
    """One step's access to the objective. It holds the one copy of the parameters."""

    def __init__(
        self,
        optimizer: "GradientFreeOptimizer",
        closure: Callable[[], Any] | None,
        batched: Batched | None,
        seed: int,
    ) -> None:
        self.optimizer = optimizer
        self.slots = optimizer._slots()
        self.parameters = [slot.parameter for slot in self.slots]
        self.origin = {parameter: parameter.detach().clone() for parameter in self.parameters}
        self.device = self.parameters[0].device
        bounded = any(slot.group["bounds"] is not None for slot in self.slots)
        self.constrained = bounded or optimizer._projection is not None
        self._closure, self._batched, self._seed = closure, batched, seed
        self._evaluations = 0
        # The relative rounding error of the values, as far as dtypes show it.
        self.rounding = max(torch.finfo(p.dtype).eps for p in self.parameters)

    def generator(self, *labels: int | str, device: torch.device | None = None) -> torch.Generator:
        return make_generator(derive_seed(self._seed, *labels), device or torch.device("cpu"))

    def restore(self) -> None:
        for parameter, origin in self.origin.items():
            parameter.copy_(origin)

    def stay(self) -> None:
        """The move that goes nowhere, unless the parameters began outside the feasible set."""
        self.restore()
        self.project()

    def flat(self) -> Tensor:
        """The parameters as they stand, as one float64 vector on the CPU."""
        return torch.cat([parameter.reshape(-1).cpu().double() for parameter in self.parameters])

    def place(self, vector: Tensor) -> None:
        pieces = vector.split([parameter.numel() for parameter in self.parameters])
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))
        self.project()

    def project(self) -> None:
        for slot in self.slots:
            if slot.group["bounds"] is not None:
                slot.parameter.clamp_(*slot.sides())
        project_(self.parameters, self.optimizer._projection)

    def _call(self, function: Callable[..., Any], luck: int, *arguments: Any) -> Any:
        self._evaluations += 1
        luck = luck if self.optimizer._option("common_random_numbers") else self._evaluations
        seed = derive_seed(self._seed, "objective", process_rank(), luck)
        # Autocast keeps its low-precision copies of the weights until its block ends.
        torch.clear_autocast_cache()
        try:
            with seeded_globally(seed, self.device), torch.enable_grad():
                value = function(*arguments)
        finally:
            torch.clear_autocast_cache()
        if isinstance(value, Tensor) and value.is_floating_point():
            self.rounding = max(self.rounding, torch.finfo(value.dtype).eps)
        return value

    def _one_value(self, luck: int) -> float:
        assert self._closure is not None
        value = self._call(self._closure, luck)
        if value is None or (isinstance(value, Tensor) and value.numel() != 1):
            shown = "None" if value is None else f"shape {list(value.shape)}"
            raise ValueError(f"closure must return a scalar, got {shown}")
        return float(value.detach() if isinstance(value, Tensor) else value)

    def evaluate(
        self, moves: Sequence[Callable[[], None]], *, finite: bool = True, luck: int = 0
    ) -> list[float]:
        """The value to minimise after each move, which writes a candidate into the parameters.

        Another `luck` gives the step another set of common random numbers.
        """
        values, rows = [], []
        for move in moves:
            move()
            if self._batched is None:
                values.append(self._one_value(luck))
            else:
                rows.append([parameter.detach().clone() for parameter in self.parameters])
        if self._batched is not None:
            result = self._call(
                self._batched, luck, [torch.stack(each) for each in zip(*rows, strict=True)]
            )
            if not isinstance(result, Tensor) or result.shape != (len(moves),):
                shown = list(result.shape) if isinstance(result, Tensor) else result
                raise ValueError(
                    f"batched must return a tensor of shape [{len(moves)}], got {shown}"
                )
            values = result.tolist()
        if self.optimizer._synchronised():
            local = torch.tensor(values, dtype=torch.float64, device=float64_device(self.device))
            values = mean_over_processes(local).tolist()
        if finite and not all(map(math.isfinite, values)):
            raise NonFiniteError
        return [-value for value in values] if self.optimizer._option("maximize") else values
