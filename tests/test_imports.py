"""Imports point down the table of docs/architecture.md, and moved code is found by old pickles."""

import ast
import importlib
import pickle
import re
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests.problems import fit
from torchrisk._moved import _MOVED
from torchrisk.optim import PowerSchedule
from torchrisk.rollout import Episodes, TransitionTilt, rollout

ROOT = Path(__file__).parents[1]


def layers():
    """The first column's names, from the top. Private modules and the root come last."""
    section = (
        (ROOT / "docs" / "architecture.md").read_text().split("## Layout")[1].split("\n## ")[0]
    )
    cells = "".join(re.findall(r"^\|([^|]*)\|", section, re.MULTILINE))
    return [*re.findall(r"`(?:torchrisk/)?([a-z]+)(?:/|\.py)`", cells), "shared"]


def layer_of(name):
    part = [*name.split("."), "_"][1]
    if part[0].isupper():  # The root's public names are those of `nn`.
        return "nn"
    return "shared" if part.startswith("_") else part


def imported(file):
    for node in ast.walk(ast.parse(file.read_text())):
        if isinstance(node, ast.Import):
            yield from (alias.name for alias in node.names)
        elif isinstance(node, ast.ImportFrom):
            assert not node.level, f"{file} has a relative import"
            yield from (f"{node.module}.{alias.name}" for alias in node.names)


@pytest.fixture(scope="module")
def pairs():
    """Each module of the library, with each name that it imports from the library."""
    files = sorted(set(ROOT.glob("torchrisk/**/*.py")) - {ROOT / "torchrisk" / "__init__.py"})
    return [
        (".".join(file.relative_to(ROOT).with_suffix("").parts), name)
        for file in files
        for name in imported(file)
        if name.startswith("torchrisk.")
    ]


def test_imports_point_down_the_table(pairs):
    rank = layers().index
    assert len(pairs) > 100
    assert [pair for pair in pairs if rank(layer_of(pair[0])) > rank(layer_of(pair[1]))] == []


def test_the_general_rollout_names_no_environment(pairs):
    names = {name for module, name in pairs if layer_of(module) == "rollout"}
    assert not [name for name in names if "tetris" in name.lower()]


@pytest.mark.parametrize("old", _MOVED)
def test_an_old_module_forwards_the_names_of_its_new_homes(old):
    module = importlib.import_module(old)
    for home in map(importlib.import_module, _MOVED[old]):
        own = [k for k, v in vars(home).items() if getattr(v, "__module__", "") == home.__name__]
        assert own
        assert all(hasattr(module, name) for name in own)
    assert not hasattr(module, "never_existed")


def test_objects_that_the_first_release_pickled_still_work():
    saved = pickle.loads((ROOT / "tests" / "fixtures" / "format1" / "rollouts.pkl").read_bytes())
    assert saved["tilt"] == TransitionTilt(0.1, share=0.5)
    assert saved["schedule"] == PowerSchedule(0.1, -1)
    for name, before in saved["episodes"].items():
        module = saved["modules"][name]
        assert isinstance(before, Episodes)
        with torch.no_grad():
            now = rollout(module.env, module.policy, 4, seed=1, record=True)
        assert torch.equal(now.trajectories.actions, before.trajectories.actions)
        assert_close(now.log_prob, before.log_prob)
        fit(module, 2)
        assert module.iteration == 2
