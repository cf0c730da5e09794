"""Formatting for the terminal, CSV, JSON, Markdown and figures, with users' text escaped."""

from __future__ import annotations

import csv
import io
import json
import math
import re
from collections.abc import Iterable, Mapping, Sequence
from typing import Any


def printable(text: object) -> str:
    """The text with its control characters written out, so that they cannot steer a terminal."""
    return "".join(c if c.isprintable() or c == "\n" else repr(c)[1:-1] for c in str(text))


def label(text: object) -> str:
    """The text for Matplotlib, which reads $ as mathematics and hides legend entries that start with _."""
    return re.sub("^_", " _", printable(text).replace("$", r"\$"))


def to_csv(rows: Sequence[Mapping[str, Any]]) -> str:
    """The rows as CSV. Text that a spreadsheet would run as a formula gets a leading apostrophe."""

    def cell(value: Any) -> Any:
        if not isinstance(value, str) or re.fullmatch(r"-[\d.]+(e[-+]?\d+)?", value):
            return value
        return "'" * value.lstrip().startswith(("=", "+", "-", "@")) + printable(value).replace("\n", " ")

    text = io.StringIO()
    writer = csv.DictWriter(
        text, list(dict.fromkeys(name for row in rows for name in row)), lineterminator="\n"
    )
    writer.writeheader()
    writer.writerows({name: cell(value) for name, value in row.items()} for row in rows)
    return text.getvalue()


def to_json(value: Any) -> str:
    """Strict JSON, in which a number that is not finite is null."""
    strict = json.loads(json.dumps(value, default=dict), parse_constant=lambda _: None)
    return json.dumps(strict, indent=2) + "\n"


def escaped(text: object) -> str:
    """The text for one line of Markdown, with the characters that would format it escaped."""
    return re.sub(r"([\\|<>\[\]*`])", r"\\\1", printable(text).replace("\n", " "))


def to_markdown(header: Sequence[str], rows: Iterable[Sequence[str]]) -> str:
    """A table, whose cells are escaped."""

    def line(cells: Sequence[str]) -> str:
        return f"| {' | '.join(map(escaped, cells))} |\n"

    return line(header) + line(["---"] * len(header)) + "".join(map(line, rows))


def percent(share: float, digits: int = 3) -> str:
    """A fraction in per cent, to this many significant digits and with no exponent."""
    if not math.isfinite(share):
        return "n/a"
    decimals = digits - 1 - math.floor(math.log10(max(abs(100 * share), 1e-4)))
    return f"{100 * share:z.{max(decimals, 0)}f}%"
