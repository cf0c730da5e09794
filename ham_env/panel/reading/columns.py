"""Finding the wanted columns in a header, by name. A wide table has a column of incomes for each period."""

from __future__ import annotations

import re
from collections import defaultdict
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from ham_env.checks import shown, suggestion
from ham_env.panel.reading.dates import as_date, as_number, as_split_year, full_year
from ham_env.panel.reading.table import ColumnsNotFound, Table, check_rows, kind, plain

_JOINS = "_ .-:/()[],'"  # what may stand between a stem and its period


@dataclass(frozen=True)
class Found:
    """The position in the header, and the name there, of each role's column."""

    positions: dict[str, int]
    names: dict[str, str]

    @cached_property
    def periods(self) -> int:
        """How many rows of the panel each of the table's rows holds: more than 1 if it is wide."""
        return sum(kind(role) == "income" for role in self.positions)

    def among(self, header: Sequence[str]) -> list[str]:
        """The columns to read, in the order and spelling of `header`."""
        return [name for position, name in enumerate(header) if position in self.positions.values()]


@dataclass(frozen=True)
class Wanted:
    """The user's name for each role. In a wide table, that may be the stem of several columns."""

    names: Mapping[str, str]
    wide: bool

    @classmethod
    def of(cls, given: Mapping[str, Any], wide: bool) -> Wanted:
        """`given` has the argument of `read_panel` for each kind of role."""
        names: dict[str, str] = {}
        for role, value in given.items():
            if (role in ("weight", "age", "control") and value is None) or (role == "time" and wide):
                continue
            several = role in ("id", "control") and pd.api.types.is_list_like(value)
            columns = dict.fromkeys(value) if several else [value]
            if not all(map(plain, columns)) or not (columns or role == "control"):
                raise ValueError(
                    f"{role} (--{role}) must name a column, got {shown(value)}. Only a table with a column "
                    "for each period, read with wide (--wide), needs no time"
                )
            names |= {f"{role} {i + 1}" if i else role: str(column) for i, column in enumerate(columns)}
        return cls(names, wide)

    def score(self, row: Sequence[object]) -> tuple[int, int]:
        """How much a row is like the header: the wanted names that it has, and its filled cells."""
        cells = list(map(plain, row))
        names = sum(
            plain(name) in cells or bool(self._matches(role, cells)) for role, name in self.names.items()
        )
        return names, sum(map(bool, cells))

    def complete(self, score: tuple[int, int]) -> bool:
        """Whether a row with this score has every wanted name."""
        return score[0] == len(self.names)

    def find(self, header: Sequence[object], source: str) -> Found:
        """Raise unless each role has one column, and no column has two roles. `source` is for messages."""
        cells = list(map(plain, header))
        positions: dict[str, int] = {}
        for wanted_role, name in self.names.items():
            matches = self._matches(wanted_role, cells)
            if not matches:
                raise self._not_found(wanted_role, header, source)
            for role, found in matches.items():
                first, *others = [i for i in found if header[i] == name and role == wanted_role] or found
                if others:
                    raise ValueError(
                        f"{source}: columns {first + 1} and {others[0] + 1} are both called "
                        f"{shown(header[first])}, or are for the same period"
                    )
                positions[role] = first
        first_roles: dict[int, str] = {}
        for role, position in positions.items():
            other = first_roles.setdefault(position, role)
            if other != role and (other, kind(role)) != ("time", "control"):
                hint = ". The age profile is already removed, so it needs no control" * (other == "age")
                raise ValueError(
                    f"{kind(other)} (--{kind(other)}) and {kind(role)} both name the column "
                    f"{shown(header[position])}{hint}"
                )
        return Found(positions, {role: str(header[i]).strip() for role, i in positions.items()})

    def _matches(self, role: str, cells: list[str]) -> dict[str, list[int]]:
        """The positions of the cells that fit a role, by that role or, in a wide table, by "role@period"."""
        name = plain(self.names[role])
        if self.wide and role == "income":
            by_period = _income_waves(name, cells)
        elif name in cells:
            return {role: [i for i, cell in enumerate(cells) if cell == name]}
        else:
            by_period = _waves(name, cells) if self.wide and kind(role) != "id" else {}
        return {f"{role}@{period}": found for period, found in by_period.items()}

    def _not_found(self, role: str, header: Sequence[object], source: str) -> ColumnsNotFound:
        name = self.names[role]
        cells = list(map(plain, header))
        hint = suggestion(plain(name), cells)
        if self.wide and role == "income":
            hint = (
                " It must be the part that several names share, with * for the period if that is in the "
                "middle. If the table has a row for each period, leave out wide (--wide)."
            )
        elif not self.wide and _income_waves(plain(self.names["income"]), cells):
            hint += " If it has a column for each period, set wide (--wide)."
        listed = ", ".join(map(shown, filter(plain, header[:60]))) + ", ..." * (len(header) > 60)
        return ColumnsNotFound(
            f"{source} has no column {shown(name)} for {kind(role)} (--{kind(role)}).{hint} Its columns are: "
            f"{listed}"
        )


@dataclass(frozen=True)
class Source:
    """A file to read, with what the user said about it.

    Attributes:
        name: The file, as messages name it. The `path` of an archive's member is a temporary one.
        layers: The number of archives that it was unpacked from.
    """

    path: Path
    name: str
    wanted: Wanted
    sheet: str | None
    encoding: str | None
    layers: int = 0


def _waves(stem: str, cells: list[str]) -> dict[str, list[int]]:
    """By period, the positions of the cells that join `stem` to it, as in income2001, r5iearn or b_pay."""
    parts = [re.escape(part.strip(_JOINS)) for part in re.split(r"\*|@|#|\{\w*\}", stem, maxsplit=1)]
    patterns = ["(.+)".join(parts)]
    if len(parts) == 1:  # the period comes after or before the stem or, failing that, inside it
        inside = [rf"{re.escape(stem[:i])}(\d+)_?{re.escape(stem[i:])}" for i in range(1, len(stem))]
        patterns = ["{0}(.+)|(.+){0}".format(*parts), "|".join(inside) or "(?!)"]
    for pattern in map(re.compile, patterns):
        matches = enumerate(map(pattern.fullmatch, cells))
        if by_period := _largest_family(
            (i, found[found.lastindex or 0].strip(_JOINS)) for i, found in matches if found
        ):
            return by_period
    return {}


def _income_waves(name: str, cells: list[str]) -> dict[str, list[int]]:
    """As `_waves`, but `name` may also list the columns, be one of them, or be anything if they are years."""
    listed = [part.strip() for part in name.split(",")]
    if len(listed) > 1 and set(listed) <= set(cells):
        years = re.findall(r"(?<!\d)(?:19|20)\d\d(?!\d)", name)
        periods = years if len(set(years)) == len(listed) else range(1, len(listed) + 1)
        return {str(period): [cells.index(part)] for period, part in zip(periods, listed, strict=False)}
    if by_period := _waves(name, cells):
        return by_period
    if name in cells:
        return _waves(re.sub(r"\d+(?=\D*$)", "*", name), cells)
    bare = enumerate(cell.removeprefix("x") for cell in cells)  # R puts an X before a number
    return _largest_family((i, cell) for i, cell in bare if len(cell) > 1 or cell.isdigit())


def _largest_family(labels: Iterable[tuple[int, str]]) -> dict[str, list[int]]:
    """By period, the positions of the commonest kind of label: income2 does not go with income2001."""
    dates: list[tuple[int, str]] = []
    years: list[tuple[int, str]] = []
    waves: list[tuple[int, str]] = []
    letters: list[tuple[int, str]] = []
    for position, label in labels:
        dashed = label.replace("_", "-")
        if (number := as_number(label)) is not None:
            family = years if 1800 <= number <= 2200 else waves
            family.append((position, label if re.fullmatch(r"\d\d", label) else f"{number:.12g}"))
        elif as_date(dashed, True) or as_date(dashed, False) or as_split_year(label):
            dates.append((position, dashed))
        elif re.fullmatch("[a-z]", label):
            letters.append((position, label))
    if years and all(len(label) == 2 for _, label in waves):  # inc98, inc99, inc2000
        years += [(position, str(full_year(label))) for position, label in waves]
    if 1 not in np.diff(sorted(ord(label) for _, label in letters)):  # wave letters follow each other
        letters = []
    by_period = defaultdict(list)
    for position, label in max(dates, years, waves, letters, key=len):
        by_period[label].append(position)
    return by_period if len(by_period) > 1 else {}


def stack(table: Table, names: Mapping[str, str]) -> Table:
    """A wide table with a row for each household and period. `names` has the user's name for each role."""
    incomes = table.roles("income")
    periods = [role.removeprefix("income@") for role in incomes]
    households = len(table.frame)
    check_rows(table.name, households * len(periods))
    columns = {"time": pd.array(periods, dtype="string[pyarrow]").repeat(households)}
    for role in names.keys() - {"time"}:
        sources = [role if role in table.columns else f"{role}@{period}" for period in periods]
        for source, period in zip(sources, periods, strict=True):
            if source not in table.columns:
                raise ValueError(f"{table.name} has no column of {shown(names[role])} for period {period}")
        columns[role] = pd.concat([table.frame[source] for source in sources], ignore_index=True)

    def locate(row: int) -> str:
        return f"{table.place(row % households)} ({shown(table.columns[incomes[row // households]])})"

    return replace(table, frame=pd.DataFrame(columns), columns=names, locate=locate)
