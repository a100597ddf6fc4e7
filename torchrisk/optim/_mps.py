"""Model-based parameter search: CPT-MPS, Algorithm 3 of Jie et al."""

import math
from functools import partial
from typing import Any

import torch
from torch import Tensor
from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_count, check_number
from torchrisk._projection import Bounds, Projection
from torchrisk.optim._base import GradientFreeOptimizer, NonFiniteError, Trial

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


class MPS(GradientFreeOptimizer):
    """Global search that refits a normal distribution to the best of its own samples.

    The parameters hold the distribution's mean. Step n draws a population from a mixture of the
    current distribution and the first. If the elite quantile beats the last threshold by
    `tolerance`, it is the new threshold; if only a smaller elite does, the elite fraction shrinks;
    otherwise the threshold stays and the population grows. The distribution then moves towards
    the candidates, weighted by `H(value) ** n / mixture density * soft indicator`, where `H` is an
    exponential on the scale of the first population's values.

    The candidate that set the threshold is evaluated again on every step, so that a lucky value
    cannot block progress. A candidate whose value is not finite counts as the worst.

    Args:
        params: Parameters, or groups that may each set `std` and `bounds`.
        std: The first standard deviation. It should reach the region of the optimum.
        population: The first number of candidates. None is 10 a parameter, from 50 to 200.
        max_population: The most. None is four times the first.
        population_growth: The factor by which it grows.
        elite_fraction: The first fraction that counts as elite.
        exploration: The share of candidates from the first distribution.
        tolerance: The least gain that moves the threshold, and the width of the soft indicator.
            None is 5% of the gap between the population's best and its median.
        smoothing: The most that the mean and covariance move towards their fit in one step.
        diagonal: Keep only the covariance's diagonal. A full one allows 2,048 parameters.

    The other arguments are those of [`SPSA`][torchrisk.optim.SPSA].
    """

    _PER_GROUP = ("bounds", "std")

    def __init__(
        self,
        params: ParamsT,
        *,
        std: float = 1.0,
        population: int | None = None,
        max_population: int | None = None,
        population_growth: float = 1.1,
        elite_fraction: float = 0.25,
        exploration: float = 0.05,
        tolerance: float | None = None,
        smoothing: float = 0.7,
        diagonal: bool = False,
        samples: int = 1,
        sample_growth: float = 0.0,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        maximize: bool = False,
        common_random_numbers: bool = True,
        sync_dist: bool = True,
        seed: int | None = None,
    ) -> None:
        if population is not None:
            check_count("population", population, at_least=2)
        if max_population is not None:
            check_count("max_population", max_population, at_least=population or 2)
        if tolerance is not None:
            check_number("tolerance", tolerance, above=0)
        check_number("population_growth", population_growth, at_least=1)
        check_number("elite_fraction", elite_fraction, above=0, at_most=1)
        check_number("exploration", exploration, above=0, below=1)
        check_number("smoothing", smoothing, above=0, at_most=1)
        super().__init__(
            params,
            projection,
            seed,
            std=std,
            population=population,
            max_population=max_population,
            population_growth=population_growth,
            elite_fraction=elite_fraction,
            exploration=exploration,
            tolerance=tolerance,
            smoothing=smoothing,
            diagonal=diagonal,
            samples=samples,
            sample_growth=sample_growth,
            bounds=bounds,
            maximize=maximize,
            common_random_numbers=common_random_numbers,
            sync_dist=sync_dist,
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        check_number("std", group["std"], above=0)
        self._check_matrix("covariance")

    def _start(self, search: dict[str, Any], mean: Tensor, variances: Tensor) -> None:
        population = self._option("population") or min(max(10 * len(mean), 50), 200)
        most = self._option("max_population") or 4 * population
        search.update(
            first_mean=mean,
            covariance=variances if self._option("diagonal") else variances.diag(),
            population=min(population, most),
            max_population=most,
            elite_fraction=self._option("elite_fraction"),
        )

    def _draw(
        self, trial: Trial, search: dict[str, Any], current: _Normal, first: _Normal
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
        self, search: dict[str, Any], points: Tensor, values: Tensor, last: float, tolerance: float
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

    def _update(self, trial: Trial, search: dict[str, Any]) -> float:
        mean, variances = trial.flat(), self._per_element(lambda group: group["std"] ** 2)
        if "covariance" not in search:
            self._start(search, mean, variances)
        covariance = search["covariance"].cpu()
        first = _Normal(search["first_mean"].cpu(), variances)
        points, log_density = self._draw(trial, search, _Normal(mean, covariance), first)

        def place(point: Tensor) -> None:
            trial.place(point)
            point.copy_(trial.flat())  # The fit uses the projected candidates.

        incumbent = [search["incumbent"].cpu().clone()] if "incumbent" in search else []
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
        trial.place(mean)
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
