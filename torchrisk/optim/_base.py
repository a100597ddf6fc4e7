"""What the gradient-free optimizers share: options, state, and a step that is all or nothing."""

import math
import warnings
from collections.abc import Callable, Sequence
from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_count, check_number
from torchrisk._distributed import first_process_value, world_size
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk._projection import (
    Projection,
    all_finite,
    check_bounds,
    check_elementwise,
    for_parameter,
    same_box,
)
from torchrisk._random import derive_seed, resolve_seed
from torchrisk.optim._trial import Batched, NonFiniteError, Search, Slot, Trial

Scale = float | Sequence[float] | Tensor
_MAX_FULL_MATRIX = 2048
# Solvers commonly spell an open side as 1e19, 1e20 or the largest float.
_OPEN_RANGE = 1e19
_FLAGS = ("maximize", "common_random_numbers", "sync_dist", "active_set", "diagonal")
# An option that tells each optimizer's saved groups from those of the ones after it.
_MARKS = {"std": "MPS", "hessian_decay": "NewtonSPSA", "perturbation": "SPSA"}


def _kind(group: dict[str, Any]) -> str:
    return next((kind for mark, kind in _MARKS.items() if mark in group), "another optimizer")


class GradientFreeOptimizer(torch.optim.Optimizer):
    """Base class. State that belongs to no single parameter is saved as `state["search"]`.

    It is in float64 on the CPU, and is held apart, since Lightning moves `state` to the device.
    """

    _PER_GROUP: tuple[str, ...] = ("bounds", "scale")
    # For options that a state of format 1 lacks: the values under which it goes on as it was.
    _FORMAT_1_OPTIONS: ClassVar[dict[str, Any]] = {"scale": None}

    def __init__(
        self, params: ParamsT, projection: Projection | None, seed: int | None, **defaults: Any
    ) -> None:
        check_count("samples", defaults["samples"])
        check_number("sample_growth", defaults["sample_growth"], at_least=0)
        for name in _FLAGS:
            if isinstance(defaults.get(name), str):
                raise TypeError(f"{name} must be True or False, got {defaults[name]!r}")
        if projection is not None and not callable(projection):
            raise TypeError(f"projection must be callable, got {projection!r}")
        self._projection = projection
        self._retries = 0
        self._search: Search = {"format": FORMAT_VERSION, "step": 0, "seed": resolve_seed(seed)}
        super().__init__(params, defaults)

    def __getstate__(self) -> dict[str, Any]:
        own = {"_projection": self._projection, "_retries": 0, "_search": self._search}
        return {**super().__getstate__(), **own}

    def __setstate__(self, state: dict[str, Any]) -> None:
        super().__setstate__(state)
        if search := state["state"].pop("search", None):
            self._search = {k: v.cpu() if isinstance(v, Tensor) else v for k, v in search.items()}
        for options in (self.defaults, *self.param_groups):
            for name, value in self._FORMAT_1_OPTIONS.items():
                options.setdefault(name, value)

    def _option(self, name: str) -> Any:
        return self.param_groups[0][name]

    def _synchronised(self) -> bool:
        return self._option("sync_dist") and world_size() > 1

    def _slots(self) -> list[Slot]:
        """Frozen `nn.Parameter`s are left alone; plain tensors need no `requires_grad`."""
        slots = [
            Slot(parameter, group, index, position)
            for index, group in enumerate(self.param_groups)
            for position, parameter in enumerate(group["params"])
        ]
        free = [
            slot
            for slot in slots
            if slot.parameter.requires_grad or not isinstance(slot.parameter, torch.nn.Parameter)
        ]
        return free or slots

    def _parameters(self) -> list[Tensor]:
        return [slot.parameter for slot in self._slots()]

    def _per_element(
        self, value_of: Callable[[dict[str, Any]], float], *, scaled: bool = False
    ) -> Tensor:
        """A group option for each element of the flat parameter vector, times its scale if so."""
        parts = []
        for slot in self._slots():
            part = torch.full(slot.parameter.shape, value_of(slot.group), dtype=torch.float64)
            scale = slot.scale() if scaled else None
            parts.append((part if scale is None else part * scale).flatten())
        return torch.cat(parts)

    @staticmethod
    def _scale_from_bounds(group: dict[str, Any], share: float) -> bool:
        """Make a share of each finite range its element's scale, if the group has none."""
        if group["scale"] is not None or group["bounds"] is None:
            return False
        low, high = group["bounds"]
        positions = range(len(group["params"]))
        ranges = [for_parameter(high, each) - for_parameter(low, each) for each in positions]
        usable = [(room < _OPEN_RANGE) & (room > 0) for room in ranges]
        if not any(each.any() for each in usable):
            return False
        group["scale"] = [
            torch.where(each, share * room, 1) for each, room in zip(usable, ranges, strict=True)
        ]
        return True

    def _check_matrix(self, what: str) -> None:
        if self._search["step"]:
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
        if (given := group["scale"]) is not None:
            scale = group["scale"] = check_elementwise("scale", given, group["params"])
            parts = scale if isinstance(scale, list) else [scale]
            if not all((part.isfinite() & (part > 0)).all() for part in parts):
                raise ValueError(f"scale must be positive and finite, got {given!r}")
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

    def _shapes(self) -> list[list[int]]:
        return [list(p.shape) for group in self.param_groups for p in group["params"]]

    def state_dict(self) -> dict[str, Any]:
        saved = super().state_dict()
        saved["state"]["search"] = self._search
        return {**saved, "shapes": self._shapes()}

    def load_state_dict(self, state_dict: dict[str, Any]) -> None:
        """Resume. As in torch, the saved options, bounds included, replace the constructor's."""
        groups = state_dict["param_groups"]
        if (saved := _kind(groups[0])) != (own := _kind(self.defaults)):
            raise ValueError(f"state_dict must come from {own}, got that of {saved}")
        check_format(state_dict["state"].get("search", {}).get("format"))
        if (shapes := state_dict.get("shapes", self._shapes())) != self._shapes():
            raise ValueError(
                f"state_dict must be for parameters of shapes {self._shapes()}, got {shapes}"
            )
        for group, other in zip(self.param_groups, groups, strict=False):
            given, count = group["bounds"], min(len(group["params"]), len(other["params"]))
            if given is not None and not same_box(given, other["bounds"], count):
                warnings.warn(
                    "The saved bounds differ from this optimizer's, and replace them. To search "
                    "within new bounds, load only the parameters.",
                    stacklevel=2,
                )
        super().load_state_dict(state_dict)

    @property
    def sample_size(self) -> int:
        """`ceil(samples * n ** sample_growth)` for step n: the closure's sample budget."""
        growth = (self._search["step"] + 1) ** self._option("sample_growth")
        return math.ceil(self._option("samples") * growth)

    def _update(self, trial: Trial, search: Search) -> float:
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
        search = dict(self._search)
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
        self._search = search
        self._after_step()
        return torch.tensor(-value if self._option("maximize") else value)
