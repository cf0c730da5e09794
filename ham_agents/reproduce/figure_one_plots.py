"""The paper's Figure 1, and the errors behind it."""

from __future__ import annotations

from collections.abc import Sequence
from pathlib import Path

import numpy as np
from scipy.special import stdtrit

from ham_agents.benchmark.jobs import Row
from ham_env import plotting
from ham_env.market.equilibrium import Outcome

_RATE = {"color": "black", "linestyle": ":", "label": "$M^{-2/5}$"}
TITLES = {"paper": "The paper's", "default": "Default", "limit": "Limit"}


def prices(rows: Sequence[Row], exact: Outcome, path: Path) -> None:
    """The mean price over trials from each start, with its 95% confidence band."""
    sizes = np.unique([row["samples"] for row in rows])
    figure, axes = plotting.panels(1, 2, 5.0, 3.8)
    for ax, name in zip(axes, ("rent", "wage"), strict=True):
        for index, start in enumerate(sorted({row["start_capital"] for row in rows})):
            own = [row for row in rows if row["start_capital"] == start]
            values = np.array([[row[name] for row in own if row["samples"] == size] for size in sizes])
            mean, trials = values.mean(axis=1), values.shape[1]
            band = stdtrit(trials - 1, 0.975) * values.std(axis=1, ddof=1) / np.sqrt(trials)
            ax.plot(sizes, mean, label=f"Start at capital {start:g}", **plotting.series(index))
            ax.fill_between(
                sizes, mean - band, mean + band, color=plotting.COLORS[index], alpha=0.15, linewidth=0
            )
        target = getattr(exact, name)
        gap = np.mean([row[name] for row in rows if row["samples"] == sizes[0]]) - target
        smooth = np.geomspace(sizes[0], sizes[-1])
        ax.plot(smooth, target + gap * (smooth / sizes[0]) ** -0.4, **_RATE)
        ax.axhline(target, color="0.4", linestyle="--", linewidth=1, label="Exact")
        ax.set(xscale="log", xlabel="Transitions a round, M", ylabel=name.capitalize())
    figure.legend(*axes[0].get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    plotting.save(figure, path)


def errors(summary: Sequence[Row], path: Path) -> None:
    sizes = np.array(summary[0]["sizes"])
    figure, (ax,) = plotting.panels(1, 1, 6.0, 4.4)
    for index, line in enumerate(summary):
        error, low, high = (
            [100 * line[f"error_{size}{end}"] for size in sizes] for end in ("", "_low", "_high")
        )
        slope = f"slope {line['slope']:.2f} ({line['slope_low']:.2f} to {line['slope_high']:.2f})"
        ax.plot(sizes, error, label=f"{TITLES[line['method']]}: {slope}", **plotting.series(index))
        ax.fill_between(sizes, low, high, color=plotting.COLORS[index], alpha=0.15, linewidth=0)
    ax.plot(sizes, 100 * summary[0][f"error_{sizes[0]}"] * (sizes / sizes[0]) ** -0.4, **_RATE)
    ax.set(xscale="log", yscale="log", xlabel="Transitions a round, M", ylabel="RMS error in capital (%)")
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    plotting.save(figure, path)
