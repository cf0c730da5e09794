"""Figures of a transition: its path, and who gains."""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_env.exact.paths.transition import Transition
from ham_env.exact.paths.welfare import Welfare
from ham_env.plotting import COLORS, panels

# Each series' title, and the unit of its change. Levels of a quantity are set against their baseline.
_SERIES = {
    "capital": ("Capital", "%"),
    "interest_rate": ("Interest rate", "percentage points"),
    "consumption": ("Consumption", "%"),
    "hours": ("Hours", "%"),
    "wage": ("Wage", "%"),
    "wealth_gini": ("Wealth Gini", "Gini points"),
    "share_in_debt": ("Households in debt", "percentage points"),
    "output": ("Output", "%"),
}
_PERCENTILES = {"wealth_p10": "10th", "wealth_p50": "Median", "wealth_p90": "90th"}


def path(result: Transition) -> Any:
    """Changes from the first equilibrium, until they have all but died down."""
    figures, baseline = result.figures, result.baseline
    names = [
        name
        for name in _SERIES
        if name in baseline and np.abs(figures[f"change.{name}"]).max() > 1e-5 * abs(baseline[name])
    ][:5]
    left = np.array(
        [np.abs(result.path[name] - result.path[name][-1]) for name in names or ["interest_rate"]]
    )
    moving = (left >= 0.03 * left.max(axis=1, keepdims=True)).any(axis=0)
    dates = np.arange(min(max(np.flatnonzero(moving)[-1], 20), len(moving)))
    columns = 3 if len(names) in (2, 4, 5) else 2
    figure, axes = panels(len(names) // columns + 1, columns, 3.4, 2.7)
    for ax, name in zip(axes, names, strict=False):
        title, unit = _SERIES[name]
        _draw(ax, result, name, dates, 100 / baseline[name] if unit == "%" else 100, color=COLORS[0])
        ax.set(title=title, ylabel=f"Change ({unit})")
    for color, (name, label) in zip(COLORS[1:], _PERCENTILES.items(), strict=False):
        _draw(axes[len(names)], result, name, dates, 1.0, color=color, label=label)
    axes[len(names)].set(title="Wealth percentiles", ylabel="Change in assets")
    axes[len(names)].legend(frameon=False, fontsize="small")
    for ax in axes[len(names) + 1 :]:
        ax.remove()
    return figure


def _draw(ax: Any, result: Transition, name: str, dates: Any, scale: float, **look: Any) -> None:
    ax.plot(dates, scale * (result.path[name][dates] - result.baseline[name]), linewidth=1.8, **look)
    if ends := result.intervals.get(f"change.{name}"):
        ax.fill_between(
            dates, *(scale * end[dates] for end in ends), color=look["color"], alpha=0.2, linewidth=0
        )
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.set(xlabel="Periods since the change", xlim=(0, dates[-1]))


def gains(result: Transition, welfare: Welfare) -> Any:
    """Winners and losers: by wealth, by income, and by both."""
    figure, (by_wealth, by_income, both) = panels(1, 3, 3.9, 3.4)
    deciles, groups = (
        [str(k) for k in range(1, 11)],
        [f"{level:.2g}" if level < 10 else f"{level:.3g}" for level in welfare.income_groups],
    )
    for ax, name, labels, title in (
        (by_wealth, "gain_by_decile", deciles, "Wealth decile"),
        (by_income, "gain_by_income", groups, "Labour"),
    ):
        values, places = 100 * result.figures[name], np.arange(len(labels))
        ends = result.intervals.get(name)
        errors = None if ends is None else np.abs(100 * np.array(ends) - values)
        ax.bar(
            places,
            values,
            color=np.where(values < 0, COLORS[1], COLORS[0]),
            yerr=errors,
            error_kw={"linewidth": 0.9},
        )
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.axhline(100 * welfare.gain, color="black", linestyle="--", linewidth=1.1, label="All households")
        ax.set(
            xticks=places,
            xticklabels=labels,
            xlabel=f"{title} at the change",
            ylabel="Gain (% of consumption)",
        )
    by_wealth.set_title("By wealth")
    by_income.set_title("By income")
    by_income.legend(frameon=False, fontsize="small")
    reach = 100 * np.nanmax(np.abs(welfare.table[np.isfinite(welfare.table)]))
    image = both.pcolormesh(
        np.arange(10), np.arange(len(groups)), 100 * welfare.table.T, cmap="RdBu", vmin=-reach, vmax=reach
    )
    both.set(xticks=range(10), xticklabels=deciles, yticks=range(len(groups)), yticklabels=groups)
    both.set(xlabel="Wealth decile", ylabel="Labour", title="By both", facecolor="0.85")
    both.grid(False)
    figure.colorbar(image, ax=both, label="Gain (%)")
    return figure
