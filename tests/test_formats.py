"""What earlier releases stored must open. The files in fixtures/ are never regenerated.

`python -m tests.test_formats` writes the folder of a new format version.
"""

import copy
import pickle
import shutil
from pathlib import Path

import pytest
import torch
from torch.testing import assert_close

from tests import stored_objects
from tests.optim.test_contract import KINDS, run
from tests.problems import fit
from tests.training.trainers import TRAINERS, each_trainer, make
from torchrisk import CVaRLoss, RiskConstraint, RockafellarUryasevLoss
from torchrisk._format import FORMAT_VERSION
from torchrisk.cli import main
from torchrisk.estimators import RecursiveTailRisk
from torchrisk.policies import NetworkPolicy

FIXTURES = Path(__file__).with_name("fixtures")
FOLDERS = [FIXTURES / f"format{version}" for version in range(1, FORMAT_VERSION + 1)]
each_format = pytest.mark.parametrize("folder", FOLDERS, ids=lambda folder: folder.name)
from_format_2 = pytest.mark.parametrize("folder", FOLDERS[1:], ids=lambda folder: folder.name)
PICKLES = "objects.pkl.xz"
pytestmark = pytest.mark.filterwarnings("ignore:The risk limit", "ignore:Training stopped")


def load(path):
    return torch.load(path, weights_only=True)


def constraint():
    return RiskConstraint(RockafellarUryasevLoss(0.2), limit=0.5)


def saved_values(state):
    """Each value of a trainer's extra state, under the name that it had in formats 1 and 2."""
    extra = state.pop("_extra_state")
    parts = {**extra.get("parts", {})}
    values = {"stall": parts.pop("_stall", None), **extra}
    for part in parts.values():
        values.update(part)
    values.setdefault("mean_blame", values.get("mean_influence"))
    return {key: value for key, value in values.items() if key != "format" and value is not None}


def assert_opened_whole(module, stored):
    loaded, stored = module.state_dict(), dict(stored)
    found, expected = saved_values(loaded), saved_values(stored)
    if hasattr(module, "multiplier"):  # Its running moments are measured afresh.
        assert module.multiplier.item() == pytest.approx(released_multiplier(stored, module.limit))
        loaded, stored = (
            {key: value for key, value in each.items() if not key.startswith("_dual.")}
            for each in (loaded, stored)
        )
        expected = {key: expected[key] for key in expected.keys() - {"spread", "unit"}}
    assert_close({key: found[key] for key in expected}, expected, rtol=0, atol=0)
    assert_close(loaded, stored, rtol=0, atol=0)


def released_multiplier(state, limit):
    """Format 1 kept it in units of the objective's and the risk's absolute values."""
    if "_dual.dual" not in state:
        return float(state["_dual.state"][0] if "_dual.state" in state else state["_dual.price"])
    unit = max(state["_dual.risk_scale"], abs(limit))
    return float(state["_dual.dual"] * state["_dual.objective_scale"] / unit)


@pytest.mark.slow
@each_format
@each_trainer
def test_a_checkpoint_opens_whole_and_trains_on(folder, name):
    module, path = make(name, seed=9), folder / f"{name}.ckpt"
    module.load_state_dict(load(path)["state_dict"])
    assert_opened_whole(module, load(path)["state_dict"])
    fit(module, 6, ckpt_path=path)
    assert module.iteration == 6
    assert_close(module.policy.logits, load(folder / "states.pt")["next"][name], atol=1e-3, rtol=0)


@each_format
@pytest.mark.parametrize("name", KINDS)
def test_an_optimizer_state_opens_and_takes_the_same_step(folder, name):
    x, state, after = load(folder / "states.pt")["optimizers"][name]
    optimizer = KINDS[name]([x])
    optimizer.load_state_dict(state)
    assert_close(run(optimizer, x, 1), after, atol=1e-3, rtol=0)


@each_format
def test_module_and_estimator_states_open(folder):
    saved, module, estimator = load(folder / "states.pt"), constraint(), RecursiveTailRisk(0.2)
    module.load_state_dict(saved["constraint"][0])
    estimator.load_state_dict(saved["estimator"][0])
    assert_close(module.multiplier, saved["constraint"][1])
    assert estimator.estimate().cvar == pytest.approx(saved["estimator"][1])


@pytest.mark.slow
@each_format
def test_a_run_resumes(folder, tmp_path):
    out = shutil.copytree(folder / "run", tmp_path / "run")
    assert main(["run", "portfolio", "--out", str(out), "--resume", "--trainer.max_steps=6"]) == 0
    history = load(out / "checkpoints" / "cvar.ckpt")["callbacks"]["Tracker"]["history"]
    assert history["train/cvar"][0] == [1, 2, 3, 4, 5, 6]
    new_rows = (out / "logs" / "cvar" / "version_0" / "metrics.csv").read_text().splitlines()[1:]
    assert len(new_rows) == 2


@pytest.mark.slow
@each_format
def test_pickles_open_and_carry_on(folder):
    for name, (stored, expected) in stored_objects.read(folder / PICKLES).items():
        found = stored_objects.use(pickle.loads(stored))
        assert_close({name: found}, {name: expected}, atol=1e-4, rtol=1e-4)


@from_format_2
@pytest.mark.parametrize("name", ["ppo", "constrained_ppo"])
def test_a_ppo_checkpoint_opens_whole_and_trains_on(folder, name):
    module, path = stored_objects.ppo_trainers()[name], folder / f"{name}.ckpt"
    stored = load(path)["state_dict"]
    module.load_state_dict(stored)
    # A critic of format 2 had a second output.
    assert all(torch.equal(x, stored[key][: len(x)]) for key, x in module.named_parameters())
    assert module.steps_played == stored["_extra_state"].get("steps", module.steps_played) > 0
    fit(module, 3, ckpt_path=path)
    assert module.iteration == 3


@from_format_2
def test_a_policy_file_opens_and_acts_alike(folder):
    inputs, logits = load(folder / "states.pt")["policy"]
    assert_close(NetworkPolicy.load(folder / "policy.pt")(*inputs), logits)


@from_format_2
def test_the_states_of_losses_open_and_carry_on(folder):
    fresh = stored_objects.stateful_modules()
    for name, (state, expected) in load(folder / "states.pt")["modules"].items():
        untrained = stored_objects.use(copy.deepcopy(fresh[name]))
        assert not all(map(torch.allclose, untrained, expected))
        fresh[name].load_state_dict(state)
        assert_close({name: stored_objects.use(fresh[name])}, {name: expected})


def write_ppo_fixtures(folder, saved):
    for name, module in stored_objects.ppo_trainers().items():
        fit(module, 2).save_checkpoint(folder / f"{name}.ckpt")
        fit(module, 3, ckpt_path=folder / f"{name}.ckpt")
        saved["next"][name] = module.policy.state_dict()
    module.policy.save(folder / "policy.pt")
    inputs = torch.arange(4), torch.arange(4.0), torch.arange(4.0), torch.arange(4)
    saved["policy"] = inputs, module.policy(*inputs).detach()


def write_fixtures(folder):
    folder.mkdir(parents=True)
    stored_objects.write(folder / PICKLES)
    saved = {"next": {}, "optimizers": {}, "modules": {}}
    write_ppo_fixtures(folder, saved)
    for name, module in stored_objects.stateful_modules().items():
        for shift in (0.3, 0.6, 0.4, 0.7):  # A constraint's first two calls only measure.
            stored_objects.use(module, shift)
        saved["modules"][name] = copy.deepcopy(module.state_dict()), stored_objects.use(module)
    for name in TRAINERS:
        fit(make(name), 5).save_checkpoint(folder / f"{name}.ckpt")
        saved["next"][name] = fit(make(name), 6).lightning_module.policy.logits.detach()
    for name, kind in KINDS.items():
        x = torch.zeros(3)
        optimizer = kind([x], seed=0)
        before = run(optimizer, x, 5).clone(), copy.deepcopy(optimizer.state_dict())
        saved["optimizers"][name] = (*before, run(optimizer, x, 1))
    module, estimator = constraint(), RecursiveTailRisk(0.2)
    for batch in torch.randn(5, 100):
        module(CVaRLoss(1.0)(batch), batch)
        estimator.update(batch)
    saved["constraint"] = module.state_dict(), module.multiplier
    saved["estimator"] = estimator.state_dict(), estimator.estimate().cvar
    torch.save(saved, folder / "states.pt")
    main(["run", "portfolio", "--out", str(folder / "run"), "--trainer.max_steps=4"])
    shutil.rmtree(folder / "run" / "logs")
    for file in (folder / "run").iterdir():
        if file.is_file() and file.name != "config.yaml":
            file.unlink()


if __name__ == "__main__":
    write_fixtures(FIXTURES / f"format{FORMAT_VERSION}")
