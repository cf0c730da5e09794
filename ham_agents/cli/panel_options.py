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
    id: Annotated[str | None, Option(metavar="COLUMN", help="The household.")] = None
    time: Annotated[str | None, Option(metavar="COLUMN", help="The period.")] = None
    income: Annotated[str | None, Option(metavar="COLUMN", help="The income.")] = None
    weight: Annotated[str | None, Option(metavar="COLUMN", help="The survey weight.")] = None
    log_income: Annotated[bool | None, Option("--log-income", help="Incomes are in logs.")] = None
    floor: Annotated[float | None, Option(help="The least income, over the mean. [default: 0.05]")] = None
    detrend: Annotated[bool | None, Option(help="Divide by each period's mean. [default: detrend]")] = None
    levels: Annotated[int | None, Option(help="The number of income groups.")] = None
    bootstrap: Annotated[int | None, Option(help="Resamples of households. [default: 100]")] = None
    decimal: Annotated[str | None, Option(help="The decimal mark, if it is ambiguous.")] = None
    day_first: Annotated[bool | None, Option(help="Whether 01/02 is in February.")] = None
    period_step: Annotated[int | None, Option(help="The distance between consecutive periods.")] = None
    sheet: Annotated[str | None, Option(help="The Excel sheet.")] = None
    encoding: Annotated[str | None, Option(help="The text encoding.")] = None

    def keywords(self) -> dict[str, Any]:
        """The options that were given, for `solve_panel`."""
        given = {name: value for name, value in asdict(self).items() if value is not None and name != "panel"}
        if given and not self.panel:
            raise ValueError(f"--{next(iter(given)).replace('_', '-')} needs --panel FILE")
        missing = [f"--{name} COLUMN" for name in ("id", "time", "income") if name not in given]
        if self.panel and missing:
            raise ValueError(f"--panel needs {' and '.join(missing)}")
        return given
