"""Finding the wanted columns in a header, by name."""

from __future__ import annotations

import difflib
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass

from ham_env.checks import shown
from ham_env.panel.reading.table import kind, option, plain
from ham_env.panel.reading.wide import income_waves, waves

Names = str | Sequence[str]


class ColumnsNotFound(ValueError):
    """The table lacks the columns, so another in the same archive may be the one."""


class Unreadable(ValueError):
    """The file cannot be opened, so whether it has the columns is unknown."""


@dataclass(frozen=True)
class Found:
    positions: dict[str, int]  # by role
    names: dict[str, str]

    @property
    def periods(self) -> int:
        """How many rows of the panel each of the table's rows holds: more than 1 if it is wide."""
        return sum(kind(role) == "income" for role in self.positions)

    def among(self, header: Sequence[str]) -> list[str]:
        """The columns to read, in the header's order and spelling."""
        return [header[i] for i in sorted(set(self.positions.values()))]


@dataclass(frozen=True)
class Wanted:
    """The user's name for each role. In a wide table, that may be the stem of several columns."""

    names: Mapping[str, str]
    wide: bool = False

    @classmethod
    def of(cls, given: Mapping[str, Names | None], wide: bool) -> Wanted:
        names: dict[str, str] = {}
        for role, value in given.items():
            several = role in ("id", "control") and isinstance(value, Iterable) and not isinstance(value, str)
            columns = list(dict.fromkeys(value)) if several and value is not None else [value]
            if (role in ("weight", "age", "control") and value is None) or (role == "time" and wide):
                continue
            if not all(map(plain, columns)) or not (columns or role == "control"):
                hint = f". For a column in each period, set {option('wide')}" if role == "time" else ""
                raise ValueError(f"{option(role)} must name a column, got {shown(value)}{hint}")
            names |= {f"{role} {i + 1}" if i else role: str(column) for i, column in enumerate(columns)}
        return cls(names, wide)

    def score(self, row: Sequence[object]) -> tuple[int, int]:
        """Highest for the row most like a header: by wanted names, then by filled cells."""
        cells = [plain(cell) for cell in row]
        there = sum(
            plain(name) in cells or bool(self._waves(role, cells)) for role, name in self.names.items()
        )
        return there, sum(map(bool, cells))

    def complete(self, score: tuple[int, int]) -> bool:
        return score[0] == len(self.names)

    def find(self, header: Sequence[object], source: str) -> Found:
        cells = [plain(cell) for cell in header]
        positions: dict[str, int] = {}
        for role, name in self.names.items():
            if spread := self._waves(role, cells):
                for period, found in spread.items():
                    positions[f"{role}@{period}"] = _only(found, header, source)
            elif plain(name) in cells and not (self.wide and role == "income"):
                exact = [i for i, cell in enumerate(header) if cell == name]
                found = exact or [i for i, cell in enumerate(cells) if cell == plain(name)]
                positions[role] = _only(found, header, source)
            else:
                raise self._not_found(role, header, source)
        taken: dict[int, str] = {}
        for role, position in positions.items():
            other = taken.setdefault(position, role)
            if other != role and (other, kind(role)) != ("time", "control"):
                both = f"{option(kind(other))} and {option(kind(role))}"
                hint = ". The age profile is already removed, so it needs no control" * (other == "age")
                raise ValueError(f"{both} both name the column {shown(header[position])}{hint}")
        return Found(positions, {role: str(header[i]).strip() for role, i in positions.items()})

    def _waves(self, role: str, cells: list[str]) -> dict[str, list[int]]:
        name = plain(self.names[role])
        if not self.wide or kind(role) == "id":
            return {}
        if role == "income":
            return income_waves(name, cells)
        return {} if name in cells else waves(name, cells)

    def _not_found(self, role: str, header: Sequence[object], source: str) -> ColumnsNotFound:
        name, cells = self.names[role], [plain(cell) for cell in header]
        what, hint = f"column {shown(name)}", ""
        if self.wide and role == "income":
            what = f"columns that join {shown(name)} to a period"
            hint = " Give the part that their names share, with * for the period if it is in the middle."
            if plain(name) in cells:
                hint = f" If it has a row for each period, leave out {option('wide')}."
        elif (
            not self.wide and role in ("time", "income") and income_waves(plain(self.names["income"]), cells)
        ):
            hint = f" If it has a column for each period, set {option('wide')}."
        elif close := difflib.get_close_matches(plain(name), cells, n=1):
            hint = f" Did you mean {shown(header[cells.index(close[0])])}?"
        there = [shown(cell) for cell in header if plain(cell)]
        more = f" and {len(there) - 60:,} more" if len(there) > 60 else ""
        return ColumnsNotFound(
            f"{source} has no {what} for {option(kind(role))}.{hint} "
            f"Its columns are: {', '.join(there[:60]) or 'none'}{more}"
        )


def _only(found: list[int], header: Sequence[object], source: str) -> int:
    if len(found) == 1:
        return found[0]
    first, second = (header[i] for i in found[:2])
    clash = f"are both called {shown(first)}"
    if plain(first) != plain(second):
        clash = f"({shown(first)} and {shown(second)}) are for the same period"
    raise ValueError(f"{source}: columns {found[0] + 1} and {found[1] + 1} {clash}")
