"""Text whose columns are parted or aligned with spaces, rewritten with tabs."""

from __future__ import annotations

import io
import re
from collections.abc import Sequence

from ham_env.checks import require, shown
from ham_env.panel.reading.columns import Wanted

_CELL = re.compile(r'"[^"]*"|\S+')
_RULE = re.compile(r"[-=+_| ]*")


def find_header(lines: Sequence[str], wanted: Wanted) -> tuple[tuple[int, int], int]:
    """The best score of a line as a header, and that line."""
    scores = [max(map(wanted.score, (_CELL.findall(line), re.split(r"\s\s+", line)))) for line in lines]
    for first, score in enumerate(scores):
        below = next((line for line in lines[first + 1 :] if not _RULE.fullmatch(line.strip())), "")
        # A title can hold the same words, but has no numbers right below it.
        if wanted.complete(score) and len(re.findall(r"(?<!\S)\W?\d", below)) > 1:
            return score, first
    best = max(range(len(lines)), key=lambda i: (scores[i][0], -i))
    return scores[best], best


def with_tabs(data: bytes, first: int, wanted: Wanted, name: str) -> bytes:
    """Every line keeps its number. `first` is the header's."""
    lines = ["" if _RULE.fullmatch(line) else line for line in data.decode().expandtabs().split("\n")[first:]]
    split = _CELL.findall if b'"' in data else str.split
    header = split(lines[0])
    rows = ["\t".join(split(line)) for line in lines]
    widths = {row.count("\t") + 1 for row in rows[1:] if row}
    # One cell more in every row is R's row names.
    if widths not in ({len(header)}, {len(header) + 1}, set()) or not wanted.complete(wanted.score(header)):
        if " ".join(header) == lines[0] and {line.count(" ") + 1 for line in lines if line} == {len(header)}:
            rows = [line.replace(" ", "\t") for line in lines]  # one space to a cell, and some cells empty
        elif aligned := _by_position(lines, wanted, name):
            rows = aligned
        elif wanted.complete(wanted.score(header)):
            odd = next(i for i, row in enumerate(rows) if row and row.count("\t") + 1 != len(header))
            raise ValueError(
                f"{name}, line {first + odd + 1}: {shown(lines[odd])} has {len(split(lines[odd]))} cells "
                f"and the header has {len(header)}. Write NA in an empty cell, and put quotes around one "
                "with spaces"
            )
    return ("\n" * first + "\n".join(rows)).encode()


def _by_position(lines: list[str], wanted: Wanted, name: str) -> list[str] | None:
    """Where cells are empty or hold spaces, only the alignment tells the columns apart."""
    pd = require("pandas", "pandas")
    text = io.StringIO("\n".join(line for line in lines if line))
    cells = pd.read_fwf(text, header=None, dtype=str, na_filter=False, infer_nrows=len(lines)).to_numpy()
    if not wanted.complete(wanted.score(cells[0])):
        return None
    # A column without a name may be a part of its neighbour, as 12 is of "12 345". The first is row names.
    nameless = {i for i, cell in enumerate(cells[0]) if i and not cell}
    if any({i - 1, i + 1} & nameless for i in wanted.find(list(cells[0]), name).positions.values()):
        return None
    rows = map("\t".join, cells)
    return [next(rows) if line else "" for line in lines]
