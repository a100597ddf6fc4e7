"""A neural hedge of a short call under transaction costs, against the Black-Scholes delta."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import torch
from lightning import LightningModule
from torch import Tensor, nn

import torchrisk.functional as RF
from torchrisk import CVaRLoss
from torchrisk.experiment import Results, Run

VOLATILITY, DAY = 0.2, 1 / 250
Hedge = Callable[[Tensor, float, Tensor], Tensor]
"""From prices, the years left and the stock held to the stock to hold next."""


@dataclass(frozen=True)
class Config:
    """The recipe's options. The stock and the strike are both 100, and there is no interest.

    Args:
        tail: The share of worst paths.
        cost: The cost of a trade, as a share of its value.
        days: Days to expiry, with one trade on each.
        steps: Adam steps.
        paths: Simulated paths a step.
        test_paths: Fresh paths for the results.
    """

    tail: float = 0.05
    cost: float = 0.005
    days: int = 30
    steps: int = 1000
    paths: int = 1024
    test_paths: int = 200_000


QUICK = {"steps": 10, "paths": 256, "test_paths": 2000}


def delta(prices: Tensor, years: float, held: Tensor) -> Tensor:
    spread = VOLATILITY * math.sqrt(years)
    return torch.special.ndtr((prices / 100).log() / spread + spread / 2)


def hedged_losses(hedge: Hedge, noise: Tensor, cost: float) -> Tensor:
    """The loss on each path of `[days, paths]` normal noise, differentiable in the hedge."""
    spread = VOLATILITY * math.sqrt(DAY * len(noise))
    premium = 100 * math.erf(spread / 2 / math.sqrt(2))
    prices, held = torch.full_like(noise[0], 100), torch.zeros_like(noise[0])
    losses = torch.full_like(prices, -premium)
    for day, shocks in enumerate(noise):
        wanted = hedge(prices, DAY * (len(noise) - day), held)
        moved = prices * (VOLATILITY * math.sqrt(DAY) * shocks - VOLATILITY**2 * DAY / 2).exp()
        losses = losses + cost * prices * (wanted - held).abs() - wanted * (moved - prices)
        prices, held = moved, wanted
    return losses + (prices - 100).relu()


class NeuralHedge(LightningModule):
    def __init__(self, config: Config, run: Run) -> None:
        super().__init__()
        self.config, self.seed = config, run.seed
        self.network = nn.Sequential(
            nn.Linear(3, 32), nn.ReLU(), nn.Linear(32, 32), nn.ReLU(), nn.Linear(32, 1)
        )
        self.risk = CVaRLoss(config.tail, sync_dist=True)

    def forward(self, prices: Tensor, years: float, held: Tensor) -> Tensor:
        left = torch.full_like(held, years / (DAY * self.config.days))
        inputs = torch.stack([delta(prices, years, held), left, held], 1)
        return self.network(2 * inputs - 1).squeeze(1) / 2 + 0.5

    def training_step(self, *args: Any) -> Tensor:
        seed = self.seed("train", self.global_step, self.global_rank)
        generator = torch.Generator().manual_seed(seed)
        noise = torch.randn(self.config.days, self.config.paths, generator=generator)
        loss = self.risk(hedged_losses(self, noise.to(self.device), self.config.cost))
        self.log("train/cvar", loss, prog_bar=True, batch_size=1)
        return loss

    def configure_optimizers(self) -> Any:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.01)
        decay = torch.optim.lr_scheduler.CosineAnnealingLR(optimizer, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": decay, "interval": "step"}}


def main(config: Config, run: Run) -> Results:
    if config.days < 1:
        raise ValueError(f"days must be at least 1, got {config.days}")
    model = NeuralHedge(config, run)
    history = run.fit("cvar", model, config.steps, range(100))

    curve, spread, holdings = run.panels(f"Hedging a short call at a cost of {config.cost:.1%}", 3)
    torch.manual_seed(run.seed("test"))
    noise = torch.randn(config.days, config.test_paths)
    prices, halfway = torch.linspace(90, 110, 101), DAY * config.days / 2
    hedges: dict[str, Hedge] = {"delta": delta, "cvar": model}
    results = {}
    with torch.no_grad():
        for name, hedge in hedges.items():
            losses = hedged_losses(hedge, noise, config.cost)
            results[name] = {
                "mean": float(losses.mean()),
                "cvar": float(RF.cvar(losses, config.tail)),
            }
            spread.hist(losses, 100, alpha=0.6, density=True, label=name)
            holdings.plot(prices, hedge(prices, halfway, torch.full_like(prices, 0.5)), label=name)

    curve.axhline(results["delta"]["cvar"], c="C0", label="delta")
    curve.plot(*history["train/cvar"], "C1", label="cvar")
    curve.set(title="Training", xlabel="step", ylabel=f"mean loss of the worst {config.tail:.0%}")
    curve.set_ylim(0, 2 * results["delta"]["cvar"])
    spread.set(title="Fresh paths", xlabel="loss, after the premium", ylabel="density")
    holdings.set(title="Halfway, holding 0.5", xlabel="stock price", ylabel="stock held next")
    for axes in (curve, spread, holdings):
        axes.legend()
    return results
