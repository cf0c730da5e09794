from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated

from typer import Option

from ham_agents.cli.options import DataOptions, OutputOptions, SolvedEconomyOptions
from ham_agents.cli.output import Report
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.cli.transition import ReformOptions, changes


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
    from ham_env import optimize_policy

    def question(start: solving.Comparison) -> Report:
        found = optimize_policy(
            start.main,
            over,
            change,
            reform.decay,
            grid_points=economy.grid_points,
            phase_in=reform.phase_in,
            points=search.points,
        )
        return optimum_report.report(start, found)

    over, change = _ranges(search.over or ()), changes(reform.change) if reform.change else {}
    optimum_report.prepare(output.out, output.overwrite)
    solving.answer(question, economy, log, survey, output, changing=[*over, *change])


def _ranges(texts: Sequence[str]) -> dict[str, tuple[float, float]]:
    """The values of `--over`, by name."""
    from ham_env import checks
    from ham_env.market.optimum.optimize import checked_ranges

    if not 1 <= len(texts) <= 2:
        raise ValueError("give --over once or twice, as in --over labor_tax=0:0.5")
    found = {}
    for text in texts:
        name, _, ends = (each.strip() for each in text.partition("="))
        if name in found:
            raise ValueError(f"--over names {name} twice")
        try:
            low, high = map(float, ends.split(":"))
        except ValueError:
            raise ValueError(
                f"--over takes NAME=LOW:HIGH, such as labor_tax=0:0.5, got {checks.shown(text)}"
            ) from None
        found[name] = (low, high)
    return checked_ranges(found)
