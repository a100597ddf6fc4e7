"""The long-only portfolio with the least CVaR, of 20 stocks or of your own --prices."""

import datetime
import itertools
import zlib
from dataclasses import dataclass
from typing import Any, Literal

import pandas as pd
import torch
from lightning import LightningModule
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk
from skfolio.preprocessing import prices_to_returns
from torch import Tensor, nn

from torchrisk import CVaRLoss
from torchrisk.experiment import Results, Run
from torchrisk.experiment.prices import DateOrder, read_date, read_returns


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst days.
        split: The first date of the test period. The default is 2015-01-01, or with `prices`
            the start of the last quarter of the dates.
        steps: Full-batch Adam steps.
        lr: Their first size.
        prices: A CSV or Excel table of prices, with one row a date and one column an asset.
        date_order: The order of day, month and year, where dates could be read in several.
        decimal: The decimal mark of `prices`, where it could be either.
        sheet: The workbook's sheet, where several hold prices.
        encoding: The encoding of `prices`, where the guess is wrong.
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


QUICK = {"steps": 100}
MOST_BARS = 20


class Portfolio(LightningModule):
    def __init__(self, returns: pd.DataFrame, config: Config) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(returns.shape[1]))
        self.risk = CVaRLoss(config.tail, maximize=True)
        self.lr = config.lr
        self.digest = zlib.crc32(returns.to_numpy().tobytes()) if config.prices else None

    def on_save_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        checkpoint["prices"] = self.digest

    def on_load_checkpoint(self, checkpoint: dict[str, Any]) -> None:
        if checkpoint.get("prices") != self.digest:
            raise ValueError("the prices have changed since this run began; start a new one")

    def training_step(self, returns: Tensor) -> Tensor:
        loss = self.risk(returns @ self.logits.softmax(0))
        self.log("train/cvar", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def periods(config: Config) -> tuple[pd.DataFrame, pd.DataFrame, list[str]]:
    """The returns for training and for the test, and what there is to say about them."""
    if config.prices is None:
        frame, notes = prices_to_returns(load_sp500_dataset()), list[str]()
    else:
        frame, notes = read_returns(
            config.prices,
            date_order=config.date_order,
            decimal=config.decimal,
            sheet=config.sheet,
            encoding=config.encoding,
        )
    days = frame.index.date
    if config.split is not None:
        split = read_date("split", config.split, config.date_order)
    else:
        split = days[len(days) * 3 // 4] if config.prices else datetime.date(2015, 1, 1)
    if not days[0] < split <= days[-1]:
        problem = f"split must be after {days[0]} and at most {days[-1]}, got {split}"
        raise ValueError("; ".join([problem, *notes]))
    early, late = frame[days < split], frame[days >= split]
    # skfolio refuses these, but only after the training.
    if riskless := list(early.columns[early.var(ddof=0) < 1e-15]):
        raise ValueError(
            f"the returns of {', '.join(riskless)} do not vary before {split}; remove an asset "
            "without risk from the prices, or give a later split"
        )
    notes.append(
        f"{frame.shape[1]} assets; {len(early)} returns from {days[0]} for training, and "
        f"{len(late)} from {days[len(early)]} to {days[-1]} for the test"
    )
    return early, late, notes


def main(config: Config, run: Run) -> Results:
    early, late, notes = periods(config)
    train, test = (torch.tensor(frame.to_numpy()).float() for frame in (early, late))

    model = Portfolio(early, config)
    # Every batch is all of the training days.
    history = run.fit("cvar", model, config.steps, itertools.repeat(train))
    program = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=1 - config.tail)
    portfolios = {
        "equal_weight": torch.full_like(train[0], 1 / train.shape[1]),
        "cvar": model.logits.detach().softmax(0),
        "linear_program": torch.tensor(program.fit(early).weights_).float(),
    }
    results = {
        name: {
            "train_cvar": model.risk(train @ weights).item(),
            "test_cvar": model.risk(test @ weights).item(),
        }
        for name, weights in portfolios.items()
    }
    for note in notes:
        run.note(f"prices: {note}")
    holdings = {
        asset: {name: round(portfolios[name][i].item(), 8) for name in ("cvar", "linear_program")}
        for i, asset in enumerate(early.columns)
    }
    run.save_table("weights", holdings, label="asset")

    curve, bars, tails = run.panels(f"Least mean loss on the worst {config.tail:.0%} of days", 3)
    curve.plot(*history["train/cvar"], "C1", label="CVaRLoss with Adam")
    curve.axhline(results["linear_program"]["train_cvar"], c="C2", ls="--", label="linear program")
    curve.set(xlabel="step", ylabel="CVaR of the daily loss", title="Training")
    shown = portfolios["cvar"].argsort(descending=True, stable=True)[:MOST_BARS]
    places = torch.arange(len(shown)).numpy()
    for offset, color, name in ((-0.2, "C1", "cvar"), (0.2, "C2", "linear_program")):
        bars.bar(places + offset, portfolios[name][shown].numpy(), 0.4, color=color, label=name)
    labels = [asset[:16] for asset in early.columns[shown.numpy()]]
    bars.set_xticks(places, labels, rotation=90, parse_math=False)
    bars.set(ylabel="weight", title="Largest holdings")
    worst = torch.arange(1, max(len(test) // 10, min(len(test), 10)) + 1)
    for (name, weights), style in zip(portfolios.items(), ("-", "-", "--"), strict=True):
        losses = -(test @ weights).sort().values[: len(worst)]
        tails.semilogy(losses, worst / len(test), style, label=name)
    tails.set(xlabel="daily loss", ylabel="share of days at least as bad", title="Test period")
    for axes in (curve, bars, tails):
        axes.legend()
    return results
