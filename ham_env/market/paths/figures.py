"""Figures of a transition: its path, and who gains."""

from __future__ import annotations

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.plotting import COLORS, panels

Intervals = Mapping[str, tuple[Any, Any]]

# Each series' title and the unit of its change, in the order in which they get a panel.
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
_OUTLAY = "% of consumption"  # of the first equilibrium's, since these may start from 0
_GOVERNMENT = {
    "income_tax": ("Income tax", "percentage points"),
    "labor_tax": ("Labour tax", "percentage points"),
    "capital_tax": ("Capital tax", "percentage points"),
    "consumption_tax": ("Consumption tax", "percentage points"),
    "debt": ("Government debt", _OUTLAY),
    "pension": ("Pension", _OUTLAY),
    "transfer": ("Transfer", _OUTLAY),
    "spending": ("Government purchases", _OUTLAY),
}
_PERCENTILES = {"wealth_p10": "10th", "wealth_p50": "Median", "wealth_p90": "90th"}


def plot_path(path: Mapping[str, Array], baseline: Mapping[str, float], intervals: Intervals) -> Any:
    """Changes from the first equilibrium, until they have all but died down."""
    changes = {name: values - baseline[name] for name, values in path.items()}
    looks = {name: look for name, look in (_SERIES | _GOVERNMENT).items() if name in path}
    if "income_tax" in looks:  # it is both of these
        del looks["labor_tax"], looks["capital_tax"]
    bases = {
        name: {"%": baseline[name], _OUTLAY: baseline["consumption"]}.get(unit, 1.0)
        for name, (_, unit) in looks.items()
    }
    moving = [name for name in looks if np.abs(changes[name]).max() > 1e-5 * abs(bases[name])]
    names = [name for name in moving if name in _SERIES][:5] + [n for n in moving if n in _GOVERNMENT][:3]
    dates = np.arange(_settled([path[name] for name in names or ["interest_rate"]]))

    def draw(ax: Any, name: str, scale: float, **look: Any) -> None:
        ends = [scale * end[dates] for end in intervals.get(f"change.{name}", ())]
        _line(ax, dates, scale * changes[name][dates], ends, **look)
        ax.set(xlabel="Periods since the change", xlim=(0, dates[-1]))

    columns = 2 if len(names) in (1, 3) else min(len(names) + 1, 3 + (len(names) in (6, 7)))
    figure, axes = panels(math.ceil((len(names) + 1) / columns), columns, 3.4, 2.7)
    for ax, name in zip(axes, names, strict=False):
        draw(ax, name, 100 / bases[name], color=COLORS[0])
        ax.set(title=looks[name][0], ylabel=f"Change ({looks[name][1]})")
    for color, (name, label) in zip(COLORS[1:], _PERCENTILES.items(), strict=False):
        draw(axes[len(names)], name, 1.0, color=color, label=label)
    axes[len(names)].set(title="Wealth percentiles", ylabel="Change in assets")
    axes[len(names)].legend(edgecolor="none", fontsize="small")
    for ax in axes[len(names) + 1 :]:
        ax.remove()
    return figure


def plot_gains(welfare: Any) -> Any:
    """Winners and losers: by wealth, by income, by both, and by cohort if there are cohorts."""
    rows = 1 if welfare.by_age is None else 2
    figure, axes = panels(rows, 3, 3.9, 3.4)
    by_wealth, by_income, both = axes[-3:]
    deciles = [str(k) for k in range(1, 11)]
    groups = [f"{level:.2g}" if level < 10 else f"{level:.3g}" for level in welfare.income_groups]
    for ax, gains, name, labels, title in (
        (by_wealth, welfare.by_decile, "gain_by_decile", deciles, "Wealth decile"),
        (by_income, welfare.by_income, "gain_by_income", groups, "Labour"),
    ):
        values, places, ends = 100 * gains, np.arange(len(labels)), welfare.intervals.get(name)
        errors = None if ends is None else np.abs(100 * np.array(ends) - values)
        colors = np.where(values < 0, COLORS[1], COLORS[0])
        ax.bar(places, values, color=colors, yerr=errors, error_kw={"linewidth": 0.9})
        ax.axhline(0, color="0.4", linewidth=0.8)
        ax.axhline(100 * welfare.gain, color="black", linestyle="--", linewidth=1.1, label="All households")
        ax.set(xticks=places, xticklabels=labels)
        ax.set(xlabel=f"{title} at the change", ylabel="Gain (% of consumption)")
    by_wealth.set_title("By wealth")
    by_income.set_title("By income")
    by_income.legend(fontsize="small")
    reach = 100 * np.abs(welfare.table[np.isfinite(welfare.table)]).max(initial=1e-12)
    image = both.pcolormesh(
        np.arange(10), np.arange(len(groups)), 100 * welfare.table.T, cmap="RdBu", vmin=-reach, vmax=reach
    )
    both.set(xticks=range(10), xticklabels=deciles, yticks=range(len(groups)), yticklabels=groups)
    both.set(xlabel="Wealth decile", ylabel="Labour", title="By both", facecolor="0.85")
    both.grid(False)
    figure.colorbar(image, ax=both, label="Gain (%)")
    if rows == 2:
        _cohorts(axes[:3], welfare)
    return figure


def _cohorts(axes: list[Any], welfare: Any) -> None:
    alive, unborn, votes = axes
    ages, dates = np.arange(len(welfare.by_age)), np.arange(_settled([welfare.by_birth]))
    for ax, places, gains, name in (
        (alive, ages, welfare.by_age, "gain_by_age"),
        (unborn, dates, welfare.by_birth, "gain_by_birth"),
    ):
        ends = [100 * end[places] for end in welfare.intervals.get(name, ())]
        _line(ax, places, 100 * gains[places], ends, color=COLORS[0])
        ax.set(ylabel="Gain (% of consumption)", xlim=(0, places[-1]))
    alive.set(title="Those alive at the change", xlabel="Age at the change")
    unborn.set(title="Those born later", xlabel="Date of birth")
    look = {"color": "black", "linestyle": "--", "linewidth": 1.1}
    unborn.axhline(100 * welfare.newborn_gain, label="Born into the final steady state", **look)
    unborn.legend(frameon=False, fontsize="small")
    votes.bar(ages, 100 * welfare.gaining_by_age, width=1.0, color=COLORS[0])
    votes.axhline(100 * welfare.share_gaining, label="All households", **look)
    votes.set(title="Who gains", xlabel="Age at the change", ylabel="Share that gains (%)")
    votes.set(xlim=(-0.5, ages[-1] + 0.5), ylim=(0, 102))
    votes.legend(fontsize="small")


def _line(ax: Any, places: Array, values: Array, ends: list[Array], **look: Any) -> None:
    ax.plot(places, values, linewidth=1.8, **look)
    if ends:
        ax.fill_between(places, *ends, color=look["color"], alpha=0.2, linewidth=0)
    ax.axhline(0, color="0.4", linewidth=0.8)
    ax.locator_params(axis="x", integer=True)


def _settled(series: list[Array]) -> int:
    """How many dates to show: until each series is within 3% of its largest distance from its end."""
    left = np.array([np.abs(np.nan_to_num(each - each[-1], posinf=0, neginf=0)) for each in series])
    moving = (left > 0.03 * left.max(axis=1, keepdims=True)).any(axis=0)
    return int(min(np.flatnonzero(moving).max(initial=16) + 4, len(moving)))
