"""A run's folder: which one it is, and which files in it are the run's."""

import itertools
import shutil
from contextlib import suppress
from pathlib import Path

from torchrisk._files import atomically

CONFIG, RESULTS, REPORT = "config.yaml", "results.json", "report.png"
LOGS, CHECKPOINTS = "logs", "checkpoints"
_CONTENTS = (CONFIG, RESULTS, REPORT, LOGS, CHECKPOINTS)
_ROOT = Path("runs")
_TABLES = Path(LOGS, "tables.txt")  # The names of the files that the recipe chose.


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


def _tables(folder: Path) -> list[str]:
    record = folder / _TABLES
    return record.read_text(encoding="utf-8").splitlines() if record.exists() else []


def claim(folder: Path, name: str) -> Path:
    """The path of a table, which from now on counts as the run's own."""
    if name not in _tables(folder):
        if (folder / name).exists():
            raise ValueError(f"{folder / name} is not this run's; move it, and pass --resume")
        write_text(folder / _TABLES, "\n".join([*_tables(folder), name]))
    return folder / name


def clear(folder: Path) -> None:
    """Remove a run's own files, and nothing else."""
    tables = [path for path in folder.glob("*.csv") if path.name in _tables(folder)]
    for path in (*tables, *(folder / name for name in _CONTENTS)):
        if path.is_dir():
            shutil.rmtree(path)
        else:
            path.unlink(missing_ok=True)
