"""Interquartile means with bootstrap intervals (Agarwal et al., 2021), as tables and plots."""

from __future__ import annotations

import math
import re
from collections.abc import Sequence
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from ham_agents.benchmark.jobs import Row
from ham_agents.text import label, percent, to_csv, to_markdown
from ham_env import plotting
from ham_env.checks import Array
from ham_env.files import write_atomically

ALL, RESAMPLES = "all", 2000
SIMULATOR_MARK = " (used the simulator)"
HEADER = ("Algorithm", "Dataset", "Runs", "Consumption loss", "95% interval", "Normalized", "Seconds")


def resample(runs: Array, draws: Array, rng: np.random.Generator) -> Array:
    """A hierarchical bootstrap, a row a resample: first the draws of the data, then the seeds in each."""
    _, counts = np.unique(draws, return_counts=True)
    runs, firsts = runs[np.argsort(draws, kind="stable")], np.cumsum(counts) - counts
    picked = np.repeat(rng.integers(len(counts), size=(RESAMPLES, len(counts))), counts, axis=1)
    return np.asarray(runs[firsts[picked] + rng.integers(counts[picked])])


def interquartile_mean(
    strata: Sequence[Array], draws: Sequence[Array] | None = None
) -> tuple[float, float, float]:
    """The mean of the middle half of all runs, and its 95% interval from resampling within each dataset."""
    if not sum(map(len, strata)):
        return math.nan, math.nan, math.nan
    rng, pairs = np.random.default_rng(0), zip(strata, draws or map(np.zeros_like, strata), strict=True)
    resampled = np.hstack([resample(runs, own, rng) for runs, own in pairs if len(runs)])
    low, high = np.percentile(trim_mean(resampled, 0.25, axis=1), [2.5, 97.5])
    return float(trim_mean(np.concatenate(strata), 0.25)), float(low), float(high)


def summarize(rows: Sequence[Row]) -> list[Row]:
    """A row for each algorithm and dataset and, where there are several datasets, one over all of them."""
    summary = []
    for algorithm in dict.fromkeys(row["algorithm"] for row in rows):
        own = [row for row in rows if row["algorithm"] == algorithm]
        groups = {row["dataset"]: [r for r in own if r["dataset"] == row["dataset"]] for row in own}
        cells = [(name, [runs]) for name, runs in groups.items()]
        for dataset, strata in [*cells, (ALL, list(groups.values()))] if len(groups) > 1 else cells:
            good = [[run for run in runs if run["status"] == "ok"] for runs in strata]
            line = {
                "algorithm": algorithm,
                "dataset": dataset,
                "size": strata[0][0]["size"] if len(strata) == 1 else None,
            }
            line |= {"runs": sum(map(len, good)), "failed": sum(map(len, strata)) - sum(map(len, good))}
            draws = [np.array([run.get("draw", 0) for run in runs]) for runs in good]
            for score in ("consumption_loss", "normalized", "seconds"):
                estimate = interquartile_mean(
                    [np.array([run[score] for run in runs]) for runs in good], draws
                )
                line |= dict(zip((score, f"{score}_low", f"{score}_high"), estimate, strict=True))
            line["warned"] = sum(bool(run.get("warning")) for runs in good for run in runs)
            line["used_simulator"] = sum(bool(run.get("used_simulator")) for runs in good for run in runs)
            summary.append(line)
    return summary


def table(summary: Sequence[Row]) -> list[list[str]]:
    """The cells of `summarize`'s rows as text, in the order of `HEADER`."""
    return [
        [
            line["algorithm"] + SIMULATOR_MARK * bool(line.get("used_simulator")),
            line["dataset"],
            f"{line['runs']}"
            + "".join(f" ({line[kind]} {kind})" for kind in ("failed", "warned") if line.get(kind)),
            percent(line["consumption_loss"]),
            f"{percent(line['consumption_loss_low'])} to {percent(line['consumption_loss_high'])}"
            if line["runs"] > 1
            else "n/a",
            f"{line['normalized']:.2f}".replace("nan", "n/a"),
            f"{line['seconds']:.1f}".replace("nan", "n/a"),
        ]
        for line in summary
    ]


def write_summary(rows: Sequence[Row], out: Path) -> None:
    """Write `summary.csv`, `summary.md` and the figures of loss against size and time in `out`."""
    summary = summarize(rows)
    write_atomically(out / "summary.csv", to_csv(summary))
    write_atomically(out / "summary.md", to_markdown(HEADER, table(summary)))
    plotting.save(plot(summary, "size", "Transitions"), out / "loss_by_size.png")
    plotting.save(plot(summary, "seconds", "Training time (s)"), out / "loss_by_time.png")


def plot(summary: Sequence[Row], across: str, title: str) -> Any:
    """A figure of loss against the column `across`, with a panel a tier and a line an algorithm."""

    def tier(line: Row) -> str:
        return re.sub(r"-\d+[km]?(-v\d+)?$", "", line["dataset"])

    lines = sorted((line for line in summary if line["size"] and line["runs"]), key=lambda line: line["size"])
    tiers = list(dict.fromkeys(map(tier, lines))) or ["No run succeeded"]
    algorithms = list(dict.fromkeys(line["algorithm"] for line in summary))
    not_offline = {line["algorithm"] for line in summary if line.get("used_simulator")}
    columns = min(len(tiers), 3)
    figure, axes = plotting.panels(
        -(-len(tiers) // columns), columns, 6.0 if columns == 1 else 4.0, sharey=True
    )
    handles, spots = {}, [max(line[across], 1e-4) for line in lines] or [1.0]
    for ax, name in zip(axes, tiers, strict=False):
        ax.set(title=label(name), xlabel=title, xscale="log", xlim=(min(spots) / 3.2, max(spots) * 3.2))
        for index, algorithm in enumerate(algorithms):
            own = [line for line in lines if line["algorithm"] == algorithm and tier(line) == name]
            if own:
                x = [max(line[across], 1e-4) for line in own]
                loss, low, high = np.maximum(
                    [[100 * line[f"consumption_loss{end}"] for line in own] for end in ("", "_low", "_high")],
                    1e-5,
                )
                mark = SIMULATOR_MARK * (algorithm in not_offline)
                handles[label(algorithm) + mark] = ax.plot(x, loss, **plotting.series(index))[0]
                ax.vlines(x, low, high, color=plotting.series(index)["color"])
        ax.set_yscale("log")
    for ax in axes[::columns]:
        ax.set_ylabel("Consumption loss (%)")
    for ax in axes[len(tiers) :]:
        ax.remove()
    if handles:
        figure.legend(handles.values(), handles.keys(), loc="outside right upper", frameon=False)
    return figure
