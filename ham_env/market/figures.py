"""Figures of equilibria. Each takes solutions by name: the answer, and perhaps another to compare it with."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ham_env.market.statistics import savings_rule
from ham_env.plotting import COLORS, panels, series


def line(index: int) -> dict[str, Any]:
    """The look of the answer, which comes first, or of what it is compared with."""
    if index:
        return {"color": "black", "linestyle": "--", "linewidth": 1.1}
    return {"color": COLORS[0], "linewidth": 2}


def overview(solutions: Mapping[str, Any], rounds: Sequence[Any] = ()) -> Any:
    """Prices in the answer's `rounds`, the savings rule, the wealth distribution and any means by age."""
    main = next(iter(solutions.values()))
    learned = len(rounds) > 1
    ageing = bool(main.model.states.cohorts)
    figure, axes = panels(1 + learned + 2 * ageing, 2, 4.6, 2.8 if ageing else 3.3)
    if learned:
        _prices(axes[:2], solutions, rounds)
    grid = main.distribution.assets
    shares = np.cumsum(main.distribution.wealth)
    assets = np.linspace(grid[0], grid[max(np.searchsorted(shares, 0.999), len(grid) // 4)], 321)
    _savings(axes[2 * learned], solutions, assets)
    _wealth(axes[2 * learned + 1], solutions, assets[::8])
    if ageing:
        _ages(axes[-4:], solutions)
    return figure


def ages(solutions: Mapping[str, Any]) -> Any:
    """A figure of the means by age alone."""
    figure, axes = panels(2, 2, 4.6, 2.8)
    _ages(axes, solutions)
    return figure


def _ages(axes: Sequence[Any], solutions: Mapping[str, Any]) -> None:
    for index, (name, solution) in enumerate(solutions.items()):
        demography = solution.model.demography
        last = "hours" if solution.model.chooses_hours else "population"
        for ax, key in zip(axes, ("assets", "consumption", "earnings", last), strict=True):
            ax.plot(demography.ages[solution.by_age["age"]], solution.by_age[key], label=name, **line(index))
            ax.set(
                title=f"{key.capitalize()} by age",
                xlabel=f"Age, in {demography.age_unit}",
                ylabel="Share" if key == "population" else "Mean",
                xlim=ax.dataLim.intervalx,
                ylim=(0, 1.05 * ax.dataLim.y1),
            )
            ax.locator_params(axis="x", integer=True)
    axes[0].legend(frameon=False)


def _prices(axes: Sequence[Any], solutions: Mapping[str, Any], rounds: Sequence[Any]) -> None:
    shown = [("wage", "Wage", 1), ("rent", "Rental rate (%)", 100)]
    if "wage" not in rounds[0].prices:
        shown = [("labor", "Labour", 1), ("interest_rate", "Interest rate (%)", 100)]
    method, *others = solutions
    for ax, (key, title, scale) in zip(axes, shown, strict=True):
        path = [scale * each.prices[key] for each in rounds]
        ax.plot(range(1, len(path) + 1), path, label=method, **series(0))
        for name in others:
            ax.axhline(scale * solutions[name].prices[key], label=name, **line(1))
        ax.set(xlabel="Round", ylabel=title, title=f"{title.removesuffix(' (%)')} by round")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False)


def _savings(ax: Any, solutions: Mapping[str, Any], assets: Any) -> None:
    states = _some_states(next(iter(solutions.values())))
    for index, (name, solution) in enumerate(solutions.items()):
        for place, (label, state) in enumerate(states.items()):
            savings = savings_rule(solution.model.task, solution.policy, assets, np.full(len(assets), state))
            # The answer has a colour for each state, and what it is compared with one entry in the legend.
            look = (
                {"label": None if place else name} if index else {"color": COLORS[1 + place], "label": label}
            )
            ax.plot(assets, savings.total - assets, **line(index) | look)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="Assets", ylabel="Change in assets", title="Savings rule (greedy)")
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=top + 0.22 * (top - bottom))  # room for the legend
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


def _some_states(solution: Any) -> dict[str, int]:
    """Up to three states, by label: from low labour to high or, at the commonest labour, young to old."""
    levels = solution.distribution.labor
    if len(ages := solution.model.demography.ages):
        by_age = solution.distribution.mass.sum(axis=1).reshape(len(ages), -1)
        commonest = by_age.sum(axis=0).argmax()
        return {
            f"Age {ages[age]:g}, labour {levels[commonest]:.3g}": age * by_age.shape[1] + commonest
            for age in (int(share * len(ages)) for share in (0.1, 0.5, 0.8))
        }
    preferences = solution.model.preferences
    types = preferences.discount_types
    discounts = np.repeat(preferences.discounts, len(levels) // types)
    return {
        f"Labour {levels[state]:.3g}" + f", β {discounts[state]:.3f}" * (types > 1): state
        for state in np.argsort(levels, kind="stable")[np.linspace(0, len(levels) - 1, 3).astype(int)]
    }


def _wealth(ax: Any, solutions: Mapping[str, Any], edges: Any) -> None:
    for index, (name, solution) in enumerate(solutions.items()):
        mass = solution.distribution.on(edges[1:]).wealth
        look = line(1) if index else {"color": COLORS[0], "alpha": 0.55, "fill": True}
        ax.stairs(mass / np.diff(edges), edges, label=name, **look)
    ax.set(xlabel="Assets", ylabel="Density", title="Wealth distribution")
    ax.legend(frameon=False)
