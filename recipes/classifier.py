"""An ordinary Lightning classifier on imbalanced digits, made risk-averse by one line."""

from collections.abc import Callable
from dataclasses import dataclass

import torch
from lightning import LightningModule
from sklearn.datasets import load_digits
from torch import Tensor, nn
from torch.utils.data import DataLoader, TensorDataset

import torchrisk.functional as RF
from torchrisk import CVaRLoss, MeanLoss, RiskAverse, WorstGroupLoss
from torchrisk.experiment import Results, Run
from torchrisk.metrics import compare


@dataclass(frozen=True)
class Config:
    """The recipe's options.

    Args:
        tail: The share of worst examples, in training and in the tail loss.
        imbalance: How many times more training examples the commonest digit has than the rarest.
        steps: Optimizer steps for each model.
        seeds: Independent splits and starts.
    """

    tail: float = 0.1
    imbalance: float = 20.0
    steps: int = 1000
    seeds: int = 5


QUICK = {"steps": 20, "seeds": 2}


class Classifier(LightningModule):
    def __init__(self, criterion: nn.Module) -> None:
        super().__init__()
        self.network = nn.Sequential(nn.Linear(64, 64), nn.ReLU(), nn.Linear(64, 10))
        self.criterion = criterion

    def training_step(self, batch: list[Tensor]) -> Tensor:
        images, labels = batch
        loss = self.criterion(self.network(images), labels)
        self.log("train/loss", loss, prog_bar=True)
        return loss

    def configure_optimizers(self) -> torch.optim.Optimizer:
        return torch.optim.Adam(self.parameters(), lr=3e-3, weight_decay=1e-3)


def split(imbalance: float) -> tuple[TensorDataset, TensorDataset]:
    """Training examples that thin out from digit 0 to digit 9, and 60 of each for the test."""
    if imbalance < 1:
        raise ValueError(f"imbalance must be at least 1, got {imbalance}")
    digits = load_digits()
    images, labels = torch.tensor(digits.data).float() / 16, torch.tensor(digits.target)
    train, test = [], []
    for digit in range(10):
        index = (labels == digit).nonzero().flatten()
        index = index[torch.randperm(len(index))]
        test.append(index[:60])
        train.append(index[60 : 60 + max(round(110 * imbalance ** (-digit / 9)), 1)])
    first, second = (TensorDataset(images[i], labels[i]) for i in map(torch.cat, (train, test)))
    return first, second


@torch.no_grad()
def scores(model: Classifier, test: TensorDataset, tail: float) -> Tensor:
    """The mean loss, the tail loss, the worst digit's accuracy, then each digit's."""
    images, labels = test.tensors
    logits = model.network(images)
    losses = nn.functional.cross_entropy(logits, labels, reduction="none")
    accuracies = labels.bincount((logits.argmax(1) == labels).float()) / labels.bincount()
    return torch.stack([losses.mean(), RF.cvar(losses, tail), accuracies.min(), *accuracies])


def main(config: Config, run: Run) -> Results:
    if config.seeds < 1:
        raise ValueError(f"seeds must be at least 1, got {config.seeds}")
    # Each differs from the first by one line. A new one is made for each model, as it may learn.
    criteria: dict[str, Callable[[], nn.Module]] = {
        "mean": nn.CrossEntropyLoss,
        "cvar": lambda: RiskAverse(nn.CrossEntropyLoss(), CVaRLoss(config.tail)),
        "worst_group": lambda: RiskAverse(nn.CrossEntropyLoss(), WorstGroupLoss(10)),
    }
    columns = ("mean_loss", "tail_loss", "worst_class_accuracy")
    *panels, digits = run.panels("Digits trained on imbalanced data, tested on balanced", 2, rows=2)
    tables = {}
    for name, make_criterion in criteria.items():
        rows = []
        for seed in range(config.seeds):
            torch.manual_seed(run.seed(seed))
            train, test = split(config.imbalance)
            model = Classifier(make_criterion())
            loader = DataLoader(train, min(64, len(train)), shuffle=True, drop_last=True)
            run.fit(f"{name}_{seed}", model, config.steps, loader)
            rows.append(scores(model, test, config.tail))
        tables[name] = torch.stack(rows)
        digits.plot(tables[name][:, len(columns) :].mean(0), ".-", label=name)

    for index, (axes, column) in enumerate(zip(panels, columns, strict=True)):
        pairs = torch.stack([table[:, index] for table in tables.values()])
        axes.plot(list(tables), pairs, "o-", color="0.4", lw=0.8)
        axes.set(title=f"{column}, a line for each seed", xlabel="training criterion")
        for name, row in zip(list(tables)[1:], pairs[1:], strict=True):
            if config.seeds > 1:
                change = compare(MeanLoss(maximize=True), row, pairs[0])
                run.conclude(f"Over the seeds, {name} changes {column} by {change}.")
    digits.set(title="Accuracy", xlabel="digit, from commonest to rarest", xticks=range(10))
    digits.legend()
    return {
        name: dict(zip(columns, table.mean(0).tolist(), strict=False))
        for name, table in tables.items()
    }
