"""Numbers as people write them: decimal commas, thousands separators and currency signs."""

from __future__ import annotations

import numbers
import re
from decimal import Decimal
from typing import Any

import numpy as np

from ham_env.checks import Array, require, shown
from ham_env.panel.reading.table import Table, is_text, option

BRACKETS = f"Brackets and ranks hide the size of income changes: give {option('income')} a column of amounts"

_CURRENCY = (
    r"(?:[A-Z]{0,3}[$¢£¤¥฿₠-₿￥]|[A-Z]{3}|(?:[kK]r|S?Fr|Rs|Rp)\.?|zł|Kč|Ft|lei|DM|RM|R|[eE]uros?|円|元|원)"
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = rf"(?:-?(?:\d+\.?\d*|\.\d+){_EXPONENT}|-?[iI]nf)"
# By decimal mark. Groups of two are India's lakhs and crores.
_FORMS = {
    ".": rf"(?:{_PLAIN}|-?[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}}(?:\.\d*)?)",
    ",": rf"(?:-?(?:\d+,?\d*|,\d+){_EXPONENT}|-?[iI]nf|-?[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d*)?)",
}
_REWRITES = (
    (_CURRENCY, ""),
    ("[\u00a0\u2009\u202f]", " "),
    (r"(\d)[ '’](\d{3})", r"\1\2"),
    (r"(\d)[ '’](\d{3})", r"\1\2"),  # matches cannot overlap, so one pass takes every other separator
    ("[−–—]", "-"),
    (r"^[ +]+| +$", ""),
    (r"^- +", "-"),
    (r"^\( *([\d.,]+) *\)$", r"-\1"),
    (r"^([\d.,]+)-$", r"-\1"),
    (r"[.,]--?$", ""),  # "1.200,-" is a round sum
    (r"^-$", "0"),  # the accounting format writes zero as "$ -"
)


_AMOUNT = re.compile(rf"[-−+(]? ?{_CURRENCY}? ?-?[.,]?\d[\d.,'’\s]*{_EXPONENT} ?{_CURRENCY}?\)?")
_BRACKET = (
    r"(?i)\d\D{0,4}(-|–|to|bis)\D{0,4}\d|\d ?k?\+|^[<>≤≥]|^[\[(].*,.*\]"
    r"|\b(under|over|less|more|above|below)\b"
)


def is_amount(text: str) -> bool:
    """Whether one cell looks like a number, in any of the forms that `parse_numbers` reads."""
    return bool(_AMOUNT.fullmatch(text.strip()))


def parse_numbers(table: Table, role: str, decimal: str | None, logs: bool = False) -> Array:
    """The column, which has no missing cells, as floats."""
    column = table.frame[role]
    if column.dtype.kind in "iuf":
        return np.asarray(column.to_numpy(dtype=float))
    values = np.zeros(len(column))
    written = np.ones(len(column), dtype=bool)
    if not is_text(column):
        written = ~column.astype(object).map(_is_number).to_numpy(dtype=bool)
        values[~written] = column[~written].astype(object).to_numpy(dtype=float)
    if written.any():
        values[written] = _parse_text(table.keep(written), role, decimal, logs, bool(values.any()))
    return values


def _is_number(cell: object) -> bool:
    return isinstance(cell, numbers.Real | Decimal) and not isinstance(cell, bool)


def _matches(text: Any, pattern: str) -> Array:
    return np.asarray(text.str.fullmatch(pattern).to_numpy(dtype=bool))


def _parse_text(table: Table, role: str, decimal: str | None, logs: bool, beside_numbers: bool) -> Array:
    text = table.frame[role].astype("string[pyarrow]")
    # The usual file: plain numbers, whose first rows already rule out a decimal comma.
    if decimal != "," and not _matches(text[:1000], _FORMS[","]).all() and _matches(text, _PLAIN).all():
        return _floats(text, ".")
    if not _matches(text, r"-?[\d.,]+" + _EXPONENT).all():
        _check_currency(table, role, text)
        for pattern, replacement in _REWRITES:
            text = text.str.replace(pattern, replacement, regex=True)

    fits = {mark: _matches(text, form) for mark, form in _FORMS.items()}
    if not (readable := fits["."] | fits[","]).all():
        row = int(readable.argmin())
        if role == "income" and re.search(_BRACKET, str(table.frame[role].iloc[row])):
            raise table.fault(role, row, f"is a bracket. {BRACKETS}, or drop it with {option('missing')}")
        raise table.fault(role, row, f"is not a number. Correct it, or declare it with {option('missing')}")
    marks = [mark for mark in (decimal or ".,") if fits[mark].all()]
    if decimal and not marks:
        cause = f"is not a number when {option('decimal')} is {decimal!r}"
        raise table.fault(role, int(fits[decimal].argmin()), cause)
    if not marks:
        row, other = sorted((int(fit.argmin()) for fit in fits.values()), reverse=True)
        example = f"{shown(table.frame[role].iloc[other])} in {table.place(other)}"
        raise table.fault(role, row, f"has a different decimal mark from {example}. Use one throughout")
    if len(marks) == 1:
        return _floats(text, marks[0])

    # Every cell is like "950" or "1,234", and reads either way.
    point, comma = _floats(text, "."), _floats(text, ",")
    differ = point != comma
    if logs or not differ.any():  # no logarithm is in the thousands
        return np.asarray(np.where(np.abs(point) < np.abs(comma), point, comma))
    one_mark = not (text.str.contains(",").any() and text.str.contains(".", regex=False).any())
    if one_mark and not beside_numbers and (differ | (point == 0)).all():
        return point  # the readings differ by a common factor, which the scaling removes
    # Where commas part the cells, points are decimal. But no program writes both "950" and "1.230" so.
    if table.comma_separated and one_mark and not _matches(text, r".*\.\d\d0").any():
        return point
    row = int(differ.argmax())
    cause = (
        f"could be {point[row]:g} or {comma[row]:g}. Set {option('decimal')} to the decimal mark, '.' or ','"
    )
    raise table.fault(role, row, cause)


def _check_currency(table: Table, role: str, text: Any) -> None:
    """Signs are dropped, which is only right when they are all the same."""
    signs = text.str.replace("[-−–—+()\\d.,'’ \u00a0\u2009\u202f]", "", regex=True)
    rows = np.flatnonzero(_matches(signs, _CURRENCY) & ~_matches(signs, "INF"))
    if len(rows):
        first = signs.iloc[rows[0]]
        others = rows[(signs.iloc[rows] != first).to_numpy(dtype=bool)]
        if len(others):
            cause = f"is in a different currency from the {shown(first)} in {table.place(rows[0])}"
            raise table.fault(role, int(others[0]), cause)


def _floats(text: Any, mark: str) -> Array:
    arrow = require("pyarrow", "pandas")
    text = text.str.replace("," if mark == "." else ".", "", regex=False)
    if mark == ",":
        text = text.str.replace(",", ".", regex=False)
    return np.asarray(arrow.array(text).cast(arrow.float64()))
