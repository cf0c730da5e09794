"""An economy's parameters as a table, read from the declarations of its parts."""

from __future__ import annotations

import json

from ham_env.economy.economy import Economy
from ham_env.economy.parts import plain

HEADER = ("Parameter", "Value", "Allowed", "Meaning")


def rows(economy: Economy) -> list[list[str]]:
    held = {name: plain(getattr(part, name)) for part in economy.parts.values() for name in part.parameters()}
    values = held | {"effective_hours": economy.effective_hours} | economy.arguments
    return [
        [
            name,
            "" if values[name] is None else json.dumps(values[name]),
            str(declared.check),
            declared.meaning,
        ]
        for name, declared in economy.parameters.items()
    ]
