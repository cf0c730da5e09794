from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ham_agents.cli import options
from ham_agents.cli.terminal import print_table, say
from ham_agents.report.text import to_json


def reproduce(
    out: Annotated[Path, Option(metavar="DIR", help="Runs that are already here are not repeated.")] = Path(
        "runs/reproduce"
    ),
    quick: Annotated[bool, Option("--quick", help="Few trials and small samples: a few minutes.")] = False,
    trials: Annotated[int | None, Option(help="[default: 50, or 2 with --quick]")] = None,
    table_ii: Annotated[
        bool, Option("--table-ii", help="Print Table II of Aiyagari (1994) instead.")
    ] = False,
    huggett: Annotated[bool, Option("--huggett", help="Print the tables of Huggett (1993) instead.")] = False,
    as_json: options.Json = False,
    jobs: Annotated[int | None, Option(help="Local processes. [default: one a core]")] = None,
    cluster: options.Cluster = None,
) -> None:
    """Reproduce published figures and tables.

    By default, Figure 1 of Xu et al. (2023). Or Aiyagari's Table II, or Huggett's tables.
    """
    from ham_agents.reproduce import aiyagari_table, figure_one, huggett_table

    def progress(done: int, total: int, row: dict[str, Any]) -> None:
        if row["error"] or done == total or done % max(total // 50, 1) == 0:
            say(f"[{done}/{total}] runs finished. {row['error']}")

    if table_ii and huggett:
        raise ValueError("give --table-ii or --huggett, not both")
    if table_ii or huggett:
        published = huggett_table if huggett else aiyagari_table
        rows = published.solve_cells()
        header, cells = published.table(rows)
    else:
        rows = figure_one.reproduce(out, quick, trials, jobs, cluster, progress)
        header, cells = figure_one.table(rows)
        say(f"Saved to {out}")
    if as_json:
        print(to_json({"rows": rows}), end="")
    else:
        print_table(header, cells)
