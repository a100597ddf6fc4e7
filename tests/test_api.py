"""Pins the public names and signatures. A release may add to api.txt, and never take from it.

`python -m tests.test_api > tests/api.txt` records an addition.
"""

import dataclasses
import functools
import importlib
import inspect
import tomllib
from pathlib import Path

import torchrisk
from torchrisk.cli import _recipes

ROOT = Path(__file__).parents[1]
MODULES = ["torchrisk", *(f"torchrisk.{name}" for name in (*torchrisk._SUBPACKAGES, "experiment"))]
MODULES += ["torchrisk.experiment.prices"]
MADE_BY_THE_LIBRARY = ("Proposal", "Run")


def signature(function):
    def plain(parameter):
        default = parameter.default
        if callable(default) and hasattr(default, "__name__") and default is not parameter.empty:
            default = default.__name__
        return parameter.replace(annotation=parameter.empty, default=default)

    parameters = inspect.signature(function).parameters
    return str(inspect.Signature([plain(parameters[n]) for n in parameters if n[0] != "_"]))


def members(kind):
    """What torchrisk's classes define, less the hooks that only override a library's."""
    ours = [base for base in kind.__mro__ if base.__module__.startswith("torchrisk")]
    inherited = {name for base in kind.__mro__ if base not in ours for name in vars(base)}
    names = {name for base in ours for name in vars(base) if not name.startswith("_")}
    for name in sorted(names - (inherited - {"forward", "update", "step"})):
        member = inspect.getattr_static(kind, name)
        is_method = inspect.isfunction(member) or isinstance(member, classmethod)
        yield name + (signature(getattr(kind, name)) if is_method else "")


@functools.cache
def surface():
    lines, seen = [], set()
    for module in map(importlib.import_module, MODULES):
        for name in module.__all__:
            value, path = getattr(module, name), f"{module.__name__}.{name}"
            ours = (
                getattr(value, "__module__", "").startswith("torchrisk") and id(value) not in seen
            )
            if not ours or (inspect.isclass(value) and issubclass(value, Warning)):
                lines.append(path)
                continue
            seen.add(id(value))
            lines.append(path if name in MADE_BY_THE_LIBRARY else path + signature(value))
            if inspect.isclass(value):
                lines += [f"{path}.{member}" for member in members(value)]
    for name, file in _recipes().items():
        fields = dataclasses.fields(
            importlib.import_module(f"torchrisk.recipes.{file.stem}").Config
        )
        lines.append(" ".join(["torchrisk run", name, *(f"--{field.name}" for field in fields)]))
    return lines


def test_the_public_surface_is_the_recorded_one():
    assert surface() == (ROOT / "tests" / "api.txt").read_text().splitlines()


def test_the_wheel_lists_every_package_and_the_same_version():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())
    folders = [file.parent.relative_to(ROOT) for file in ROOT.glob("torchrisk/**/__init__.py")]
    found = {"torchrisk.recipes", *(".".join(folder.parts) for folder in folders)}
    assert set(project["tool"]["setuptools"]["packages"]) == found
    assert project["project"]["version"] == torchrisk.__version__


if __name__ == "__main__":
    print(*surface(), sep="\n")
