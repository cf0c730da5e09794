"""Figures of equilibria. Each takes solutions by name: the answer, and perhaps another to compare it with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ham_env.market.statistics import savings_rule
from ham_env.plotting import COLORS, panels


def line(index: int) -> dict[str, Any]:
    """The look of the answer, which comes first, or of what it is compared with."""
    if index:
        return {"color": "black", "linestyle": "--", "linewidth": 1.1}
    return {"color": COLORS[0], "linewidth": 2}


def overview(solutions: Mapping[str, Any], rounds: Sequence[Any] = ()) -> Any:
    """Prices in the answer's `rounds`, the savings rule, the wealth distribution and any means by age."""
    main = next(iter(solutions.values()))
    learned, ageing = len(rounds) > 1, bool(main.model.states.cohorts)
    figure, axes = panels(1 + learned + 2 * ageing, 2, 4.6, 2.8 if ageing else 3.3)
    if learned:
        _prices(axes[:2], solutions, rounds)
    grid, shares = main.distribution.assets, np.cumsum(main.distribution.wealth)
    assets = np.linspace(grid[0], grid[max(np.searchsorted(shares, 0.999), len(grid) // 4)], 321)
    _savings(axes[2 * learned], solutions, assets)
    _wealth(axes[2 * learned + 1], solutions, assets[::8])
    if ageing:
        _ages(axes[-4:], solutions)
    return figure


def ages(solutions: Mapping[str, Any]) -> Any:
    """Means by age."""
    figure, axes = panels(2, 2, 4.6, 2.8)
    _ages(axes, solutions)
    return figure


def _ages(axes: Sequence[Any], solutions: Mapping[str, Any]) -> None:
    for index, (name, solution) in enumerate(solutions.items()):
        means, last = solution.by_age, "hours" if solution.model.chooses_hours else "population"
        for ax, key in zip(axes, ("assets", "consumption", "earnings", last), strict=True):
            ax.plot(means["age"], means[key], label=name, **line(index))
            ax.set(title=f"{key.capitalize()} by age", xlabel="Age, in periods", xlim=means["age"][[0, -1]])
            ax.set_ylabel("Share" if key == "population" else "Mean")
            ax.locator_params(axis="x", integer=True)
    for ax in axes:
        ax.set_ylim(0, 1.05 * ax.dataLim.y1)
    axes[0].legend(frameon=False)


def _prices(axes: Sequence[Any], solutions: Mapping[str, Any], rounds: Sequence[Any]) -> None:
    shown = [("wage", "Wage", 1), ("rent", "Rental rate (%)", 100)]
    if "wage" not in rounds[0].prices:
        shown = [("labor", "Labour", 1), ("interest_rate", "Interest rate (%)", 100)]
    method, *others = solutions
    for ax, (key, title, unit) in zip(axes, shown, strict=True):
        path = [unit * getattr(each, key) for each in rounds]
        ax.plot(range(1, len(path) + 1), path, marker="o", markersize=4, color=COLORS[0], label=method)
        for name in others:
            ax.axhline(unit * getattr(solutions[name], key), label=name, **line(1))
        ax.set(xlabel="Round", ylabel=title, title=f"{title.removesuffix(' (%)')} by round")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False)


def _savings(ax: Any, solutions: Mapping[str, Any], assets: Any) -> None:
    shown = _some_states(next(iter(solutions.values())))
    for index, (name, solution) in enumerate(solutions.items()):
        for place, (state, label) in enumerate(shown.items()):
            states = np.full(len(assets), state)
            savings = savings_rule(solution.model.task, solution.policy, assets, states).total
            own = {"color": COLORS[1 + place], "label": label}
            look = {"label": None if place else name} if index else own
            ax.plot(assets, savings - assets, **line(index) | look)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="Assets", ylabel="Change in assets", title="Savings rule (greedy)")
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=top + 0.22 * (top - bottom))  # room for the legend
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


def _some_states(solution: Any) -> dict[int, str]:
    """Three at most, with their labels: from low labour to high or, at the commonest labour, young to old."""
    levels, economy = solution.distribution.labor, solution.model
    if cohorts := economy.states.cohorts:
        size = len(cohorts[0])
        commonest = int(solution.distribution.mass.reshape(len(cohorts), size, -1).sum(axis=(0, 2)).argmax())
        states = {int(share * len(cohorts)) * size + commonest for share in (0.1, 0.5, 0.8)}
        return {state: f"Age {state // size}, labour {levels[state]:.3g}" for state in sorted(states)}
    shown = np.argsort(levels, kind="stable")[np.unique(np.linspace(0, len(levels) - 1, 3).astype(int))]
    discounts = np.repeat(economy.preferences.discounts, len(levels) // economy.preferences.discount_types)
    distinct = {
        f"Labour {levels[state]:.3g}" + f", β {discounts[state]:.3f}" * bool(np.ptp(discounts)): state
        for state in shown.tolist()
    }
    return {state: label for label, state in distinct.items()}  # states may share a level


def _wealth(ax: Any, solutions: Mapping[str, Any], edges: Any) -> None:
    for index, (name, solution) in enumerate(solutions.items()):
        below = np.interp(edges[1:], solution.distribution.assets, np.cumsum(solution.distribution.wealth))
        look = line(1) if index else {"color": COLORS[0], "alpha": 0.55, "fill": True}
        ax.stairs(np.diff(below, prepend=0) / np.diff(edges), edges, label=name, **look)
    ax.set(xlabel="Assets", ylabel="Density", title="Wealth distribution")
    ax.legend(frameon=False)
