"""The figures that `--out` saves beside a result's own. Outcomes come by method, with "Exact" last."""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np

from ham_env.economy.policies import Policy, acting
from ham_env.market.exact import market_curves
from ham_env.market.figures import line
from ham_env.market.history import History, den_haan
from ham_env.market.statistics import lorenz_curve
from ham_env.market.unknowns import time_preference
from ham_env.plotting import COLORS, panels


def lorenz(outcomes: Mapping[str, Any]) -> Any:
    figure, (ax,) = panels(1, 1, 4.4, 4.2)
    ax.plot([0, 100], [0, 100], color="0.6", linewidth=0.8, label="Equality")
    for index, (name, outcome) in enumerate(outcomes.items()):
        ax.plot(*(100 * shares for shares in lorenz_curve(outcome.distribution)), label=name, **line(index))
    ax.set(
        xlabel="Poorest households (%)",
        ylabel="Their share of wealth (%)",
        title="Lorenz curve",
        xlim=(0, 100),
    )
    ax.legend(frameon=False)
    return figure


def cycle(history: History, policy: Policy) -> Any:
    """Den Haan's test: simulated capital under new shocks, beside the law of motion's dynamic forecast."""
    test = den_haan(history, acting(policy))
    errors = 100 * np.log(test.forecast / test.capital)
    first = int(
        np.clip(np.abs(errors).argmax() - 200, 0, len(test.aggregate) - 400)
    )  # around the worst error
    dates = np.arange(first, first + 400)
    figure, (levels, residuals) = panels(2, 1, 7.2, 2.5, sharex=True)
    levels.plot(dates, test.capital[dates], label="Simulated capital", **line(0))
    levels.plot(dates, test.forecast[dates], label="Forecast from the law of motion", **line(1))
    levels.set(ylabel="Capital", title="Capital and its law of motion, around the largest error")
    residuals.plot(dates, errors[dates], color=COLORS[1])
    residuals.axhline(0, color="0.4", linewidth=0.8)
    residuals.set(xlabel="Period", ylabel="Forecast error (%)", xlim=dates[[0, -1]])
    for ax in (levels, residuals):
        shade = {"color": "0.9", "linewidth": 0, "zorder": 0, "step": "post", "label": "Bad times"}
        ax.fill_between(
            dates, 0, 1, where=test.aggregate[dates] == 0, transform=ax.get_xaxis_transform(), **shade
        )
        ax.grid(False)
    figure.legend(*levels.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def market(outcomes: Mapping[str, Any], regularizer: str) -> Any:
    """Aiyagari's diagram: assets supplied and demanded at each interest rate."""
    figure, (ax,) = panels(1, 1, 5.6, 4.4)
    (method, main), exact = next(iter(outcomes.items())), outcomes.get("Exact")
    rounds, economy = getattr(main, "rounds", []), main.model
    curves = market_curves(exact.economy, regularizer) if exact else rounds
    curves = sorted(curves, key=lambda each: each.interest_rate)
    rates, debt = [100 * each.interest_rate for each in curves], bool(economy.government.debt_to_output)

    def demand(outcome: Any) -> float:
        return float(outcome.capital + (outcome.model.aggregates.debt if debt else 0.0))

    if main.firm:
        label = "Firm's demand" + " and government debt" * debt
        axis = ("Assets" if debt else "Capital", "The capital market", (0, 2.5 * demand(main)))
    else:
        label, limit = "Government debt" if debt else "Zero net supply", economy.borrowing_limit
        axis = ("Mean bond holdings", "The bond market", (-limit, 1.5 * limit + 2.5 * abs(demand(main))))
    ax.plot([demand(each) for each in curves], rates, color=COLORS[1], label=label)
    if exact:
        supply = [each.supply.sum() for each in curves]
        ax.plot(supply, rates, color="black", label="Households' supply, exact")
    ax.set_ylim(ax.get_ylim())  # a first round far away should not flatten the curves
    if len(rounds) > 1:
        points = np.array([(each.supply.sum(), 100 * each.interest_rate) for each in rounds])
        ax.plot(*points.T, "o", color=COLORS[0], markersize=4, alpha=0.7, label=f"{method} supply, by round")
    if (asymptote := time_preference(economy, economy.aggregates.instrument)) is not None:
        rate = economy.market.prices_at(np.array([asymptote]))[1] - economy.budget.depreciation[0]
        label = "Rate of time preference"
        if not np.isclose(rate, 1 / economy.discount - 1, atol=1e-5):  # taxes, growth or types have moved it
            label = "Adjusted rate of time preference"
        ax.axhline(100 * rate, color="0.5", linestyle=":", label=label)
    star = {"color": COLORS[4], "markersize": 13, "markeredgecolor": "black", "label": "Equilibrium"}
    ax.plot(demand(main), 100 * main.interest_rate, "*", **star)
    ax.set(xlabel=axis[0], title=axis[1], xlim=axis[2], ylabel="Interest rate (%)")
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure
