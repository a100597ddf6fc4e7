"""A run's folder: which one it is, and how files get into it whole."""

import itertools
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

CONFIG, RESULTS, REPORT = "config.yaml", "results.json", "report.png"
LOGS, CHECKPOINTS = "logs", "checkpoints"
_CONTENTS = (CONFIG, RESULTS, REPORT, LOGS, CHECKPOINTS)
_ROOT = Path("runs")


@contextmanager
def atomically(path: Path) -> Iterator[Path]:
    """A temporary name beside `path`, which replaces it once the block succeeds."""
    temporary = path.with_name(f".partial-{path.name}")
    try:
        yield temporary
        os.replace(temporary, path)
    finally:
        temporary.unlink(missing_ok=True)


def write_text(path: Path, text: str) -> None:
    with atomically(path) as temporary:
        temporary.write_text(text, encoding="utf-8")


def new_folder(name: str) -> Path:
    """`runs/NAME`, then `runs/NAME-2` and so on. Making it is what claims it."""
    numbers = itertools.count(1)
    while True:
        number = next(numbers)
        folder = _ROOT / (name if number == 1 else f"{name}-{number}")
        with suppress(FileExistsError):
            folder.mkdir(parents=True)
            return folder


def latest_folder(name: str) -> Path:
    numbered = [f for f in _ROOT.glob(f"{name}-*") if f.name[len(name) + 1 :].isdigit()]
    started = [folder for folder in (_ROOT / name, *numbered) if (folder / CONFIG).exists()]
    return max(started, key=lambda folder: (folder / CONFIG).stat().st_mtime, default=_ROOT / name)


def check_unused(folder: Path) -> None:
    if folder.exists() and not folder.is_dir():
        raise ValueError(f"--out must be a folder, got the file {folder}")
    if any((folder / name).exists() for name in _CONTENTS):
        raise ValueError(
            f"--out {folder} already holds a run; pass --resume, --overwrite or another folder"
        )


def clear(folder: Path) -> None:
    """Remove a run's own files, and nothing else."""
    for path in (folder / name for name in _CONTENTS):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
