"""Newton's method from three evaluations a step: CPT-SPSA-N of Jie et al."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_number
from torchrisk._projection import Bounds, Projection
from torchrisk._schedules import PowerSchedule
from torchrisk.optim._base import Scale
from torchrisk.optim._calibration import tamed
from torchrisk.optim._directions import Directions, random_signs_
from torchrisk.optim._perturbation import PerturbationOptimizer
from torchrisk.optim._trial import NonFiniteError, Search, Trial

_MAX_CONDITION = 1e6


class NewtonSPSA(PerturbationOptimizer):
    """SPSA preconditioned by a running estimate of the Hessian.

    With two vectors of random signs `d` and `e`, `v = d + e`, and `f+`, `f-` the values at
    `x + c v` and `x - c v`:

        residual = (f+ + f- - 2 f(x)) / c^2 - v' H v
        H <- H + b * residual * (d e' + e d') / 4
        x <- project(x - a * positive(H)^-1 v (f+ - f-) / (4 c))

    This is the paper's estimate, halved and symmetrised. Subtracting `v' H v` keeps its mean and
    removes its noise as `H` settles. `b` decays more slowly than `a`. `positive` takes the absolute
    eigenvalues, floored at the estimate's own noise. Steps stay inside a trust region.

    Args:
        params: Parameters, or groups that may each set `lr`, `perturbation`, `bounds` and `scale`.
        lr: The first gain, as a fraction of a Newton step. None is one over the number of
            parameters, and the group's `lr` is then a multiplier that starts at 1.
        hessian_decay: The exponent of the decay of `b`.
        diagonal: Keep only the Hessian's diagonal. A full one allows 2,048 parameters.

    The other arguments are those of [`SPSA`][torchrisk.optim.SPSA].
    """

    _LEARNT = ("hessian", "noise", "radius", "centre", "clipped")
    _REACH = 2

    def __init__(
        self,
        params: ParamsT,
        *,
        lr: float | None = None,
        perturbation: float | None = None,
        lr_decay: float = 0.8,
        lr_offset: float | None = None,
        perturbation_decay: float = 0.101,
        hessian_decay: float = 0.6,
        diagonal: bool = False,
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
        check_number("hessian_decay", hessian_decay, at_least=0, at_most=1)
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
            hessian_decay=hessian_decay,
            diagonal=diagonal,
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        self._check_matrix("Hessian")

    @property
    def hessian(self) -> Tensor | None:
        """The objective's estimated Hessian or its diagonal, before projection. None at first."""
        search = self._search
        if "hessian" not in search:
            return None
        widths = self._per_element(lambda group: self._width(group, search), scaled=True)
        units = widths.square() if self._option("diagonal") else widths.outer(widths)
        return search["hessian"] / units * (-1 if self._option("maximize") else 1)

    def _learn_hessian(self, search: Search, signs: Tensor, direction: Tensor, bend: float) -> None:
        """`bend` is the measured `v' H v`. `H` is kept in units of each element's perturbation.

        The signs of held elements are zero.
        """
        (first, second), diagonal = signs, self._option("diagonal")
        free, length = first.abs(), float(signs.sum(0).square().sum())
        size, identity = int(free.sum()), free if diagonal else free.diag()
        if "hessian" not in search:
            even = torch.full_like(free, bend / length)
            search["hessian"] = even if diagonal else even.diag()
        hessian = search["hessian"]
        predicted = hessian @ direction.square() if diagonal else direction @ hessian @ direction
        residual = bend - float(predicted)
        pattern = (
            first * second / 2 if diagonal else (first.outer(second) + second.outer(first)) / 4
        )
        # One sample constrains one number, so the stable rate is one over their count.
        unknowns = size if diagonal else size * size
        rate = PowerSchedule(1.0, -self._option("hessian_decay"), offset=20 * unknowns)(
            self._clock(search)
        )
        # The trace enters every residual, so it is corrected directly, and faster.
        change = pattern * 0.5 / (unknowns + 2) + identity * 0.2 / length
        search["hessian"] = hessian + rate * residual * change
        previous = search.get("noise", abs(bend))
        search["noise"] = math.hypot(0.95 * previous, math.sqrt(1 - 0.95**2) * residual)

    def _solve(self, search: Search, gradient: Tensor, free: Tensor) -> Tensor:
        """The Newton step of the free elements, given their gradient."""
        hessian, size = search["hessian"], len(gradient)
        if size < len(free):
            hessian = hessian[free] if hessian.ndim == 1 else hessian[free][:, free]
        values, vectors = (hessian, None) if hessian.ndim == 1 else torch.linalg.eigh(hessian)
        floor = max(search["noise"] / (2 * size), float(values.abs().max()) / _MAX_CONDITION)
        values = values.abs().clamp(min=floor or float(gradient.abs().max()) / _MAX_CONDITION or 1)
        return gradient / values if vectors is None else vectors @ (gradient @ vectors / values)

    def _descend(
        self, trial: Trial, directions: Directions, search: Search, widths: list[float]
    ) -> float:
        trial.stay()
        origin, shrink, generator = trial.flat(), self._shrink(search), trial.generator("signs")
        units = self._per_element(lambda group: self._width(group, search), scaled=True)
        # Half of the elements move, by twice the perturbation.
        shares = directions.shares([self._REACH * width for width in widths])
        free, signs = shares > 0, torch.zeros(2, len(origin), dtype=origin.dtype)
        while not signs.sum(0).any():  # Opposite signs everywhere would measure nothing.
            random_signs_(signs, generator).mul_(free)

        def feasible_both_ways(offset: Tensor) -> Tensor:
            if not directions.mirrors:
                return offset
            trial.place(origin + units * offset)
            directions.mirror()
            return (trial.flat() - origin) / units

        direction = feasible_both_ways(shrink * shares * signs.sum(0)) / shrink
        offset = shrink * units * direction
        points = (origin + offset, origin - offset, origin)
        up, down, centre = trial.evaluate([partial(trial.place, point) for point in points])
        up, down = tamed(search, up, down, centre)
        self._learn_hessian(search, signs, direction, (up + down - 2 * centre) / shrink**2)
        if not search["hessian"].isfinite().all():
            raise NonFiniteError

        gradient = (up - down) / (4 * shrink) * (direction if directions.mirrors else signs.sum(0))
        newton = torch.zeros_like(origin)
        newton[free] = self._solve(search, gradient[free], free)
        gains = self._per_element(lambda g: g["lr"] / (directions.free if g["calibrated"] else 1))
        step = self._trusted(search, self._decay(search) * gains * newton, centre)
        trial.place(origin + units * feasible_both_ways(-step))
        return centre

    @staticmethod
    def _trusted(search: Search, step: Tensor, centre: float) -> Tensor:
        """Clip a step to a radius that grows while clipped steps pay, and otherwise shrinks."""
        radius = search.get("radius", 1.0)
        if "centre" in search:
            if centre > search["centre"]:
                radius = max(radius / 2, 1.0)
            elif search["clipped"]:
                radius *= 1.5
        length = float(step.square().mean().sqrt())
        search.update(radius=radius, centre=centre, clipped=length > radius)
        return step * (radius / length) if length > radius else step
