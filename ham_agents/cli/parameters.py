"""`ham parameters`, and the manual's page of parameters. Both are read from the parts' declarations."""

import json
import re
from typing import Any

from ham_agents.cli.options import EconomyOptions
from ham_agents.cli.output import print_table

_INTRODUCTION = """# Parameters

Set a parameter as `gym.make("Aiyagari-v0", discount=0.96)`, as `--set discount=0.96`, or in
[a TOML file](equilibrium.md#describing-an-economy). `ham parameters --env ID` lists those of one economy,
your own included. [The last section](#defaults-by-economy) has the defaults.

Rates are fractions per period. [Environments](environments.md), [the government](government.md) and
[the life cycle](life-cycle.md) have the equations. With [aggregate shocks](aggregate-shocks.md#limits), hours
are fixed, and the government is limited to flat taxes and the benefit.

A household takes [prices and other aggregates](#prices-and-other-aggregates) as given, so an environment
needs their values. The equilibrium solvers use them only as a first guess.
"""
# By the role of the part that declares a parameter. No part declares the aggregates.
_SECTIONS = {
    "preferences": "Preferences",
    "budget_set": "Assets",
    "shocks": "Income risk",
    "government": "Government",
    "market": "Market",
    "demography": "Life cycle",
    None: "Prices and other aggregates",
}


def parameters(economy: EconomyOptions) -> None:
    """List an economy's parameters, with their values and meanings.

    \b
    Example:
      ham parameters --env LifeCycle-v0
    """
    described = economy.economy()
    print(described.id)
    print_table(("Parameter", "Value", "Allowed", "Meaning"), rows(described), labels=4)


def rows(economy: Any) -> list[list[str]]:
    """Each parameter of an `Economy`: its name, its value as JSON, the values allowed, and its meaning."""
    from ham_env.economy.parts import plain

    owners = {name: part for part in economy.parts.values() for name in part.parameters()}
    found = []
    for name, declared in economy.parameters.items():
        value = economy.arguments.get(name, plain(getattr(owners.get(name, economy), name, None)))
        text = "" if value is None else json.dumps(value)
        if isinstance(value, list) and len(value) > 20:
            text = f"[{value[0]:g}, {value[1]:g}, ..., {value[-1]:g}]"
        found.append([name, text, str(declared.check), declared.meaning])
    return found


def manual_page() -> str:
    """The text of docs/parameters.md. `make parameters` writes that file."""
    from ham_env.economy.catalog import CATALOG, full_id, make_economy

    env_ids = [env_id for env_id in CATALOG if full_id(env_id) == env_id]
    # By role, and then by the cells of a parameter's row: the economies that have it.
    users: dict[str | None, dict[tuple[str, ...], list[str]]] = {role: {} for role in _SECTIONS}
    defaults = ["## Defaults by economy\n\nThose that are not listed are 0, false or unset.\n"]
    defaults.append("| Economy | Defaults |\n|---|---|")
    for env_id in env_ids:
        economy = make_economy(env_id, {})
        roles = {name: role for role, part in economy.parts.items() for name in part.parameters()}
        listed = []
        for name, value, allowed, meaning in rows(economy):
            users[roles.get(name)].setdefault((f"`{name}`", meaning, allowed), []).append(env_id)
            if value not in ("", "0.0", "false"):
                listed.append(re.sub(r"(\.\d{7})\d+", r"\1", f"`{name}={value}`"))
        defaults.append(f"| {env_id} | {', '.join(listed)} |")
    lines = [_INTRODUCTION]
    for role, title in _SECTIONS.items():
        lines.append(f"## {title}\n\n| Parameter | Meaning | Allowed | Economies |\n|---|---|---|---|")
        for cells, having in sorted(users[role].items()):
            lacking = ", ".join(env_id for env_id in env_ids if env_id not in having)
            economies = min(", ".join(having), f"All but {lacking}", key=len) if lacking else "All"
            lines.append(f"| {' | '.join(cells)} | {economies} |")
        lines.append("")
    return "\n".join(lines + defaults) + "\n"
