"""Grades the cut of real diamonds, protecting the class that the mean neglects."""

from dataclasses import dataclass
from importlib.util import find_spec
from pathlib import Path

import pandas as pd
import torch
from lightning import LightningModule
from lightning.pytorch.utilities.types import OptimizerLRScheduler
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

from torchrisk import CVaRLoss, MeanLoss, RiskAverse, WorstGroupLoss
from torchrisk.experiment import Results, Run
from torchrisk.metrics import WorstGroup, compare

CUTS = ("Fair", "Good", "Very Good", "Premium", "Ideal")
FEATURES = ["carat", "price", "depth", "table", "x", "y", "z"]
BATCH, TEST_SHARE = 512, 0.25


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst examples, for the CVaR row.
        steps: Optimizer steps for each model.
        seeds: Independent splits and starts.
    """

    tail: float = 0.1
    steps: int = 2000
    seeds: int = 5


QUICK = {"steps": 10, "seeds": 1}


class Classifier(LightningModule):
    def __init__(self, criterion: nn.Module) -> None:
        super().__init__()
        self.network = nn.Sequential(
            nn.Linear(len(FEATURES), 64), nn.ReLU(), nn.Linear(64, len(CUTS))
        )
        self.criterion = criterion

    def training_step(self, batch: list[Tensor]) -> Tensor:
        features, cuts = batch
        loss = self.criterion(self.network(features), cuts)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> OptimizerLRScheduler:
        optimizer = torch.optim.Adam(self.parameters(), lr=0.01)
        fading = torch.optim.lr_scheduler.LinearLR(optimizer, 1.0, 0.0, self.trainer.max_steps)
        return {"optimizer": optimizer, "lr_scheduler": {"scheduler": fading, "interval": "step"}}


def load() -> tuple[Tensor, Tensor]:
    """The features and the cut of plotnine's 53,940 diamonds."""
    package = find_spec("plotnine")  # Importing it would take seconds.
    if package is None or package.origin is None:
        raise ModuleNotFoundError("No module named 'plotnine'", name="plotnine")
    table = pd.read_csv(Path(package.origin).parent / "data" / "diamonds.csv")
    features = torch.tensor(table[FEATURES].to_numpy()).float()
    features[:, :2] = features[:, :2].log()
    return features, torch.tensor([CUTS.index(cut) for cut in table["cut"]])


def split(features: Tensor, cuts: Tensor) -> tuple[TensorDataset, TensorDataset]:
    test, train = torch.randperm(len(cuts)).tensor_split([int(TEST_SHARE * len(cuts))])
    # A few sizes are misprinted, and lie dozens of deviations out.
    features = ((features - features[train].mean(0)) / features[train].std(0)).clamp(-5, 5)
    return TensorDataset(features[train], cuts[train]), TensorDataset(features[test], cuts[test])


def make_criterion(name: str, train_cuts: Tensor, tail: float) -> nn.Module:
    return {
        "mean": nn.CrossEntropyLoss(),
        "reweighted": nn.CrossEntropyLoss(weight=1 / train_cuts.bincount()),
        "cvar": RiskAverse(nn.CrossEntropyLoss(), CVaRLoss(tail)),
        "worst_group": RiskAverse(nn.CrossEntropyLoss(), WorstGroupLoss(len(CUTS))),
    }[name]


@torch.no_grad()
def accuracies(model: Classifier, test: TensorDataset) -> Tensor:
    """Overall, of the worst class, and then of each class."""
    features, cuts = test.tensors
    correct, worst = model.network(features).argmax(1) == cuts, WorstGroup(len(CUTS), maximize=True)
    worst.update(correct, cuts)
    return torch.stack([correct.float().mean(), worst.compute(), *worst.per_group()])


def main(config: Config, run: Run) -> Results:
    if config.seeds < 1:
        raise ValueError(f"seeds must be at least 1, got {config.seeds}")
    features, cuts = load()
    by_class, trade = run.panels("Grading the cut of diamonds: accuracy on held-out stones", 2)
    results, worst = {}, {}
    for name in ("mean", "reweighted", "cvar", "worst_group"):
        rows = []
        for seed in range(config.seeds):
            torch.manual_seed(run.seed(seed))
            train, test = split(features, cuts)
            model = Classifier(make_criterion(name, train.tensors[1], config.tail))
            # Indexing a whole batch at once is many times faster than collating its rows.
            batches = torch.randint(len(train), (config.steps, BATCH))
            run.fit(f"{name}_{seed}", model, config.steps, DataLoader(train, None, sampler=batches))
            rows.append(accuracies(model, test))
        table = torch.stack(rows)
        worst[name] = table[:, 1]
        results[name] = {"accuracy": table[:, 0].mean(), "worst_class_accuracy": table[:, 1].mean()}
        run.note(f"{name}, worst class by seed: {', '.join(f'{x:.3f}' for x in table[:, 1])}")
        style = {"label": name.replace("_", " "), "lw": 2.5 if name == "worst_group" else 1}
        by_class.plot(100 * table[:, 2:].mean(0), "o-", **style)
        trade.plot(100 * table[:, 0], 100 * table[:, 1], "o", **style)

    if config.seeds > 1:
        gain = compare(MeanLoss(maximize=True), worst["worst_group"], worst["mean"])
        run.conclude(f"WorstGroupLoss adds {gain:.1%} to the worst class's accuracy.")
    shares = cuts.bincount() / len(cuts)
    labels = [f"{cut}\n{share:.0%}" for cut, share in zip(CUTS, shares, strict=True)]
    by_class.set_xticks(range(len(CUTS)), labels)
    by_class.set(title="Each class", xlabel="cut, and its share of stones", ylabel="accuracy, %")
    trade.set(title="A point for each seed", xlabel="overall accuracy, %", ylabel="worst class, %")
    trade.legend(title="training loss")
    return {name: {k: v.item() for k, v in row.items()} for name, row in results.items()}
