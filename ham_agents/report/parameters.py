"""An economy's parameters as a table, read from the declarations of its parts."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Iterable

from ham_agents.report.text import to_markdown
from ham_env.catalog import CATALOG, full_id, make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.parts import plain
from ham_env.economy.specification import MARKET_CONDITION

HEADER = ("Parameter", "Value", "Allowed", "Meaning")
_SECTIONS = {
    "preferences": "Preferences",
    "budget_set": "Assets",
    "shocks": "Income risk",
    "government": "Government",
    "market": "Market",
    "demography": "Life cycle",
}
_CONDITION = """## Market condition

Households take these as given. They set an environment's prices, and the equilibrium solvers only start from
them. `bequests_to_output` needs a life cycle."""
_INTRODUCTION = """# Parameters

`gym.make`, `--set` and TOML files take these parameters. `ham parameters --env ID` lists those of one
economy, your own included. The tables give the usual default, and
[the last section](#each-economys-own-defaults) lists where an economy differs.
[The government](government.md) and [the life cycle](life-cycle.md) have pages with their equations. With
[aggregate shocks](aggregate-shocks.md), the government is limited to flat taxes and the benefit."""

Declared = tuple[str, str, str]  # a parameter's name, its meaning, and the values that it allows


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
    economies = [make_economy(name, {}) for name in CATALOG if full_id(name) == name]
    values: dict[Declared, dict[str, str]] = {}
    for economy in economies:
        for name, value, allowed, meaning in rows(economy):
            values.setdefault((name, meaning, allowed), {})[economy.id] = value or "unset"
    usual = {declared: _usual(list(each.values())) for declared, each in values.items()}

    def table(parameters: Iterable[Declared]) -> str:
        cells = [[*declared, usual[declared]] for declared in parameters]
        text = to_markdown(("Parameter", "Meaning", "Allowed", "Default"), cells).rstrip()
        return re.sub(r"^\| ([a-z_]+) \|", r"| `\1` |", text, flags=re.MULTILINE)

    blocks = [_INTRODUCTION]
    for role, title in _SECTIONS.items():
        blocks.append(f"## {title}")
        users: dict[tuple[Declared, ...], list[str]] = {}
        for economy in economies:
            own = economy.parts[role].parameters().items()
            users.setdefault(tuple((n, p.meaning, str(p.check)) for n, p in own), []).append(economy.id)
        listed: list[Declared] = []
        for parameters in sorted(filter(None, users), key=lambda each: -len(users[each])):
            new = [each for each in parameters if each not in listed]
            above = [f"`{each[0]}`" for each in parameters if each in listed]
            shared = "the parameters above" if len(above) == len(listed) > 2 else ", ".join(above)
            where = f"In {_economies(users[parameters], [each.id for each in economies])}:"
            blocks += [f"{where} {shared}{', and' if new else '.'}" if above else where]
            blocks += [table(new)] if new else []
            listed += new
    blocks += [_CONDITION, table(each for each in values if each[0] in MARKET_CONDITION)]
    blocks.append("## Each economy's own defaults")
    for env_id in (economy.id for economy in economies):
        differing = (d for d, each in values.items() if each.get(env_id, usual[d]) != usual[d])
        blocks += [f"### {env_id}", "\n".join(f"- `{d[0]} = {values[d][env_id]}`" for d in differing)]
    return "\n\n".join(blocks) + "\n"


def _economies(some: list[str], every: list[str]) -> str:
    others = [each for each in every if each not in some]
    if len(others) >= len(some):
        return ", ".join(some)
    return "every economy" + f" except {', '.join(others)}" * bool(others)


def _usual(values: list[str]) -> str:
    """The value that most economies have, if it is short enough for a narrow column."""
    value, count = Counter(values).most_common(1)[0]
    return value if len(value) <= 12 and 2 * count > len(values) else "see below"


if __name__ == "__main__":
    print(manual_page(), end="")
