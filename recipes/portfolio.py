"""The long-only portfolio of 20 stocks with the least CVaR, against the linear program."""

import itertools
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from skfolio import RiskMeasure
from skfolio.datasets import load_sp500_dataset
from skfolio.optimization import MeanRisk
from skfolio.preprocessing import prices_to_returns
from torch import Tensor, nn

from torchrisk import CVaRLoss
from torchrisk.experiment import Results, Run


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst days.
        split: The first date of the test period.
        steps: Full-batch Adam steps.
        lr: Their first size.
    """

    tail: float = 0.05
    split: str = "2015-01-01"
    steps: int = 1500
    lr: float = 0.1


QUICK = {"steps": 100}


class Portfolio(LightningModule):
    def __init__(self, stocks: int, config: Config) -> None:
        super().__init__()
        self.logits = nn.Parameter(torch.zeros(stocks))
        self.risk = CVaRLoss(config.tail, maximize=True)
        self.lr = config.lr

    def training_step(self, returns: Tensor) -> Tensor:
        loss = self.risk(returns @ self.logits.softmax(0))
        self.log("train/cvar", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=self.lr)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def main(config: Config, run: Run) -> Results:
    frame = prices_to_returns(load_sp500_dataset())
    early = frame.index.strftime("%Y-%m-%d") < config.split
    if early.all() or not early.any():
        raise ValueError(f"split must be a date from 1990 to 2022, got {config.split!r}")
    train, test = (torch.tensor(frame[days].to_numpy()).float() for days in (early, ~early))

    model = Portfolio(train.shape[1], config)
    # Every batch is all of the training days.
    history = run.fit("cvar", model, config.steps, itertools.repeat(train))
    program = MeanRisk(risk_measure=RiskMeasure.CVAR, cvar_beta=1 - config.tail)
    portfolios = {
        "equal_weight": torch.full_like(train[0], 1 / train.shape[1]),
        "cvar": model.logits.detach().softmax(0),
        "linear_program": torch.tensor(program.fit(frame[early]).weights_).float(),
    }
    results = {
        name: {
            "train_cvar": model.risk(train @ weights).item(),
            "test_cvar": model.risk(test @ weights).item(),
        }
        for name, weights in portfolios.items()
    }

    curve, bars, tails = run.panels(f"Least mean loss on the worst {config.tail:.0%} of days", 3)
    curve.plot(*history["train/cvar"], "C1", label="CVaRLoss with Adam")
    curve.axhline(results["linear_program"]["train_cvar"], c="C2", ls="--", label="linear program")
    curve.set(xlabel="step", ylabel="CVaR of the daily loss", title="Training")
    places = torch.arange(train.shape[1]).numpy()
    for offset, color, name in ((-0.2, "C1", "cvar"), (0.2, "C2", "linear_program")):
        bars.bar(places + offset, portfolios[name], 0.4, color=color, label=name)
    bars.set_xticks(places, frame.columns, rotation=90)
    bars.set(ylabel="weight", title="Portfolios")
    worst = torch.arange(1, len(test) // 10 + 1)
    for (name, weights), style in zip(portfolios.items(), ("-", "-", "--"), strict=True):
        losses = -(test @ weights).sort().values[: len(worst)]
        tails.semilogy(losses, worst / len(test), style, label=name)
    tails.set(xlabel="daily loss", ylabel="share of days at least as bad", title="Test period")
    for axes in (curve, bars, tails):
        axes.legend()
    return results
