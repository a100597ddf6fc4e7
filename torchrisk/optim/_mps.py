"""Model-based parameter search: CPT-MPS of Jie et al."""

from typing import Any, ClassVar, Literal

from torch.optim.optimizer import ParamsT

from torchrisk._checks import check_choice, check_count, check_number
from torchrisk._projection import Bounds, Projection
from torchrisk.optim._base import GradientFreeOptimizer, Scale
from torchrisk.optim._loose import warn_if_uneven, zoom_of_population
from torchrisk.optim._mps_cma import CMAUpdate
from torchrisk.optim._mps_paper import PaperUpdate
from torchrisk.optim._trial import Search, Trial

_SHARE_OF_RANGE = 0.3
_UPDATES: dict[str, type[CMAUpdate | PaperUpdate]] = {"cma": CMAUpdate, "paper": PaperUpdate}
_DEFAULTS = {
    "cma": {"population_growth": 2.0, "elite_fraction": 0.5, "smoothing": 1.0},
    "paper": {
        "population_growth": 1.1,
        "elite_fraction": 0.25,
        "smoothing": 0.7,
        "exploration": 0.05,
    },
}


class MPS(GradientFreeOptimizer):
    """Global search that refits a normal distribution to the best of its own samples.

    `method="cma"` weights the elites by rank, and adapts the covariance and its overall size as
    CMA-ES does (Hansen, *The CMA Evolution Strategy: A Tutorial*), from mirrored pairs of
    candidates. The mean moves less as noise takes over. Each step also evaluates the mean and the
    parameters, which then hold the better of the two; without noise, the best point so far. Once
    the candidates tie, the search starts again around the parameters with a larger population.

    `method="paper"` is Algorithm 3, and the parameters hold the mean. Step n draws from a mixture
    of the current distribution and the first. If the elite quantile beats the last threshold by
    `tolerance`, it is the new threshold; if only a smaller elite does, the elite fraction shrinks;
    otherwise the threshold stays and the population grows. The distribution then moves towards
    the candidates, weighted by `H(value) ** n / mixture density * soft indicator`, where `H` is an
    exponential on the scale of the first population's values. The candidate that set the threshold
    is evaluated again on every step, so that a lucky value cannot block progress.

    Either way, a candidate whose value is not finite counts as the worst.

    Args:
        params: Parameters, or groups that may each set `std`, `lr`, `bounds` and `scale`.
        method: None is "cma", unless `exploration` or `tolerance` is given.
        std: The first standard deviation, in units of `scale`. It should reach the region of the
            optimum. None is 1.
        lr: Multiplies the mean's move, for schedulers.
        population: The first number of candidates. None is `12 + 9 log(parameters)` and at least
            24; for "paper", 10 a parameter, from 50 to 200.
        max_population: The most. None is four times the first.
        population_growth: The factor by which it grows. None is 2; for "paper", 1.1.
        elite_fraction: The fraction that counts as elite. None is 0.5; for "paper", 0.25 at first.
        exploration: For "paper": the share of candidates from the first distribution. None is 0.05.
        tolerance: For "paper": the least gain that moves the threshold, and the width of the soft
            indicator. None is 5% of the gap between the population's best and its median.
        smoothing: The most that the mean and covariance move towards their fit in one step. None
            is 1; for "paper", 0.7.
        diagonal: Keep only the covariance's diagonal. A full one allows 2,048 parameters.
        scale: The unit of each element. None is 0.3 of a finite range between bounds, and
            otherwise 1. It is also 1 if `std` is given.

    The other arguments are those of [`SPSA`][torchrisk.optim.SPSA].
    """

    _PER_GROUP = ("bounds", "scale", "std", "lr", "boxed")
    _FORMAT_1_OPTIONS: ClassVar[dict[str, Any]] = {
        "scale": None,
        "method": "paper",
        "lr": 1.0,
        "boxed": False,
    }

    def __init__(
        self,
        params: ParamsT,
        *,
        method: Literal["cma", "paper"] | None = None,
        std: float | None = None,
        lr: float = 1.0,
        population: int | None = None,
        max_population: int | None = None,
        population_growth: float | None = None,
        elite_fraction: float | None = None,
        exploration: float | None = None,
        tolerance: float | None = None,
        smoothing: float | None = None,
        diagonal: bool = False,
        samples: int = 1,
        sample_growth: float = 0.0,
        bounds: Bounds | None = None,
        projection: Projection | None = None,
        scale: Scale | None = None,
        maximize: bool = False,
        common_random_numbers: bool = True,
        sync_dist: bool = True,
        seed: int | None = None,
    ) -> None:
        papers_options = exploration is not None or tolerance is not None
        if method is None:
            method = "paper" if papers_options else "cma"
        check_choice("method", method, _UPDATES)
        if papers_options and method != "paper":
            raise ValueError(f"exploration and tolerance need method='paper', got {method!r}")
        if population is not None:
            check_count("population", population, at_least=2)
        if max_population is not None:
            check_count("max_population", max_population, at_least=population or 2)
        if tolerance is not None:
            check_number("tolerance", tolerance, above=0)
        if exploration is not None:
            check_number("exploration", exploration, above=0, below=1)
        if population_growth is not None:
            check_number("population_growth", population_growth, at_least=1)
        if elite_fraction is not None:
            check_number("elite_fraction", elite_fraction, above=0, at_most=1)
        if smoothing is not None:
            check_number("smoothing", smoothing, above=0, at_most=1)
        usual = _DEFAULTS[method]
        super().__init__(
            params,
            projection,
            seed,
            method=method,
            std=std,
            lr=lr,
            population=population,
            max_population=max_population,
            population_growth=population_growth or usual["population_growth"],
            elite_fraction=elite_fraction or usual["elite_fraction"],
            exploration=exploration or usual.get("exploration"),
            tolerance=tolerance,
            smoothing=smoothing or usual["smoothing"],
            diagonal=diagonal,
            samples=samples,
            sample_growth=sample_growth,
            bounds=bounds,
            scale=scale,
            maximize=maximize,
            common_random_numbers=common_random_numbers,
            sync_dist=sync_dist,
        )

    def _check_group(self, group: dict[str, Any]) -> None:
        super()._check_group(group)
        group["boxed"] = group["std"] is None and self._scale_from_bounds(group, _SHARE_OF_RANGE)
        if group["std"] is None:
            group["std"] = 1.0
        check_number("std", group["std"], above=0)
        check_number("lr", group["lr"], at_least=0)
        self._check_matrix("covariance")

    def _update(self, trial: Trial, search: Search) -> float:
        rule = _UPDATES[self._option("method")](self._option)
        stds = self._per_element(lambda group: group["std"], scaled=True)
        if any(group["boxed"] for group in self.param_groups):
            if "zoom" not in search:
                search["zoom"] = zoom_of_population(trial, stds, first=search["step"] == 1)
                warn_if_uneven(stds, search["zoom"])
            stds = stds * search["zoom"]
        if "population" not in search:
            population = self._option("population") or rule.population(len(stds))
            search["max_population"] = self._option("max_population") or 4 * population
            search["population"] = min(population, search["max_population"])
        return rule.update(trial, search, stds, self._per_element(lambda group: group["lr"]))
