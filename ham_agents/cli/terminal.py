"""Results go to standard output, and everything else to standard error."""

from __future__ import annotations

import sys
from collections.abc import Iterable, Sequence
from pathlib import Path
from typing import Any, Protocol

from ham_agents.cli.options import OutputOptions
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


class Result(Protocol):
    def title(self) -> str: ...

    def tables(self) -> list[tuple[list[str], list[list[str]]]]:
        """Each table's header and rows."""

    def to_dict(self) -> dict[str, Any]: ...

    def save(self, out: Path) -> None: ...


def present(result: Result, output: OutputOptions) -> None:
    """Print first, so that a failure to save loses nothing."""
    if output.as_json:
        print(to_json(result.to_dict()), end="", flush=True)
    else:
        print(printable(result.title()))
        for table in result.tables():
            print()
            print_table(*table)
    if output.out:
        result.save(output.out)
        say(f"Saved to {output.out}")
