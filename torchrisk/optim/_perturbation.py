"""What SPSA and Newton SPSA share: Rademacher perturbations, gain schedules and averaging."""

import statistics
from functools import partial
from typing import Any

from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_count, check_number
from torchrisk._projection import Projection
from torchrisk._schedules import PowerSchedule
from torchrisk.optim._base import GradientFreeOptimizer, Trial

_WIDTHS = (0.1, 0.2, 0.4, 0.7, 1.0)
_SIGNAL_TO_NOISE = 200.0


class PerturbationOptimizer(GradientFreeOptimizer):
    _PER_GROUP = ("bounds", "lr", "perturbation", "calibrated")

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

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        # Schedulers need a number, so a calibrated group's `lr` multiplies the calibrated gain.
        group["calibrated"] = group["lr"] is None
        group["lr"] = 1.0 if group["calibrated"] else check_number("lr", group["lr"], at_least=0)
        if group["perturbation"] is not None:
            check_number("perturbation", group["perturbation"], above=0)

    def _decay(self, search: dict[str, Any]) -> float:
        offset = self._option("lr_offset")
        if offset is None:
            offset = 5 * sum(parameter.numel() for parameter in self._parameters())
        return PowerSchedule(1.0, -self._option("lr_decay"), offset=offset)(search["step"])

    def _shrink(self, search: dict[str, Any]) -> float:
        return search["step"] ** -self._option("perturbation_decay")

    @staticmethod
    def _width(group: dict[str, Any], search: dict[str, Any]) -> float:
        """The group's perturbation at the first step."""
        if group["perturbation"] is not None:
            return group["perturbation"]
        if group["bounds"] is None:
            return search["width"]
        room = (group["bounds"][1] - group["bounds"][0]).flatten()
        return min([search["width"], *(room[room > 0] / 10).tolist()])

    def _move(self, trial: Trial, direction: int, distances: list[float]) -> None:
        """Go from the origin along a Rademacher direction, by a distance for each group.

        The direction is redrawn from its seed into the parameters, so it takes no memory.
        """
        for index, (group, distance) in enumerate(zip(self.param_groups, distances, strict=True)):
            for position, parameter in enumerate(group["params"]):
                if parameter in trial.origin:
                    generator = trial.generator(direction, index, position, device=parameter.device)
                    parameter.bernoulli_(0.5, generator=generator).sub_(0.5).mul_(2 * distance)
                    parameter.add_(trial.origin[parameter])
        trial.project()

    def _pair(self, trial: Trial, direction: int, widths: list[float]) -> list[Any]:
        sides = (widths, [-width for width in widths])
        return [partial(self._move, trial, direction, side) for side in sides]

    def _calibrate_width(self, trial: Trial, search: dict[str, Any]) -> None:
        """Take the smallest perturbation whose second difference stands well clear of the noise."""
        if "width" in search:
            return
        search["width"] = _WIDTHS[0]
        if all(group["perturbation"] is not None for group in self.param_groups):
            return
        repeats = trial.evaluate([trial.restore] * 2)
        if repeats[0] != repeats[1]:
            repeats += trial.evaluate([trial.restore] * 4)
        centre, noise = statistics.fmean(repeats), statistics.stdev(repeats)
        for search["width"] in _WIDTHS:
            widths = [self._width(group, search) for group in self.param_groups]
            up, down = trial.evaluate(self._pair(trial, 1, widths))
            if abs(up + down - 2 * centre) >= _SIGNAL_TO_NOISE * noise and not up == down == centre:
                break

    def _after_step(self) -> None:
        first = self._option("average_from")
        if first is not None and self._search()["step"] >= first:
            for parameter in self._parameters():
                state = self.state[parameter]
                average = state.get("average", parameter)
                state["average"] = average.lerp(parameter, 1 / (self._search()["step"] - first + 1))

    def averaged_parameters(self) -> list[Tensor]:
        """The mean of the iterates from step `average_from` on, or the parameters before then."""
        parameters = (parameter for group in self.param_groups for parameter in group["params"])
        return [self.state.get(p, {}).get("average", p).detach().clone() for p in parameters]
