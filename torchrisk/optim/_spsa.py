"""Simultaneous perturbation stochastic approximation: CPT-SPSA-G of Jie et al."""

import math
from functools import partial
from typing import Any

from torch.optim.optimizer import ParamsT

from torchrisk._projection import Bounds, Projection
from torchrisk.optim._base import Scale
from torchrisk.optim._calibration import has_shrunk, tamed
from torchrisk.optim._directions import Directions
from torchrisk.optim._perturbation import PerturbationOptimizer
from torchrisk.optim._trial import NonFiniteError, Search, Trial


class SPSA(PerturbationOptimizer):
    """Gradient descent from two evaluations a step, whatever the number of parameters.

    With `delta` a vector of random signs, step n is:

        c = perturbation / n ** perturbation_decay
        a = lr * ((1 + lr_offset) / (n + lr_offset)) ** lr_decay
        x <- project(x - a * delta * (f(x + c delta) - f(x - c delta)) / (2 c))

    Here `x` is in units of `scale`. The points evaluated are projected too. A step holds one extra
    copy of the parameters, and more with bounds; averaging keeps another.

    Args:
        params: Parameters, or groups that may each set `lr`, `perturbation`, `bounds` and `scale`.
        lr: The first gain. None calibrates it, to one over the curvature along `delta` inside a
            trust region, at the cost of one or two more evaluations on the first ten steps and
            every tenth after. The group's `lr` is then a multiplier that starts at 1. If the
            objective's changes shrink 30-fold, calibration and both decays start again.
        perturbation: The first perturbation. None picks one from 0.1 to 1 on the first step, larger
            for a noisier objective.
        lr_decay: The exponent of the gain's decay.
        lr_offset: Delays that decay. None is five times the number of parameters.
        perturbation_decay: The exponent of the perturbation's decay.
        average_from: The step from which to keep `averaged_parameters()`.
        samples: The first `sample_size`, which the closure may read.
        sample_growth: The exponent of its growth. For an estimate with Hölder weights of order
            alpha, convergence needs `sample_growth * alpha / 2 > perturbation_decay`.
        bounds: `(low, high)`, each a number, a tensor or None; or as SciPy spells them, a
            `(low, high)` for each element or a `scipy.optimize.Bounds`.
        projection: Takes the list of parameters and moves them into the feasible set in place.
        scale: The unit of each element, a change that matters to the objective: a number, a tensor,
            or a list of all the elements' own. None is a tenth of a finite range between bounds,
            and otherwise 1. It is also 1 if `lr` or `perturbation` is given.
        active_set: Keep elements at a bound out of `delta`, and on the steps that calibrate, probe
            up to eight of them singly. False is the paper's form, which drifts from an optimum on
            the boundary.
        maximize: Whether larger values are better.
        common_random_numbers: Seed torch's global generator alike for every evaluation of a step.
            It is restored afterwards either way.
        sync_dist: Under `torch.distributed`, share the seed and average the processes' values.
        seed: None draws one from the global generator.

    Examples:
        >>> import torch
        >>> x = torch.zeros(3)
        >>> optimizer = SPSA([x], seed=0)
        >>> for _ in range(200):
        ...     loss = optimizer.step(lambda: (x - 2).square().sum())
        >>> x.round(decimals=2)
        tensor([2., 2., 2.])
    """

    _LEARNT = ("curvature", "slope", "radius")

    def __init__(
        self,
        params: ParamsT,
        *,
        lr: float | None = None,
        perturbation: float | None = None,
        lr_decay: float = 0.602,
        lr_offset: float | None = None,
        perturbation_decay: float = 0.101,
        average_from: int | None = None,
        samples: int = 1,
        sample_growth: float = 0.0,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        scale: Scale | None = None,
        active_set: bool = True,
        maximize: bool = False,
        common_random_numbers: bool = True,
        sync_dist: bool = True,
        seed: int | None = None,
    ) -> None:
        super().__init__(
            params,
            projection,
            seed,
            lr=lr,
            perturbation=perturbation,
            lr_decay=lr_decay,
            lr_offset=lr_offset,
            perturbation_decay=perturbation_decay,
            average_from=average_from,
            samples=samples,
            sample_growth=sample_growth,
            bounds=bounds,
            scale=scale,
            active_set=active_set,
            maximize=maximize,
            common_random_numbers=common_random_numbers,
            sync_dist=sync_dist,
        )

    def _has_units(self, group: dict[str, Any]) -> bool:
        return super()._has_units(group) or not group["calibrated"]

    def _descend(
        self, trial: Trial, directions: Directions, search: Search, widths: list[float]
    ) -> float:
        groups = self.param_groups
        calibrated = any(group["calibrated"] for group in groups)
        due = self._checks_now(search) or "curvature" not in search or has_shrunk(search, last=1)
        moves = directions.pair(0, widths)
        if calibrated and due:
            moves.append(trial.stay)
        up, down, *rest = trial.evaluate(moves)
        value, centre = (up + down) / 2, rest[0] if rest else None
        up, down = tamed(search, up, down, centre)
        slope = (up - down) / 2
        stride = 0.0
        if calibrated:
            stride = self._stride(trial, directions, search, widths, slope, (up + down) / 2, centre)
        gain = -self._decay(search)
        distances = [
            gain * group["lr"] * (stride * width if group["calibrated"] else slope / width)
            for group, width in zip(groups, widths, strict=True)
        ]
        if not all(abs(distance) < 1e38 for distance in distances):
            raise NonFiniteError
        directions.step(0, widths, distances)
        return value

    def _stride(
        self,
        trial: Trial,
        directions: Directions,
        search: Search,
        widths: list[float],
        slope: float,
        sides: float,
        centre: float | None,
    ) -> float:
        """The calibrated step, in perturbations: to the parabola's minimum, within a radius."""
        shrink, radius = self._shrink(search), search.get("radius", 1.0)
        if centre is not None:
            measured = 2 * abs(sides - centre) / shrink**2
            search["curvature"] = 0.7 * search.get("curvature", measured) + 0.3 * measured
        previous = search.get("slope", slope)
        search["slope"] = math.hypot(0.95 * previous, math.sqrt(1 - 0.95**2) * slope)
        bend, limit = search["curvature"] * shrink**2, search["slope"] / radius
        if slope == 0:
            return 0.0
        stride = slope / max(bend, limit)
        if centre is not None and (limit > bend or radius > 1) and abs(stride) > radius / 4:
            # The radius grows while a full step gains half of what the slope promises.
            move = partial(directions.step, 0, widths, [-stride * width for width in widths])
            gained = centre - trial.evaluate([move], finite=False)[0]
            if not gained > 0:
                search["radius"] = max(radius / 4, 1.0)
            elif gained > slope * stride / 2 and limit > bend:
                search["radius"] = radius * 2
        return stride
