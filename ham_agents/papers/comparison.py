"""A paper's figures beside ours.

One rule sets every tolerance: it is half a unit in the last digit that the source prints. So ours differs
exactly when, rounded as the source rounds, it is another number.
"""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ham_agents.text import to_csv, to_json
from ham_env import checks, plotting
from ham_env.files import refuse_to_overwrite, write_atomically

FILES = ("result.json", "comparison.csv", "comparison.png", "comparison.pdf")


def compare(case: str, label: str, printed: str, ours: float) -> Comparison:
    """Our value of a statistic, beside a source's figure as it is printed there, such as "4.25%" or "3.0".

    The tolerance is half a unit in the last digit of `printed`.
    """
    digits = printed.removesuffix("%")
    in_percent = digits != printed
    unit = 0.01 if in_percent else 1.0
    decimals = len(digits.partition(".")[2])
    statistic = Statistic(label, unit * 10**-decimals / 2, f".{decimals + 1}{'%' if in_percent else 'f'}")
    return Comparison(case, statistic, unit * float(digits), float(ours), printed)


@dataclass(frozen=True)
class Statistic:
    """Something that a paper reports. Ours differs if it is further from the paper's than `tolerance`.

    `form` is the format in which ours is printed, such as ".2%".
    """

    label: str
    tolerance: float
    form: str = ".3f"

    def compare(self, case: str, published: float | None, ours: float) -> Comparison:
        """This statistic in one of the paper's economies, which `case` names."""
        return Comparison(case, self, published, float(ours))


@dataclass(frozen=True)
class Comparison:
    """One statistic in one of a paper's economies.

    Attributes:
        published: The figure that ours is compared with, or None where there is none.
        printed: That figure with its source's own digits.
    """

    case: str
    statistic: Statistic
    published: float | None
    ours: float
    printed: str = ""

    @property
    def difference(self) -> float | None:
        return None if self.published is None else self.ours - self.published

    @property
    def differs(self) -> bool:
        """Whether ours is outside the tolerance, or is not a number."""
        return self.difference is not None and not abs(self.difference) <= self.statistic.tolerance

    def to_dict(self) -> dict[str, Any]:
        return {
            "case": self.case,
            "statistic": self.statistic.label,
            "published": self.published,
            "ours": self.ours,
            "difference": self.difference,
            "tolerance": None if self.published is None else self.statistic.tolerance,
            "differs": self.differs,
        }

    def cells(self) -> list[str]:
        """Its row of `Reproduction.table`."""
        form = self.statistic.form
        published = gap = ""
        if self.published is not None:
            published = self.printed or format(self.published, form)
            gap = f"{self.difference:+z{form}}"
        ours = f"{self.ours:z{form}}"
        return [self.case, self.statistic.label, published, ours, gap, "differs" if self.differs else ""]


@dataclass(frozen=True, repr=False)
class Reproduction:
    """What `reproduce` returns. Shares and rates are fractions.

    Attributes:
        comparisons: Each published figure beside ours.
        notes: Where the published figures come from, and what is known of the differences.
        rows: For "aiyagari-1994", "huggett-1993" and "xu-2023", more of our own figures, by case.
        source: Whose figures ours are compared with: "published" ones or, where the paper prints none, a
            "second solver"'s. Those then stand in each comparison's `published`.
    """

    comparisons: Sequence[Comparison]
    notes: Sequence[str] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    name: str = field(default="", kw_only=True)
    reference: str = field(default="", kw_only=True)
    source: str = field(default="published", kw_only=True)

    @property
    def differences(self) -> list[Comparison]:
        """The comparisons that are outside their tolerance."""
        return [each for each in self.comparisons if each.differs]

    @property
    def summary(self) -> str:
        """How many figures differ."""
        counts = f"{len(self.differences)} of {len(self._compared)}"
        return f"Ours differ from {counts} {self.source} figures, at their printed precision."

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as text."""
        header = ["Case", "Statistic", self.source.capitalize(), "Ours", "Difference", ""]
        return header, [each.cells() for each in self.comparisons]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "name": self.name,
            "reference": self.reference,
            "comparisons": self._records,
            "notes": list(self.notes),
            "rows": list(self.rows),
        }

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each comparison."""
        return checks.require("pandas", "pandas").DataFrame(self._records)

    def plot(self) -> Any:
        """A Matplotlib figure of each difference, in units of its tolerance."""
        shown = self._compared
        figure, (ax,) = plotting.panels(1, 1, 8.0, 1.2 + 0.22 * len(shown))
        ax.axvspan(-1, 1, color="0.9")
        for each in shown:
            gap = (each.difference or 0.0) / each.statistic.tolerance
            ax.plot(gap, f"{each.case}: {each.statistic.label}", "o", color=plotting.COLORS[each.differs])
        xlabel = f"(Ours - {self.source}) / half a unit of the last printed digit"
        ax.set(title=self.name, xlabel=xlabel, xscale="symlog", ylim=(len(shown), -1))
        ax.tick_params(labelsize=8)
        return figure

    def save(self, out: str | Path, overwrite: bool = False) -> None:
        """Write `result.json`, `comparison.csv` and the plot into a folder."""
        out = Path(out)
        for name in FILES:
            refuse_to_overwrite(out / name, overwrite)
        write_atomically(out / "result.json", to_json(self.to_dict()))
        write_atomically(out / "comparison.csv", to_csv(self._records))
        plotting.save_all({"comparison": self.plot()}, out)

    def __repr__(self) -> str:
        return f"Reproduction({self.name!r}, {len(self.differences)} of {len(self._compared)} differ)"

    @property
    def _records(self) -> list[dict[str, Any]]:
        return [each.to_dict() | {"source": self.source} for each in self.comparisons]

    @property
    def _compared(self) -> list[Comparison]:
        return [each for each in self.comparisons if each.published is not None]
