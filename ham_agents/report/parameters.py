"""An economy's parameters as a table, read from the declarations of its parts."""

from __future__ import annotations

import json
import re
from collections import Counter
from collections.abc import Collection

from ham_env.economy.catalog import CATALOG, full_id, make_economy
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
_CONDITION = """## Prices and other aggregates

A household takes these as given, so an environment needs their values. The equilibrium solvers use them
only as a first guess."""
_INTRODUCTION = """# Parameters

Set a parameter as `gym.make("Aiyagari-v0", discount=0.96)`, as `--set discount=0.96`, or in
[a TOML file](equilibrium.md#describing-an-economy). `ham parameters --env ID` lists those of one economy,
your own included. The tables give the usual default, and [the last section](#defaults-by-economy) has each
economy's exceptions.

Rates are fractions per period. [Environments](environments.md), [the government](government.md) and
[the life cycle](life-cycle.md) have the equations. With [aggregate shocks](aggregate-shocks.md#limits), hours
are fixed, and the government is limited to flat taxes and the benefit."""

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
            rounded = re.sub(r"(\.\d{7})\d+", r"\1", value)
            values.setdefault((name, meaning, allowed), {})[economy.id] = rounded or "unset"
    usual = {declared: _usual(list(each.values())) for declared, each in values.items()}

    def table(parameters: Collection[Declared], users: list[str]) -> str:
        names = list(dict.fromkeys(name for name, _, _ in parameters))
        lines = ["| Parameter | Meaning | Allowed | Default |", "|---|---|---|---|"]
        for each in sorted(parameters, key=lambda each: names.index(each[0])):
            name, meaning, allowed = each
            meaning += "." + _restriction(list(values[each]), users)
            lines.append(f"| `{name}` | {meaning} | {allowed.replace(' or ', '<br>')} | {usual[each]} |")
        return "\n".join(lines)

    ids, blocks = [economy.id for economy in economies], [_INTRODUCTION]
    for role, title in _SECTIONS.items():
        declared = {
            (name, each.meaning, str(each.check)): None
            for economy in economies
            for name, each in economy.parts[role].parameters().items()
        }
        users = [economy.id for economy in economies if economy.parts[role].parameters()]
        blocks += [f"## {title}", _restriction(users, ids).strip(), table(declared, users)]
    blocks += [_CONDITION, table([each for each in values if each[0] in MARKET_CONDITION], ids)]
    lines = ["| Economy | Defaults that differ from the tables above |", "|---|---|"]
    for env_id in ids:
        differing = (d for d, each in values.items() if each.get(env_id, usual[d]) != usual[d])
        lines.append(f"| {env_id} | {', '.join(f'`{d[0]}={values[d][env_id]}`' for d in differing)} |")
    blocks += ["## Defaults by economy", "\n".join(lines)]
    return "\n\n".join(filter(None, blocks)) + "\n"


def _restriction(some: list[str], every: list[str]) -> str:
    """A sentence that says which economies have a parameter, unless all do."""
    others = [each for each in every if each not in some]
    if not others:
        return ""
    return f" *Not in {', '.join(others)}.*" if len(others) < len(some) else f" *Only in {', '.join(some)}.*"


def _usual(values: list[str]) -> str:
    """The value that most economies have, if it is short enough for a narrow column."""
    value, count = Counter(values).most_common(1)[0]
    return value if len(value) <= 12 and 2 * count > len(values) else "[below](#defaults-by-economy)"


if __name__ == "__main__":
    print(manual_page(), end="")
