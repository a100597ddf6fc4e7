"""Tomorrow's VaR and CVaR of 20 stocks or of your own --prices, back-tested beside GARCH.

Every forecaster takes `[days, assets]` losses and gives `[2, days + 1 - start, assets]`: the VaR
and the CVaR of each day from `start` on, and of the day after the last, from earlier days alone.
"""

import datetime
import functools
import itertools
import warnings
from collections.abc import Iterator
from dataclasses import dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from arch import arch_model
from lightning import LightningModule
from torch import Tensor, nn
from torch.nn.functional import pad
from torchrisk.recipes._prices import digest, split_returns
from tqdm import tqdm

import torchrisk.functional as RF
from torchrisk import CVaRForecastLoss, ForecastHead, MeanLoss
from torchrisk._checks import check_count, check_number
from torchrisk.experiment import Results, Run
from torchrisk.experiment.prices import DateOrder, Values
from torchrisk.metrics import Backtest, compare


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst days.
        split: The first date that is forecast. The default is 2013-01-01, or with `prices` the
            start of the last quarter of the dates.
        refit: The network and GARCH are fitted anew after this many days.
        steps: Adam steps for each fit.
        assets: Use only the first so many assets.
        prices: A CSV or Excel table of dated prices, of one asset or many.
        date_order: The order of day, month and year, where dates could be read in several.
        decimal: The decimal mark of `prices`, where it could be either.
        sheet: The workbook's sheet, where several hold prices.
        encoding: The encoding of `prices`, where the guess is wrong.
        values: Whether that table holds prices, returns, or returns in per cent.
    """

    tail: float = 0.025
    split: str | int | None = None
    refit: int = 252
    steps: int = 200
    assets: int | None = None
    prices: str | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    encoding: str | None = None
    values: Values = "prices"


QUICK = {"steps": 20, "refit": 2000, "assets": 2}
HISTORY = 500  # Days behind each historical estimate.
TRAINING_DAYS = 1500  # Behind each fit of GARCH or the network.
FEWEST_MOVES = 250
FEWEST_TAIL_DAYS = 10  # Before any bad day has come, the lowest forecast always seems the best.
PRIOR_PRECISION = 300  # Of the network's weights, so that a short file gets a simpler model.


def average(values: Tensor, half_life: float) -> Tensor:
    """Row t is the exponential average of the rows before t, or NaN if they are too few.

    A price that stands still may not have been traded, so a zero is skipped.
    """
    frame = pd.DataFrame(values.masked_fill(values == 0, torch.nan).numpy())
    means = frame.ewm(halflife=half_life, min_periods=20, ignore_na=True).mean()
    return pad(torch.tensor(means.to_numpy()), (0, 0, 1, 0), value=torch.nan)


def historical(losses: Tensor, start: int, tail: float) -> Tensor:
    def forecast(series: Tensor) -> Tensor:
        windows = pad(series, (HISTORY, 0), value=torch.nan).unfold(0, HISTORY, 1)[start:]
        measures = (RF.value_at_risk, RF.cvar)
        return torch.stack([f(windows, tail, weights=~windows.isnan(), dim=1) for f in measures])

    return torch.stack([forecast(series) for series in losses.T], -1)


def filtered(losses: Tensor, start: int, tail: float) -> Tensor:
    """The historical estimate in units of RiskMetrics' volatility, which decays by 0.94 a day."""
    volatility = average(losses**2, half_life=11.2).sqrt()
    return historical(losses / volatility[:-1], start, tail) * volatility[start:]


def fits(start: int, days: int, refit: int) -> list[tuple[slice, slice]]:
    """The days that each fit learns from, and those that it forecasts."""
    return [
        (slice(max(first - TRAINING_DAYS, 0), first), slice(first, first + refit))
        for first in range(start, days + 1, refit)
    ]


def garch(losses: Tensor, start: int, tail: float, refit: int) -> Tensor:
    """GJR-GARCH(1, 1) with Hansen's skewed t."""
    levels = tail * (np.arange(2000) + 0.5) / 2000

    def forecast(returns: np.ndarray, past: slice, days: slice) -> Tensor:
        # A run of zeros makes the likelihood unbounded, so the fit sees only its first.
        seen = returns[past][(returns[past] != 0) | (np.roll(returns[past], 1) != 0)]
        unit = seen.std()
        model = functools.partial(arch_model, o=1, dist="skewt", rescale=False)
        fitted = model(seen / unit).fit(disp="off")
        ahead = model(returns[past.start : days.stop - 1] / unit).fix(fitted.params)
        volatility = ahead.forecast(start=len(returns[past]) - 1).variance.to_numpy()[:, 0] ** 0.5
        quantiles = fitted.model.distribution.ppf([tail, *levels], fitted.params.to_numpy()[-2:])
        standard = np.array([[quantiles[0]], [quantiles[1:].mean()]])
        return torch.tensor(-unit * (fitted.params["mu"] + standard * volatility))

    periods = fits(start, len(losses), refit)
    columns = tqdm(-losses.T.numpy(), "garch", unit="asset", mininterval=5)
    return torch.stack([torch.cat([forecast(r, *fit) for fit in periods], 1) for r in columns], -1)


def features(losses: Tensor) -> tuple[Tensor, Tensor]:
    """What is known before each day, in units of the asset's volatility, and that volatility."""
    sizes = {life: 1.3 * average(losses.abs(), life) for life in (2, 8, 32, 128, 512)}
    volatility = (sizes[8] + sizes[32] + sizes[128]) / 3
    own = [(sizes[life] / volatility + 0.05).log() for life in (2, 8, 32, 512)]
    own += [average(losses, life) / volatility for life in (2, 8, 32)]
    each = torch.stack(own, -1)
    market = each.nanmean(1, keepdim=True).expand_as(each)
    return torch.cat([each, market], -1).float(), volatility


class Forecaster(LightningModule):
    def __init__(self, inputs: int, samples: int, tail: float) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(inputs, 16), nn.Tanh(), ForecastHead(16, tail))
        self.criterion = CVaRForecastLoss(tail)
        self.decay = PRIOR_PRECISION / samples

    def training_step(self, batch: tuple[Tensor, Tensor]) -> Tensor:
        inputs, losses = batch
        score = self.criterion(*self.network(inputs), losses)
        self.log("train/score", score, prog_bar=True)
        weights = (each for each in self.parameters() if each.ndim > 1)
        return score + self.decay / 2 * sum(each.square().sum() for each in weights)

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.02)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def network(losses: Tensor, start: int, config: Config, run: Run) -> Tensor:
    """One network for all assets."""
    inputs, volatility = features(losses)
    targets, forecasts = (losses / volatility[:-1]).float(), []
    for fit, (past, days) in enumerate(fits(start, len(losses), config.refit), 1):
        known = ~targets[past].isnan()
        batch = inputs[past][known], targets[past][known]
        torch.manual_seed(run.seed("network", fit))
        model = Forecaster(inputs.shape[-1], int(known.sum()), config.tail)
        run.fit(f"network-{fit}", model, config.steps, itertools.repeat(batch))
        forecasts.append(torch.stack(model.network(inputs[days])).detach())
    return torch.cat(forecasts, 1) * volatility[start:]


def forecast(losses: Tensor, start: int, config: Config, run: Run) -> Iterator[tuple[str, Tensor]]:
    """The cheapest first, so that an unfit asset is refused before any training."""
    yield "historical", historical(losses, start, config.tail)
    yield "filtered", filtered(losses, start, config.tail)
    yield "garch", run.once("garch", lambda: garch(losses, start, config.tail, config.refit))
    yield "network", network(losses, start, config, run)


def load(config: Config, run: Run) -> tuple[pd.DataFrame, int]:
    """The returns, and the row of the first that is forecast."""
    check_number("tail", config.tail, above=0, below=0.5)
    check_count("refit", config.refit)
    check_count("steps", config.steps)
    kept = None if config.assets is None else check_count("assets", config.assets)
    early, late, notes = split_returns(config, datetime.date(2013, 1, 1), kept)
    if short := list(early.columns[early.ne(0).sum() < FEWEST_MOVES]):
        problem = f"{', '.join(short)} must move on {FEWEST_MOVES} dates or more before the split"
        raise ValueError("; ".join([problem, *notes]))
    returns = pd.concat([early, late])
    if run.once("prices", lambda: digest(returns)) != digest(returns):
        raise ValueError("the prices have changed since this run began; start a new one")
    for note in notes:
        run.note(f"prices: {note}")
    return returns, len(early)


def verdict(name: str, scores: dict[str, Tensor], tail: float) -> str:
    days, needed = len(scores[name]), round(FEWEST_TAIL_DAYS / tail)
    if days < needed:
        return f"The network against {name}: a verdict takes {needed} test days, not {days}."
    with warnings.catch_warnings(record=True) as doubts:
        warnings.simplefilter("always", UserWarning)
        gain = compare(MeanLoss(), scores["network"], scores[name], dependent=True)
    word = "better" if gain.low > 0 else "worse" if gain.high < 0 else "too close to tell"
    doubt = " A few days weigh much, so the interval may be too narrow." if doubts else ""
    return f"The network against {name}: {word}, with a gain in score of {gain}.{doubt}"


def main(config: Config, run: Run) -> Results:
    returns, start = load(config, run)
    assets, dates = returns.columns, returns.index[start:]
    losses = -torch.tensor(returns.to_numpy())
    results, backtests, scores = {}, {}, {}
    by_asset: Results = {asset: {} for asset in assets}
    tomorrow: Results = {asset: {} for asset in assets}
    for name, (var, cvar) in forecast(losses, start, config, run):
        if safe := list(assets[(cvar <= 0).any(0).numpy()]):
            raise ValueError(f"{name} forecasts no loss for {', '.join(safe)}; remove such assets")
        days = var[:-1], cvar[:-1], losses[start:]
        backtests[name] = Backtest(config.tail, num_outputs=len(assets))
        found = {key: value.view(-1) for key, value in backtests[name](*days).items()}
        results[name] = {key: found[key].mean().item() for key in ("score", "breaches", "expected")}
        for test in ("coverage", "independence", "shortfall"):
            results[name][f"fail_{test}"] = (found[f"{test}_p"] < 0.05).sum().item()
        for i, asset in enumerate(assets):
            by_asset[asset] |= {f"{name}_{key}": value[i].item() for key, value in found.items()}
            tomorrow[asset][f"{name}_var"] = var[-1, i].item()
            tomorrow[asset][f"{name}_cvar"] = cvar[-1, i].item()
        # Assets move together, so a day is one sample.
        scores[name] = CVaRForecastLoss(config.tail, reduction="none")(*days).mean(1)
    run.save_table("backtests", by_asset, label="asset")
    run.save_table("forecasts", tomorrow, label="asset")
    run.note(f"forecasts.csv is for the date after {dates[-1].date()}; a loss of 2% is 0.02")
    run.note("The table has means over the assets, and how many fail each test at the 5% level")

    breaches, gains = run.panels(
        f"Forecasts of the worst {100 * config.tail:g}% of days", 1, rows=2
    )
    breaches.figure.set_figwidth(12.6)
    backtests["network"].plot(ax=breaches, dates=dates)
    breaches.set_title(f"The network on {assets[0]}", parse_math=False)
    for name in ("historical", "filtered", "garch"):
        run.conclude(verdict(name, scores, config.tail))
        gains.plot(dates, (scores[name] - scores["network"]).cumsum(0), label=f"over {name}")
    gains.set(ylabel="cumulative gain in score", title="The network's lead, over all assets")
    gains.legend()
    return results
