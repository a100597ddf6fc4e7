import json
import os
import subprocess
import sys
from pathlib import Path

import pytest
import torch

from torchrisk.cli import main
from torchrisk.experiment import Run
from torchrisk.experiment._options import read_file

pytestmark = pytest.mark.slow

ROOT = Path(__file__).parents[2]
TOY = str(Path(__file__).with_name("toy_recipe.py"))


@pytest.fixture(autouse=True)
def _in_a_new_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)


def run(*options, out="out"):
    assert main(["run", TOY, "--out", out, *options]) == 0
    return json.loads(Path(out, "results.json").read_text())


def python(code, *arguments, **variables):
    environment = {**os.environ, "PYTHONPATH": str(ROOT), **variables}
    command = [sys.executable, *(["-c", code] if code else []), *arguments]
    return subprocess.run(command, env=environment, capture_output=True, text=True, timeout=120)


def test_listing_and_help_import_nothing_heavy():
    code = """if True:
        import contextlib, sys
        from torchrisk.cli import main
        for arguments in (["list"], ["--help"], ["run", "--help"]):
            with contextlib.suppress(SystemExit):
                main(arguments)
        assert "torch" not in sys.modules
        from torchrisk import CVaRLoss
        assert not {"lightning", "torchmetrics", "numba", "matplotlib"} & set(sys.modules)
    """
    done = python(code)
    assert done.returncode == 0, done.stderr
    assert "tetris-importance" in done.stdout
    assert "--resume" in done.stdout


def test_a_run_writes_its_files_and_can_be_repeated_from_them(capsys):
    first = run("--seed", "3", "--quick", "--trainer.gradient_clip_val", "1e-1")
    assert list(first) == ["config", "seconds", "results"]
    assert first["results"]["toy"]["steps"] == 3
    assert "logit" in capsys.readouterr().out
    for name in ("report.png", "logs/run.log", "logs/train/version_0/metrics.csv"):
        assert Path("out", name).stat().st_size
    assert torch.load("out/checkpoints/train.ckpt", weights_only=True)["global_step"] == 3
    again = run("--config", "out/config.yaml", out="again")
    assert (again["config"], again["results"]) == (first["config"], first["results"])
    assert run("--seed", "4", "--quick", out="other")["results"] != first["results"]


def test_trainer_options_may_name_classes():
    monitor = "lightning.pytorch.callbacks.LearningRateMonitor"
    Path("a.yaml").write_text(f"trainer:\n  callbacks:\n  - class_path: {monitor}\n")
    run("--config", "a.yaml", "--quick")
    run("--config", "out/config.yaml", out="again")
    assert "lr-Adam" in Path("again/logs/train/version_0/metrics.csv").read_text()


def test_the_command_line_overrides_the_file_which_overrides_quick():
    Path("a.yaml").write_text("steps: 5\nlr: 0.1\ntrainer:\n  max_steps: 2\n  precision: 64\n")
    config = run("--lr", "0.2", "--trainer.max_steps=4", "--config", "a.yaml", "--quick")["config"]
    assert (config["steps"], config["lr"]) == (5, 0.2)
    assert config["trainer"] == {"max_steps": 4, "precision": 64}


@pytest.mark.parametrize(
    "text", ["# é\r\nlr: 1e-3\r\nsteps: 2\r\n", '{\r\n\t"lr": 1e-3, "steps": 2}']
)
def test_a_configuration_reads_however_it_was_saved(text):
    read = []
    for encoding in ("utf-8-sig", "utf-16", "utf-16-be", "cp1252"):
        Path("saved").write_bytes(text.encode(encoding))
        read.append(read_file(Path("saved")))
    assert read == read[:1] * 4
    config = run("--config", "saved")["config"]
    assert (config["lr"], config["steps"]) == (0.001, 2)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        ("# 学習率を下げる。\nlr: 0.1  # 表示\n", "shift_jis"),
        ("# Шаг обучения\nlr: 0.1\n", "cp1251"),
        ("lr:\xa00.1\n", "utf-8"),
        ("lr\xa0:\u30000.1\xa0# note\n", "utf-8"),
    ],
)
def test_comments_and_spaces_of_other_scripts(text, encoding):
    Path("a.yaml").write_bytes(text.encode(encoding))
    assert read_file(Path("a.yaml")) == {"lr": 0.1}


def test_a_guess_that_affects_a_value_is_announced():
    Path("a.yaml").write_bytes("out: résumé\xa02".encode("cp1252"))
    with pytest.warns(UserWarning, match="as cp1252"):
        assert read_file(Path("a.yaml")) == {"out": "résumé\xa02"}


def test_a_table_never_replaces_a_file_of_the_user():
    def save(mode, name):
        Run(Path("out"), {}, {}, mode).save_table(name, {"a": {"x": 1.0}})

    save("new", "first")
    save("resume", "first")
    Path("out/mine.csv").write_text("mine")
    with pytest.raises(ValueError, match="mine.csv is not this run's"):
        save("overwrite", "mine")
    assert [path.read_text() for path in Path("out").glob("*.csv")] == ["mine"]


@pytest.mark.parametrize(
    ("arguments", "text", "message"),
    [
        (["beting"], "", "did you mean 'betting'?"),
        ([TOY, "--stepz", "3"], "", "did you mean 'steps'?"),
        ([TOY, "--trainer.max_step", "3"], "", "did you mean 'trainer.max_steps'?"),
        ([TOY, "--trainer.max_steps", "many"], "", "max_steps"),
        ([TOY, "--trainer.accelerator", "abacus"], "", "abacus"),
        ([TOY, "--steps", "many"], "", "steps"),
        ([TOY, "--trainer.max_steps", "0"], "", "steps must be at least 1"),
        ([TOY, "--steps", "-1"], "", "steps must be at least 1"),
        ([TOY, "--tail", "95"], "", "tail must be in"),
        ([TOY, "--resume"], "", "found no run"),
        ([TOY, "--config", "missing.yaml"], "", "cannot read the configuration missing.yaml"),
        ([TOY, "--config", "given.yaml"], "tial: 0.1", "did you mean 'tail'?"),
        ([TOY, "--config", "given.yaml"], "lr: 1\nlr: 2", "'lr' is given twice"),
        ([TOY, "--config", "given.yaml"], "lr.start: 0.1", "unknown option 'lr.start'"),
        ([TOY, "--config", "given.yaml"], "lr:", "lr must have a value"),
        ([TOY, "--config", "given.yaml"], "lr: [", "cannot read the configuration"),
        ([TOY, "--config", "given.yaml"], "format: 99", "upgrade torchrisk"),
        ([TOY, "--config", "given.yaml"], "recipe: betting", "is for 'betting'"),
    ],
)
def test_a_mistake_gets_one_line_and_leaves_no_run(arguments, text, message, capsys):
    Path("given.yaml").write_text(text)
    assert main(["run", *arguments]) == 2
    (line,) = capsys.readouterr().err.splitlines()
    assert message in line
    assert not list(Path().glob("runs/*"))


def test_a_missing_extra_gives_the_install_command(monkeypatch, capsys):
    monkeypatch.setitem(sys.modules, "gymnasium", None)
    assert main(["run", "gymnasium"]) == 2
    assert "pip install '.[gym]'" in capsys.readouterr().err


def test_no_run_replaces_another_unasked():
    assert [main(["run", TOY, "--quick"]) for _ in range(2)] == [0, 0]
    assert sorted(path.name for path in Path("runs").iterdir()) == ["toy-recipe", "toy-recipe-2"]
    run("--quick")
    Path("out/mine.txt").write_text("mine")
    before = Path("out/results.json").read_bytes()
    for options in ([], ["--overwrite", "--tail", "95"], ["--resume", "--lr", "1"]):
        assert main(["run", TOY, "--out", "out", *options]) == 2
    assert Path("out/results.json").read_bytes() == before
    assert run("--overwrite")["results"]["toy"]["steps"] == 12
    assert Path("out/mine.txt").exists()


def test_a_killed_run_resumes_exactly():
    code = """if True:
        from torchrisk import cli
        from torchrisk.experiment import _tracker
        _tracker._SECONDS_BETWEEN_CHECKPOINTS = _tracker._TRAINING_PER_SAVING = 0
        cli.main()
    """
    assert python(code, "run", TOY, "--out", "out", "--seed", "7", KILL_AT="8").returncode == -9
    assert torch.load("out/checkpoints/train.ckpt", weights_only=True)["global_step"] == 8
    expected = run("--seed", "7", out="whole")["results"]
    assert run("--resume")["results"] == expected
    assert Path("out/logs/train/version_1/metrics.csv").read_text().count("\n") < 8
    assert run("--resume")["results"] == expected


def test_two_processes_write_one_run():
    options = ["--trainer.devices", "2", "--trainer.strategy", "ddp"]
    done = python(None, "-m", "torchrisk.cli", "run", TOY, *options)
    assert done.returncode == 0, done.stderr
    assert [path.name for path in Path("runs").iterdir()] == ["toy-recipe"]
    state = torch.load("runs/toy-recipe/checkpoints/train.ckpt", weights_only=True)["state_dict"]
    assert state["_extra_state"]["episodes"] == 2 * 12 * 1024
