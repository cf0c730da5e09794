"""Figures of a search for the best policy: curves for one parameter, and contours for two."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.plotting import COLORS, panels

_GAIN = "Gain (% of consumption)"
_GAINS = {
    "welfare_gain": "Over the path",
    "steady_state_gain": "Steady states compared",
    "newborn_gain": "Long-run newborn",
}


def plot_curves(result: Any) -> Any:
    ((name, best),) = result.best.items()
    curve, values, today = result.curve, result.curve[name], result.status_quo[name]
    figure, (gains, votes) = panels(1, 2, 4.8, 3.7)
    for (key, label), color, line in zip(_GAINS.items(), COLORS, ("-", "--", "-."), strict=False):
        if key in curve:
            gains.plot(values, 100 * curve[key], line, color=color, marker="o", markersize=3, label=label)
        if f"{key}_low" in curve:
            ends = (100 * curve[f"{key}_{end}"] for end in ("low", "high"))
            gains.fill_between(values, *ends, color=color, alpha=0.2, linewidth=0)
    gains.plot(best, 100 * result.welfare_gain, "*", color="black", markersize=11, label=f"Best: {best:.3g}")
    gains.axhline(0, color="0.4", linewidth=0.8)
    gains.set(title="Welfare gain", ylabel=_GAIN)
    votes.plot(values, 100 * _shares(curve), color=COLORS[0], marker="o", markersize=3)
    if result.transition:
        votes.plot(best, 100 * result.share_gaining, "*", color="black", markersize=11)
    votes.axhline(50, color="0.4", linewidth=0.8)
    votes.set(title="Households that gain", ylabel="Share (%)", ylim=(-2, 102))
    edges = np.concatenate([values[:1], (values[1:] + values[:-1]) / 2, values[-1:]])
    margin = 0.03 * np.ptp(values)
    for ax in (gains, votes):
        if name in result.intervals:
            ax.axvspan(*result.intervals[name], color=COLORS[4], alpha=0.25, lw=0, label="Its 95% interval")
        if values[0] <= today <= values[-1]:
            ax.axvline(today, color="0.3", linestyle=":", label="Before the reform")
        for k in np.flatnonzero(np.isnan(curve["welfare_gain"])):
            ax.axvspan(
                *edges[k : k + 2], color="0.85", lw=0, label=result.failures[(values[k],)].capitalize()
            )
        ax.set(xlabel=name, xlim=(values[0] - margin, values[-1] + margin))
    _legend(figure, gains)
    return figure


def plot_contours(result: Any, axes: Sequence[Sequence[float]]) -> Any:
    curve, names = result.curve, list(result.best)
    scanned = np.isin(curve[names[0]], axes[0]) & np.isin(curve[names[1]], axes[1])
    figure, plots = panels(1, 3, 4.3, 3.9)
    layers = (
        ("Welfare gain over the path", curve["welfare_gain"], _GAIN),
        ("Households that gain", _shares(curve), "Share (%)"),
        (_GAINS["steady_state_gain"], curve["steady_state_gain"], _GAIN),
    )
    for ax, (title, column, unit) in zip(plots, layers, strict=True):
        table = 100 * column[scanned].reshape(len(axes[0]), -1).T
        look = _diverging(table) if unit == _GAIN else {"levels": np.linspace(0, 100, 11), "cmap": "RdBu"}
        figure.colorbar(ax.contourf(*axes, np.ma.masked_invalid(table), **look), ax=ax, label=unit)
        mark = {"mec": "black", "clip_on": False, "zorder": 4}
        if names[0] in result.intervals:
            (left, right), (bottom, top) = (result.intervals[name] for name in names)
            corners = [left, right, right, left, left], [bottom, bottom, top, top, bottom]
            ax.plot(*corners, color="black", linewidth=1, label="Its 95% intervals")
        if all(low <= result.status_quo[name] <= high for name, (low, high) in result.over.items()):
            ax.plot(*result.status_quo.values(), "o", color="white", label="Before the reform", **mark)
        ax.plot(*result.best.values(), "*", color="gold", markersize=14, label="Best", **mark)
        if (failed := np.isnan(curve["welfare_gain"])).any():
            places = (curve[name][failed] for name in names)
            ax.plot(*places, "x", color="0.3", clip_on=False, label="No equilibrium or no path")
        ax.set(title=title, xlabel=names[0], ylabel=names[1], facecolor="0.85")
        ax.set(xlim=result.over[names[0]], ylim=result.over[names[1]])
        ax.grid(False)
    _legend(figure, plots[0])
    return figure


def _diverging(table: Array) -> dict[str, Any]:
    """Blue for gains and red for losses. Deep losses share one colour, so that the top keeps its detail."""
    from matplotlib.colors import CenteredNorm
    from matplotlib.ticker import MaxNLocator

    known = np.append(table[np.isfinite(table)], [] if np.isfinite(table).any() else [0.0])
    top = known.max()
    bottom = max(known.min(), min(np.median(known), -abs(top)))
    levels = MaxNLocator(14).tick_values(bottom, max(top, bottom + 1e-3))
    extend = "min" if known.min() < levels[0] else "neither"
    return {"levels": levels, "cmap": "RdBu", "norm": CenteredNorm(0, np.abs(levels).max()), "extend": extend}


def _shares(curve: dict[str, Array]) -> Array:
    """Without the status quo, at which the share jumps, since winners and losers change places."""
    return np.where(curve["welfare_gain"] == 0, np.nan, curve["share_gaining"])


def _legend(figure: Any, ax: Any) -> None:
    entries = {label: handle for handle, label in zip(*ax.get_legend_handles_labels(), strict=True)}
    look = {"loc": "outside lower center", "frameon": False, "fontsize": "small"}
    figure.legend(entries.values(), entries, ncols=min(len(entries), 5), **look)
