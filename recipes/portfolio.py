"""The long-only portfolio with the least CVaR or drawdown, of 20 stocks or of your own --prices."""

import datetime
import itertools
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
import torch
from lightning import LightningModule
from skfolio import RiskMeasure
from skfolio.optimization import MeanRisk
from torch import Tensor, nn
from torchrisk.recipes._prices import digest, split_returns

import torchrisk.functional as RF
from torchrisk import CVaRLoss
from torchrisk.experiment import Results, Run
from torchrisk.experiment.prices import DateOrder, Values
from torchrisk.metrics import compare


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst days.
        split: The first date of the test period. The default is 2015-01-01, or with `prices`
            the start of the last quarter of the dates.
        steps: Full-batch Adam steps.
        lr: Their first size.
        prices: A CSV or Excel table of dated prices.
        date_order: The order of day, month and year, where dates could be read in several.
        decimal: The decimal mark of `prices`, where it could be either.
        sheet: The workbook's sheet, where several hold prices.
        encoding: The encoding of `prices`, where the guess is wrong.
        values: Whether that table holds prices, returns, or returns in per cent.
        measure: What to minimise: the CVaR of the daily loss, or that of the drawdown.
    """

    tail: float = 0.05
    split: str | int | None = None
    steps: int = 1500
    lr: float = 0.1
    prices: str | None = None
    date_order: DateOrder | None = None
    decimal: Literal[".", ","] | None = None
    sheet: str | None = None
    encoding: str | None = None
    values: Values = "prices"
    measure: Literal["cvar", "cdar"] = "cvar"


QUICK = {"steps": 100}
MOST_BARS = 20


class Portfolio(LightningModule):
    def __init__(self, returns: pd.DataFrame, config: Config) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(returns.shape[1]))
        self.risk = CVaRLoss(config.tail)
        self.lr, self.measure = config.lr, config.measure
        self.digest = digest(returns) if config.prices else None

    def losses(self, returns: Tensor) -> Tensor:
        return RF.drawdown(returns) if self.measure == "cdar" else -returns

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["prices"] = self.digest

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("prices") != self.digest:
            raise ValueError("the prices have changed since this run began; start a new one")

    def training_step(self, returns: Tensor) -> Tensor:
        loss = self.risk(self.losses(returns @ self.logits.softmax(0)))
        self.log("train/cvar", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def periods(config: Config) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The returns for training and for the test, and what there is to say about them."""
    early, late, notes = split_returns(config, datetime.date(2015, 1, 1))
    if early.shape[1] < 2:
        problem = f"a portfolio needs two assets or more, got {list(early.columns)}"
        raise ValueError("; ".join([problem, *notes]))
    return early, late, notes


def main(config: Config, run: Run) -> Results:
    early, late, notes = periods(config)
    train, test = (torch.tensor(frame.to_numpy()).float() for frame in (early, late))

    model, measure = Portfolio(early, config), config.measure
    # Every batch is all of the training days.
    history = run.fit(measure, model, config.steps, itertools.repeat(train))
    program = MeanRisk(
        risk_measure=RiskMeasure[measure.upper()],
        cvar_beta=1 - config.tail,
        cdar_beta=1 - config.tail,
    )
    portfolios = {
        "equal_weight": torch.full_like(train[0], 1 / train.shape[1]),
        measure: model.logits.detach().softmax(0),
        "linear_program": torch.tensor(program.fit(early).weights_).float(),
    }
    tested = {name: model.losses(test @ weights) for name, weights in portfolios.items()}
    results = {
        name: {
            f"train_{measure}": model.risk(model.losses(train @ weights)).item(),
            f"test_{measure}": model.risk(tested[name]).item(),
        }
        for name, weights in portfolios.items()
    }
    for note in notes:
        run.note(f"prices: {note}")
    if measure == "cvar":  # A few long drawdowns are too little for an interval.
        gain = compare(model.risk, tested["cvar"], tested["equal_weight"], dependent=True)
        run.conclude(f"The gain in test CVaR over equal weights is {gain:.2%}.")
    holdings = {
        asset: {name: round(portfolios[name][i].item(), 8) for name in (measure, "linear_program")}
        for i, asset in enumerate(early.columns)
    }
    run.save_table("weights", holdings, label="asset")

    what = "daily loss" if measure == "cvar" else "drawdown"
    title = f"Least mean {what} on the worst {100 * config.tail:g}% of days"
    curve, bars, tails = run.panels(title, 3)
    curve.plot(*history["train/cvar"], "C1", label="CVaRLoss with Adam")
    least = results["linear_program"][f"train_{measure}"]
    curve.axhline(least, c="C2", ls="--", label="linear program")
    curve.set(xlabel="step", ylabel=f"CVaR of the {what}", title="Training")
    shown = portfolios[measure].argsort(descending=True, stable=True)[:MOST_BARS]
    places = torch.arange(len(shown)).numpy()
    for offset, color, name in ((-0.2, "C1", measure), (0.2, "C2", "linear_program")):
        bars.bar(places + offset, portfolios[name][shown].numpy(), 0.4, color=color, label=name)
    labels = [asset[:16] for asset in early.columns[shown.numpy()]]
    bars.set_xticks(places, labels, rotation=90, parse_math=False)
    bars.set(ylabel="weight", title="Largest holdings")
    worst = torch.arange(1, max(len(test) // 10, min(len(test), 10)) + 1)
    for (name, losses), style in zip(tested.items(), ("-", "-", "--"), strict=True):
        tails.semilogy(losses.topk(len(worst)).values, worst / len(test), style, label=name)
    tails.set(xlabel=what, ylabel="share of days at least as bad", title="Test period")
    for axes in (curve, bars, tails):
        axes.legend()
    return results
