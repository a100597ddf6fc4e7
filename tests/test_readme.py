"""Each example of the README does what it claims, against the plain mean and on held-out data."""

import re
from pathlib import Path

import pytest
import torch

from torchrisk.rollout import rollout

README = (Path(__file__).parents[1] / "README.md").read_text()
CLASSIFIER, DECISION, POLICY = re.findall(
    r"^```python\n(.*?)^```", README, re.DOTALL | re.MULTILINE
)
pytestmark = pytest.mark.slow


@pytest.fixture(autouse=True)
def _elsewhere(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    for name in ("PL_GLOBAL_SEED", "PL_SEED_WORKERS"):  # Restored after `seed_everything`.
        monkeypatch.setenv(name, "0")


def as_written_and_for_the_mean(source, risk, mean):
    assert risk in source
    scopes = [{}, {}]
    for scope, program in zip(scopes, (source, source.replace(risk, mean)), strict=True):
        exec(program, scope)
    return scopes


def test_the_worst_class_gains():
    def accuracies(scope):
        labels = scope["labels"][10_000:]
        correct = (scope["model"](scope["inputs"][10_000:]).argmax(1) == labels).float()
        return correct.mean().item(), (labels.bincount(correct) / labels.bincount()).min().item()

    wrapped = "RiskAverse(nn.CrossEntropyLoss(), WorstGroupLoss(3))"
    scopes = as_written_and_for_the_mean(CLASSIFIER, wrapped, "nn.CrossEntropyLoss()")
    ours, plain = map(accuracies, scopes)
    assert ours == pytest.approx((0.68, 0.65), abs=0.02)
    assert plain == pytest.approx((0.69, 0.50), abs=0.02)


def test_the_portfolios_tail_gains():
    def worst(scope):
        held_out = scope["returns"][10_000:] @ scope["logits"].detach().softmax(0)
        return held_out.sort().values[:500].mean().item()

    ours, plain = map(worst, as_written_and_for_the_mean(DECISION, "tail=0.05", "tail=1.0"))
    assert ours > -0.08  # Equal weights, the start, give -0.12.
    assert plain < -0.25


@torch.no_grad()
def fresh_games(scope):
    return rollout(scope["env"], scope["policy"], 50_000, seed=1).returns.sort().values


def test_the_policys_tail_gains():
    ours, plain = map(fresh_games, as_written_and_for_the_mean(POLICY, "tail=0.2", "tail=1.0"))
    assert ours[:10_000].mean() > 0
    assert plain.median() == -16
    assert plain.mean() > ours.mean()
