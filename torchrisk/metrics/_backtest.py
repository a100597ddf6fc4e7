"""Tests of a series of VaR and CVaR forecasts against what then happened."""

import math
import warnings
from typing import Any

import numpy as np
import torch
from torch import Tensor
from torchmetrics.utilities import dim_zero_cat

from torchrisk._checks import check_count, warn_if_confidence_level
from torchrisk._device import wide_dtype
from torchrisk._extras import import_extra
from torchrisk.functional._batch import check_inputs
from torchrisk.functional._scores import check_forecast_tail, fz0_score
from torchrisk.metrics._base import RiskMetric

_BASEL_LEVELS = (0.95, 0.9999)  # Where the yellow and the red zone begin.
# A few breaches understate their own variance, so it is pooled with that of a Student t(4) tail.
_PRIOR_SIZES, _PRIOR_VARIANCE = 5, 2.0
_NAMES = (
    "breaches",
    "expected",
    "coverage_p",
    "independence_p",
    "shortfall_p",
    "score",
    "traffic_light",
)


def _log_choose(total: int, chosen: Tensor) -> Tensor:
    return math.lgamma(total + 1) - (chosen + 1).lgamma() - (total - chosen + 1).lgamma()


def _independence_p(breached: Tensor) -> float:
    """The mid-p of so many breaches on the day after one, were their days drawn at random."""
    days, count = len(breached), int(breached.sum())
    if count in (0, 1, days):
        return 1.0
    runs = torch.arange(1, min(count, days - count + 1) + 1, dtype=torch.float64, device="cpu")
    chances = (_log_choose(count - 1, runs - 1) + _log_choose(days - count + 1, runs)).softmax(0)
    seen = count - int((breached[1:] & breached[:-1]).sum())
    return float(chances[runs < seen].sum() + chances[runs == seen].sum() / 2)


def _shortfall_p(sizes: Tensor, chances: Tensor) -> float:
    """Tests the sum of the breaches' sizes, each of which has mean 1 if the forecasts are right.

    The sum is skewed, so it is compared with that of a binomial number of gamma variables.
    """
    if not len(sizes):
        return min(1.0, 2 * float(chances[0]))
    if sizes.isinf().any():
        return 0.0
    squares = (sizes / sizes.mean() - 1).square().sum() + _PRIOR_SIZES * _PRIOR_VARIANCE
    shape = (len(sizes) - 1 + _PRIOR_SIZES) / squares
    counts = 1 + (chances[1:] > torch.finfo(torch.float32).tiny).nonzero()[:, 0]
    gamma = counts * shape, sizes.sum() * shape
    below = chances[0] + chances[counts] @ torch.special.gammainc(*gamma)
    above = chances[counts] @ torch.special.gammaincc(*gamma)
    return min(1.0, 2 * float(below), 2 * float(above))


def _backtest(series: Tensor, tail: float) -> list[float]:
    var, cvar, losses = series.T
    days = len(series)
    if not days or series.isnan().any():
        return [math.nan] * len(_NAMES)
    breached = losses > var
    count = int(breached.sum())
    counts = torch.arange(days + 1, dtype=torch.float64, device="cpu")
    chances = (_log_choose(days, counts) + counts * math.log(tail / (1 - tail))).softmax(0)
    at_most = float(chances[: count + 1].sum())
    return [
        count,
        days * tail,
        min(1.0, float(chances[chances <= chances[count] * (1 + 1e-7)].sum())),
        _independence_p(breached),
        _shortfall_p(((losses - var) / (cvar - var).clamp(min=0))[breached], chances),
        float(fz0_score(var, cvar, losses, tail).mean()),
        sum(at_most >= level for level in _BASEL_LEVELS) if count else 0,
    ]


class Backtest(RiskMetric):
    """Back-tests of VaR and CVaR forecasts. A small p-value is evidence against them.

    `compute` gives a dictionary, all NaN if there is no day or any value is NaN:

    | Key | Meaning |
    |---|---|
    | `breaches`, `expected` | The days with a loss beyond its VaR, and `tail` times all days |
    | `coverage_p` | Are there too many or too few? The exact binomial test. |
    | `independence_p` | Does one breach follow another too often? An exact mid-p test. |
    | `shortfall_p` | Do the losses beyond the VaR add up to more or less than the CVaR says? |
    | `score` | The mean of `CVaRForecastLoss`. Lower is better. |
    | `traffic_light` | Basel's zone for these days and this tail: 0 green, 1 yellow, 2 red |

    Args:
        tail: The share of worst outcomes that was forecast, below 1.
        maximize: Whether outcomes and forecasts are returns, whose low end is the bad one.
        num_outputs: The number of series, which are the inputs' columns. Each gets its own results.
        **kwargs: Options of `torchmetrics.Metric`. The days of several processes are joined in the
            order of their ranks, so give each an unbroken period.

    Examples:
        >>> backtest = Backtest(0.01)
        >>> backtest.update(torch.full((250,), 244.0), torch.full((250,), 246.0), torch.arange(250))
        >>> results = backtest.compute()
        >>> results["breaches"], results["traffic_light"]
        (tensor(5.), tensor(1.))
    """

    days: list[Tensor]

    def __init__(
        self, tail: float, *, maximize: bool = False, num_outputs: int = 1, **kwargs: Any
    ) -> None:
        super().__init__(maximize=maximize, **kwargs)
        vars(self)["higher_is_better"] = None
        self.tail = check_forecast_tail(tail)
        warn_if_confidence_level(self, self.tail)
        self.num_outputs = check_count("num_outputs", num_outputs)
        self.add_state("days", [], dist_reduce_fx="cat")

    def update(self, var: Tensor, cvar: Tensor, losses: Tensor) -> None:
        """Add the next days, oldest first. All three are `[days]` or `[days, num_outputs]`."""
        check_inputs("var", var)
        check_inputs("cvar", cvar)
        check_inputs("losses", losses, var=var, cvar=cvar)
        columns = losses.shape[1:] or (1,)
        if columns != (self.num_outputs,):
            raise ValueError(
                f"losses must have shape [days, {self.num_outputs}], as num_outputs="
                f"{self.num_outputs}, got {list(losses.shape)}"
            )
        given = [each.detach().to(wide_dtype(losses.device)) for each in (var, cvar, losses)]
        self.days.append(torch.stack(given, -1).reshape(-1, self.num_outputs, 3))

    def _joined(self) -> Tensor:
        return dim_zero_cat(self.days) if len(self.days) else self._zeros(0, self.num_outputs, 3)

    def _sync_dist(self, *args: Any, **kwargs: Any) -> None:
        # A process with no days must still send the shape and dtype that the others do.
        self.days = [self._joined()]
        super()._sync_dist(*args, **kwargs)

    def compute(self) -> dict[str, Tensor]:
        """The results for all days so far."""
        days = self._joined().cpu().double() * (-1 if self.maximize else 1)
        var, cvar, _ = days.unbind(-1)
        if (cvar < var).any():
            warnings.warn(
                "cvar is milder than var on some days, which no distribution allows. The order is "
                "update(var, cvar, losses), and returns need maximize=True.",
                stacklevel=3,
            )
        elif (cvar <= 0).any():
            warnings.warn(
                "score is NaN, since it needs every cvar on the bad side of 0. Subtract a typical "
                "value from all three inputs, which changes no other result.",
                stacklevel=3,
            )
        rows = [_backtest(series, self.tail) for series in days.unbind(1)]
        table = torch.tensor(rows, dtype=torch.float32, device=self.device)
        return dict(zip(_NAMES, table.squeeze(0).unbind(-1), strict=True))

    def plot(self, val: Any = None, ax: Any = None, *, column: int = 0, dates: Any = None) -> Any:
        """Draw one series' outcomes, forecasts and breaches, and return the figure and the axes.

        Args:
            val: Results of `compute` to draw instead, as any torchmetric does.
            ax: The Matplotlib axes. The default is a new figure's.
            column: Which of the `num_outputs` series.
            dates: The days' places on the horizontal axis.
        """
        if val is not None:
            return super().plot(val, ax)
        check_count("column", column, at_least=0, at_most=self.num_outputs - 1)
        with self.sync_context(dist_sync_fn=self.dist_sync_fn, should_sync=self.sync_on_compute):
            var, cvar, outcomes = self._joined()[:, column].cpu().numpy().T
        days = np.arange(len(var)) if dates is None else np.asarray(dates)
        if days.shape != var.shape:
            raise ValueError(f"dates must hold one for each of {len(var)} days, got {days.size}")
        breached = outcomes < var if self.maximize else outcomes > var
        ax = ax or import_extra("matplotlib.pyplot", "recipes").subplots()[1]
        ax.plot(days, outcomes, ".", color="0.7", markersize=2)
        ax.plot(days, var, "C0", linewidth=0.8, label="VaR")
        ax.plot(days, cvar, "C1", linewidth=0.8, label="CVaR")
        label = f"{breached.sum()} breaches, {len(var) * self.tail:.1f} expected"
        ax.plot(days[breached], outcomes[breached], "C3.", label=label)
        ax.set_ylabel("return" if self.maximize else "loss")
        ax.legend()
        return ax.figure, ax
