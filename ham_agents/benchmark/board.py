"""One table of the leaderboard, and its figure."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, replace
from functools import partial
from itertools import pairwise
from operator import itemgetter
from typing import Any

import numpy as np

from ham_agents.benchmark.jobs import Row
from ham_agents.benchmark.summary import (
    LEAST_LOSS,
    column_mean,
    formatted,
    grouped,
    interquartile_mean,
    ranking_loss,
)
from ham_agents.text import escaped, label, percent, to_markdown
from ham_env import plotting

# Each kind of method, in the tables' order, with what it is told in brackets. All are told the discount.
YOURS = "Your runs"
MODEL_BASED = "Model-based estimate (budget, utility of spending)"
FACTORED = "Concave FQI (budget, concavity, exogenous shocks)"
SAMPLED = "Concave FQI, paper's backup (budget, concavity)"
NO_BUDGET = "Concave FQI, no budget (concavity in the action)"
GENERAL_MODEL = "General model-based (only the discount)"
TUNED = "Model-free, tuned (only the discount)"
UNTUNED = "Model-free, one setting (only the discount)"
RULE = "Textbook rule (budget, and no rewards)"
REFERENCE = "Reference, not offline (the simulator)"
YOURS_WITH_SIMULATOR = "Your runs that used the simulator (not offline)"
_LOOKS = {
    YOURS: {"color": "black", "marker": "*", "markersize": 10},
    MODEL_BASED: plotting.series(0),
    FACTORED: plotting.series(1),
    SAMPLED: plotting.series(2),
    NO_BUDGET: plotting.series(2) | {"markerfacecolor": "white"},
    GENERAL_MODEL: plotting.series(3),
    TUNED: plotting.series(4),
    UNTUNED: plotting.series(4) | {"markerfacecolor": "white"},
    RULE: plotting.series(5),
    REFERENCE: plotting.series(6),
    YOURS_WITH_SIMULATOR: {"color": "0.5", "marker": "x"},
}
_INTERVAL = ("consumption_loss", "low", "high")


@dataclass(frozen=True)
class Entry:
    """One row of a table: an algorithm's runs. `marks` follow its name, and qualify its result."""

    name: str
    group: str
    runs: list[Row]
    marks: str = ""


class Board:
    """Entries on a few datasets, grouped by kind of method, with the best of each group first.

    Args:
        name: A short name, used in file names.
        title: The table's heading.
        datasets: Each column's dataset, by the column's name. Several get a last column, "All".
        entries: The rows, in any order. Their runs on other datasets are left out.

    Attributes:
        entries: The rows in order.
        cells: For each of them, a dict for each column with its numbers. The last is the overall one.
    """

    def __init__(self, name: str, title: str, datasets: Mapping[str, str], entries: Sequence[Entry]) -> None:
        self.name = name
        self.title = title
        self.columns = {column: [dataset] for column, dataset in datasets.items()}
        if len(datasets) > 1:
            self.columns["All"] = list(datasets.values())
        rows = []
        for entry in entries:
            if runs := [run for run in entry.runs if run["dataset"] in datasets.values()]:
                entry = replace(entry, runs=runs)
                rows.append((entry, [self._cell(entry, column) for column in self.columns]))
        rows.sort(
            key=lambda row: (
                list(_LOOKS).index(row[0].group),
                np.nan_to_num(row[1][-1]["consumption_loss"], nan=2),
            )
        )
        self.entries = [entry for entry, _ in rows]
        self.cells = [cells for _, cells in rows]

    def _cell(self, entry: Entry, column: str) -> Row:
        """The loss is NaN if a dataset was not run. A failed run loses 100%, so that failing never helps."""
        strata = [
            [run for run in entry.runs if run["dataset"] == dataset] for dataset in self.columns[column]
        ]
        runs = [run for stratum in strata for run in stratum] if all(strata) else []
        times = [run["cpu_seconds"] for run in entry.runs if "cpu_seconds" in run]
        return {
            "table": self.name,
            "group": entry.group,
            "algorithm": entry.name,
            "marks": entry.marks.strip(),
            "used_simulator": entry.group in (REFERENCE, YOURS_WITH_SIMULATOR),
            "column": column,
            **dict(zip(_INTERVAL, interquartile_mean(runs, partial(ranking_loss, failed=1.0)), strict=True)),
            "capital_error": column_mean(
                [run if run["status"] == "ok" else run | {"capital_error": 1.0} for run in runs],
                "capital_error",
            )[0],
            "draws": min(len(grouped(stratum, "draw")) for stratum in strata),
            "seconds": np.median(times or math.nan),
        }

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows. A group's name has a row to itself."""
        with_capital = any(cells[-1]["capital_error"] >= 0 for cells in self.cells)
        header = ["Method (what it is told)", *self.columns, "95% interval"]
        header += ["Capital error"] * with_capital + ["Draws", "Seconds"]
        rows: list[list[str]] = []
        for entry, cells in zip(self.entries, self.cells, strict=True):
            if (heading := [f"{entry.group}:", *[""] * len(header[1:])]) not in rows:
                rows.append(heading)
            overall = cells[-1]
            _, low, high = map(overall.__getitem__, _INTERVAL)
            draws = [cell["draws"] for cell in cells]
            rows.append(
                [
                    f"  {entry.name}{entry.marks}",
                    *(percent(cell["consumption_loss"], 2) for cell in cells),
                    f"{percent(low, 2)} to {percent(high, 2)}" if low < high else "n/a",
                    *[percent(overall["capital_error"], 2)] * with_capital,
                    " to ".join(map(str, sorted({min(draws), max(draws)}))),
                    formatted(np.ceil(10 * overall["seconds"]) / 10, ".1f"),
                ]
            )
        return header, rows

    def ties(self) -> list[tuple[str, str]]:
        """The neighbours in the overall ranking whose 95% intervals overlap, the better one first."""
        ranked = sorted(
            itemgetter(*_INTERVAL, "algorithm")(cells[-1]) for cells in self.cells if cells[-1]["draws"]
        )
        return [(one, other) for (_, _, high, one), (_, low, _, other) in pairwise(ranked) if low <= high]

    def caption(self) -> str:
        """Which neighbours cannot be told apart."""
        if all(len(entry.runs) == len(grouped(entry.runs, "dataset")) for entry in self.entries):
            return "With one run in each cell, there are no intervals."
        if pairs := "; ".join(map(" and ".join, self.ties())):
            return f"Neighbours in the ranking that the intervals cannot tell apart: {pairs}."
        return "The intervals separate all neighbours in the ranking."

    def markdown(self) -> str:
        """The table in Markdown, with the groups' names in bold, and its caption."""
        table = re.sub(r"(?m)^\| (\S.*?): \|", r"| **\1** |", to_markdown(*self.table()))
        return f"{table.replace('|   ', '| ')}\n{escaped(self.caption())}\n"

    def figure(self) -> Any:
        """A panel for each column, with a dot and its interval for each entry. The user's are highlighted."""
        columns = min(len(self.columns), 4)
        rows = math.ceil(len(self.columns) / columns)
        names = [label(entry.name + entry.marks) for entry in self.entries]
        width = max(2.4 * columns, 6.5) + 0.08 * max(map(len, names))
        height = 0.8 + 0.17 * len(names) + 1.0 / rows
        figure, axes = plotting.panels(rows, columns, width / columns, height, sharex=True, sharey=True)
        legend = {}
        for line, cells in enumerate(self.cells):
            for ax, cell in zip(axes, cells, strict=False):
                loss, low, high = 100 * np.maximum(itemgetter(*_INTERVAL)(cell), LEAST_LOSS)
                look = _LOOKS[cell["group"]]
                if cell["group"] == YOURS:
                    ax.axhspan(line - 0.5, line + 0.5, color="#FFF1B8", zorder=0)
                (legend[cell["group"]],) = ax.plot(loss, line, linestyle="none", **look)
                ax.hlines(line, low, high, color=look["color"])
        for ax, column in zip(axes, self.columns, strict=False):
            ax.set(title=column, xscale="log")
            ax.tick_params(labelbottom=True, labelsize=8)
        axes[0].set(yticks=range(len(names)), yticklabels=names, ylim=(len(names) - 0.4, -0.6))
        for ax in axes[len(self.columns) :]:
            ax.remove()
        score = "Exploitability" if self.name == "prices" else "Consumption loss"
        figure.suptitle(f"{score} (%), with 95% intervals. Left is better.")
        figure.legend(legend.values(), legend, loc="outside lower center", ncols=2, frameon=False)
        return figure
