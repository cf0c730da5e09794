"""What a command prints and saves."""

from __future__ import annotations

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.text import numbers_to_csv, to_csv, to_json
from ham_env.files import refuse_to_overwrite, write_atomically

Table = tuple[list[str], list[list[str]]]  # the header and the rows


@dataclass(frozen=True)
class Report:
    """
    Attributes:
        heading, tables: What the terminal shows.
        result: What `--json` prints, and `result.json` holds.
        save_details: Writes the other files into a folder.
    """

    heading: str
    tables: list[Table]
    result: dict[str, Any]
    save_details: Callable[[Path], None]

    def save(self, out: Path) -> None:
        write_atomically(out / "result.json", to_json(self.result))
        self.save_details(out)


def prepare_folder(out: Path | None, overwrite: bool, files: Sequence[str], plots: Sequence[str]) -> None:
    """Refuse before the work starts, not after, if its results could not be saved."""
    if out is not None:
        for name in ("result.json", *files, *(f"{plot}.{kind}" for plot in plots for kind in ("png", "pdf"))):
            refuse_to_overwrite(out / name, overwrite)
        out.mkdir(parents=True, exist_ok=True)


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    arrays = {name: np.asarray(column) for name, column in columns.items()}
    if arrays and all(each.dtype.kind in "iuf" for each in arrays.values()):
        write_atomically(path, numbers_to_csv(arrays))
    else:
        rows = zip(*(each.tolist() for each in arrays.values()), strict=True)
        write_rows(path, [dict(zip(columns, row, strict=True)) for row in rows])


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """With no rows there is no file, or an overwritten run's would pass for this one's."""
    if rows:
        write_atomically(path, to_csv(rows))
    else:
        path.unlink(missing_ok=True)
