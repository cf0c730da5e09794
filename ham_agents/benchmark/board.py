"""One table of the leaderboard, and its figure."""

from __future__ import annotations

import math
import re
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, pairwise
from typing import Any

import numpy as np

from ham_agents.benchmark.jobs import Row
from ham_agents.benchmark.published import GROUPS, REFERENCE, TUNED, UNTUNED, YOURS, YOURS_WITH_SIMULATOR
from ham_agents.benchmark.summary import interquartile_mean
from ham_agents.text import escaped, label, percent, to_markdown
from ham_env import plotting

ALL = "All"
_LEAST_SHOWN = 1e-7
_HIGHLIGHT = "#FFF1B8"  # behind the user's own rows


@dataclass(frozen=True)
class Entry:
    """One row of a table: an algorithm's runs. `marks` follow its name, and qualify its result."""

    name: str
    group: str
    runs: list[Row]
    marks: str = ""

    def loss(self, datasets: Sequence[str]) -> tuple[float, float, float]:
        """The interquartile mean and its interval, or NaN if a dataset was not run.

        A failed run loses everything, since leaving it out would flatter the algorithm.
        """
        strata = [[run for run in self.runs if run["dataset"] == dataset] for dataset in datasets]
        if not all(strata):
            return math.nan, math.nan, math.nan
        return interquartile_mean(
            [np.array([run.get("consumption_loss", 1.0) for run in runs]) for runs in strata],
            [np.array([run.get("draw", 0) for run in runs]) for runs in strata],
        )

    def draws(self, dataset: str) -> int:
        """On how many draws of a dataset it was run."""
        return len({run.get("draw", 0) for run in self.runs if run["dataset"] == dataset})

    def seconds(self) -> float:
        """The median processor time of training."""
        times = [run["cpu_seconds"] for run in self.runs if "cpu_seconds" in run]
        return float(np.median(times)) if times else math.nan


class Board:
    """Entries on a few datasets, grouped by kind of method, with the best of each group first.

    Args:
        name: A short name, used in file names.
        title: The table's heading.
        datasets: Each column's dataset, by the column's name.
        entries: The rows, in any order.
    """

    def __init__(self, name: str, title: str, datasets: Mapping[str, str], entries: Sequence[Entry]) -> None:
        self.name, self.title = name, title
        self.columns = {column: [dataset] for column, dataset in datasets.items()}
        self.overall = list(datasets.values())
        if len(datasets) > 1:
            self.columns[ALL] = self.overall

        def place(entry: Entry) -> tuple[int, float]:
            return (YOURS, *GROUPS, YOURS_WITH_SIMULATOR).index(entry.group), np.nan_to_num(
                entry.loss(self.overall)[0], nan=2
            )

        self.entries = sorted(entries, key=place)

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows. A group's name has a row to itself."""
        header, rows = ["Method (what it is told)", *self.columns, "95% interval", "Draws", "Seconds"], []
        for group, entries in groupby(self.entries, lambda entry: entry.group):
            rows.append([f"{group}:", *[""] * (len(header) - 1)])
            for entry in entries:
                _, low, high = entry.loss(self.overall)
                interval = f"{percent(low, 2)} to {percent(high, 2)}" if low < high else "n/a"
                losses = [percent(entry.loss(datasets)[0], 2) for datasets in self.columns.values()]
                seconds = f"{np.ceil(10 * entry.seconds()) / 10:.1f}".replace("nan", "n/a")
                counts = [entry.draws(dataset) for dataset in self.overall]
                draws = " to ".join(map(str, sorted({min(counts), max(counts)})))
                rows.append([f"  {entry.name}{entry.marks}", *losses, interval, draws, seconds])
        return header, rows

    def ties(self) -> list[tuple[str, str]]:
        """The neighbours in the overall ranking whose 95% intervals overlap, the better one first."""
        ranked = sorted(
            (*loss, entry.name)
            for entry in self.entries
            if not math.isnan((loss := entry.loss(self.overall))[0])
        )
        return [(one, other) for (_, _, high, one), (_, low, _, other) in pairwise(ranked) if low <= high]

    def caption(self) -> str:
        """Which neighbours cannot be told apart."""
        if all(len(entry.runs) <= len(self.overall) for entry in self.entries):
            return "With one run in each cell, there are no intervals."
        if not (ties := self.ties()):
            return "The intervals separate all neighbours in the ranking."
        pairs = "; ".join(f"{one} and {other}" for one, other in ties)
        return f"Neighbours in the ranking that the intervals cannot tell apart: {pairs}."

    def cells(self) -> list[Row]:
        """The table's unrounded numbers, with a dict for each entry and column."""
        return [
            {
                "table": self.name,
                "group": entry.group,
                "algorithm": entry.name,
                "marks": entry.marks.strip(),
                "used_simulator": entry.group in (REFERENCE, YOURS_WITH_SIMULATOR),
                "column": column,
                **dict(zip(("consumption_loss", "low", "high"), entry.loss(datasets), strict=True)),
                "draws": min(map(entry.draws, datasets)),
                "seconds": entry.seconds(),
            }
            for entry in self.entries
            for column, datasets in self.columns.items()
        ]

    def markdown(self) -> str:
        """The table in Markdown, with the groups' names in bold, and its caption."""
        table = re.sub(r"^\| (\S.*?): \|", r"| **\1** |", to_markdown(*self.table()), flags=re.M)
        return f"{table.replace('|   ', '| ')}\n{escaped(self.caption())}\n"

    def figure(self) -> Any:
        """A panel for each column, with a dot and its interval for each entry."""
        columns = min(len(self.columns), 4)
        rows = -(-len(self.columns) // columns)
        names = [label(entry.name + entry.marks) for entry in self.entries]
        width = max(2.4 * columns, 6.5) + 0.08 * max(map(len, names))
        height = 0.8 + 0.17 * len(names) + 1.0 / rows
        figure, axes = plotting.panels(rows, columns, width / columns, height, sharex=True, sharey=True)
        handles = {}
        for ax, (column, datasets) in zip(axes, self.columns.items(), strict=False):
            for line, entry in enumerate(self.entries):
                loss, low, high = 100 * np.maximum(entry.loss(datasets), _LEAST_SHOWN)
                look = _look(entry.group)
                if entry.group == YOURS:
                    ax.axhspan(line - 0.5, line + 0.5, color=_HIGHLIGHT, zorder=0)
                (handles[entry.group],) = ax.plot(loss, line, linestyle="none", **look)
                ax.hlines(line, low, high, color=look["color"])
            ax.set(title=column, xscale="log")
            ax.tick_params(labelbottom=True, labelsize=8)
        axes[0].set_yticks(range(len(names)), names)
        for ax in axes[::columns]:
            for name, entry in zip(ax.get_yticklabels(), self.entries, strict=True):
                name.set_fontweight("bold" if entry.group == YOURS else "normal")
        axes[0].set_ylim(len(names) - 0.4, -0.6)
        for ax in axes[len(self.columns) :]:
            ax.remove()
        figure.suptitle("Consumption loss (%), with 95% intervals. Left is better.")
        figure.legend(handles.values(), handles.keys(), loc="outside lower center", ncols=2, frameon=False)
        return figure


def _look(group: str) -> dict[str, Any]:
    """A group's colour and marker."""
    if group == YOURS:
        return {"color": "black", "marker": "*", "markersize": 10}
    if group == YOURS_WITH_SIMULATOR:
        return {"color": "0.5", "marker": "x", "markersize": 4}
    if group == UNTUNED:
        return _look(TUNED) | {"markerfacecolor": "white"}
    return plotting.series([each for each in GROUPS if each != UNTUNED].index(group))
