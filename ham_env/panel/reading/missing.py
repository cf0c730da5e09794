"""Missing values and value labels: which of a column's stored numbers are real values."""

from __future__ import annotations

import math
import numbers
import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env.checks import Array, shown
from ham_env.panel.reading.dates import are_periods
from ham_env.panel.reading.numbers import BRACKETS, is_amount
from ham_env.panel.reading.table import Table, check_bytes, is_text, kind, option, plain

Missing = float | str | Iterable[float | str] | None

_NUMBER = r"[-+]?(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?"

# As the large surveys in English and German word it.
_NO_ANSWER = re.compile(
    r"\b(n/?a|dk|rf|niu|missing|refus\w+|inap\w*|proxy|unknown|skip\w*|non-?(response|interview)"
    r"|(don.?t|do not|does not) (know|apply)|no (answer|response)|keine angabe|trifft nicht zu|verweigert"
    r"|not (applicable|ascertained|asked|answered|available|stated|known|included|in universe)"
    r"|wei(ss|ß) nicht|nicht (valide|enthalten)|unplausib\w+|implausible)\b"
)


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


def apply_labels(table: Table, role: str, codes: Codes, notes: list[str]) -> Any:
    """The column's real values, with NA where a label says that there is no answer."""
    column, name = table.frame[role], shown(table.columns[role])
    if role not in table.labels or kind(role) == "id" or column.dtype.kind not in "iuf":
        return column
    stored = column.dropna().unique().tolist()
    labels = {code: str(table.labels[role][code]) for code in stored if code in table.labels[role]}
    # Stata's `numlabel`, and some surveys, put the number before its label.
    texts = {
        code: re.sub(rf"^(\[{code:.15g}\] *|{code:.15g}\. +)(?=\S)", "", labels[code]) for code in labels
    }
    all_labelled = len(labels) == len(stored)
    encoded = all_labelled and sum(map(is_amount, texts.values())) > len(texts) / 2

    for code, text in list(texts.items()):
        is_declared = bool({plain(text), plain(labels[code])} & set(codes.texts))
        is_declared |= code in codes.numbers and (code < 0 or not encoded)
        # "Inap.: no wages" is a true zero.
        if is_declared or (_NO_ANSWER.search(plain(text)) and (code != 0 or all_labelled)):
            if not is_declared:
                count = int((column == code).sum())
                notes.append(f"The cells of {name} labelled {shown(text)} ({count:,}) count as missing.")
            column = column.mask(column == code)
            del texts[code]

    if all_labelled and texts:
        return _fully_labelled(table, role, column, texts, encoded, notes)
    if kind(role) == "income":
        notes.extend(
            f"{name} holds {code:.15g}, labelled {shown(text)}, and it was read as income. If it is a "
            f"missing-value code, declare it with {option('missing')}."
            for code, text in list(texts.items())[:5]
            if not is_amount(text) and (code != 0 or _NO_ANSWER.search(plain(text)))
        )
    return column


def _fully_labelled(
    table: Table, role: str, column: Any, texts: dict[float, str], encoded: bool, notes: list[str]
) -> Any:
    """Stata's `encode` numbers texts in alphabetical order, so that only the labels mean anything."""
    name, ordered = shown(table.columns[role]), [texts[code] for code in sorted(texts)]
    if kind(role) == "time" and not are_periods([plain(text) for text in ordered]):
        if len(ordered) > 2 and ordered == sorted(ordered):
            notes.append(
                f"The periods in {name} are numbered in alphabetical order: {shown(ordered)}. If that is not "
                f"their order in time, give {option('time')} a column of years, dates or wave numbers."
            )
        return column
    if kind(role) == "income" and not encoded:
        if len(texts) == 1:  # one wave of a wide table, in which nobody has an income
            return column
        raise ValueError(
            f"{table.name}: column {name} holds categories such as {shown(ordered[0])}. {BRACKETS}"
        )
    check_bytes(table.name, sum(len(texts[code]) * rows for code, rows in column.value_counts().items()))
    return column.map(texts).astype("string[pyarrow]")
