"""Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from ham_agents.text import printable, to_json

if TYPE_CHECKING:
    from ham_agents.workflows.output import Report

BAD_INPUT, NOT_CONVERGED = 2, 3


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """The first `labels` columns are text, and the rest numbers."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 240).print(table)


def present(report: Report, out: Path | None, as_json: bool) -> None:
    """Save first, in case nobody reads to the end. If that fails, the result is still printed."""
    try:
        if out:
            report.save(out)
    finally:
        if as_json:
            print(to_json(report.result), end="", flush=True)
        else:
            print(printable(report.heading))
            for table in report.tables:
                print()
                print_table(*table)
    if out:
        say(f"Saved to {out}")
