"""The rows that `run_ope` returns, and their tables and figure."""

from __future__ import annotations

import math
from collections.abc import Iterable
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.benchmark.jobs import Row, saved_rows
from ham_agents.benchmark.summary import SIMULATOR_MARK
from ham_agents.ope.measures import MEASURES
from ham_agents.text import label, percent, to_csv, to_markdown
from ham_env import checks, plotting
from ham_env.files import write_atomically

RUNS = "ope-runs"  # not the benchmark's folder, whose rows have other columns
HEADER = ("Estimator", "Dataset", "Runs", "Error", "Rank correlation", "Regret", "Selected's loss", "Seconds")
_RUN = ("estimator", "dataset", "seed", "draw")
_BY_POLICY = ("estimates", "values")


class OPEResults(list[Row]):
    """A list with a dict for each run: the columns of `results.csv`, and `estimates` and `values` by policy.

    Example:
        >>> results = run_ope(["wis", "model-based"], "aiyagari/medium-10k-v0", draws=3)
        >>> results.to_frame().groupby("estimator").rank_correlation.mean()
    """

    def __init__(self, rows: Iterable[Row] = ()) -> None:
        super().__init__(dict.fromkeys((*_RUN, "status", *MEASURES)) | {"draw": 0} | row for row in rows)

    def __repr__(self) -> str:
        counts = {
            "runs": len(self),
            "estimators": len({row["estimator"] for row in self}),
            "datasets": len({row["dataset"] for row in self}),
            "failed": sum(row["status"] != "ok" for row in self),
        }
        return f"OPEResults({', '.join(f'{name}={count}' for name, count in counts.items())})"

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each run."""
        return checks.require("pandas", "pandas").DataFrame(self._flat())

    def summary(self) -> list[Row]:
        """For each estimator and dataset, the means over the runs that succeeded."""
        lines = []
        for (estimator, dataset), runs in self._grouped("estimator", "dataset").items():
            good = [run for run in runs if run["status"] == "ok"]
            line = {
                "estimator": estimator,
                "dataset": dataset,
                "runs": len(good),
                "failed": len(runs) - len(good),
            }
            for name in (*MEASURES, "consumption_loss", "seconds"):
                line[name] = float(np.mean([run[name] for run in good])) if good else math.nan
            lines.append(line | {"used_simulator": sum(run["used_simulator"] for run in good)})
        return lines

    def table(self) -> list[list[str]]:
        """The cells of `summary` as text."""

        def cell(value: float, form: str) -> str:
            return "n/a" if math.isnan(value) else format(value, form)

        return [
            [
                line["estimator"] + SIMULATOR_MARK * bool(line["used_simulator"]),
                line["dataset"],
                f"{line['runs']}" + f" ({line['failed']} failed)" * bool(line["failed"]),
                cell(line["error"], ".3g"),
                cell(line["rank_correlation"], ".3f"),
                cell(line["regret"], ".3g"),
                percent(line["consumption_loss"]),
                cell(line["seconds"], ".1f"),
            ]
            for line in self.summary()
        ]

    def plot(self) -> Any:
        """A Matplotlib figure of each policy's estimates against its exact value, with a panel a dataset."""
        good = OPEResults(row for row in self if row["status"] == "ok")
        datasets = good._grouped("dataset") or {("No run succeeded",): []}
        estimators, columns, handles = list(good._grouped("estimator")), min(len(datasets), 3), {}
        figure, axes = plotting.panels(-(-len(datasets) // columns), columns, 6.0 if columns == 1 else 4.0)
        for ax, ((dataset,), runs) in zip(axes, datasets.items(), strict=False):
            ax.set(title=label(dataset), xlabel="Exact value", ylabel="Estimate")
            for run in runs:
                look = plotting.series(estimators.index((run["estimator"],))) | {"linestyle": "none"}
                values, estimates = (list(run[key].values()) for key in ("values", "estimates"))
                name = label(run["estimator"]) + SIMULATOR_MARK * run["used_simulator"]
                handles[name] = ax.plot(values, estimates, alpha=0.7, **look)[0]
            if runs:
                ax.axline((values[0], values[0]), slope=1, color="0.5", linewidth=1, zorder=1)
        for ax in axes[len(datasets) :]:
            ax.remove()
        if handles:
            figure.legend(handles.values(), handles.keys(), loc="outside right upper", frameon=False)
        return figure

    def save_summary(self, out: Path) -> None:
        """Write `summary.csv`, `summary.md` and `estimates.png` in `out`."""
        write_atomically(out / "summary.csv", to_csv(self.summary()))
        write_atomically(out / "summary.md", to_markdown(HEADER, self.table()))
        plotting.save(self.plot(), out / "estimates.png")

    def _flat(self) -> list[Row]:
        return [{name: cell for name, cell in row.items() if name not in _BY_POLICY} for row in self]

    def _grouped(self, *names: str) -> dict[tuple[Any, ...], list[Row]]:
        groups: dict[tuple[Any, ...], list[Row]] = {}
        for row in self:
            groups.setdefault(tuple(row[name] for name in names), []).append(row)
        return groups


def write_results(out: Path) -> None:
    """Write `results.csv` and `estimates.csv` from every run in the folder, whichever command ran it."""
    results = OPEResults(saved_rows(out / RUNS))
    results.sort(key=lambda row: [row[name] for name in _RUN])
    write_atomically(out / "results.csv", to_csv(results._flat()))
    by_policy = [
        {name: row[name] for name in (*_RUN, "settings")}
        | {"policy": policy, "estimate": estimate, "value": row["values"][policy]}
        for row in results
        for policy, estimate in row.get("estimates", {}).items()
    ]
    write_atomically(out / "estimates.csv", to_csv(by_policy))
