"""Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any

from ham_agents.report.text import printable, to_json

BAD_INPUT, NOT_CONVERGED = 2, 3


def say(message: str) -> None:
    print(printable(message), file=sys.stderr, flush=True)


def print_table(header: Sequence[str], rows: Iterable[Sequence[str]], labels: int = 1) -> None:
    """The first `labels` columns are text, and the rest figures."""
    from rich import box
    from rich.console import Console
    from rich.table import Table
    from rich.text import Text

    table = Table(box=box.SIMPLE_HEAD, show_edge=False)
    for index, title in enumerate(header):
        table.add_column(Text(title), justify="left" if index < labels else "right", overflow="fold")
    for row in rows:
        table.add_row(*(Text(printable(cell)) for cell in row))
    Console(width=None if sys.stdout.isatty() else 200).print(table)


def present(comparison: Any, as_json: bool, out: Path | None) -> None:
    """Print first, so that a failure to save loses nothing."""
    if as_json:
        print(to_json(comparison.to_dict()), end="", flush=True)
    else:
        print_table(*comparison.table())
    if out:
        comparison.save(out)
        say(f"Saved to {out}")
