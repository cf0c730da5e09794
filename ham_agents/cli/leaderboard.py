from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ham_agents.cli.output import print_table, say
from ham_agents.text import printable


def leaderboard(
    runs: Annotated[
        list[Path] | None, Argument(metavar="[DIR]...", help="Folders that `ham benchmark --out` wrote.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the tables and figures here. [default: the first DIR]")
    ] = None,
    all_rows: Annotated[
        bool,
        Option(
            "--all", help="Also show td3, sac, rebrac, awac, and the baselines with one setting (-shared)."
        ),
    ] = False,
) -> None:
    """Show the published results, with your own runs beside them."""
    from ham_agents.benchmark.leaderboard import leaderboard

    result = leaderboard(*runs or (), all_rows=all_rows)
    out = out or (runs[0] if runs else None)
    try:
        if out:  # before printing, which ends the command if its reader has gone, as `head` does
            result.save(out)
    finally:
        for board in result.boards:
            print(printable(board.title))
            print_table(*board.table())
            print(printable(board.caption()), end="\n\n")
        for note in result.notes:
            print(printable(note))
    if out:
        say(f"Saved to {out}")
