from collections.abc import Callable, Collection
from dataclasses import dataclass
from functools import partial
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ham_agents.cli.options import OutputOptions, SolvedEconomyOptions
from ham_agents.cli.panel_options import PanelOptions
from ham_agents.cli.terminal import present, say

if TYPE_CHECKING:
    from ham_agents.workflows.comparison import Comparison


@dataclass(frozen=True)
class ReformOptions:
    TITLE = "Reform"

    change: Annotated[
        list[str] | None,
        Option(
            metavar="NAME=JSON",
            help="A parameter's new value from t = 0, as in labor_tax=0.2. A list, as in "
            "'labor_tax=[0,0,0.2]', has a value for each period, and its last is permanent. "
            "Repeatable.",
        ),
    ] = None
    decay: Annotated[
        float | None,
        Option(
            metavar="RATE",
            help="Make the change fade: at t it is RATE^t of its initial size, as in --decay 0.9. [default: "
            "permanent]",
        ),
    ] = None
    phase_in: Annotated[
        int, Option(metavar="N", help="Make the change in N equal steps, of which the first is at t = 0.")
    ] = 1


@dataclass(frozen=True)
class DataOptions:
    TITLE = "Logged transitions"

    data: Annotated[
        str | None,
        Option(
            metavar="NAME_OR_FILE",
            help="Estimate the utility and the shocks from this dataset, such as aiyagari/uniform-10k-v0.",
        ),
    ] = None
    seed: Annotated[int, Option(help="The same seed gives the same intervals.")] = 0


def transition(
    reform: ReformOptions,
    economy: SolvedEconomyOptions,
    log: DataOptions,
    survey: PanelOptions,
    output: OutputOptions,
) -> None:
    """Compute the path after a reform or a shock, and who gains.

    The change is unexpected, and households then have perfect foresight. By default the true model is solved.
    With --data or --panel, the result is a model-based estimate, with 95% intervals.

    \b
    Examples:
      ham transition --env Aiyagari1994-v0 --change labor_tax=0.2 --phase-in 4
      ham transition --env Aiyagari1994-v0 --change productivity=1.01 --decay 0.9
    """
    from ham_agents.workflows import solving, transition_report
    from ham_agents.workflows.settings import changes

    change = changes(reform.change or ())
    solve = starting_point(economy, log, survey, change)
    transition_report.prepare(output.out, output.overwrite)
    start = solve()
    path = solving.transition_from(start, change, reform.decay, say, reform.phase_in)
    present(transition_report.report(start, path), output.out, output.as_json)


def starting_point(
    economy: SolvedEconomyOptions, log: DataOptions, survey: PanelOptions, changing: Collection[str]
) -> Callable[[], "Comparison"]:
    """It checks the options at once, and returns a function that solves the equilibrium before the reform."""
    from ham_agents.workflows import panel, solving

    description, reading = economy.describe(), survey.keywords()
    method = solving.Method(regularizer=economy.regularizer, seed=log.seed)
    if survey.panel and log.data:
        raise ValueError("give --data or --panel, not both")
    if survey.panel:
        return partial(panel.from_panel, survey.panel, reading, description, method, say)
    if log.data:
        return partial(solving.from_log, log.data, description, method, say)
    solving.check_changing(description, changing)
    return partial(solving.from_model, description, economy.regularizer)
