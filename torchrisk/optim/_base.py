"""What the gradient-free optimizers share: evaluating candidates safely and on equal luck."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_count, check_number
from torchrisk._distributed import (
    first_process_value,
    mean_over_processes,
    process_rank,
    world_size,
)
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk._projection import Projection, all_finite, check_bounds, clamp_, project_
from torchrisk._random import derive_seed, make_generator, resolve_seed, seeded_globally

Batched = Callable[[list[Tensor]], Tensor]
_MAX_FULL_MATRIX = 2048


class NonFiniteError(Exception):
    """Abandons the current step."""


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
        self.parameters = optimizer._parameters()
        self.origin = {parameter: parameter.detach().clone() for parameter in self.parameters}
        self.device = self.parameters[0].device
        self._closure, self._batched, self._seed = closure, batched, seed
        self._evaluations = 0

    def generator(self, *labels: int | str, device: torch.device | None = None) -> torch.Generator:
        return make_generator(derive_seed(self._seed, *labels), device or torch.device("cpu"))

    def restore(self) -> None:
        for parameter, origin in self.origin.items():
            parameter.copy_(origin)

    def flat(self) -> Tensor:
        """The parameters as they stand, as one float64 vector on the CPU."""
        return torch.cat([parameter.reshape(-1).cpu().double() for parameter in self.parameters])

    def place(self, vector: Tensor) -> None:
        pieces = vector.split([parameter.numel() for parameter in self.parameters])
        for parameter, piece in zip(self.parameters, pieces, strict=True):
            parameter.copy_(piece.view(parameter.shape))
        self.project()

    def project(self) -> None:
        for group in self.optimizer.param_groups:
            clamp_([p for p in group["params"] if p in self.origin], group["bounds"])
        project_(self.parameters, self.optimizer._projection)

    def _call(self, function: Callable[..., Any], *arguments: Any) -> Any:
        self._evaluations += 1
        luck = 0 if self.optimizer._option("common_random_numbers") else self._evaluations
        seed = derive_seed(self._seed, "objective", process_rank(), luck)
        with seeded_globally(seed, self.device), torch.enable_grad():
            return function(*arguments)

    def _one_value(self) -> float:
        assert self._closure is not None
        value = self._call(self._closure)
        if value is None or (isinstance(value, Tensor) and value.numel() != 1):
            shown = "None" if value is None else f"shape {list(value.shape)}"
            raise ValueError(f"closure must return a scalar, got {shown}")
        return float(value.detach() if isinstance(value, Tensor) else value)

    def evaluate(self, moves: Sequence[Callable[[], None]], *, finite: bool = True) -> list[float]:
        """The value to minimise after each move, which writes a candidate into the parameters."""
        values, rows = [], []
        for move in moves:
            move()
            if self._batched is None:
                values.append(self._one_value())
            else:
                rows.append([parameter.detach().clone() for parameter in self.parameters])
        if self._batched is not None:
            result = self._call(
                self._batched, [torch.stack(each) for each in zip(*rows, strict=True)]
            )
            if not isinstance(result, Tensor) or result.shape != (len(moves),):
                shown = list(result.shape) if isinstance(result, Tensor) else result
                raise ValueError(
                    f"batched must return a tensor of shape [{len(moves)}], got {shown}"
                )
            values = result.tolist()
        if self.optimizer._synchronised():
            local = torch.tensor(values, dtype=torch.float64, device=self.device)
            values = mean_over_processes(local).tolist()
        if finite and not all(map(math.isfinite, values)):
            raise NonFiniteError
        return [-value for value in values] if self.optimizer._option("maximize") else values


class GradientFreeOptimizer(torch.optim.Optimizer):
    """Base class. State that belongs to no single parameter lives in `state["search"]`."""

    _PER_GROUP: tuple[str, ...] = ("bounds",)

    def __init__(
        self, params: ParamsT, projection: Projection | None, seed: int | None, **defaults: Any
    ) -> None:
        check_count("samples", defaults["samples"])
        check_number("sample_growth", defaults["sample_growth"], at_least=0)
        if projection is not None and not callable(projection):
            raise TypeError(f"projection must be callable, got {projection!r}")
        self._projection = projection
        self._retries = 0
        super().__init__(params, defaults)
        self._set_search({"format": FORMAT_VERSION, "step": 0, "seed": resolve_seed(seed)})

    def __getstate__(self) -> dict[str, Any]:
        return {**super().__getstate__(), "_projection": self._projection, "_retries": 0}

    def _search(self) -> dict[str, Any]:
        state: dict[Any, Any] = self.state
        return state["search"]

    def _set_search(self, search: dict[str, Any]) -> None:
        state: dict[Any, Any] = self.state
        state["search"] = search

    def _option(self, name: str) -> Any:
        return self.param_groups[0][name]

    def _synchronised(self) -> bool:
        return self._option("sync_dist") and world_size() > 1

    def _parameters(self) -> list[Tensor]:
        """Frozen `nn.Parameter`s are left alone; plain tensors need no `requires_grad`."""
        everything = [p for group in self.param_groups for p in group["params"]]
        free = [p for p in everything if p.requires_grad or not isinstance(p, torch.nn.Parameter)]
        return free or everything

    def _per_element(self, value_of: Callable[[dict[str, Any]], float]) -> Tensor:
        """A group option repeated for each element of the flat parameter vector."""
        free = set(self._parameters())
        pairs = [
            (value_of(g), p.numel()) for g in self.param_groups for p in g["params"] if p in free
        ]
        return torch.cat([torch.full((size,), value, dtype=torch.float64) for value, size in pairs])

    def _check_matrix(self, what: str) -> None:
        if self.state and self._search()["step"]:
            raise ValueError(f"param_group must be added before the first step fixes the {what}")
        size = sum(parameter.numel() for parameter in self._parameters())
        if not self._option("diagonal") and size > _MAX_FULL_MATRIX:
            raise ValueError(
                f"params must have at most {_MAX_FULL_MATRIX:,} elements for a full {what}, got "
                f"{size:,}; pass diagonal=True"
            )

    def _check_group(self, group: dict[str, Any]) -> None:
        if not all(parameter.is_floating_point() for parameter in group["params"]):
            raise TypeError("params must be floating point tensors")
        group["bounds"] = check_bounds(group["bounds"], group["params"])
        for name in self.defaults.keys() - {*self._PER_GROUP, "differentiable"}:
            if group[name] != self._option(name):
                raise ValueError(f"{name} must be the same in every group, got {group[name]!r}")

    def add_param_group(self, param_group: dict[str, Any]) -> None:
        super().add_param_group(param_group)
        try:
            self._check_group(self.param_groups[-1])
        except (TypeError, ValueError):
            self.param_groups.pop()
            raise

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        check_format(state_dict["state"].get("search", {}).get("format"))
        super().load_state_dict(state_dict)

    @property
    def sample_size(self) -> int:
        """`ceil(samples * n ** sample_growth)` for step n: the closure's sample budget."""
        growth = (self._search()["step"] + 1) ** self._option("sample_growth")
        return math.ceil(self._option("samples") * growth)

    def _update(self, trial: Trial, search: dict[str, Any]) -> float:
        """Leave the next iterate in the parameters and its state in `search`; return a value."""
        raise NotImplementedError

    def _after_step(self) -> None:
        pass

    @torch.no_grad()
    def step(  # type: ignore[override]
        self, closure: Callable[[], Any] | None = None, *, batched: Batched | None = None
    ) -> Tensor:
        """Take one step, and return a value of the objective near the parameters.

        If the objective raises or is interrupted, the parameters and state stay exactly as they
        were. If it is not finite, the step is skipped with a warning and NaN is returned.

        Args:
            closure: Returns the objective at the parameters' current values. It is called several
                times, and may call `backward`.
            batched: Replaces `closure`. It takes one `[candidates, *shape]` tensor for each
                parameter and returns `[candidates]` values.
        """
        if closure is None and batched is None:
            raise ValueError(
                f"closure must be given, since {type(self).__name__} evaluates it several "
                "times. An fp16 gradient scaler passes none: use bf16 or full precision."
            )
        search = dict(self._search())
        if search["step"] == 0 and self._synchronised():
            search["seed"] = first_process_value(search["seed"], self._parameters()[0].device)
        search["step"] += 1
        seed = derive_seed(search["seed"], search["step"], self._retries)
        trial = Trial(self, closure, batched, seed)
        try:
            value = self._update(trial, search)
            if not all_finite(trial.parameters):
                raise NonFiniteError
        except NonFiniteError:
            trial.restore()
            self._retries += 1  # The next attempt must not try the same candidates again.
            warnings.warn("The objective was not finite, so the step was skipped.", stacklevel=2)
            return torch.tensor(math.nan)
        except BaseException:
            trial.restore()
            raise
        del trial
        self._retries = 0
        self._set_search(search)
        self._after_step()
        return torch.tensor(-value if self._option("maximize") else value)
