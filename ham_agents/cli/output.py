"""What commands print and save. Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import contextlib
import logging.handlers
import os
import sys
import threading
from collections.abc import Callable, Iterable, Iterator, Mapping, Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any, TextIO

from ham_agents.text import printable, to_csv, to_json

BAD_INPUT = 2  # exit statuses
NOT_CONVERGED = 3
PROGRESS_SECONDS = 2.0

Table = tuple[list[str], list[list[str]]]  # the header and the rows


@dataclass(frozen=True)
class Report:
    """A command's result, in each form that it can take.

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
        from ham_env.files import write_atomically

        write_atomically(out / "result.json", to_json(self.result))
        self.save_details(out)


def present(report: Report, out: Path | None, as_json: bool) -> None:
    """Save the report, and then print it. It is printed even if it could not be saved."""
    try:
        if out:
            report.save(out)
    finally:
        if as_json:
            print(to_json(report.result), end="")
        else:
            print(printable(report.heading))
            for table in report.tables:
                print()
                print_table(*table)
    if out:
        say(f"Saved to {out}")


def say(message: str) -> None:
    """Print a line of progress, a warning or an error."""
    print(printable(message), file=sys.stderr)


def print_table(header: Sequence[str], rows: Iterable[Iterable[str]], labels: int = 1) -> None:
    """The first `labels` columns are aligned left, as text, and the others right, as numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, title in enumerate(header):
        table.add_column(title, justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*map(printable, row))
    Console(width=None if sys.stdout.isatty() else 240, markup=False, emoji=False).print(table)


def prepare_folder(out: Path | None, overwrite: bool, files: Sequence[str], plots: Sequence[str]) -> None:
    """Make the folder, or refuse before the work starts if it holds any of these results already."""
    from ham_env.files import refuse_to_overwrite

    if out:
        for name in ("result.json", *files, *(f"{plot}.{kind}" for plot in plots for kind in ("png", "pdf"))):
            refuse_to_overwrite(out / name, overwrite)
        out.mkdir(parents=True, exist_ok=True)


def write_columns(path: Path, columns: Mapping[str, Any]) -> None:
    """Write arrays of numbers as CSV, fast enough for a life cycle's million grid points.

    With no columns, the file of an earlier run is removed, or it would pass for this run's.
    """
    import numpy as np

    from ham_env.files import write_atomically

    if not columns:
        return path.unlink(missing_ok=True)
    cells = []
    for values in columns.values():
        distinct, index = np.unique(values, return_inverse=True)  # a grid repeats its values
        cells.append(np.array(list(map(repr, distinct.tolist())), dtype=object)[index])
    write_atomically(path, "\n".join(map(",".join, [columns, *zip(*cells, strict=True)])) + "\n")


def write_rows(path: Path, rows: Sequence[Mapping[str, Any]]) -> None:
    """Write rows as CSV or, with none, remove the file of an earlier run."""
    from ham_env.files import write_atomically

    if not rows:
        return path.unlink(missing_ok=True)
    write_atomically(path, to_csv(rows))


@contextlib.contextmanager
def showing_progress() -> Iterator[None]:
    """Every `PROGRESS_SECONDS`, show the library's latest log record. A quick command shows none."""
    records = logging.handlers.BufferingHandler(sys.maxsize)
    finished = threading.Event()

    def show_latest() -> None:
        while not finished.wait(PROGRESS_SECONDS):
            for record in records.buffer[-1:]:
                records.flush()
                say(record.getMessage())

    loggers = [logging.getLogger("ham_env"), logging.getLogger("ham_agents")]
    for logger in loggers:
        logger.setLevel(logging.INFO)
        logger.addHandler(records)
    threading.Thread(target=show_latest).start()
    try:
        yield
    finally:
        finished.set()
        for logger in loggers:
            logger.setLevel(logging.NOTSET)
            logger.removeHandler(records)


@dataclass(eq=False)  # so that it is hashable, as d3rlpy's logger needs
class _PipeGuard:
    """A text stream that discards its output once the pipe behind it has closed."""

    stream: TextIO

    def __getattr__(self, name: str) -> Any:
        return getattr(self.stream, name)

    def write(self, text: str) -> int:
        try:
            self.stream.write(text)
            self.stream.flush()
        except BrokenPipeError:
            # The descriptor is replaced, because Python flushes it again at exit and new workers inherit it.
            os.dup2(os.open(os.devnull, os.O_WRONLY), self.stream.fileno())
        return len(text)


@contextlib.contextmanager
def surviving_closed_pipes() -> Iterator[None]:
    """A command whose reader has gone, as in `ham ... | head`, still saves its files and exits as usual."""
    # A stream that was closed from the start, as by `>&-`, is None.
    out, err = (stream and _PipeGuard(stream) for stream in (sys.stdout, sys.stderr))
    with contextlib.redirect_stdout(out), contextlib.redirect_stderr(err):
        yield
