"""Which economy a command is about: gathered from a TOML file and from the command line."""

from __future__ import annotations

import importlib
import json
import os
import sys
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ham_env import checks
from ham_env.data.text import named, read_toml
from ham_env.economy.catalog import announce, make_economy
from ham_env.economy.economy import Economy

Say = Callable[[str], None]  # shows a line of progress


@dataclass(frozen=True)
class Description:
    """The environment's id, if one was named, the parameters that were set, and those to calibrate."""

    env_id: str | None
    arguments: dict[str, Any]
    calibrate: dict[str, tuple[str, Any]] = field(default_factory=dict)

    @classmethod
    def gather(
        cls,
        env: str | None,
        config: Path | None,
        assignments: Sequence[str] | None,
        temperature: float | None,
        say: Say,
    ) -> Description:
        """Flags win over the file. An id of the form `module:Id-v0` imports its module, and says so."""
        arguments = read_toml(config) if config else {}
        if isinstance(arguments.get("economy"), dict):  # parameters may stand under an [economy] heading
            arguments |= arguments.pop("economy")
        if config and not arguments:
            raise ValueError(f"{named(config)} sets nothing. Write lines such as: discount = 0.96")
        env_id = env or arguments.get("env")
        arguments.pop("env", None)
        arguments |= dict(assignment("--set", text) for text in assignments or ())
        if temperature is not None:
            arguments["temperature"] = temperature
        if env_id is None:
            return cls(None, arguments)
        module, _, name = str(env_id).rpartition(":")
        if module:
            source = named(config) if config and not env else "--env"
            say(f"Importing the Python module {module!r}, which {source} names")
            _import(module, str(env_id))
        return cls(name, arguments)

    def economy(self) -> Economy:
        return announce(make_economy(self.env_id or "Aiyagari-v0", self.arguments))


def assignment(flag: str, text: str) -> tuple[str, Any]:
    name, equals, value = text.partition("=")
    if not equals:
        raise ValueError(f"{flag} takes NAME=JSON, such as discount=0.96, got {checks.shown(text)}")
    try:
        return name.strip(), json.loads(value)
    except ValueError:  # a bare word. If a number was meant, the parameter's own check says so.
        return name.strip(), value


def changes(texts: Sequence[str]) -> dict[str, Any]:
    """The values of `--change`, by name."""
    if not texts:
        raise ValueError("say what changes, as in --change labor_tax=0.2")
    found: dict[str, Any] = {}
    for name, value in (assignment("--change", text) for text in texts):
        if name in found:
            raise ValueError(
                f"--change names {name} twice. For a value in each period, write {name}=[0.1,0.2]"
            )
        if isinstance(value, str) and {"[", ","} & set(value):
            example = f"'{name}=[0,0.1,0.2]'"
            raise ValueError(f"--change takes a number or a list, as in {example}, got {checks.shown(value)}")
        found[name] = value
    return found


def calibration(names: Sequence[str], targets: Sequence[str]) -> dict[str, tuple[str, Any]]:
    if len(names) != len(targets):
        raise ValueError(
            f"--calibrate NAME and --target KEY=VALUE go in pairs, got {len(names)} of one and "
            f"{len(targets)} of the other"
        )
    if len(set(names)) < len(names):
        raise ValueError(f"--calibrate names a parameter twice: {', '.join(names)}")
    return {name: assignment("--target", text) for name, text in zip(names, targets, strict=True)}


def _import(module: str, env_id: str) -> None:
    if os.getcwd() not in sys.path:  # as `python -m` would; an installed script does not look here
        sys.path.insert(0, os.getcwd())
    try:
        importlib.import_module(module)
    except Exception as error:
        raise ValueError(f"cannot import the economy {env_id!r}: {type(error).__name__}: {error}") from error
