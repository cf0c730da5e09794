"""Probabilities of improvement and performance profiles (Agarwal et al., 2021)."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import permutations
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.benchmark.jobs import Row
from ham_agents.benchmark.summary import RESAMPLES, SIMULATOR_MARK
from ham_agents.text import label, to_csv
from ham_env import plotting
from ham_env.checks import Array
from ham_env.files import write_atomically

Losses = dict[str, dict[int, list[float]]]  # by dataset, and by its draw
_LEAST_LOSS = 1e-7


def _losses(rows: Sequence[Row]) -> dict[str, Losses]:
    """By algorithm. A failed run loses to any other."""
    found: dict[str, Losses] = {}
    not_offline = {row["algorithm"] for row in rows if row.get("used_simulator")}
    for row in rows:
        runs = (
            found.setdefault(row["algorithm"] + SIMULATOR_MARK * (row["algorithm"] in not_offline), {})
            .setdefault(row["dataset"], {})
            .setdefault(row.get("draw", 0), [])
        )
        runs.append(row["consumption_loss"] if row["status"] == "ok" else np.inf)
    return found


def improvements(rows: Sequence[Row]) -> list[Row]:
    """The probability that a run of one algorithm loses less than a run of another on the same data.

    Datasets weigh the same, and a tie counts half. The interval resamples draws, and then seeds.
    """
    losses, table = _losses(rows), []
    for one, other in permutations(losses, 2):
        rng, probabilities = np.random.default_rng(0), []
        for dataset in sorted(losses[one].keys() & losses[other].keys()):
            ours, theirs = losses[one][dataset], losses[other][dataset]
            by_draw = np.array(
                [_wins(ours[draw], theirs[draw], rng) for draw in sorted(ours.keys() & theirs.keys())]
            )
            picked = rng.integers(len(by_draw), size=by_draw.shape)
            picked[:, 0] = np.arange(len(by_draw))
            probabilities.append(np.take_along_axis(by_draw, picked, axis=0).mean(axis=0))
        probability, *resampled = np.mean(probabilities, axis=0).tolist()
        low, high = np.percentile(resampled, [2.5, 97.5]).tolist()
        table.append({"algorithm": one, "beats": other, "probability": probability, "low": low, "high": high})
    return table


def _wins(ours: list[float], theirs: list[float], rng: np.random.Generator) -> Array:
    """The share of pairs that ours win, and then the same in each resample of both."""
    wins = np.less.outer(ours, theirs) + 0.5 * np.equal.outer(ours, theirs)
    left, right = (rng.multinomial(size, np.full(size, 1 / size), RESAMPLES) / size for size in wins.shape)
    return np.append(wins.mean(), ((left @ wins) * right).sum(axis=1))


def profiles(rows: Sequence[Row]) -> Any:
    """For each loss, the share of an algorithm's runs that lose no more. Higher is better."""
    figure, (ax,) = plotting.panels(1, 1, 6.4, 3.8)
    runs = {
        name: np.sort(
            np.maximum(
                [loss for draws in own.values() for each in draws.values() for loss in each], _LEAST_LOSS
            )
        )
        for name, own in _losses(rows).items()
    }
    least = min(min(each[0] for each in runs.values()), 0.1) / 2
    for index, (name, each) in enumerate(runs.items()):
        edges = np.concatenate([[least], each[each < 1], [1.0]])
        shares = np.searchsorted(each, edges, side="right") / len(each)
        look = plotting.series(index) | {"markevery": max(len(edges) // 8, 1)}
        look["linestyle"] = "-" if index < len(plotting.COLORS) else "--"
        ax.step(100 * edges, 100 * shares, where="post", label=label(name), **look)
    ax.set(
        xscale="log",
        xlabel="Consumption loss (%)",
        ylabel="Runs with at most this loss (%)",
        title="Performance profiles",
    )
    figure.legend(loc="outside right upper", frameon=False)
    return figure


def write_comparisons(rows: Sequence[Row], out: Path) -> None:
    """Write `improvement.csv` and `profiles.png` in `out`."""
    (out / "improvement.csv").unlink(missing_ok=True)
    if table := improvements(rows):
        write_atomically(out / "improvement.csv", to_csv(table))
    plotting.save(profiles(rows), out / "profiles.png")
