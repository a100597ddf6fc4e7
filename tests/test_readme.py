"""The README and the first guide do what they claim, against the mean and on held-out data."""

import re
from pathlib import Path

import pytest
import torch

from torchrisk.rollout import rollout

ROOT = Path(__file__).parents[1]


def examples(page):
    return re.findall(r"^```python\n(.*?)^```", (ROOT / page).read_text(), re.DOTALL | re.MULTILINE)


DECISION, CLASSIFIER, POLICY = examples("README.md")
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


def test_the_portfolios_tail_gains(capsys):
    scope = {}
    exec(DECISION, scope)
    assert DECISION.endswith(f"  # {capsys.readouterr().out}")
    ours, plain = (scope[name].detach().sort().values for name in ("careful", "usual"))
    assert (ours[:500].mean(), plain[:500].mean()) == pytest.approx((-0.06, -0.43), abs=0.005)
    assert (ours.mean(), plain.mean()) == pytest.approx((0.051, 0.054), abs=0.0006)


def test_the_first_guide_prints_what_it_says(capsys):
    program = "\n".join(examples("docs/getting-started.md"))
    exec(program, {})
    printed = " ".join(capsys.readouterr().out.splitlines()[-2:])
    stated = " ".join(re.findall(r"^print.*# (.*)", program, re.MULTILINE))
    found, expected = ([*map(float, re.findall(r"-?\d+\.\d+", x))] for x in (printed, stated))
    assert len(expected) == 4
    assert found == pytest.approx(expected, abs=0.02)


@torch.no_grad()
def fresh_games(scope):
    return rollout(scope["env"], scope["module"].policy, 50_000, seed=1).returns.sort().values


def test_the_policys_tail_gains():
    ours, plain = map(fresh_games, as_written_and_for_the_mean(POLICY, "tail=0.2", "tail=1.0"))
    assert abs(ours[:10_000].mean()) < 5  # Another processor's rounding acts as another seed.
    assert plain.median() == -16
    assert plain.mean() > ours.mean()
