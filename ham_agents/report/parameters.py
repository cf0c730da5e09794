"""An economy's parameters as a table, read from the declarations of its parts."""

from __future__ import annotations

import json

from ham_agents.report.text import to_markdown
from ham_env.catalog import CATALOG, full_id, make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.parts import plain
from ham_env.economy.specification import MARKET_CONDITION

HEADER = ("Parameter", "Value", "Allowed", "Meaning")


def rows(economy: Economy) -> list[list[str]]:
    defaults = {
        name: plain(getattr(part, name)) for part in economy.parts.values() for name in part.parameters()
    }
    values = defaults | {name: getattr(economy, name) for name in MARKET_CONDITION} | economy.arguments
    return [
        [
            name,
            _shown(values[name]),
            str(declared.check),
            declared.meaning,
        ]
        for name, declared in economy.parameters.items()
    ]


def _shown(value: object) -> str:
    if isinstance(value, list) and len(value) > 20:
        return f"[{value[0]:g}, {value[1]:g}, ..., {value[-1]:g}]"
    return "" if value is None else json.dumps(value)


def manual_page() -> str:
    """docs/parameters.md. Run this module to print it."""
    economies = {name: make_economy(name, {}) for name in CATALOG if full_id(name) == name}
    found: dict[tuple[str, ...], dict[str, list[str]]] = {}
    for env_id, economy in economies.items():
        for name, value, allowed, meaning in rows(economy):
            found.setdefault((name, allowed, meaning), {}).setdefault(value or "unset", []).append(env_id)
    table = []
    for (name, allowed, meaning), defaults in found.items():
        ranked = sorted(defaults.items(), key=lambda each: -len(each[1]))
        everywhere = sum(map(len, defaults.values())) == len(economies) and len(ranked[0][1]) > 1
        where = [f"{value} in {', '.join(ids)}" for value, ids in ranked]
        table.append([name, meaning, allowed, "; ".join([ranked[0][0], *where[1:]] if everywhere else where)])
    return (
        "# Parameters\n\n`gym.make`, `--set` and TOML files take these. `ham parameters --env ID` lists "
        "those of one "
        "economy,\nyour own included. A first default that names no id holds for all the others.\n\n"
        + to_markdown(("Parameter", "Meaning", "Allowed", "Default"), table)
    )


if __name__ == "__main__":
    print(manual_page(), end="")
