"""Tables with a row for each household and a column for each period."""

from __future__ import annotations

import re
from collections.abc import Iterable
from dataclasses import replace

import numpy as np

from ham_env.checks import require, shown
from ham_env.panel.reading.dates import as_date, as_number, as_split_year, full_year
from ham_env.panel.reading.table import Table, check_rows

Waves = dict[str, list[int]]  # the positions of each period's columns: one, unless the header is at fault

_JOINS = "_ .-:/()[],'"


def waves(stem: str, cells: list[str]) -> Waves:
    """The columns that join `stem` to a period, as in income2001, 2001_income, r5iearn or b_pay."""
    parts = [re.escape(part.strip(_JOINS)) for part in re.split(r"\*|@|#|\{\w*\}", stem, maxsplit=1)]
    if len(parts) == 2:
        patterns = ["(.+)".join(parts)]
    else:
        inside = [rf"{re.escape(stem[:i])}(\d+)_?{re.escape(stem[i:])}" for i in range(1, len(stem))]
        patterns = [f"{parts[0]}(.+)|(.+){parts[0]}", "|".join(inside) or "(?!)"]
    for pattern in map(re.compile, patterns):
        matches = enumerate(map(pattern.fullmatch, cells))
        rests = [(i, found[found.lastindex or 0].strip(_JOINS)) for i, found in matches if found]
        if spread := _periods(rests):
            return spread
    return {}


def income_waves(name: str, cells: list[str]) -> Waves:
    """Users also give a list of the columns, or one of them, or any name if the columns are bare periods."""
    listed = [part.strip() for part in name.split(",")]
    if len(listed) > 1 and all(part in cells for part in listed):
        digits = [re.search(r"(?<!\d)(?:19|20)\d\d(?!\d)", part) for part in listed]
        years = [found[0] for found in digits if found]
        periods = years if len(set(years)) == len(listed) else [str(i + 1) for i in range(len(listed))]
        return {period: [cells.index(part)] for period, part in zip(periods, listed, strict=True)}
    if spread := waves(name, cells):
        return spread
    if name in cells:
        return waves(re.sub(r"\d+(?=\D*$)", "*", name), cells)
    bare = [(i, cell.removeprefix("x")) for i, cell in enumerate(cells)]  # R puts an X before a number
    return _periods((i, cell) for i, cell in bare if len(cell) > 1 or cell.isdigit())


def _periods(rests: Iterable[tuple[int, str]]) -> Waves:
    """The largest family of like periods: income2001 and income2002 do not go with income2."""
    families: dict[str, list[tuple[int, str]]] = {"date": [], "year": [], "wave": [], "letter": []}
    for i, rest in rests:
        if (number := as_number(rest)) is not None:
            label = rest if re.fullmatch(r"\d\d", rest) else f"{number:.12g}"
            families["year" if 1800 <= number <= 2200 else "wave"].append((i, label))
        elif any(as_date(rest.replace("_", "-"), order) for order in (True, False)) or as_split_year(rest):
            families["date"].append((i, rest.replace("_", "-")))
        elif re.fullmatch("[a-z]", rest):
            families["letter"].append((i, rest))
    if families["year"] and all(len(label) == 2 for _, label in families["wave"]):  # inc98, inc99, inc2000
        families["year"] += [(i, str(full_year(label))) for i, label in families.pop("wave")]
    letters = sorted(ord(label) for _, label in families["letter"])
    if 1 not in np.diff(letters):
        del families["letter"]
    spread: Waves = {}
    for i, label in max(families.values(), key=len):
        spread.setdefault(label, []).append(i)
    return spread if len(spread) > 1 else {}


def stack(table: Table, names: dict[str, str]) -> Table:
    """The same table with a row for each household and period. `names` are its columns' new names."""
    pd = require("pandas", "pandas")
    incomes, size = table.roles("income"), len(table.frame)
    periods = [role.partition("@")[2] for role in incomes]
    check_rows(table.name, size * len(periods))
    columns = {"time": pd.array(periods, dtype="string[pyarrow]").repeat(size)}
    for role in names.keys() - {"time"}:
        sources = [role if role in table.columns else f"{role}@{period}" for period in periods]
        for source, income in zip(sources, incomes, strict=True):
            if source not in table.columns:
                raise ValueError(
                    f"{table.name} has no column of {shown(names[role])} beside "
                    f"{shown(table.columns[income])}"
                )
        columns[role] = pd.concat([table.frame[source] for source in sources], ignore_index=True)

    def locate(row: int) -> str:
        return f"{table.place(row % size)} ({shown(table.columns[incomes[row // size]])})"

    return replace(table, frame=pd.DataFrame(columns), columns=names, locate=locate)
