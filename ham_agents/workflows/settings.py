"""An economy's parameters, gathered from a TOML file and from the command line."""

from __future__ import annotations

import json
from collections.abc import Sequence
from pathlib import Path
from typing import Any

from ham_env import checks
from ham_env.data.text import read_toml
from ham_env.economy.parameters import Economy, make_economy


def gather(
    env: str | None, config: Path | None, assignments: Sequence[str] | None, temperature: float | None = None
) -> tuple[str | None, dict[str, Any]]:
    """The environment's id, if one was named, and its arguments. Flags win over the file."""
    arguments = read_toml(config) if config else {}
    if isinstance(arguments.get("economy"), dict):  # parameters may stand under an [economy] heading
        arguments |= arguments.pop("economy")
    named = arguments.pop("env", None)
    for assignment in assignments or ():
        name, equals, text = assignment.partition("=")
        if not equals:
            raise ValueError(f"--set takes NAME=JSON, such as discount=0.96, got {checks.shown(assignment)}")
        try:
            arguments[name.strip()] = json.loads(text)
        except ValueError:  # a bare word. If a number was meant, the parameter's own check says so.
            arguments[name.strip()] = text
    if temperature is not None:
        arguments["temperature"] = temperature
    env_id = env or named
    return None if env_id is None else str(env_id).removeprefix("ham_env:"), arguments


def economy_from(env_id: str | None, arguments: dict[str, Any]) -> Economy:
    return make_economy(env_id or "Aiyagari-v0", arguments)
