"""What `--out` saves beside an equilibrium's `result.json`: the policy, the distribution and the figures."""

from __future__ import annotations

import logging
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cli.output import write_columns
from ham_agents.cli.solving import Comparison
from ham_agents.equilibrium.result import draw_exploitability
from ham_agents.learner import Learner
from ham_agents.panel.solve import PanelEquilibrium
from ham_env.checks import Array
from ham_env.economy.policies import acting
from ham_env.market import figures
from ham_env.market.equilibrium import Outcome
from ham_env.market.exact import market_curves
from ham_env.market.figures import line
from ham_env.market.history import History, den_haan
from ham_env.market.statistics import lorenz_curve, savings_rule
from ham_env.market.unknowns import time_preference
from ham_env.panel.dynamics.fit import plot_fit
from ham_env.plotting import COLORS, panels, save_all

CYCLE_PERIODS = 400  # shown of a simulated history


def save(comparison: Comparison, out: Path) -> None:
    """Write the files that apply to this equilibrium, and remove any others of an earlier run."""
    main = comparison.main
    equilibria = comparison.equilibria
    if isinstance(main.policy, Learner):
        main.policy.save(out / "policy.h5", overwrite=True)
    else:
        (out / "policy.h5").unlink(missing_ok=True)
    _save_tables(main, out)
    logging.getLogger("ham_agents").info("Drawing the figures, which solves the model at other prices")
    rounds = getattr(main, "rounds", ())
    plots = {
        "equilibrium": draw_exploitability(
            figures.overview(equilibria, rounds), rounds, comparison.exact_exploitability
        ),
        "ages": figures.ages(equilibria) if main.by_age else None,
        "lorenz": lorenz(equilibria) if "wealth_gini" in main.statistics else None,
        "market": None if main.history else market(equilibria),
        "cycle": cycle(main.history, main) if main.history else None,
        "fit": plot_fit(main.panel) if isinstance(main, PanelEquilibrium) else None,
    }
    save_all(plots, out)


def _save_tables(outcome: Outcome, out: Path) -> None:
    """The greedy choices and the mass at each point of the distribution, and any means by age."""
    task = outcome.model.task
    distribution = outcome.distribution
    points = dict(zip(("assets", *task.states.names), distribution.states.T, strict=False))
    means = outcome.by_age or {}
    if "age_in_years" in means:
        points["age_in_years"] = means["age_in_years"][points["age"].astype(int)]
    state_index = np.indices(distribution.mass.shape)[0].ravel()
    choice = savings_rule(task, outcome.policy, points["assets"], state_index)
    policy = {
        "savings": choice.total,
        "consumption": choice.spending + outcome.economy.utility.home_production,
    }
    if outcome.economy.chooses_hours:
        policy["hours"] = choice.hours
    if task.budget.assets > 1:
        policy |= {f"savings_{asset}": column for asset, column in enumerate(choice.savings.T, 1)}
    write_columns(out / "policy.csv", points | policy)
    write_columns(out / "distribution.csv", points | {"mass": distribution.mass.ravel()})
    write_columns(out / "ages.csv", means)


def lorenz(equilibria: Mapping[str, Outcome]) -> Any:
    """The Lorenz curve of wealth, in each of the equilibria, which are named by method."""
    figure, (ax,) = panels(1, 1, 4.4, 4.2)
    ax.plot([0, 100], [0, 100], color="0.6", label="Equality")
    for index, (name, outcome) in enumerate(equilibria.items()):
        ax.plot(*np.multiply(100, lorenz_curve(outcome.distribution)), label=name, **line(index))
    ax.set(xlabel="Poorest households (%)", ylabel="Their share of wealth (%)", title="Lorenz curve")
    ax.legend(frameon=False)
    return figure


def cycle(history: History, outcome: Outcome) -> Any:
    """Den Haan's test: simulated capital under new shocks, beside the law of motion's dynamic forecast."""
    test = den_haan(history, acting(outcome.policy))
    errors = 100 * np.log(test.forecast / test.capital)
    first = np.clip(np.abs(errors).argmax() - CYCLE_PERIODS // 2, 0, len(errors) - CYCLE_PERIODS)
    dates = first + np.arange(CYCLE_PERIODS)
    figure, (levels, gaps) = panels(2, 1, 7.2, 2.5, sharex=True)
    levels.plot(dates, test.capital[dates], label="Simulated capital", **line(0))
    levels.plot(dates, test.forecast[dates], label="Forecast from the law of motion", **line(1))
    levels.set(ylabel="Capital", title="Capital and its law of motion, around the largest error")
    gaps.plot(dates, errors[dates], color=COLORS[1])
    gaps.set(xlabel="Period", ylabel="Forecast error (%)")
    bad_times = test.aggregate[dates] == 0
    for ax in (levels, gaps):
        full_height = ax.get_xaxis_transform()
        ax.fill_between(dates, bad_times, step="post", transform=full_height, fc="0.9", label="Bad times")
    figure.legend(*levels.get_legend_handles_labels(), loc="outside lower center", ncols=3, frameon=False)
    return figure


def market(equilibria: Mapping[str, Outcome]) -> Any:
    """Aiyagari's diagram: the assets that households supply at each interest rate, and the demand for them.

    The answer comes first in `equilibria`. The curves are those of the "Exact" one, if there is one.
    """
    method, main = next(iter(equilibria.items()))
    economy = main.model
    rounds = getattr(main, "rounds", [])
    exact = equilibria.get("Exact")
    curve = market_curves(exact.economy, exact.regularizer) if exact else rounds
    demand, supply, rates = _market_points(sorted(curve, key=lambda outcome: outcome.interest_rate))
    figure, (ax,) = panels(1, 1, 5.6, 4.4)
    ax.plot(demand, rates, color=COLORS[1], label="Demand for assets")
    if exact:
        ax.plot(supply, rates, color="black", label="Households' supply, exact")
    ax.set_ylim(ax.get_ylim())  # a first round far away should not flatten the curves
    if len(rounds) > 1:
        _, supply, rates = _market_points(rounds)
        ax.plot(supply, rates, ".", color=COLORS[0], label=f"{method} supply, by round")
    if (asymptote := time_preference(economy, economy.aggregates.instrument)) is not None:
        rate = economy.market.prices_at(np.array([asymptote]))[1] - economy.budget.depreciation[0]
        adjusted = not np.isclose(rate, 1 / economy.discount - 1)  # for taxes, growth or patient types
        name = "Adjusted rate of time preference" if adjusted else "Rate of time preference"
        ax.axhline(100 * rate, color="0.5", linestyle=":", label=name)
    (demand,), _, rates = _market_points([main])
    ax.plot(demand, rates, "*", color=COLORS[4], markersize=13, markeredgecolor="black", label="Equilibrium")
    limit = economy.borrowing_limit
    ax.set(
        title="The asset market",
        xlabel="Mean assets",
        ylabel="Interest rate (%)",
        xlim=(-limit, 1.5 * limit + 2.5 * abs(demand)),
    )
    figure.legend(loc="outside lower center", ncols=2, frameon=False, fontsize="small")
    return figure


def _market_points(outcomes: Sequence[Outcome]) -> Array:
    """The demand for assets, their supply and the interest rate in per cent: shape (3, outcomes)."""
    return np.transpose(
        [
            (each.capital + each.model.aggregates.debt, each.supply.sum(), 100 * each.interest_rate)
            for each in outcomes
        ]
    )
