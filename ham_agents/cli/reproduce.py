"""`ham reproduce`: a published paper's figures beside ours."""

import textwrap
from functools import partial
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ham_agents.cli import options
from ham_agents.cli.output import Report, prepare_folder, present, print_table, say
from ham_agents.text import to_json

FIGURE_ONE = "xu-2023"


def reproduce(
    name: Annotated[
        str | None, Argument(metavar="[NAME]", help="A paper, such as floden-2001.", show_default=False)
    ] = None,
    list_papers: Annotated[bool, Option("--list", help="List the papers.")] = False,
    out: Annotated[
        Path | None,
        Option(
            metavar="DIR",
            help="Save the result here. xu-2023 does not repeat the runs that are already here, and uses "
            "runs/reproduce by default.",
        ),
    ] = None,
    overwrite: options.Overwrite = False,
    as_json: options.Json = False,
    quick: Annotated[
        bool, Option("--quick", help="A coarse grid or, for xu-2023, few trials and small samples.")
    ] = False,
    grid_points: Annotated[
        int | None, Option(metavar="N", help="The number of levels of assets, for all but xu-2023.")
    ] = None,
    trials: Annotated[
        int | None, Option(help="Trials for each sample size, for xu-2023. [default: 50, or 2 with --quick]")
    ] = None,
    jobs: Annotated[int | None, Option(help="Local processes, for xu-2023. [default: one per core]")] = None,
    cluster: options.Cluster = None,
    table_ii: Annotated[bool, Option("--table-ii", help="Print only our table for aiyagari-1994.")] = False,
    huggett: Annotated[bool, Option("--huggett", help="Print only our table for huggett-1993.")] = False,
) -> None:
    """Solve a published paper's model, and compare the results.

    With no name, it runs Figure 1 of Xu et al. (2023), which takes over an hour of one core.

    \b
    Examples:
      ham reproduce --list
      ham reproduce floden-2001
    """
    from ham_agents import papers
    from ham_agents.papers.comparison import FILES

    if sum(map(bool, (name, list_papers, table_ii, huggett))) > 1:
        raise ValueError("give only one of a name, --list, --table-ii and --huggett")
    if list_papers:
        listed = [{"name": name, **paper._asdict()} for name, paper in papers.PAPERS.items()]
        if as_json:
            return print(to_json({"papers": listed}), end="")
        return print_table(["Name", "Paper", "What is reproduced"], map(dict.values, listed), labels=3)

    name = name or ("aiyagari-1994" if table_ii else "huggett-1993" if huggett else FIGURE_ONE)
    given = {"grid_points": grid_points, "trials": trials, "jobs": jobs, "cluster": cluster}
    settings: dict[str, Any] = {option: value for option, value in given.items() if value is not None}
    for option in settings:  # Figure 1 is the one experiment with trials, and the one that sets no grid
        if (option == "grid_points") == (name == FIGURE_ONE):
            raise ValueError(f"--{option.replace('_', '-')} does not apply to {name}")
    if name == FIGURE_ONE:
        out = out or Path("runs/reproduce")
        overwrite = True  # it resumes in its folder
        settings |= {"out": out, "progress": _say_progress}
    prepare_folder(out, overwrite, FILES, ())
    result = papers.reproduce(name, quick=quick, **settings)
    paragraphs = [result.reference, result.summary, *result.notes]
    heading = "\n".join(textwrap.fill(paragraph, 100) for paragraph in paragraphs)
    table: Any = _our_table(result.rows) if table_ii or huggett else (*result.table(), 2)
    present(Report(heading, [table], result.to_dict(), partial(result.save, overwrite=True)), out, as_json)


def _our_table(rows: Any) -> Any:
    """A `Reproduction`'s own rows, with rates in per cent."""
    header = [key.replace("_", " ").capitalize() for key in rows[0]]
    return header, [[format(row[key], ".4%" if "rate" in key else ".5g") for key in row] for row in rows]


def _say_progress(done: int, total: int, run: dict[str, Any]) -> None:
    """Report each failure, and about 50 of the other runs."""
    if run["error"] or done == total or done % max(total // 50, 1) == 0:
        say(f"[{done}/{total}] runs finished. {run['error']}")
