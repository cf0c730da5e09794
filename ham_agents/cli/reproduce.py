import textwrap
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ham_agents.cli import options
from ham_agents.cli.output import print_table, say
from ham_agents.text import to_json

FIGURE_ONE, FIGURE_ONE_FOLDER = "xu-2023", Path("runs/reproduce")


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
    trials: Annotated[
        int | None, Option(help="Trials for each sample size, for xu-2023. [default: 50, or 2 with --quick]")
    ] = None,
    jobs: Annotated[int | None, Option(help="Local processes, for xu-2023. [default: one per core]")] = None,
    cluster: options.Cluster = None,
    table_ii: Annotated[bool, Option("--table-ii", help="Print only our results for aiyagari-1994.")] = False,
    huggett: Annotated[bool, Option("--huggett", help="Print only our results for huggett-1993.")] = False,
) -> None:
    """Solve a published paper's model, and compare the results.

    With no name, it runs Figure 1 of Xu et al. (2023), which takes over an hour of one core.

    \b
    Examples:
      ham reproduce --list
      ham reproduce floden-2001
    """
    from ham_agents import reproduce as papers
    from ham_agents.cli.output import prepare_folder
    from ham_agents.reproduce.comparison import FILES
    from ham_env import checks

    chosen = {"a name": name is not None, "--list": list_papers, "--table-ii": table_ii, "--huggett": huggett}
    if len(given := [each for each in chosen if chosen[each]]) > 1:
        raise ValueError(f"give {given[0]} or {given[1]}, not both")
    if list_papers:
        return _list_papers(as_json)
    experiment = {"trials": trials, "jobs": jobs, "cluster": cluster}
    if name is None:
        return _own_table(table_ii, huggett, out, as_json, {"quick": quick, **experiment})

    if checks.choice("paper", name, papers.PAPERS) == FIGURE_ONE:
        out, overwrite = out or FIGURE_ONE_FOLDER, True  # it resumes in its folder
        settings: dict[str, Any] = {"out": out, "progress": _progress, **experiment}
    elif refused := [option for option, value in experiment.items() if value is not None]:
        raise ValueError(f"--{refused[0]} is for {FIGURE_ONE} only: {name} is solved exactly, with no trials")
    else:
        settings = {}
    prepare_folder(out, overwrite, FILES, ())
    result = papers.reproduce(name, quick=quick, **settings)
    try:  # save first, in case nobody reads to the end
        if out:
            result.save(out, overwrite)
    finally:
        if as_json:
            print(to_json(result.to_dict()), end="")
        else:
            print(result.reference, end="\n\n")
            print_table(*result.table(), labels=2)
            print("", *(textwrap.fill(note, 100) for note in (result.summary, *result.notes)), sep="\n")
    if out:
        say(f"Saved to {out}")


def _list_papers(as_json: bool) -> None:
    from ham_agents.reproduce import PAPERS

    if as_json:
        print(
            to_json({"papers": [{"name": name, **each._asdict()} for name, each in PAPERS.items()]}), end=""
        )
    else:
        print_table(
            ["Name", "Paper", "What is reproduced"], [[name, *each] for name, each in PAPERS.items()], 3
        )


def _own_table(
    table_ii: bool, huggett: bool, out: Path | None, as_json: bool, experiment: dict[str, Any]
) -> None:
    """Our figures alone: of Table II, of Huggett's tables, or else of Figure 1."""
    from ham_agents.reproduce import aiyagari_table, figure_one, huggett_table

    if table_ii or huggett:
        module, name = (huggett_table, "huggett-1993") if huggett else (aiyagari_table, "aiyagari-1994")
        if out:
            say(f"warning: this table is not saved. `ham reproduce {name} --out DIR` saves it")
        rows = module.solve_cells()
        header, cells = module.table(rows)
    else:
        out = out or FIGURE_ONE_FOLDER
        rows = figure_one.reproduce(out, progress=_progress, **experiment)
        header, cells = figure_one.table(rows)
        say(f"Saved to {out}")
    if as_json:
        print(to_json({"rows": rows}), end="")
    else:
        print_table(header, cells)


def _progress(done: int, total: int, row: dict[str, Any]) -> None:
    if row["error"] or done == total or done % max(total // 50, 1) == 0:
        say(f"[{done}/{total}] runs finished. {row['error']}")
