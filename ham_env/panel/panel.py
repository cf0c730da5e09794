"""`read_panel` and its result."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from ham_env import checks
from ham_env.checks import shown
from ham_env.panel.age_profile import OLDEST
from ham_env.panel.data import PanelData

if TYPE_CHECKING:
    from matplotlib.figure import Figure

DEFAULT_FLOOR = 0.05
WORKING_AGES = (20, 64)  # those of LifeCycle-v0


class Panel(PanelData):
    """A cleaned income panel, from `read_panel`. Give it to `estimate_dynamics` or `ham_agents.solve_panel`.

    The arrays are read-only, and have an entry for each row in use, sorted by household and period.

    Attributes:
        income: Income net of age and the controls, over the weighted mean, and at least the floor.
        household: The household's number, from 0 to `households - 1` in the order of the ids.
        time: The number of periods since the first, including periods without data.
        period: The same, counting only the periods that have rows.
        weight: The survey weight, scaled to a mean of 1.
        moves: The one-period transitions, of shape (transitions, 2): the earlier and the later row of each.
        households: The number of households.
        periods_per_year: The panel's frequency, such as 4 for quarters.
        report: The rows read, used and dropped, the period, and the warnings under "notes".
        age_profile: The regression on age, if a column of ages was named. `report["age"]` has its results.
    """

    def __repr__(self) -> str:
        return (
            "Panel({households:,} households, {rows_used:,} rows, {first_period} to {last_period}, "
            "period of {period})"
        ).format_map(self.report)

    def to_frame(self) -> Any:
        """A pandas DataFrame with the columns `household`, `time`, `income` and `weight`, and any `age`."""
        columns = {name: getattr(self, name) for name in ("household", "time", "income", "weight")}
        columns |= {"age": self.age_profile.age} if self.age_profile else {}
        return checks.require("pandas", "pandas").DataFrame(columns, copy=True)

    def plot(self, dynamics: str = "auto") -> Figure:
        """The autocorrelation of log income and the moments of its growth, by lag, beside a fitted model's.

        Args:
            dynamics: The model to fit: "markov", "hidden" or "auto", as in `estimate_dynamics`.
        """
        from ham_env.panel.dynamics.estimate import estimate_dynamics  # it loads SciPy and Numba

        return estimate_dynamics(self, dynamics).plot()


def read_panel(
    source: Any,
    *,
    id: str | Sequence[str],
    time: str | None = None,
    income: str,
    weight: str | None = None,
    log_income: bool = False,
    floor: float = DEFAULT_FLOOR,
    detrend: bool = True,
    decimal: str | None = None,
    day_first: bool | None = None,
    period_step: int | None = None,
    sheet: str | None = None,
    encoding: str | None = None,
    missing: float | str | Iterable[float | str] | None = None,
    control: str | Sequence[str] | None = None,
    wide: bool = False,
    periods_per_year: float | None = None,
    age: str | None = None,
    working_ages: tuple[int, int] = WORKING_AGES,
) -> Panel:
    """Read a survey that follows households over time, and turn its incomes into multiples of the mean.

    Rows with a missing value are dropped. The income `Y` of household `i` in period `t` then becomes::

        y[i, t] = max(Y[i, t] * exp(-f(x[i, t])) / m[t], floor)

    where `f` is the fitted effect of the controls `x` in a weighted regression of log income with period
    effects, and `m[t]` gives `y` a weighted mean of 1 in each period. Anything suspicious, such as an
    undeclared missing-value code, raises a `UserWarning`, which is also kept in `report["notes"]`.

    Args:
        source: A pandas DataFrame, or the path of a text, Excel, Stata, SPSS, SAS, R, Parquet or Feather
            file, which may be compressed.
        id, time, income, weight: Column names. Case and stray spaces do not matter. `id` may be several.
        log_income: The income column holds natural logarithms.
        floor: Lower incomes, zero and negative ones too, are raised to this share of the mean.
        detrend: Divide incomes by their period's mean. Otherwise, by the overall mean.
        decimal: "." or ",", if numbers such as 1,234 are ambiguous.
        day_first: Whether 01/02/2001 is in February, if the dates are ambiguous.
        period_step: How many years, quarters, months or waves a period spans. Inferred by default.
        sheet: The Excel sheet, R data frame or file in an archive, where several have the columns.
        encoding: The encoding of a text, SPSS, SAS or R file, where it is not evident. Text is otherwise
            read as Unicode or Windows-1252.
        missing: Missing-value codes, as numbers, text or value labels. "educ=99" is for one column.
        control: Columns such as age or education, whose effect on income is not counted as risk.
        wide: The table has a column for each period, and `income` is the part that their names share.
        periods_per_year: 4 for quarters, or 0.5 for every second year. Inferred from years and dates.
        age: A column of ages in years, or of years of birth. The age profile is estimated, and taken out.
        working_ages: With `age`, the youngest and the oldest age whose rows are kept.

    Returns:
        The cleaned `Panel`.

    Raises:
        ValueError: The file cannot be read, or can be read in two ways. The message names the place, and the
            option that resolves it.

    Example::

        panel = read_panel("survey.dta", id="pid", time="year", income="earnings", missing=-9, control="age")
        print(panel.report["dropped"])
        panel.plot().savefig("fit.png")
    """
    checks.require("pandas", "pandas")
    checks.require("pyarrow", "pandas")
    from ham_env.panel.reading.cells import declared_codes
    from ham_env.panel.reading.clean import clean
    from ham_env.panel.reading.columns import Wanted
    from ham_env.panel.reading.files import read_table

    given = {"id": id, "time": time, "income": income, "weight": weight, "age": age, "control": control}
    wanted = Wanted.of(given, checks.flag("wide", wide))
    names = {"time": time or "year", **wanted.names}
    codes = declared_codes(missing, names)
    log_income = checks.flag("log_income", log_income)
    detrend = checks.flag("detrend", detrend)
    floor = checks.number("floor (a share of mean income)", floor, 0, 0.9)
    if decimal not in (None, ".", ","):
        raise ValueError(f"decimal (--decimal) must be '.' or ',', got {shown(decimal)}")
    if day_first is not None:
        checks.flag("day_first", day_first)
    if period_step is not None:
        period_step = checks.integer("period_step", period_step, 1, 10_000)
    if not isinstance(encoding, str | None):
        raise ValueError(f"encoding (--encoding) must be a name such as 'cp1250', got {shown(encoding)}")
    if periods_per_year is not None:
        periods_per_year = checks.number("periods_per_year (--periods-per-year)", periods_per_year, 0.01, 366)
    if np.shape(working_ages) != (2,):
        raise ValueError(f"working_ages must be two ages, such as (20, 64), got {shown(working_ages)}")
    youngest = checks.integer("the first of working_ages", working_ages[0], 0, OLDEST - 1)
    oldest = checks.integer("the last of working_ages", working_ages[1], youngest + 1, OLDEST)

    data = clean(
        read_table(source, wanted, sheet, encoding),
        names,
        codes,
        log_income=log_income,
        floor=floor,
        detrend=detrend,
        decimal=decimal,
        day_first=day_first,
        period_step=period_step,
        periods_per_year=periods_per_year,
        working_ages=(youngest, oldest),
    )
    for note in data.report["notes"]:
        warnings.warn(note, stacklevel=2)
    return Panel(**vars(data))
