"""A run's options, from the recipe's defaults, configuration files and the command line."""

import copy
import difflib
import inspect
import json
import re
import warnings
from collections.abc import Collection, Sequence
from contextlib import suppress
from dataclasses import fields
from pathlib import Path
from types import ModuleType
from typing import Any

import yaml
from jsonargparse import ArgumentError, ArgumentParser, Namespace
from lightning import Trainer

from torchrisk._format import check_format
from torchrisk.experiment._text import decode

_TRAINER_KEYS = list(inspect.signature(Trainer).parameters)
_SWITCHES = {
    "quick": "a smoke run of seconds",
    "resume": "continue the run in --out, or the recipe's latest one",
    "overwrite": "replace the run in --out",
}


class _Loader(yaml.SafeLoader):
    def construct_mapping(self, node: Any, deep: bool = False) -> Any:
        keys = [key.value for key, _ in node.value]
        for key in keys:
            if keys.count(key) > 1:
                raise yaml.YAMLError(f"{key!r} is given twice")
        return super().construct_mapping(node, deep)


# YAML 1.1 would read 1e-3 as text.
_Loader.add_implicit_resolver(
    "tag:yaml.org,2002:float", re.compile(r"[-+]?(\d+\.?\d*|\.\d+)[eE][-+]?\d+$"), "-+.0123456789"
)
# Options are plain data, so a date stays as it was typed.
_Loader.add_constructor("tag:yaml.org,2002:timestamp", lambda loader, node: node.value)
# Around keys and values, where text copied from a web page has no-break spaces.
_LAYOUT = re.compile(r"^[\s-]+|\s*:\s+|\s+(?=#|$)", re.MULTILINE)


def _check_key(key: Any, known: Collection[str], place: str, prefix: str = "") -> None:
    if key not in known:
        close = difflib.get_close_matches(str(key), known, n=1)
        hint = f"did you mean '{prefix}{close[0]}'?" if close else "see --help"
        raise ValueError(f"unknown option '{prefix}{key}' {place}; {hint}")


def _plain_spaces(text: str) -> str:
    return _LAYOUT.sub(lambda found: re.sub(r"[^\S\r\n]", " ", found[0]), text.expandtabs(2))


def read_file(path: Path) -> dict[str, Any]:
    try:
        text, guess = decode(path.read_bytes())
        try:
            content = json.loads(text)  # JSON may be indented with tabs, which YAML refuses.
        except json.JSONDecodeError:
            content = yaml.load(_plain_spaces(text), _Loader)
    except (OSError, yaml.YAMLError) as error:
        raise ValueError(f"cannot read the configuration {path}: {error}") from None
    if not isinstance(content, dict | None):
        raise ValueError(f"the configuration {path} must map options to values, got {content!r}")
    if guess and not str(content).isascii():
        warnings.warn(f"read {path} as {guess}, a guess; save it as UTF-8", stacklevel=2)
    return content or {}


class Options:
    """Each source gives a mapping of only what it sets, so that later ones override earlier."""

    def __init__(self, name: str, recipe: ModuleType) -> None:
        self._name, self._recipe = name, recipe
        self._own = [field.name for field in fields(recipe.Config)]
        self._keys = ["seed", "quick", "out", *self._own, "trainer"]
        self._parser = parser = ArgumentParser(
            prog=f"torchrisk run {name}", description=recipe.__doc__, exit_on_error=False
        )
        parser.add_argument("--seed", type=int, default=0, help="the seed of the whole run")
        parser.add_argument("--out", type=str | None, help="where to write")
        parser.add_argument("--config", type=str | None, help="options from a YAML or JSON file")
        parser.add_argument(
            "--trainer", type=dict[str, Any], default={}, help="--trainer.KEY sets Trainer's KEY"
        )
        for switch, summary in _SWITCHES.items():
            parser.add_argument(f"--{switch}", action="store_true", help=summary)
        parser.add_class_arguments(recipe.Config, as_group=False)

    def from_command(self, arguments: Sequence[str]) -> dict[str, Any]:
        for argument in arguments:
            if argument.startswith("--"):
                key = argument[2:].partition("=")[0].partition(".")[0]
                _check_key(key, [*self._keys, *_SWITCHES, "config", "help"], "for this recipe")
        try:
            return self._parser.parse_args(list(arguments), defaults=False).as_dict()
        except ArgumentError as error:
            raise ValueError(str(error)) from None

    def from_file(self, path: Path) -> dict[str, Any]:
        content = read_file(path)
        if "format" in content:
            check_format(content.pop("format"))
        if (recipe := content.pop("recipe", self._name)) != self._name:
            raise ValueError(f"the configuration {path} is for {recipe!r}, not {self._name!r}")
        for key in content:
            if not str(key).startswith("trainer."):
                _check_key(key, self._keys, f"in {path}")
        trainer = content.pop("trainer", None) or {}
        if not isinstance(trainer, dict):
            raise ValueError(f"trainer in {path} must map options to values, got {trainer!r}")
        for key in [key for key in content if key.startswith("trainer.")]:
            trainer[key.removeprefix("trainer.")] = content.pop(key)
        return {**content, "trainer": trainer}

    def merge(self, *sources: dict[str, Any]) -> dict[str, Any]:
        """Every option, checked against its type, as plain data."""
        given = {k: v for source in sources for k, v in source.items() if k in self._keys}
        given["trainer"] = {k: v for each in sources for k, v in each.get("trainer", {}).items()}
        if given.get("quick"):
            given = {**getattr(self._recipe, "QUICK", {}), **given}
        for key, value in given.items():
            with suppress(AttributeError):
                if value.is_integer():  # A count may be written 1e3.
                    given[key] = int(value)
            if value is None and self._parser.get_default(key) is not None:
                raise ValueError(f"{key} must have a value, got none")
        try:
            parsed = self._parser.parse_object(given).as_dict()
        except ArgumentError as error:
            raise ValueError(str(error)) from None
        return json.loads(
            json.dumps({key: parsed[key] for key in self._keys}, default=Namespace.as_dict)
        )

    def config(self, options: dict[str, Any]) -> Any:
        parsed = self._parser.parse_object({key: options[key] for key in self._own})
        return self._recipe.Config(**{key: parsed[key] for key in self._own})


def trainer_arguments(given: dict[str, Any]) -> dict[str, Any]:
    """The given arguments of `Trainer`, checked, with any `class_path` instantiated."""
    if not given:
        return {}
    for key in given:
        _check_key(key, _TRAINER_KEYS, "for the trainer", "trainer.")
    parser = ArgumentParser(exit_on_error=False)
    parser.add_class_arguments(Trainer, "trainer", instantiate=False)
    try:
        parsed = parser.instantiate(parser.parse_object({"trainer": copy.deepcopy(given)}))
    except ArgumentError as error:
        raise ValueError(str(error)) from None
    return {key: parsed.trainer[key] for key in given}
