"""Statistics and figures of many runs, after Agarwal et al. (2021).

They are interquartile means with bootstrap intervals, probabilities of improvement and performance profiles.
"""

from __future__ import annotations

import math
import re
from collections.abc import Callable, Iterable, Sequence
from itertools import groupby, permutations
from operator import itemgetter
from typing import Any

import numpy as np
from scipy.stats import trim_mean

from ham_agents.benchmark.jobs import Row
from ham_agents.text import label
from ham_env import plotting
from ham_env.checks import Array

SIMULATOR_MARK = " (used the simulator)"
ENDS = ("", "_low", "_high")  # of the names of a mean's column, and of its interval's
LEAST_LOSS = 1e-7  # a smaller one is drawn here, since the axes are logarithmic
_RESAMPLES = 2000


def grouped(rows: Iterable[Row], *columns: str) -> dict[Any, list[Row]]:
    """The rows by their value in a column, or by the tuple of their values in several, in order."""
    groups: dict[Any, list[Row]] = {}
    for row in rows:
        groups.setdefault(itemgetter(*columns)(row), []).append(row)
    return groups


def succeeded(runs: Iterable[Row]) -> list[Row]:
    """The runs that did not fail."""
    return [run for run in runs if run["status"] == "ok"]


def formatted(value: float, form: str) -> str:
    """A number for a table, or "n/a"."""
    return "n/a" if math.isnan(value) else format(value, form)


def ranking_loss(run: Row, failed: float = math.inf) -> float:
    """What a run is ranked by: its consumption loss or its exploitability, or `failed` if it has neither."""
    return float(run[run.get("ranked_by", "consumption_loss")]) if run["status"] == "ok" else failed


def column_mean(runs: Sequence[Row], column: str) -> tuple[float, float, float]:
    """`interquartile_mean` of a column. NaN if any run lacks it, since a mean of the rest could flatter."""
    return interquartile_mean(runs if all(column in run for run in runs) else [], itemgetter(column))


def interquartile_mean(runs: Sequence[Row], score: Callable[[Row], float]) -> tuple[float, float, float]:
    """The mean of the middle half of the runs' scores, and the ends of its 95% interval.

    The interval is a hierarchical bootstrap. Within each dataset it resamples the draws, and then the seeds.
    """
    if not runs:
        return math.nan, math.nan, math.nan
    rng = np.random.default_rng(0)
    resampled = []  # for each dataset, scores of shape (resamples, runs)
    for stratum in grouped(runs, "dataset").values():
        stratum.sort(key=itemgetter("draw"))
        _, firsts, counts = np.unique([run["draw"] for run in stratum], return_index=True, return_counts=True)
        draws = rng.integers(len(counts), size=(_RESAMPLES, len(counts))).repeat(counts, axis=1)
        resampled.append(np.take(list(map(score, stratum)), firsts[draws] + rng.integers(counts[draws])))
    low, high = np.percentile(trim_mean(np.hstack(resampled), 0.25, axis=1), [2.5, 97.5]).tolist()
    return float(trim_mean(list(map(score, runs)), 0.25)), low, high


def improvements(runs: Sequence[Row]) -> list[Row]:
    """For each pair of algorithms, the probability that a run of one loses less on the same data.

    Datasets weigh the same, a tie counts half, and a failed run loses to any other. The 95% interval
    resamples draws, and then seeds.
    """
    by_data = {name: grouped(each, "dataset", "draw") for name, each in grouped(runs, "algorithm").items()}
    table = []
    for (one, ours), (other, theirs) in permutations(by_data.items(), 2):
        rng = np.random.default_rng(0)
        by_dataset = []
        for _, draws in groupby(sorted(ours.keys() & theirs.keys()), itemgetter(0)):
            wins = np.array([_wins(ours[draw], theirs[draw], rng) for draw in draws])
            picked = rng.integers(len(wins), size=wins.shape)
            picked[:, 0] = range(len(wins))  # the first column is the sample itself
            by_dataset.append(np.take_along_axis(wins, picked, axis=0).mean(axis=0))
        probability, *resampled = np.mean(by_dataset, axis=0).tolist()
        low, high = np.percentile(resampled, [2.5, 97.5]).tolist()
        table.append({"algorithm": one, "beats": other, "probability": probability, "low": low, "high": high})
    return table


def _wins(ours: list[Row], theirs: list[Row], rng: np.random.Generator) -> Array:
    """The share of pairs of runs that ours win, and then the same in each resample of both."""
    losses = np.ix_(*(list(map(ranking_loss, runs)) for runs in (ours, theirs)))
    wins = np.less(*losses) + 0.5 * np.equal(*losses)
    left, right = (rng.multinomial(size, np.full(size, 1 / size), _RESAMPLES) / size for size in wins.shape)
    return np.append(wins.mean(), ((left @ wins) * right).sum(axis=1))


def panel_figure(panels: dict[str, list[Row]], series: str, draw: Callable[..., Any], **axis: Any) -> Any:
    """A figure with a panel for each title, and a legend.

    Args:
        panels: The rows of each panel, by its title.
        series: The column whose values each get a colour and an entry in the legend.
        draw: `draw(ax, rows, look)` plots one series in the style `look`, and returns its lines.
        axis: The labels and scales of every panel.
    """
    panels = panels or {"No run succeeded": []}
    columns = min(len(panels), 3)
    figure, axes = plotting.panels(
        math.ceil(len(panels) / columns), columns, 6.4 if columns == 1 else 4.0, sharey="yscale" in axis
    )
    legend: dict[str, Any] = {}
    for ax, (title, rows) in zip(axes, panels.items(), strict=False):
        ax.set(title=label(title), **axis)
        for name, members in grouped(rows, series).items():
            legend.setdefault(label(name))
            legend[label(name)] = draw(ax, members, plotting.series(list(legend).index(label(name))))[0]
    for ax in axes[len(panels) :]:
        ax.remove()
    if legend:
        figure.legend(legend.values(), legend, loc="outside right upper", frameon=False)
    return figure


def loss_figure(summary: Sequence[Row], column: str, xlabel: str) -> Any:
    """Loss against a column of the summary, with a panel for each tier and a line for each algorithm."""

    def draw(ax: Any, lines: list[Row], look: Row) -> Any:
        lines.sort(key=itemgetter("size"))
        x = [max(line[column], 1e-4) for line in lines]
        losses = [[line["consumption_loss" + end] for line in lines] for end in ENDS]
        loss, low, high = 100 * np.maximum(losses, LEAST_LOSS)
        ax.vlines(x, low, high, color=look["color"])
        return ax.plot(x, loss, **look)

    lines: list[Row] = [
        line | {"tier": re.sub(r"-\d+[km]?(-v\d+)?$", "", line["dataset"])}
        for line in summary
        if line["size"] and line["runs"]
    ]
    axis: Row = {"xlabel": xlabel, "ylabel": "Consumption loss (%)", "xscale": "log", "yscale": "log"}
    # Matplotlib cannot find a logarithmic range for a single point.
    positions = [max(line[column], 1e-4) for line in lines] or [1.0]
    losses = [max(line["consumption_loss" + end], LEAST_LOSS) for line in lines for end in ENDS] or [1.0]
    axis["xlim"] = min(positions) / 3.2, max(positions) * 3.2
    axis["ylim"] = 100 * min(losses) / 2, 100 * max(losses) * 2
    return panel_figure(grouped(lines, "tier"), "algorithm", draw, **axis)


def profiles(runs: list[Row]) -> Any:
    """A figure of the share of each algorithm's runs that lose no more than a given loss."""
    least = np.clip(min(map(ranking_loss, runs)), LEAST_LOSS, 0.1) / 2

    def draw(ax: Any, members: list[Row], look: Row) -> Any:
        losses = np.sort(np.maximum(list(map(ranking_loss, members)), LEAST_LOSS))
        edges = np.r_[least, losses[losses < 1], 1]
        shares = np.searchsorted(losses, edges, side="right") / len(losses)
        return ax.step(100 * edges, 100 * shares, where="post", markevery=max(len(edges) // 8, 1), **look)

    axis = {"xlabel": "Consumption loss (%)", "ylabel": "Runs with at most this loss (%)", "xscale": "log"}
    return panel_figure({"Performance profiles": runs}, "algorithm", draw, **axis)
