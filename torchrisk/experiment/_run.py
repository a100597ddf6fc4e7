"""The handle through which a recipe trains, reports and resumes."""

import csv
import json
import math
import sys
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any, Literal, TypeVar

import torch
import yaml
from lightning import LightningModule, Trainer
from lightning.pytorch.loggers import CSVLogger
from lightning.pytorch.utilities import rank_zero_only
from matplotlib.figure import Figure

from torchrisk._checks import check_count
from torchrisk._files import atomically
from torchrisk._format import FORMAT_VERSION, check_format
from torchrisk._random import derive_seed
from torchrisk.experiment import _folder
from torchrisk.experiment._tracker import History, Tracker

Results = dict[str, dict[str, float]]
"""A recipe's table: `{row: {column: number}}`."""

_Value = TypeVar("_Value")
_POINTS_PER_CURVE = 100


def is_first_process() -> bool:
    return getattr(rank_zero_only, "rank", 0) == 0


def _columns(results: Results) -> list[str]:
    return list(dict.fromkeys(column for row in results.values() for column in row))


def _as_text(name: str) -> str:
    """Spreadsheets run a cell that starts like a formula, even in quotes."""
    return f"'{name}" if name.lstrip().startswith(("=", "+", "-", "@")) else name


def _table(results: Results) -> str:
    columns = _columns(results)
    lines = [["", *columns]]
    for name, row in results.items():
        lines.append([name, *(f"{row[c]:.5g}" if c in row else "" for c in columns)])
    first, *widths = (max(map(len, cells)) for cells in zip(*lines, strict=True))
    return "\n".join(
        "  ".join([name.ljust(first), *map(str.rjust, cells, widths)]) for name, *cells in lines
    )


class Run:
    """One run of a recipe. `torchrisk run` makes it and passes it to the recipe's `main`.

    A run is a series of named stages, each with a checkpoint. On `--resume` the recipe starts from
    the top: finished stages load, and the interrupted one continues.
    """

    def __init__(
        self,
        folder: Path,
        config: dict[str, Any],
        trainer: dict[str, Any],
        mode: Literal["new", "resume", "overwrite"],
    ) -> None:
        self._folder, self._config, self._trainer, self._mode = folder, config, trainer, mode
        self._opened = False
        self._checkpoints: set[Path] = set()
        self._conclusions: list[str] = []
        self._figure = Figure(layout="constrained")
        self._started = time.perf_counter()

    def seed(self, *labels: int | str) -> int:
        """An independent seed for each set of labels, all fixed by `--seed`."""
        return derive_seed(self._config["seed"], *labels)

    def _open(self) -> None:
        """The folder is untouched until there is something to save, so bad options lose nothing."""
        if self._opened or not is_first_process():
            return
        if self._mode == "overwrite":
            _folder.clear(self._folder)
        for name in (_folder.CHECKPOINTS, _folder.LOGS):
            (self._folder / name).mkdir(parents=True, exist_ok=self._mode == "resume")
        text = yaml.safe_dump(self._config, sort_keys=False)
        _folder.write_text(self._folder / _folder.CONFIG, text)
        self._opened = True

    def _checkpoint(self, stage: str) -> tuple[Path, bool]:
        path = self._folder / _folder.CHECKPOINTS / f"{stage}.ckpt"
        self._checkpoints.add(path)
        return path, self._mode == "resume" and path.exists()

    def fit(
        self,
        stage: str,
        module: LightningModule,
        steps: int | None,
        data: Any = None,
        **options: Any,
    ) -> History:
        """Train a module for `steps` steps, and return what it logged.

        Args:
            stage: A name of its own within the run.
            module: The module, which is trained in place.
            steps: The number of optimizer steps, or None for a module that stops by itself.
            data: The training dataloader, if the module has none.
            **options: Arguments of `lightning.Trainer`. The command's `--trainer.*` override them.
        """
        steps = self._trainer.get("max_steps", steps)
        steps = -1 if steps is None else check_count("steps", steps)
        path, resumes = self._checkpoint(stage)

        def save(trainer: Trainer) -> None:
            if not trainer.is_global_zero:  # It takes part, and writes nothing.
                return trainer.save_checkpoint(path, weights_only=False)
            with atomically(path) as temporary:
                trainer.save_checkpoint(temporary, weights_only=False)

        options = {
            "accelerator": "cpu",
            "max_steps": steps,
            "max_epochs": -1,
            "log_every_n_steps": max(steps // _POINTS_PER_CURVE, 1),
            "logger": CSVLogger(self._folder / _folder.LOGS, name=stage),
            "default_root_dir": self._folder / _folder.LOGS,
            "num_sanity_val_steps": 0,
            "enable_checkpointing": False,
            "enable_model_summary": False,
            **options,
            **self._trainer,
        }
        if not module.automatic_optimization:
            # Lightning would refuse these, and a flag is meant for all of a recipe's stages.
            for name in ("gradient_clip_val", "accumulate_grad_batches"):
                if options.pop(name, None) is not None:
                    self.note(
                        f"{stage}: {name} is not used, since this trainer takes its own steps."
                    )
        tracker = Tracker(stage, save, progress=options.pop("enable_progress_bar", True))
        given = options.pop("callbacks", None) or []
        callbacks = [*(given if isinstance(given, list) else [given]), tracker]
        trainer = Trainer(callbacks=callbacks, enable_progress_bar=False, **options)
        self._open()
        trainer.fit(module, data, ckpt_path=path if resumes else None, weights_only=True)
        save(trainer)
        return tracker.history

    def once(self, stage: str, compute: Callable[[], _Value]) -> _Value:
        """A stage without Lightning. The result must be tensors, numbers and plain containers."""
        path, resumes = self._checkpoint(stage)
        if resumes:
            saved = torch.load(path, weights_only=True)
            check_format(saved.get("format"))
            return saved["value"]
        value = compute()
        self.note(f"{stage}: done after {time.perf_counter() - self._started:.0f} s")
        if is_first_process():
            with atomically(path) as temporary:
                torch.save({"format": FORMAT_VERSION, "value": value}, temporary)
        return value

    def note(self, text: str) -> None:
        """Print a line, and keep it in `logs/run.log`."""
        if is_first_process():
            self._open()
            encoding = sys.stdout.encoding or "utf-8"
            print(text.encode(encoding, "backslashreplace").decode(encoding), flush=True)
            with (self._folder / _folder.LOGS / "run.log").open("a", encoding="utf-8") as log:
                print(text, file=log)

    def conclude(self, sentence: str) -> None:
        """Say what the results mean. It is printed last, and kept in `results.json`."""
        self._conclusions.append(sentence)

    def save_table(self, name: str, table: Results, *, label: str = "") -> None:
        """Write `NAME.csv`, in which the names of the rows stay text. `label` heads them."""
        if not is_first_process():
            return
        self._open()
        columns = _columns(table)
        with (
            atomically(_folder.claim(self._folder, f"{name}.csv")) as temporary,
            # Excel needs the byte-order mark to read UTF-8.
            temporary.open("w", encoding="utf-8-sig", newline="") as file,
        ):
            writer = csv.writer(file, quoting=csv.QUOTE_NONNUMERIC)
            writer.writerow(map(_as_text, [label, *columns]))
            for key, row in table.items():
                writer.writerow([_as_text(key), *(row.get(column, "") for column in columns)])
        if changed := [key for key in table if _as_text(key) != key]:
            self.note(f"{name}.csv has an apostrophe before {changed}, which look like formulas")

    def panels(self, title: str, columns: int, *, rows: int = 1) -> list[Any]:
        """The Matplotlib axes of `report.png`, row by row."""
        self._figure.set_size_inches(4.2 * columns, 3.4 * rows + 0.3)
        self._figure.suptitle(title)
        return list(self._figure.subplots(rows, columns, squeeze=False).flat)

    def _finish(self, results: Results) -> None:
        if not is_first_process():
            return
        results = {name: {k: float(v) for k, v in row.items()} for name, row in results.items()}
        stored = set((self._folder / _folder.CHECKPOINTS).glob("*.ckpt"))
        if self._mode == "resume" and (unused := sorted(stored - self._checkpoints)):
            self.note(
                f"Not resumed: {', '.join(path.name for path in unused)}. The recipe no longer has "
                "such a stage, so what took its place began afresh."
            )
        self.note(f"\n{_table(results)}\n")
        with atomically(self._folder / _folder.REPORT) as temporary:
            self._figure.savefig(temporary, dpi=90)
        # JSON has no NaN or infinity.
        finite = {
            name: {column: value if math.isfinite(value) else None for column, value in row.items()}
            for name, row in results.items()
        }
        seconds = round(time.perf_counter() - self._started, 2)
        record = {"config": self._config, "seconds": seconds, "results": finite}
        if self._conclusions:
            record["conclusions"] = self._conclusions
        _folder.write_text(self._folder / _folder.RESULTS, json.dumps(record, indent=2) + "\n")
        self.note("\n".join([f"Wrote {self._folder} in {seconds:.0f} s", *self._conclusions]))
