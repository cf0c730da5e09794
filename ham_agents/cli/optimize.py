"""`ham optimize`: its options. `optimum_report.py` has what it prints and saves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from ham_agents.cli.options import DataOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.output import Report, prepare_folder
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.cli.transition import ReformOptions, by_name, changes


@dataclass(frozen=True)
class SearchOptions:
    TITLE = "Search"

    over: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=LOW:HIGH",
            help="A parameter and its range, as in labor_tax=0:0.5. Give it once or twice.",
        ),
    ] = None
    points: Annotated[
        int | None,
        Option(
            metavar="N",
            min=3,
            help="Grid points for each parameter in the initial search. [default: 11 for one parameter, 7 "
            "for two]",
        ),
    ] = None


def optimize(
    search: SearchOptions,
    reform: ReformOptions,
    economy: SolvedEconomyOptions,
    log: DataOptions,
    survey: PanelOptions,
    output: OutputOptions,
) -> None:
    """Find the reform with the largest welfare gain.

    The gain is utilitarian, and includes the transition path. --change adds a fixed change to every candidate
    reform. By default the true model is solved. With --data or --panel, the result is a model-based estimate,
    and the best value has a 95% interval.

    \b
    Example:
      ham optimize --env AiyagariHours-v0 --over labor_tax=0:0.5 --points 4
    """
    from ham_agents.cli import optimum_report, solving
    from ham_agents.cli.transition_report import FILES, PLOTS
    from ham_env import optimize_policy

    def question(start: solving.Comparison) -> Report:
        found = optimize_policy(
            start.main, over, grid_points=economy.grid_points, points=search.points, **reform.keywords()
        )
        return optimum_report.report(start, found)

    over = _ranges(search.over or ())
    change = changes(reform.change)
    prepare_folder(output.out, output.overwrite, ["curve.csv", *FILES], ["curve", *PLOTS])
    solving.answer(question, economy, log, survey, output, changing=[*over, *change])


def _ranges(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The values of `--over`, by name."""
    from ham_env.market.optimum.optimize import checked_ranges

    if len(texts) not in (1, 2):
        raise ValueError("give --over once or twice, as in --over labor_tax=0:0.5")
    ranges = by_name("--over", texts)
    for name, ends in ranges.items():
        try:
            low, high = str(ends).split(":")
            ranges[name] = float(low), float(high)
        except ValueError:
            raise ValueError(
                f"--over takes NAME=LOW:HIGH, such as labor_tax=0:0.5, got {name}={ends}"
            ) from None
    return checked_ranges(ranges)
