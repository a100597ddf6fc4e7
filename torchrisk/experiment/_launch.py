"""Takes a recipe from its file and options to its results."""

import importlib.util
import logging
import sys
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from types import ModuleType
from typing import Any, Literal

import torch
from lightning.fabric.utilities.exceptions import MisconfigurationException
from lightning.fabric.utilities.warnings import PossibleUserWarning

from torchrisk._extras import missing_extra
from torchrisk._format import FORMAT_VERSION
from torchrisk.experiment import _folder
from torchrisk.experiment._options import Options, trainer_arguments
from torchrisk.experiment._run import Run, is_first_process

_EXTRA_OF = {
    "gymnasium": "gym",
    **dict.fromkeys(["Box2D", "pygame"], "lander"),
    **dict.fromkeys(["tokenizers", "transformers"], "transformers"),
    **dict.fromkeys(["arch", "babel", "openpyxl"], "recipes"),
    **dict.fromkeys(["pandas", "plotnine", "scipy", "skfolio", "sklearn"], "recipes"),
}


def _load(file: Path) -> ModuleType:
    spec = importlib.util.spec_from_file_location(f"torchrisk_recipe_{file.stem}", file)
    assert spec is not None
    assert spec.loader is not None
    recipe = sys.modules[spec.name] = importlib.util.module_from_spec(spec)
    try:
        spec.loader.exec_module(recipe)
    except ModuleNotFoundError as error:
        package = (error.name or "").partition(".")[0]
        if package in _EXTRA_OF:
            raise ImportError(missing_extra(package, _EXTRA_OF[package])) from None
        raise
    if not (hasattr(recipe, "Config") and hasattr(recipe, "main")):
        raise ValueError(f"{file} must define a dataclass Config and main(config, run)")
    return recipe


def _resumed(options: Options, folder: Path, sources: list[dict[str, Any]]) -> dict[str, Any]:
    if not (folder / _folder.CONFIG).exists():
        raise ValueError(f"--resume found no run in {folder}")
    stored = options.from_file(folder / _folder.CONFIG)
    before, after = options.merge(stored), options.merge(stored, *sources)
    for key in before.keys() - {"trainer", "out"}:
        if before[key] != after[key]:
            raise ValueError(
                f"--resume must keep {key}={before[key]!r} of the run in {folder}, "
                f"got {after[key]!r}"
            )
    return after


def _quieten_libraries() -> None:
    for name in ("lightning.pytorch", "lightning.fabric"):
        logging.getLogger(name).setLevel(logging.WARNING)
    warnings.filterwarnings("ignore", category=PossibleUserWarning)
    warnings.filterwarnings("ignore", message=".*LeafSpec")
    warnings.filterwarnings("ignore", message="Glyph .* missing from font")  # One for each letter.


def launch(file: Path, arguments: Sequence[str]) -> None:
    name, recipe = file.stem.replace("_", "-"), _load(file)
    options = Options(name, recipe)
    command = options.from_command(arguments)
    if command.get("resume") and command.get("overwrite"):
        raise ValueError("give --resume or --overwrite, not both")
    sources = [options.from_file(Path(command["config"]))] if command.get("config") else []
    sources.append(command)
    settings = options.merge(*sources)
    out = settings["out"] and Path(settings["out"]).expanduser()
    folder = out or _folder.latest_folder(name)

    mode: Literal["new", "resume", "overwrite"] = "new"
    if command.get("resume"):
        mode, settings = "resume", _resumed(options, folder, sources)
    elif command.get("overwrite"):
        if not out:
            raise ValueError("--overwrite needs --out, to say which run to replace")
        mode = "overwrite"
    config, trainer = options.config(settings), trainer_arguments(settings["trainer"])
    # The other processes of a distributed run write nothing.
    if mode == "new" and is_first_process():
        folder = out or _folder.new_folder(name)
        _folder.check_unused(folder)

    del settings["out"]
    run = Run(folder, {"format": FORMAT_VERSION, "recipe": name, **settings}, trainer, mode)
    _quieten_libraries()
    torch.manual_seed(run.seed())
    try:
        run._finish(recipe.main(config, run))
    except MisconfigurationException as error:
        raise ValueError(f"trainer: {error}") from None
    finally:
        if not out and is_first_process():
            with suppress(OSError):
                folder.rmdir()  # Only if the run failed before it saved anything.
