"""What a cell holds: a missing value, a value label, or a number as people write it."""

from __future__ import annotations

import re
import unicodedata
from collections.abc import Mapping
from dataclasses import dataclass, field
from decimal import Decimal
from numbers import Real
from typing import Any

import numpy as np
import pandas as pd
import pyarrow as pa
from pyarrow import compute

from ham_env.checks import Array, shown
from ham_env.panel.reading.dates import are_periods
from ham_env.panel.reading.table import Table, check_bytes, kind, plain

BRACKETS = "Brackets and ranks hide the size of income changes: give income (--income) a column of amounts"

_EMPTY = [
    *("", ".", "..", "...", "-", "--", "–", "—", "?", "\\n", "._"),
    *("na", "n/a", "n.a.", "#n/a", "#na", "<na>", "nan", "nat", "null", "#null!", "missing"),
    *(f".{letter}" for letter in "abcdefghijklmnopqrstuvwxyz"),  # Stata's and SAS's
]
_SPACES = " \t\n\u00a0\u2009\u202f\u200b\u3000"
# As the large surveys in English and German word it.
_NO_ANSWER = re.compile(
    r"\b(n/?a|dk|rf|niu|missing|refus\w+|inap\w*|proxy|unknown|skip\w*|non-?(response|interview)"
    r"|(don.?t|do not|does not) (know|apply)|no (answer|response)|keine angabe|trifft nicht zu|verweigert"
    r"|not (applicable|ascertained|asked|answered|available|stated|known|included|in universe)"
    r"|wei(ss|ß) nicht|nicht (valide|enthalten)|unplausib\w+|implausible)\b"
)

_CURRENCY = (
    r"(?:[A-Z]{0,3}[$¢£¤¥฿₠-₿￥]|[A-Z]{3}|(?:[kK]r|S?Fr|Rs|Rp)\.?|zł|Kč|Ft|lei|DM|RM|R|[eE]uros?|円|元|원)"
)
_EXPONENT = r"(?:[eE][-+]?\d+)?"
_PLAIN = rf"(?:-?(?:\d+\.?\d*|\.\d+){_EXPONENT}|-?[iI]nf)"
# The forms of a number, by decimal mark. Groups of two are India's lakhs and crores.
_FORMS = {
    ".": rf"(?:{_PLAIN}|-?[1-9]\d{{0,2}}(?:,\d{{2,3}})*,\d{{3}}(?:\.\d*)?)",
    ",": rf"(?:-?(?:\d+,?\d*|,\d+){_EXPONENT}|-?[iI]nf|-?[1-9]\d{{0,2}}(?:\.\d{{3}})+(?:,\d*)?)",
}
# What turns a written amount into one of those forms, in order.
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


def tidy(column: pd.Series, role: str) -> pd.Series:
    """The column with its text trimmed, and NA for every usual spelling of "missing"."""
    empty = _EMPTY if kind(role) == "control" else [*_EMPTY, "none"]  # which is a level of schooling
    if column.dtype == "category":
        names = column.cat.categories
        # Beside an empty cell, whole numbers would become floats, and long ids would lose their last digits.
        names = pd.array(names.to_numpy()) if names.dtype.kind in "iu" else names.array
        column = pd.Series(names.take(column.cat.codes.to_numpy(), allow_fill=True), column.index)
    if pd.api.types.infer_dtype(column) == "string":
        return _tidy_text(column.astype("string[pyarrow]").str.strip(_SPACES), empty)
    if column.dtype == object:  # a spreadsheet's mix of text, numbers and dates
        cells = pd.Series([_tidy_cell(cell, empty) for cell in column], column.index, object)
        return (
            cells.astype("string") if pd.api.types.infer_dtype(cells) == "integer" else cells.infer_objects()
        )
    return column


def _tidy_text(text: pd.Series, empty: list[str]) -> pd.Series:
    if compute.all(compute.ascii_is_decimal(pa.array(text))).as_py():
        return text
    foreign = ~np.asarray(compute.string_is_ascii(pa.array(text)).fill_null(True))
    if foreign.any():
        text[foreign] = text[foreign].map(_western_digits)
    if text.str.startswith(("'", '="', '"')).any():  # how spreadsheets mark a number as text
        text = text.str.replace(r"""^=?["']([^"']*)["']?$""", r"\1", regex=True)
    return text.mask(text.str.lower().isin(empty))


def _tidy_cell(cell: object, empty: list[str]) -> object:
    if not isinstance(cell, str):
        return cell
    text = _western_digits(cell).strip(_SPACES)
    return None if text.lower() in empty else text


def _western_digits(text: str) -> str:
    """With ASCII for full-width characters and other scripts' digits. A footnote's raised digit is kept."""
    text = re.sub("[\uff01-\uff5e]", lambda found: unicodedata.normalize("NFKC", found[0]), text)
    return re.sub(r"[^\D0-9]", lambda found: str(int(found[0])), text)


@dataclass(frozen=True)
class Codes:
    """The missing-value codes that the user declared for one column. The texts are in lower case."""

    numbers: list[float] = field(default_factory=list)
    texts: list[str] = field(default_factory=list)

    def among(self, values: Array) -> Array:
        """Whether each value is a code, also where single precision has rounded 99999999 to 100000000."""
        return np.isin(values, np.append(self.numbers, np.array(self.numbers, np.float32)))

    def blank(self, column: pd.Series) -> pd.Series:
        """A tidy column with NA for the codes. A number in another spelling is found once it is parsed."""
        if not (self.numbers or self.texts):
            return column
        if column.dtype.kind in "iuf":
            found = self.among(column.to_numpy(float, na_value=np.nan))
            return (column if column.dtype.kind == "f" else column.convert_dtypes()).mask(found)
        spellings = [*self.texts, *map(str, self.numbers), *map("{:.15g}".format, self.numbers)]
        return column.mask(column.astype("string").str.lower().isin(spellings))


def declared_codes(missing: Any, names: Mapping[str, str]) -> dict[str, Codes]:
    """Each role's codes, from the argument `missing` of `read_panel`. "educ=99" is for one column."""
    if isinstance(missing, Mapping):
        missing = [f"{column}={code}" for column, codes in missing.items() for code in np.ravel(codes)]
    if not pd.api.types.is_list_like(missing):
        missing = [] if missing is None else [missing]
    codes = {role: Codes() for role in names}
    for entry in missing:
        if isinstance(entry, bool) or not isinstance(entry, str | Real):
            raise ValueError(f"missing (--missing) takes numbers or text, such as -9, got {shown(entry)}")
        column, equals, rest = str(entry).partition("=")
        named = [role for role, name in names.items() if equals and plain(name) == plain(column)]
        if not named and _listed_numbers(rest):
            raise ValueError(f"missing (--missing) names {shown(column)}, which is not a column in use")
        text = rest if named else str(entry)
        numbers = _listed_numbers(text)
        for role in named or names:
            codes[role].numbers.extend(code for code in numbers if named or _applies(code, kind(role)))
            if not numbers:
                codes[role].texts.append(text.strip(" \"'").lower())
    return codes


def _listed_numbers(text: str) -> list[float]:
    """The numbers in a text such as "-9,-8". "9,999" is one number, and "998,999" may be one or two."""
    text = plain(text).replace("−", "-")
    parts = re.split(r" ?[,;] ?| ", text)
    if re.fullmatch(r"-?\d{1,3}(,\d{3})+(\.\d+)?", text):
        parts = ["".join(parts), *(parts if len(parts[0]) >= 3 else ())]
    return list(map(float, parts)) if all(re.fullmatch(rf"\+?{_PLAIN}", part) for part in parts) else []


def _applies(code: float, column: str) -> bool:
    """Whether a code holds in this kind of column. An income of 0 may be one, where wave 0 is real."""
    return column == "income" or code < 0 or (column != "id" and bool(re.fullmatch(r"99+\d\.0", str(code))))


def apply_labels(table: Table, role: str, codes: Codes) -> pd.Series:
    """The column with NA where a value label says that there is no answer, and any encoded text restored."""
    column = table.frame[role]
    labels = table.labels.get(table.columns[role])
    if not labels or kind(role) == "id" or column.dtype.kind not in "iuf":
        return column
    stored = sorted(column.dropna().unique().tolist())
    # Stata's `numlabel`, and some surveys, put the number before its label.
    texts = {
        code: re.sub(rf"^(\[{code:.15g}\] *|{code:.15g}\. +)(?=\S)", "", labels[code])
        for code in stored
        if code in labels
    }
    all_labelled = len(texts) == len(stored)
    # Stata's `encode` numbers texts in alphabetical order, so that only the labels mean anything.
    encoded = all_labelled and sum(map(is_amount, texts.values())) > len(texts) / 2

    for code, text in list(texts.items()):
        declared = {plain(text), plain(labels[code])} & set(map(plain, codes.texts))
        if not (declared or (code in codes.numbers and (code < 0 or not encoded))):
            no_answer = _NO_ANSWER.search(plain(text))
            if no_answer and (code or all_labelled):  # a 0 labelled "Inap.: no wages" is a true zero
                table.warn(role, f"has cells labelled {shown(text)}, which count as missing.")
            else:
                if kind(role) == "income" and not (all_labelled or is_amount(text)) and (code or no_answer):
                    table.warn(
                        role,
                        f"holds {code:.15g}, labelled {shown(text)}, and it was read as income. If it is a "
                        "missing-value code, declare it with missing (--missing).",
                    )
                continue
        column = column.mask(column == code)
        del texts[code]
    return _as_labels(table, role, column, texts, encoded) if all_labelled and texts else column


def _as_labels(
    table: Table, role: str, column: pd.Series, texts: dict[float, str], encoded: bool
) -> pd.Series:
    """A column whose values all have labels, as those `texts`, unless its numbers mean more."""
    ordered = list(texts.values())
    if role == "time" and not are_periods(list(map(plain, ordered))):
        if len(ordered) > 2 and ordered == sorted(ordered):
            table.warn(
                role,
                f"numbers the periods in alphabetical order: {shown(ordered)}. If that is not their order in "
                "time, give time (--time) a column of years, dates or wave numbers.",
            )
        return column
    if kind(role) == "income" and not encoded:
        # A single label is one wave of a wide table, in which nobody has an income.
        table.refuse(
            role, column.notna() & (len(texts) > 1), f"stands for one of {shown(ordered)}. {BRACKETS}"
        )
        return column
    labelled = column.astype("category").cat.remove_unused_categories().map(texts)
    check_bytes(table.name, text_bytes(labelled))
    return labelled


def text_bytes(column: pd.Series) -> int:
    """The least memory that a column takes once each row has its own copy of a text that rows now share."""
    if column.dtype == "category":
        return sum(len(str(text)) * rows for text, rows in column.value_counts().items())
    if column.dtype == object:
        return sum(len(cell) for cell in column.to_numpy() if isinstance(cell, str | bytes))
    return 0


def is_amount(text: str) -> bool:
    """Whether one cell looks like a number, in any of the forms that `parse_numbers` reads."""
    return bool(_AMOUNT.fullmatch(text.strip()))


def parse_numbers(table: Table, role: str, decimal: str | None, logs: bool = False) -> Array:
    """A column without missing cells, as floats. It may mix numbers and text, as a spreadsheet's does."""
    column = table.frame[role]
    if column.dtype.kind in "iuf":
        return np.asarray(column, float)
    values = np.zeros(len(column))
    is_number = np.zeros(len(column), dtype=bool)
    if column.dtype != "string":
        is_number[:] = [isinstance(cell, Real | Decimal) and not isinstance(cell, bool) for cell in column]
        values[is_number] = list(column[is_number])
    if not is_number.all():
        values[~is_number] = _parse_text(table.select(~is_number), role, decimal, logs, values.any())
    return values


def _parse_text(table: Table, role: str, decimal: str | None, logs: bool, beside_numbers: Any) -> Array:
    """Text as floats, with one decimal mark for the whole column. `beside_numbers`: the column has others."""
    text = table.frame[role].astype("string[pyarrow]")
    # The usual file: plain numbers, whose first rows already rule out a decimal comma.
    if decimal != "," and not _matches(text[:1000], _FORMS[","]).all() and _matches(text, _PLAIN).all():
        return _floats(text, ".")
    if not _matches(text, r"-?[\d.,]+" + _EXPONENT).all():
        _check_currency(table, role, text)
        for pattern, replacement in _REWRITES:
            text = text.str.replace(pattern, replacement, regex=True)

    fits = {mark: _matches(text, form) for mark, form in _FORMS.items()}
    hint = {"income": f". {BRACKETS}", "age": ". A column of ages needs ages in years, or years of birth"}
    table.refuse(
        role,
        ~(fits["."] | fits[","]),
        f"is not a number. Correct it, or declare it with missing (--missing){hint.get(role, '')}",
    )
    if decimal:
        table.refuse(role, ~fits[decimal], f"is not a number when decimal (--decimal) is {decimal!r}")
        return _floats(text, decimal)
    if not all(map(np.all, fits.values())):
        # The first cell that reads only one way sets the mark.
        row = (fits["."] != fits[","]).argmax()
        mark = "." if fits["."][row] else ","
        example = f"{shown(table.frame[role].iloc[row])} in {table.place(row)}"
        table.refuse(role, ~fits[mark], f"has a different decimal mark from {example}. Use one throughout")
        return _floats(text, mark)

    # Every cell is like "950" or "1,234", and reads either way.
    point = _floats(text, ".")
    comma = _floats(text, ",")
    if logs:  # no logarithm is in the thousands
        return np.where(np.abs(point) < np.abs(comma), point, comma)
    differ = point != comma
    one_mark = not (text.str.contains(",").any() and text.str.contains(r"\.").any())
    # If the readings differ by a common factor, the scaling removes it.
    harmless = not beside_numbers and (differ | (point == 0)).all()
    # Where commas part the cells, points are decimal. But no program writes both "950" and "1.230" so.
    evident = table.comma_separated and not _matches(text, r".*\.\d\d0").any()
    if not (one_mark and (harmless or evident)):
        row = differ.argmax()
        cause = f"could be {point[row]:g} or {comma[row]:g}. Set decimal (--decimal) to the mark, '.' or ','"
        table.refuse(role, differ, cause)
    return point


def _matches(text: pd.Series, pattern: str) -> Array:
    return np.asarray(text.str.fullmatch(pattern), bool)


def _check_currency(table: Table, role: str, text: pd.Series) -> None:
    """Currency signs are dropped, which is only right when they are all the same."""
    signs = text.str.replace("[-−–—+()\\d.,'’ \u00a0\u2009\u202f]|INF", "", regex=True)
    is_currency = _matches(signs, _CURRENCY)
    first = signs.iloc[is_currency.argmax()]
    table.refuse(
        role, is_currency & (signs != first), f"is in a different currency from an earlier {shown(first)}"
    )


def _floats(text: pd.Series, mark: str) -> Array:
    """Numbers whose decimal mark is `mark`. The other mark separates thousands."""
    text = text.str.replace(",", "") if mark == "." else text.str.replace(".", "").str.replace(",", ".")
    return np.asarray(pa.array(text).cast("float64"))
