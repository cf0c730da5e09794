"""Value labels: whether the stored numbers or the labels hold a column's real values."""

from __future__ import annotations

import re
from typing import Any

from ham_env.checks import shown
from ham_env.panel.reading.dates import are_periods
from ham_env.panel.reading.missing import Codes
from ham_env.panel.reading.numbers import BRACKETS, is_amount
from ham_env.panel.reading.table import Table, check_bytes, kind, option, plain

# As the large surveys in English and German word it.
_NO_ANSWER = re.compile(
    r"\b(n/?a|dk|rf|niu|missing|refus\w+|inap\w*|proxy|unknown|skip\w*|non-?(response|interview)"
    r"|(don.?t|do not|does not) (know|apply)|no (answer|response)|keine angabe|trifft nicht zu|verweigert"
    r"|not (applicable|ascertained|asked|answered|available|stated|known|included|in universe)"
    r"|wei(ss|ß) nicht|nicht (valide|enthalten)|unplausib\w+|implausible)\b"
)


def resolve(table: Table, role: str, codes: Codes, doubts: list[str]) -> Any:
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
    whole = len(labels) == len(stored)
    encoded = whole and sum(map(is_amount, texts.values())) > len(texts) / 2

    for code, text in list(texts.items()):
        said = bool({plain(text), plain(labels[code])} & set(codes.texts))
        said |= code in codes.numbers and (code < 0 or not encoded)
        # "Inap.: no wages" is a true zero.
        if said or (_NO_ANSWER.search(plain(text)) and (code != 0 or whole)):
            if not said:
                count = int((column == code).sum())
                doubts.append(f"The cells of {name} labelled {shown(text)} ({count:,}) count as missing.")
            column = column.mask(column == code)
            del texts[code]

    if whole and texts:
        return _fully_labelled(table, role, column, texts, encoded, doubts)
    if kind(role) == "income":
        doubts.extend(
            f"{name} holds {code:.15g}, labelled {shown(text)}, and it was read as money. If it is a code "
            f"for no answer, declare it with {option('missing')}."
            for code, text in list(texts.items())[:5]
            if not is_amount(text) and (code != 0 or _NO_ANSWER.search(plain(text)))
        )
    return column


def _fully_labelled(
    table: Table, role: str, column: Any, texts: dict[float, str], encoded: bool, doubts: list[str]
) -> Any:
    """Stata's `encode` numbers texts in alphabetical order, so that only the labels mean anything."""
    name, ordered = shown(table.columns[role]), [texts[code] for code in sorted(texts)]
    if kind(role) == "time" and not are_periods([plain(text) for text in ordered]):
        if len(ordered) > 2 and ordered == sorted(ordered):
            doubts.append(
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
