"""The update of `MPS(method="paper")`: Algorithm 3 of Jie et al."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import torch
from torch import Tensor

from torchrisk.optim._trial import NonFiniteError, Search, Trial

_MIN_ELITES = 4


class _Normal:
    """A normal distribution whose covariance is a matrix, or a vector for a diagonal one."""

    def __init__(self, mean: Tensor, covariance: Tensor) -> None:
        self.mean, self.axes = mean, None
        if covariance.ndim == 2:
            covariance, self.axes = torch.linalg.eigh(covariance)
        self.scale = covariance.clamp(min=max(1e-14 * float(covariance.max()), 1e-200)).sqrt()

    def transform(self, noise: Tensor) -> Tensor:
        scaled = noise * self.scale
        return self.mean + (scaled if self.axes is None else scaled @ self.axes.T)

    def log_density(self, points: Tensor) -> Tensor:
        centred = points - self.mean if self.axes is None else (points - self.mean) @ self.axes
        return -(centred / self.scale).square().sum(1) / 2 - self.scale.log().sum()


def _tempered(log_weights: Tensor, indicator: Tensor) -> Tensor:
    """Normalised weights, flattened until their effective number is half of the elites'."""
    for halvings in range(60):
        weights = (log_weights / 2**halvings + indicator.log()).softmax(0)
        if weights.square().sum() * indicator.sum() <= 2:
            return weights
    return indicator / indicator.sum()


class PaperUpdate:
    """Refits the distribution to the elites, weighted by their values over their density."""

    def __init__(self, option: Callable[[str], Any]) -> None:
        self._option = option

    @staticmethod
    def population(size: int) -> int:
        return min(max(10 * size, 50), 200)

    def _draw(
        self, trial: Trial, search: Search, current: _Normal, first: _Normal
    ) -> tuple[Tensor, Tensor]:
        """Candidates from the mixture, and its log density at each."""
        share, generator = self._option("exploration"), trial.generator("candidates")
        size = search["population"]
        noise = torch.randn(size, len(current.mean), dtype=torch.float64, generator=generator)
        explores = torch.rand(size, 1, generator=generator) < share
        points = torch.where(explores, first.transform(noise), current.transform(noise))
        return points, torch.logaddexp(
            current.log_density(points) + math.log1p(-share),
            first.log_density(points) + math.log(share),
        )

    def _threshold(
        self, search: Search, points: Tensor, values: Tensor, last: float, tolerance: float
    ) -> float:
        size, order = len(values), values.argsort()
        fewest = min(_MIN_ELITES, size // 2)
        wanted = max(math.ceil(search["elite_fraction"] * size), fewest)
        elites = min(wanted, int(((values <= last - tolerance) & values.isfinite()).sum()))
        if elites < max(fewest, wanted // 2) and math.isfinite(last):
            grown = math.ceil(size * self._option("population_growth"))
            search["population"] = min(grown, search["max_population"])
            return last
        if elites < wanted:
            search["elite_fraction"] = elites / size
        search["incumbent"] = points[order[elites - 1]].clone()
        return float(values[order[elites - 1]])

    def update(self, trial: Trial, search: Search, stds: Tensor, rates: Tensor) -> float:
        origin = mean = trial.flat()
        variances = stds.square()
        if "covariance" not in search:
            search.update(
                first_mean=mean,
                covariance=variances if self._option("diagonal") else variances.diag(),
                elite_fraction=self._option("elite_fraction"),
            )
        covariance = search["covariance"]
        first = _Normal(search["first_mean"], variances)
        points, log_density = self._draw(trial, search, _Normal(mean, covariance), first)

        def place(point: Tensor) -> None:
            trial.place(point)
            point.copy_(trial.flat())  # The fit uses the projected candidates.

        incumbent = [search["incumbent"].clone()] if "incumbent" in search else []
        moves = [partial(place, point) for point in (*points, *incumbent)]
        values = torch.tensor(trial.evaluate(moves, finite=False), dtype=torch.float64)
        values = values.masked_fill(~values.isfinite(), math.inf)
        values, last = (values[:-1], float(values[-1])) if incumbent else (values, math.inf)
        finite = values[values.isfinite()]
        if len(finite) == 0:
            raise NonFiniteError
        best, spread = float(finite.min()), float(finite.median() - finite.min())
        search["value_scale"] = search.get("value_scale") or spread
        tolerance = self._option("tolerance") or 0.05 * spread
        threshold = self._threshold(search, points, values, last, tolerance)

        beyond = (values - threshold).clamp(min=0)
        indicator = (1 - beyond / tolerance).clamp(min=0) if tolerance else (beyond == 0).double()
        if indicator.any():
            log_h = (best - values).masked_fill(indicator == 0, 0) / (search["value_scale"] or 1)
            weights = _tempered(search["step"] * log_h - log_density, indicator)
            mean, search["covariance"] = self._refit(mean, covariance, points - mean, weights)
            if not search["covariance"].isfinite().all():
                raise NonFiniteError
        trial.place(origin.lerp(mean, rates))
        return best

    def _refit(
        self, mean: Tensor, covariance: Tensor, offsets: Tensor, weights: Tensor
    ) -> tuple[Tensor, Tensor]:
        # Spread is taken about the old mean, so it stretches along the way to a distant optimum
        # where the paper's would collapse before arriving.
        diagonal, size = covariance.ndim == 1, len(mean)
        fitted = weights @ offsets.square() if diagonal else (offsets.T * weights) @ offsets
        elites, smoothing = float(1 / weights.square().sum()), self._option("smoothing")
        rate = min(smoothing, elites / (elites + (size if diagonal else size + size * size / 8)))
        return mean + smoothing * (weights @ offsets), covariance.lerp(fitted, rate)
