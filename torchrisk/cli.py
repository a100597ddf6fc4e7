"""The `torchrisk` command. Nothing heavy is imported until a recipe runs."""

import argparse
import ast
import difflib
import importlib.util
import sys
from collections.abc import Sequence
from pathlib import Path

from torchrisk import __version__
from torchrisk._extras import missing_extra

__all__ = ["main"]

_RUN_OPTIONS = """options:
  --seed S           the seed of the whole run (default: 0)
  --out DIR          where to write (default: a new folder under runs/)
  --quick            a smoke run of seconds on the same code path
  --config FILE      options from a YAML or JSON file
  --trainer.KEY V    any argument of lightning.Trainer
  --resume           continue the run in --out, or the recipe's latest one
  --overwrite        replace the run in --out

`torchrisk run NAME --help` adds that recipe's own options."""


def _recipes() -> dict[str, Path]:
    spec = importlib.util.find_spec("torchrisk.recipes")
    assert spec is not None
    assert spec.origin is not None
    files = sorted(Path(spec.origin).parent.glob("[a-z]*.py"))
    return {file.stem.replace("_", "-"): file for file in files}


def _list() -> None:
    lines = []
    for name, file in _recipes().items():
        summary = ast.get_docstring(ast.parse(file.read_bytes())) or ""
        lines.append(f"{name:<19}{summary.splitlines()[0]}\n")
    sys.stdout.write("".join(lines))


def _find(name: str) -> Path:
    if name.endswith(".py"):
        if not Path(name).is_file():
            raise ValueError(f"no recipe file {name!r}")
        return Path(name)
    recipes = _recipes()
    if name not in recipes:
        close = difflib.get_close_matches(name, recipes, n=1)
        hint = f"did you mean {close[0]!r}?" if close else "see `torchrisk list`"
        raise ValueError(f"no recipe named {name!r}; {hint}")
    return recipes[name]


def _parser() -> argparse.ArgumentParser:
    parser = argparse.ArgumentParser(prog="torchrisk", description="Run the torchrisk recipes.")
    parser.add_argument("--version", action="version", version=f"torchrisk {__version__}")
    commands = parser.add_subparsers(dest="command", required=True)
    commands.add_parser("list", help="list the recipes")
    run = commands.add_parser(
        "run",
        help="run a recipe",
        usage="torchrisk run NAME [options]",
        epilog=_RUN_OPTIONS,
        formatter_class=argparse.RawDescriptionHelpFormatter,
    )
    run.add_argument("name", metavar="NAME", help="a recipe's name, or the path of your copy")
    run.add_argument("options", nargs=argparse.REMAINDER, help=argparse.SUPPRESS)
    return parser


def main(argv: Sequence[str] | None = None) -> int:
    """Run the command with these arguments, or the process's own, and return its exit status."""
    arguments = _parser().parse_args(argv)
    if arguments.command == "list":
        _list()
        return 0
    try:
        file = _find(arguments.name)
        for package in ("jsonargparse", "matplotlib", "charset_normalizer"):
            if importlib.util.find_spec(package) is None:
                raise ImportError(missing_extra(package, "recipes"))
        from torchrisk.experiment._launch import launch

        launch(file, arguments.options)
    except (ValueError, ImportError, OSError) as error:
        print("torchrisk: error:", *str(error).split(), file=sys.stderr)
        return 2
    return 0


if __name__ == "__main__":
    sys.exit(main())
