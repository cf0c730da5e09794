"""`ham transition`: its options. `transition_report.py` has what it prints and saves."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Annotated, Any

from typer import Option

from ham_agents.cli.options import DataOptions, OutputOptions, SolvedEconomyOptions, assignments
from ham_agents.cli.output import Report, prepare_folder
from ham_agents.cli.panel_options import PanelOptions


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
    hold: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            help="Keep spending, transfer or debt at its level, and not at its share of output. Repeatable.",
        ),
    ] = None
    constant_instrument: Annotated[
        bool,
        Option(
            "--constant-instrument",
            help="Move the instrument once, to the value that balances the budget over all time, and let "
            "debt take up the difference. [default: it balances the budget at every date]",
        ),
    ] = False

    def keywords(self) -> dict[str, Any]:
        """The arguments that `solve_transition` and `optimize_policy` take from these options."""
        return vars(self) | {"change": changes(self.change)}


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
    from ham_agents.cli import solving, transition_report
    from ham_env import solve_transition

    def question(start: solving.Comparison) -> Report:
        path = solve_transition(start.main, grid_points=economy.grid_points, **reform.keywords())
        return transition_report.report(start, path)

    if not (change := changes(reform.change)):
        raise ValueError("say what changes, as in --change labor_tax=0.2")
    prepare_folder(output.out, output.overwrite, transition_report.FILES, transition_report.PLOTS)
    solving.answer(question, economy, log, survey, output, changing=change)


def by_name(flag: str, texts: Sequence[str] | None) -> dict[str, Any]:
    """The value in each `NAME=VALUE` that was given to this flag. No name may come twice."""
    values: dict[str, Any] = {}
    for name, value in assignments(flag, texts):
        if name in values:
            raise ValueError(f"{flag} names {name} twice")
        values[name] = value
    return values


def changes(texts: Sequence[str] | None) -> dict[str, Any]:
    """The values of `--change`, by name."""
    change = by_name("--change", texts)
    for name, value in change.items():
        if isinstance(value, str) and {"[", ","} & set(value):
            raise ValueError(
                f"--change takes a number or a list, as in '{name}=[0,0.1,0.2]', got {value!r:.80}"
            )
    return change
