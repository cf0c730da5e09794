"""A paper's figures beside ours."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from pathlib import Path
from typing import Any

from ham_agents.text import to_csv, to_json
from ham_env import checks, plotting
from ham_env.files import refuse_to_overwrite, write_atomically

FILES = ("result.json", "comparison.csv", "comparison.png", "comparison.pdf")


@dataclass(frozen=True)
class Statistic:
    """Something that a paper reports. Ours differs if it is further from the paper's than `tolerance`.

    `form` is the format in which it is printed, such as ".2%".
    """

    label: str
    tolerance: float
    form: str = ".3f"

    def compare(self, case: str, published: float | None, ours: float) -> Comparison:
        return Comparison(case, self, published, float(ours))


@dataclass(frozen=True)
class Comparison:
    """One statistic in one of a paper's economies. `published` is None where the paper gives no figure."""

    case: str
    statistic: Statistic
    published: float | None
    ours: float

    @property
    def difference(self) -> float | None:
        return None if self.published is None else self.ours - self.published

    @property
    def differs(self) -> bool:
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
        label, form = self.statistic.label, self.statistic.form
        if self.published is None:
            return [self.case, label, "", f"{self.ours:z{form}}", "", "", ""]
        numbers = [f"{self.published:z{form}}", f"{self.ours:z{form}}", f"{self.difference:+z{form}}"]
        return [self.case, label, *numbers, f"{self.statistic.tolerance:{form}}", "differs" * self.differs]


@dataclass(frozen=True, repr=False)
class Reproduction:
    """What `reproduce` returns. Shares and rates are fractions.

    Attributes:
        comparisons: Each published figure beside ours.
        notes: Where the published figures come from, and what is known of the differences.
        rows: For "aiyagari-1994", "huggett-1993" and "xu-2023", more of our own figures, by case.
    """

    comparisons: Sequence[Comparison]
    notes: Sequence[str] = ()
    rows: Sequence[Mapping[str, Any]] = ()
    name: str = field(default="", kw_only=True)
    reference: str = field(default="", kw_only=True)

    @property
    def differences(self) -> list[Comparison]:
        """The comparisons that are outside their tolerance."""
        return [each for each in self.comparisons if each.differs]

    @property
    def summary(self) -> str:
        differing, count = len(self.differences), len(self._published)
        if not differing:
            return f"Ours are within the tolerance of all {count} published figures."
        return f"Ours differ by more than the tolerance from {differing} of {count} published figures."

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows, as text."""
        header = ["Case", "Statistic", "Published", "Ours", "Difference", "Tolerance", ""]
        return header, [each.cells() for each in self.comparisons]

    def to_dict(self) -> dict[str, Any]:
        """What `--json` prints."""
        return {
            "name": self.name,
            "reference": self.reference,
            "comparisons": [each.to_dict() for each in self.comparisons],
            "notes": list(self.notes),
        } | ({"rows": list(self.rows)} if self.rows else {})

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each comparison."""
        return checks.require("pandas", "pandas").DataFrame([each.to_dict() for each in self.comparisons])

    def plot(self) -> Any:
        """A Matplotlib figure of each difference from a published figure, in units of its tolerance."""
        shown = self._published
        figure, (ax,) = plotting.panels(1, 1, 8.0, 1.2 + 0.22 * len(shown))
        ax.axvspan(-1, 1, color="0.9", zorder=0)
        ax.scatter(
            [(each.difference or 0.0) / each.statistic.tolerance for each in shown],
            range(len(shown)),
            color=[plotting.COLORS[each.differs] for each in shown],
        )
        ax.set_yticks(range(len(shown)), [f"{each.case}: {each.statistic.label}" for each in shown], size=8)
        ax.set(xlabel="(Ours - published) / tolerance", ylim=(len(shown), -1), title=self.name)
        return figure

    def save(self, out: str | Path, overwrite: bool = False) -> None:
        """Write `result.json`, `comparison.csv` and the plot into a folder."""
        out, result = Path(out), self.to_dict()
        for name in FILES:
            refuse_to_overwrite(out / name, overwrite)
        write_atomically(out / "result.json", to_json(result))
        write_atomically(out / "comparison.csv", to_csv(result["comparisons"]))
        plotting.save_all({"comparison": self.plot()}, out)

    def __repr__(self) -> str:
        return f"Reproduction({self.name!r}, {len(self.differences)} of {len(self._published)} differ)"

    @property
    def _published(self) -> list[Comparison]:
        return [each for each in self.comparisons if each.published is not None]
