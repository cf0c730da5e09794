"""Figures of an equilibrium. Each takes outcomes by name: "Learned", "Exact" or both, in that order."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ham_env.economy.policies import Policy, acting
from ham_env.exact.equilibrium import market_curves
from ham_env.plotting import COLORS, panels
from ham_env.population.euler_errors import savings_rule
from ham_env.population.history import History, den_haan
from ham_env.population.statistics import lorenz_curve

_REFERENCE = {"color": "black", "linestyle": "--", "linewidth": 1.1}


def _line(index: int) -> dict[str, Any]:
    return _REFERENCE if index else {"color": COLORS[0], "linewidth": 2}


def overview(outcomes: Mapping[str, Any]) -> Any:
    """Prices by round, the savings rule, and the wealth distribution."""
    learned = "Learned" in outcomes and len(outcomes["Learned"].rounds) > 1
    figure, axes = panels(2 if learned else 1, 2, 4.6, 3.3)
    firm = "wage" in next(iter(outcomes.values())).prices
    shown = [("wage", "Wage", 1), ("rent", "Rent (%)", 100)]
    shown = shown if firm else [("labor", "Labour", 1), ("interest_rate", "Interest rate (%)", 100)]
    for ax, (name, title, unit) in zip(axes[:-2], shown, strict=False):
        path = [unit * getattr(each, name) for each in outcomes["Learned"].rounds]
        ax.plot(range(1, len(path) + 1), path, marker="o", markersize=4, color=COLORS[0], label="Learned")
        if "Exact" in outcomes:
            ax.axhline(unit * getattr(outcomes["Exact"], name), label="Exact", **_REFERENCE)
        ax.set(xlabel="Round", ylabel=title, title=f"{title.removesuffix(' (%)')} by round")
        ax.locator_params(axis="x", integer=True)
        ax.legend(frameon=False)
    distribution = next(iter(outcomes.values())).distribution
    richest = distribution.assets[
        max(np.searchsorted(np.cumsum(distribution.wealth), 0.999), len(distribution.assets) // 4)
    ]
    assets = np.linspace(distribution.assets[0], richest, 321)
    _savings(axes[-2], outcomes, assets)
    _wealth(axes[-1], outcomes, assets[::8])
    return figure


def _savings(ax: Any, outcomes: Mapping[str, Any], assets: Any) -> None:
    levels = next(iter(outcomes.values())).distribution.labor
    shown = np.argsort(levels)[np.unique(np.linspace(0, len(levels) - 1, 3).astype(int))]
    for index, (name, outcome) in enumerate(outcomes.items()):
        for color, state in zip(COLORS[1:], shown, strict=False):
            savings = savings_rule(
                outcome.model.task, outcome.policy, assets, np.full(len(assets), state)
            ).total
            look = (
                {"label": name if state == shown[0] else None}
                if index
                else {"color": color, "label": f"Labour {levels[state]:.3g}"}
            )
            ax.plot(assets, savings - assets, **_line(index) | look)
    ax.axhline(0, color="0.6", linewidth=0.8)
    ax.set(xlabel="Assets", ylabel="Savings less assets", title="Savings rule (greedy)")
    bottom, top = ax.get_ylim()
    ax.set_ylim(top=top + 0.18 * (top - bottom))  # room for the legend
    ax.legend(frameon=False, fontsize="small", ncols=2, loc="upper right")


def _wealth(ax: Any, outcomes: Mapping[str, Any], edges: Any) -> None:
    for index, (name, outcome) in enumerate(outcomes.items()):
        below = np.interp(edges[1:], outcome.distribution.assets, np.cumsum(outcome.distribution.wealth))
        look = _REFERENCE if index else {"color": COLORS[0], "alpha": 0.55, "fill": True}
        ax.stairs(np.diff(below, prepend=0) / np.diff(edges), edges, label=name, **look)
    ax.set(xlabel="Assets", ylabel="Density", title="Wealth distribution")
    ax.legend(frameon=False)


def lorenz(outcomes: Mapping[str, Any]) -> Any:
    figure, (ax,) = panels(1, 1, 4.4, 4.2)
    ax.plot([0, 100], [0, 100], color="0.6", linewidth=0.8, label="Equality")
    for index, (name, outcome) in enumerate(outcomes.items()):
        ax.plot(*(100 * shares for shares in lorenz_curve(outcome.distribution)), label=name, **_line(index))
    ax.set(
        xlabel="Poorest households (%)",
        ylabel="Their share of wealth (%)",
        title="Lorenz curve",
        xlim=(0, 100),
    )
    ax.legend(frameon=False)
    return figure


def cycle(history: History, policy: Policy) -> Any:
    """Den Haan's test: capital through new shocks, beside the forecast that the law makes on its own."""
    test = den_haan(history, acting(policy))
    errors = 100 * np.log(test.forecast / test.capital)
    first = int(np.clip(np.abs(errors).argmax() - 200, 0, len(test.times) - 400))  # around the worst error
    dates = np.arange(first, first + 400)
    figure, (levels, misses) = panels(2, 1, 7.2, 2.5, sharex=True)
    levels.plot(dates, test.capital[dates], label="The population's", **_line(0))
    levels.plot(dates, test.forecast[dates], label="The law's own forecast", **_line(1))
    levels.set(ylabel="Capital", title="Capital and its law of motion, around the largest error")
    misses.plot(dates, errors[dates], color=COLORS[1])
    misses.axhline(0, color="0.4", linewidth=0.8)
    misses.set(xlabel="Period", ylabel="Forecast error (%)", xlim=dates[[0, -1]])
    for ax in (levels, misses):
        shade = {"color": "0.9", "linewidth": 0, "zorder": 0, "step": "post", "label": "Bad times"}
        ax.fill_between(
            dates, 0, 1, where=test.times[dates] == 0, transform=ax.get_xaxis_transform(), **shade
        )
        ax.grid(False)
    figure.legend(*levels.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def market(outcomes: Mapping[str, Any], regularizer: str) -> Any:
    """Aiyagari's diagram: capital supplied and demanded at each interest rate."""
    figure, (ax,) = panels(1, 1, 5.4, 4.0)
    main, exact = next(iter(outcomes.values())), outcomes.get("Exact")
    curves = (
        market_curves(exact.economy, regularizer)
        if exact
        else sorted(main.rounds, key=lambda r: r.interest_rate)
    )
    rates = [100 * point.interest_rate for point in curves]
    ax.plot(
        [point.capital for point in curves],
        rates,
        color=COLORS[1],
        label="Firm's demand" if main.firm else "Zero net supply",
    )
    if exact:
        ax.plot(
            [point.supply.sum() for point in curves], rates, color="black", label="Households' supply, exact"
        )
    ax.set_ylim(ax.get_ylim())  # a first round far away should not flatten the curves
    if "Learned" in outcomes:
        points = np.array([(each.supply.sum(), 100 * each.interest_rate) for each in main.rounds])
        ax.plot(
            *points.T, "o", color=COLORS[0], markersize=4, alpha=0.7, label="Supply learned in each round"
        )
    ax.axhline(
        100 * (1 / main.economy.discount - 1), color="0.5", linestyle=":", label="Rate of time preference"
    )
    ax.plot(
        main.capital,
        100 * main.interest_rate,
        "*",
        color=COLORS[4],
        markersize=13,
        markeredgecolor="black",
        label="Equilibrium",
    )
    limit = -main.economy.budget.min_assets
    look = (
        ("Capital", "The capital market", (0, 2.5 * main.capital))
        if main.firm
        else ("Mean bond holdings", "The bond market", (-limit, 1.5 * limit))
    )
    ax.set(xlabel=look[0], title=look[1], xlim=look[2], ylabel="Interest rate (%)")
    ax.legend(frameon=False, fontsize="small")
    return figure
