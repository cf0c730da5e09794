"""The options of an income panel."""

from dataclasses import asdict, dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Option


@dataclass(frozen=True)
class PanelOptions:
    TITLE = "Income panel"

    panel: Annotated[Path | None, Option(metavar="FILE", help="Take the income shocks from this file.")] = (
        None
    )
    id: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="The household. Repeat it for several columns.")
    ] = None
    time: Annotated[str | None, Option(metavar="COLUMN", help="The period.")] = None
    income: Annotated[str | None, Option(metavar="COLUMN", help="The income.")] = None
    weight: Annotated[str | None, Option(metavar="COLUMN", help="The survey weight.")] = None
    age: Annotated[
        str | None,
        Option(metavar="COLUMN", help="The age or year of birth. It solves a life cycle with that profile."),
    ] = None
    first_age: Annotated[
        int | None, Option(metavar="YEARS", help="How old a life cycle's newborns are. [default: 20]")
    ] = None
    wide: Annotated[
        bool | None, Option("--wide", help="A column for each period; --income is what their names share.")
    ] = None
    missing: Annotated[
        list[str] | None, Option(metavar="CODE", help="A code for no answer, or COLUMN=CODE. Repeatable.")
    ] = None
    control: Annotated[
        list[str] | None, Option(metavar="COLUMN", help="Its effect, as of age, is no risk. Repeatable.")
    ] = None
    periods_per_year: Annotated[
        float | None,
        Option(metavar="N", help="4 for quarters, 0.5 for every second year. [default: inferred]"),
    ] = None
    log_income: Annotated[bool | None, Option("--log-income", help="Incomes are in logs.")] = None
    floor: Annotated[float | None, Option(help="The least income, over the mean. [default: 0.05]")] = None
    detrend: Annotated[bool | None, Option(help="Divide by each period's mean. [default: detrend]")] = None
    dynamics: Annotated[
        str | None,
        Option(
            metavar="auto|markov|hidden",
            help="A first-order chain; a type, a hidden level and a shock; or the better. [default: auto]",
        ),
    ] = None
    levels: Annotated[int | None, Option(help="The number of income groups. It selects markov.")] = None
    measurement_error: Annotated[
        float | None, Option(metavar="SHARE", help="Of the transitory shock's variance. [default: 0]")
    ] = None
    bootstrap: Annotated[
        int | None, Option(help="Resamples of households. [default: 100, or 40 with a life cycle]")
    ] = None
    jobs: Annotated[int | None, Option(help="Processes that share the resamples. [default: 1]")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None
    day_first: Annotated[bool | None, Option(help="Whether 01/02 is in February.")] = None
    period_step: Annotated[int | None, Option(help="The distance between consecutive periods.")] = None
    sheet: Annotated[str | None, Option(help="The Excel sheet, R data frame or archived file.")] = None
    encoding: Annotated[str | None, Option(help="The text encoding.")] = None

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
