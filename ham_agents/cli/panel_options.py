"""The options of an income panel."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option


@dataclass(frozen=True)
class PanelOptions:
    TITLE = "Income panel"

    panel: Annotated[
        Path | None, Option(metavar="FILE", help="Estimate the income process from this survey.")
    ] = None
    id: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The household's id. Repeat it for several columns.")
    ] = None
    time: Annotated[str | None, Option(metavar="COLUMN", help="The year, date or wave number.")] = None
    income: Annotated[
        str | None, Option(metavar="COLUMN", help="Earnings, or hourly wages if hours are chosen.")
    ] = None
    weight: Annotated[str | None, Option(metavar="COLUMN", help="The survey weight.")] = None
    age: Annotated[
        str | None,
        Option(
            metavar="COLUMN", help="Age or year of birth. Solve a life cycle with the survey's age profile."
        ),
    ] = None
    first_age: Annotated[
        int | None, Option(metavar="YEARS", help="The age at which a life cycle starts. [default: 20]")
    ] = None
    wide: Annotated[
        bool | None, Option("--wide", help="One column per period, as in --income pay for pay2001, pay2002.")
    ] = None
    missing: Annotated[
        list[str] | None,
        Option(
            metavar="CODE", help="A missing-value code, as in --missing=-9 or --missing educ=99. Repeatable."
        ),
    ] = None
    control: Annotated[
        list[str] | None,
        Option(metavar="COLUMN", help="Regress out this column, such as education. Repeatable."),
    ] = None
    periods_per_year: Annotated[
        float | None,
        Option(metavar="N", help="4 for quarters, 0.5 for every second year. [default: inferred]"),
    ] = None
    log_income: Annotated[bool | None, Option("--log-income", help="Incomes are in logs.")] = None
    floor: Annotated[
        float | None, Option(help="Raise lower incomes to this share of the mean. [default: 0.05]")
    ] = None
    detrend: Annotated[
        bool | None, Option(help="Divide incomes by each period's mean. [default: detrend]")
    ] = None
    dynamics: Annotated[
        str | None,
        Option(
            metavar="auto|markov|hidden",
            help="markov: a first-order chain. hidden: permanent, persistent and transitory components. "
            "auto: choose by cross-validation. [default: auto]",
        ),
    ] = None
    levels: Annotated[int | None, Option(help="The number of income states. Implies --dynamics markov.")] = (
        None
    )
    measurement_error: Annotated[
        float | None,
        Option(
            metavar="SHARE",
            help="The share of the transitory variance that is measurement error, as in 0.5. [default: 0]",
        ),
    ] = None
    bootstrap: Annotated[
        int | None, Option(help="Bootstrap resamples, or 0. [default: 100, or 40 with a life cycle]")
    ] = None
    jobs: Annotated[int | None, Option(help="Processes for the bootstrap. [default: 1]")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, '.' or ',', if it is ambiguous.")] = None
    day_first: Annotated[bool | None, Option(help="Read 01/02 as 1 February, not 2 January.")] = None
    period_step: Annotated[
        int | None, Option(help="A period's length in the units of --time: 2 for every second year.")
    ] = None
    sheet: Annotated[str | None, Option(help="The Excel sheet, R data frame or archived file.")] = None
    encoding: Annotated[str | None, Option(help="The text encoding, such as cp1250.")] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, for `solve_panel`."""
        given = {name: value for name, value in asdict(self).items() if value not in (None, [])}
        given.pop("panel", None)
        if given and not self.panel:
            raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --panel FILE")
        needed = ("id", "income") if self.wide else ("id", "time", "income")
        missing = [f"--{name} COLUMN" for name in needed if name not in given]
        if self.panel and missing:
            raise ValueError(f"--panel needs {' and '.join(missing)}")
        return given | ({"id": self.id[0]} if self.id and len(self.id) == 1 else {})
