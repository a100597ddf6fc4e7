"""The update of `MPS(method="cma")`. Its learning rates are those of Hansen's tutorial.

The distribution is kept in units of the first standard deviations: candidates are
`mean + stds * size * N(0, covariance)`.
"""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.optim._trial import NonFiniteError, Search, Trial

_MAX_CONDITION = 1e14
_OVERSHOOT_SHRINK = 0.7
_LEAST_MEAN_RATE = 0.1
_REFINING_SIZE = 0.01


def _correlate(noise: Tensor, covariance: Tensor) -> Tensor:
    """Multiply by the symmetric root, which keeps the noise's axes fixed from step to step."""
    if covariance.ndim == 1:
        return noise * covariance.sqrt()
    variances, axes = torch.linalg.eigh(covariance)
    return (noise @ axes * variances.clamp(min=variances[-1] / _MAX_CONDITION).sqrt()) @ axes.T


def _second_moment(rows: Tensor, weights: Tensor, diagonal: bool) -> Tensor:
    return weights @ rows.square() if diagonal else (rows.T * weights) @ rows


class CMAUpdate:
    """Moves the distribution by the candidates' ranks."""

    def __init__(self, option: Callable[[str], Any]) -> None:
        self._option = option

    @staticmethod
    def population(size: int) -> int:
        return max(2 * round(6 + 4.5 * math.log(size)), 24)

    def _start(self, search: Search, origin: Tensor) -> None:
        zeros = torch.zeros_like(origin)
        search.update(
            # The mean is kept relative to the parameters, so it follows if the caller sets them.
            offset=zeros,
            size=1.0,
            covariance=zeros + 1 if self._option("diagonal") else (zeros + 1).diag(),
            size_path=zeros,
            shape_path=zeros,
            noise_ratio=0.0,
        )

    def update(self, trial: Trial, search: Search, stds: Tensor, rates: Tensor) -> float:
        origin, count = trial.flat(), search["population"]
        if "covariance" not in search:
            trial.project()
            origin = trial.flat()
            self._start(search, origin)
        mean, covariance = origin + search["offset"], search["covariance"]
        shape, generator = ((count + 1) // 2, len(origin)), trial.generator("candidates")
        noise = torch.randn(shape, dtype=torch.float64, generator=generator)
        noise = torch.cat([noise, -noise])[:count]
        steps, units = _correlate(noise, covariance), search["size"] * stds
        points = torch.cat([mean + units * steps, mean[None], origin[None]])
        feasible = points.clone()

        def place(point: Tensor) -> None:
            trial.place(point)
            if trial.constrained:
                point.copy_(trial.flat())

        results = trial.evaluate([partial(place, point) for point in feasible], finite=False)
        results = [value if math.isfinite(value) else math.inf for value in results]
        *values, at_mean, at_origin = results
        if min(results) == math.inf:
            raise NonFiniteError
        finite = sorted(value for value in values if value < math.inf)
        if finite:
            spread = finite[3 * len(finite) // 4] - finite[len(finite) // 4]
            self._measure_noise(search, at_origin, spread)
            # The mean may lie outside the feasible set, which puts its projection exactly on the
            # boundary. A penalty keeps it near.
            variances = covariance if covariance.ndim == 1 else covariance.diagonal()
            outside = (((points - feasible)[:count] / units).square() / variances).mean(1)
            order = (torch.tensor(values, dtype=torch.float64) + spread * outside).argsort()
            move = self._adapt(search, noise[order], steps[order], len(finite))
            mean = mean + rates * units * move
        if at_origin < at_mean < min(values) or not finite:
            # The last move did harm, and every candidate is worse still.
            search["size"] *= _OVERSHOOT_SHRINK
        if not (mean.isfinite().all() and search["covariance"].isfinite().all()):
            raise NonFiniteError

        # The best candidate is partly the luckiest, so it counts only if values repeat exactly.
        exact = at_origin == search.get("value") and not search["noise_ratio"] and rates.all()
        best = min((count, count + 1, *range(count if exact else 0)), key=results.__getitem__)
        trial.place(points[best])
        search.update(value=results[best], offset=mean - trial.flat())
        search["unrefined"] = best < count or search.get("unrefined", False)
        if finite:
            self._restart_if_tied(trial, search, finite, at_mean)
        return min(results)

    def _restart_if_tied(
        self, trial: Trial, search: Search, ordered: list[float], at_mean: float
    ) -> None:
        """Start again once the mean and three quarters of the candidates match within rounding."""
        best, rounding = min(ordered[0], at_mean), 2 * trial.rounding * abs(ordered[0])
        if max(ordered[3 * len(ordered) // 4], at_mean) > best + rounding:
            return
        self._start(search, trial.flat())
        if search.pop("unrefined") and search["value"] < best - rounding:
            # A lone candidate found a better well than the one that the search settled in.
            search["size"] = _REFINING_SIZE
        else:
            search.pop("zoom", None)
            grown = math.ceil(search["population"] * self._option("population_growth"))
            search["population"] = min(grown, search["max_population"])

    @staticmethod
    def _measure_noise(search: Search, at_origin: float, spread: float) -> None:
        """The last step evaluated the same point, so the change in its value is noise."""
        change = abs(at_origin - search.get("value", math.nan))
        if math.isfinite(change) and spread > 0:
            search["noise_ratio"] = 0.8 * search["noise_ratio"] + 0.2 * min(change / spread, 3.0)

    def _adapt(self, search: Search, noise: Tensor, steps: Tensor, finite: int) -> Tensor:
        """Learn the covariance and the size from candidates, best first. Return the mean's move."""
        (count, size), smoothing = steps.shape, self._option("smoothing")
        elites = min(max(int(self._option("elite_fraction") * count), 1), finite)
        weights = math.log(elites + 0.5) - torch.arange(1, elites + 1, dtype=steps.dtype).log()
        weights /= weights.sum()
        effective = float(1 / (weights @ weights))
        # Mirrored candidates cancel, so under random ranks the mean's move is shorter by this.
        gain = math.sqrt(effective * (count - 1) / max(count - effective, 1))
        move = weights @ steps[:elites]

        rate = (effective + 2) / (size + effective + 5)
        damping = 1 + rate + 2 * max(0.0, math.sqrt(max(effective - 1, 0) / (size + 1)) - 1)
        push = math.sqrt(rate * (2 - rate)) * gain * (weights @ noise[:elites])
        search["size_path"] = (1 - rate) * search["size_path"] + push
        usual = math.sqrt(size) * (1 - 1 / (4 * size) + 1 / (21 * size**2))
        length = float(search["size_path"].norm()) / usual
        search["size"] *= math.exp(min(rate / damping * (length - 1), 1.0))

        rate = (4 + effective / size) / (size + 4 + 2 * effective / size)
        # While the size is growing fast, the shape need not stretch too.
        push = (length < 1.5) * math.sqrt(rate * (2 - rate)) * gain * move
        path = search["shape_path"] = (1 - rate) * search["shape_path"] + push

        old = search["covariance"]
        diagonal = old.ndim == 1
        faster = (size + 2) / 3 if diagonal else 1.0
        path_rate = min(faster * 2 / ((size + 1.3) ** 2 + effective), smoothing)
        elite_rate = faster * 2 * (effective - 1.75 + 1 / effective) / ((size + 2) ** 2 + effective)
        elite_rate = min(elite_rate, smoothing - path_rate)
        # The worst candidates take variance away. At a fixed length they cannot take all of it.
        worst_rate = min(elite_rate, 0.9 * (1 - path_rate - elite_rate) / size)
        worst = (steps * (math.sqrt(size) / noise.norm(dim=1, keepdim=True))).flip(0)[:elites]
        new = (
            old
            + path_rate * (_second_moment(path[None], weights.new_ones(1), diagonal) - old)
            + elite_rate * (_second_moment(steps[:elites], weights, diagonal) - old)
            - worst_rate * (_second_moment(worst, weights, diagonal) - old)
        )
        # Only the product with the size matters, and neither may drift out of range.
        variances = new if diagonal else new.diagonal()
        largest = float(variances.max())
        variances.clamp_(min=largest / _MAX_CONDITION)
        search.update(
            covariance=new / largest,
            shape_path=path / math.sqrt(largest),
            size=max(search["size"] * math.sqrt(largest), 1e-100),
        )
        # Under noise a short move averages over steps, while the candidates stay far enough apart
        # to be ranked.
        return smoothing * max(1 / (1 + (3 * search["noise_ratio"]) ** 2), _LEAST_MEAN_RATE) * move
