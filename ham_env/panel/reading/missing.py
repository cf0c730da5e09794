"""The codes that the user declared for "no answer"."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env.checks import Array, shown
from ham_env.panel.reading.table import is_text, kind, option, plain

Missing = float | str | Iterable[float | str] | None

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"


@dataclass(frozen=True)
class Codes:
    numbers: tuple[float, ...] = ()
    texts: tuple[str, ...] = ()  # as `plain` writes them

    def among(self, values: Array) -> Array:
        """A file that stores single precision has rounded 99999999 to 100000000."""
        codes = np.array(self.numbers, dtype=float)
        return np.isin(values, np.append(codes, codes.clip(-1e38, 1e38).astype(np.float32)))

    def blank(self, column: Any) -> Any:
        """A tidy column with the codes made NA. A number in another spelling is found once it is parsed."""
        if not (self.numbers or self.texts):
            return column
        if column.dtype.kind in "iuf":
            found = self.among(column.to_numpy(dtype=float, na_value=np.nan))
            return (column.convert_dtypes() if column.dtype.kind != "f" else column).mask(found)
        spellings = {*self.texts, *(form.format(code) for code in self.numbers for form in ("{}", "{:.15g}"))}
        cells = column.dropna().drop_duplicates()
        if is_text(column):  # spare Python the many amounts
            cells = cells[cells.isin(spellings) | ~cells.str.fullmatch(r"[\d.]+")]
        return column.mask(column.isin([cell for cell in cells.tolist() if plain(cell) in spellings]))


def declared(missing: Missing, names: Mapping[str, str]) -> dict[str, Codes]:
    """Each role's codes. "educ=99" is for one column."""
    if isinstance(missing, Mapping):
        missing = [f"{column}={code}" for column, codes in missing.items() for code in np.ravel(codes)]
    given = list(missing) if isinstance(missing, Iterable) and not isinstance(missing, str) else [missing]
    found: dict[str, list[float | str]] = {role: [] for role in names}
    for entry in given if missing is not None else ():
        if isinstance(entry, bool) or not isinstance(entry, str | numbers.Real):
            raise ValueError(f"{option('missing')} takes numbers or text, such as -9, got {shown(entry)}")
        column, equals, rest = str(entry).partition("=")
        only = [role for role, name in names.items() if equals and plain(name) == plain(column)]
        if equals and not only and re.fullmatch(_NUMBER, rest.strip()):
            raise ValueError(f"{option('missing')} names {shown(column)}, which is not a column in use")
        for code in _parse(rest if only else str(entry)):
            for role in only or [role for role in names if _applies(code, kind(role))]:
                found[role].append(code)
    return {
        role: Codes(
            tuple(code for code in codes if isinstance(code, float)),
            tuple(code for code in codes if isinstance(code, str)),
        )
        for role, codes in found.items()
    }


def _parse(entry: str) -> list[float | str]:
    text = plain(entry).replace("−", "-")
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?", text):
        return [float(text.replace(",", "")), *_list(text, 3)]
    return [*_list(text, 0)] or [plain(entry)]


def _list(text: str, shortest: int) -> list[float]:
    """Such as "-9,-8". Even "998,999" may be two codes, but "9,999" is not."""
    parts = re.split(r" ?[,;] ?| ", text)
    valid = all(re.fullmatch(_NUMBER, part) and len(part) >= shortest for part in parts)
    return [float(part) for part in parts] if valid and all(math.isfinite(float(x)) for x in parts) else []


def _applies(code: float | str, column: str) -> bool:
    """An income of 0 or 99 may be a code while household 99, wave 0 and the age 99 are real."""
    if column == "income" or isinstance(code, str) or code < 0:
        return True
    return column != "id" and bool(re.fullmatch(r"99+\d", f"{code:.15g}"))
