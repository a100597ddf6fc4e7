"""What SPSA and Newton SPSA share: the frame of a step, gain schedules and averaging."""

from typing import Any, ClassVar

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_count, check_number
from torchrisk._projection import Projection, for_parameter
from torchrisk._schedules import PowerSchedule
from torchrisk.optim._base import GradientFreeOptimizer
from torchrisk.optim._calibration import (
    WIDTHS,
    began_wild,
    choose_width,
    choose_zoom,
    has_shrunk,
    zoom_off_bounds,
    zoom_to_the_slope,
)
from torchrisk.optim._directions import Directions, Probe
from torchrisk.optim._loose import warn_if_uneven
from torchrisk.optim._trial import Search, Trial

_CHECK_PERIOD = 10
_FIRST_NEAR_BOUNDS = 8
# No perturbation is wider than this share of its element's range.
_SHARE_OF_RANGE = 0.1


def _release_share(group: dict[str, Any]) -> float:
    """How far a released element follows its probe: a scheduler's factor, and none at rate 0."""
    full = 1.0 if group["calibrated"] else group.get("initial_lr", group["lr"])
    return min(group["lr"] / full, 1.0) if full else 0.0


class PerturbationOptimizer(GradientFreeOptimizer):
    _PER_GROUP = ("bounds", "scale", "lr", "perturbation", "calibrated", "boxed")
    _FORMAT_1_OPTIONS: ClassVar[dict[str, Any]] = {
        "scale": None,
        "boxed": False,
        "active_set": False,
    }
    # What a subclass has learnt of the objective, and forgets when it recalibrates.
    _LEARNT: tuple[str, ...]
    # How many perturbations away an evaluated element can be.
    _REACH = 1

    def __init__(
        self, params: ParamsT, projection: Projection | None, seed: int | None, **defaults: Any
    ) -> None:
        for name in ("lr_decay", "perturbation_decay"):
            check_number(name, defaults[name], at_least=0, at_most=1)
        if defaults["lr_offset"] is not None:
            check_number("lr_offset", defaults["lr_offset"], at_least=0)
        if defaults["average_from"] is not None:
            check_count("average_from", defaults["average_from"])
        super().__init__(params, projection, seed, **defaults)

    def _has_units(self, group: dict[str, Any]) -> bool:
        """Whether the caller gave a number in the parameters' units, which must then stay."""
        return group["perturbation"] is not None

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        # Schedulers need a number, so a calibrated group's `lr` multiplies the calibrated gain.
        group["calibrated"] = group["lr"] is None
        group["lr"] = 1.0 if group["calibrated"] else check_number("lr", group["lr"], at_least=0)
        if group["perturbation"] is not None:
            check_number("perturbation", group["perturbation"], above=0)
        group["boxed"] = not self._has_units(group) and self._scale_from_bounds(
            group, _SHARE_OF_RANGE
        )

    @staticmethod
    def _clock(search: Search) -> int:
        """The step's number since the last calibration."""
        return search["step"] - search.get("calibrated_after", 0)

    def _checks_now(self, search: Search) -> bool:
        return self._clock(search) <= _CHECK_PERIOD or self._clock(search) % _CHECK_PERIOD == 0

    def _decay(self, search: Search) -> float:
        offset = self._option("lr_offset")
        if offset is None:
            offset = 5 * sum(parameter.numel() for parameter in self._parameters())
        return PowerSchedule(1.0, -self._option("lr_decay"), offset=offset)(self._clock(search))

    def _shrink(self, search: Search) -> float:
        return self._clock(search) ** -self._option("perturbation_decay")

    @staticmethod
    def _width(group: dict[str, Any], search: Search) -> float:
        """The group's perturbation before it decays, in units of its scale."""
        if group["perturbation"] is not None:
            return group["perturbation"]
        width = search.get("width", WIDTHS[0])
        if group["boxed"]:
            return width * search.get("zoom", 1.0)
        if group["bounds"] is not None:
            for position in range(len(group["params"])):
                low, high = (for_parameter(side, position) for side in group["bounds"])
                scale = 1 if group["scale"] is None else for_parameter(group["scale"], position)
                room = (high - low) / scale * _SHARE_OF_RANGE
                if (room > 0).any():
                    width = min(width, float(room[room > 0].min()))
        return width

    def _widths(self, search: Search) -> list[float]:
        return [self._width(group, search) for group in self.param_groups]

    def _forget(self, search: Search, *names: str) -> None:
        for name in (*self._LEARNT, "changes", *names):
            search.pop(name, None)
        if all(group["calibrated"] for group in self.param_groups):
            search["calibrated_after"] = search["step"] - 1

    def _calibrate(self, trial: Trial, directions: Directions, search: Search) -> None:
        if directions.free and (has_shrunk(search) or began_wild(search)):
            self._forget(search, "width", "zoom", "neared")
        if all(group["perturbation"] is not None for group in self.param_groups):
            return
        if directions.free and "width" not in search:
            choose_width(trial, directions, search, self._widths)
        if any(group["boxed"] for group in self.param_groups):
            self._zoom(trial, directions, search)

    def _zoom(self, trial: Trial, directions: Directions, search: Search) -> None:
        """Correct the scales that were taken from bounds, which may be loose."""
        scales = [
            scale for group in self.param_groups if group["boxed"] for scale in group["scale"]
        ]
        changed = False
        # The objective's features get finer on the way to its optimum.
        if directions.free and ("zoom" not in search or search["step"].bit_count() == 1):
            largest = max(float(scale.max()) for scale in scales)
            for correct in (choose_zoom, zoom_to_the_slope):
                changed |= correct(trial, directions, search, self._widths, largest)
        if "neared" not in search or self._checks_now(search):
            most = 1 if "neared" in search else _FIRST_NEAR_BOUNDS
            # If twice the narrowest move gains, the optimum leaves room for that move both ways.
            widths = [2 * self._REACH * width for width in self._widths(search)]
            changed |= zoom_off_bounds(trial, directions, search, widths, most)
        if changed:
            self._forget(search)
            warn_if_uneven(torch.cat([scale.flatten() for scale in scales]), search["zoom"])

    def _descend(
        self, trial: Trial, directions: Directions, search: Search, widths: list[float]
    ) -> float:
        """Move the elements that are not held, and return a value."""
        raise NotImplementedError

    def _update(self, trial: Trial, search: Search) -> float:
        directions = Directions(trial)
        self._calibrate(trial, directions, search)
        widths = [width * self._shrink(search) for width in self._widths(search)]
        value = None
        released: list[Probe] = []
        bounded = directions.held or directions.mirrors
        if not directions.free or (bounded and self._checks_now(search)):
            value, released = directions.probe(search, widths)
        if directions.free or value is None:
            value = self._descend(trial, directions, search, widths)
        else:
            trial.stay()
        if released:
            decay = self._decay(search)
            directions.nudge(
                [(s, index, decay * _release_share(s.group) * far) for s, index, far in released]
            )
        return value

    def _after_step(self) -> None:
        first = self._option("average_from")
        if first is not None and self._search["step"] >= first:
            for parameter in self._parameters():
                state = self.state[parameter]
                average = state.get("average", parameter)
                state["average"] = average.lerp(parameter, 1 / (self._search["step"] - first + 1))

    def averaged_parameters(self) -> list[Tensor]:
        """The mean of the iterates from step `average_from` on, or the parameters before then."""
        parameters = (parameter for group in self.param_groups for parameter in group["params"])
        return [self.state.get(p, {}).get("average", p).detach().clone() for p in parameters]
