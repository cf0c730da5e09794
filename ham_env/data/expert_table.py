"""The optimal policy as a small table, which the `medium` and `expert` behaviour policies interpolate."""

from __future__ import annotations

from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import best_portfolio
from ham_env.economy.economy import Economy
from ham_env.market.exact import optimum_of


def expert_table(economy: Economy) -> dict[str, Any]:
    """Optimal spending and hours, as lists that JSON can hold."""
    table = _by_age(economy) if economy.task.states.lifespan else _by_cash(economy)
    return {name: np.round(values, 5).tolist() for name, values in table.items()}


def _by_age(economy: Economy) -> dict[str, Array]:
    """By age, labour and assets."""
    task, chain = economy.task, economy.income.chain
    labor, first = np.unique(chain.levels, return_index=True)
    states = np.arange(task.states.size).reshape(-1, len(chain.levels))[:, first]
    assets = task.grid(32)
    observations = task.observe(np.tile(assets, states.size), states.repeat(len(assets)))
    choice = task.actions.choice(observations, optimum_of(economy).predict(observations))
    spending, hours = (each.reshape(*states.shape, -1) for each in (choice.spending, choice.hours))
    return {"labor": labor, "assets": assets, "spending": spending, "hours": hours}


def _by_cash(economy: Economy) -> dict[str, Array]:
    """By labour and cash on hand, with portfolio shares by total savings."""
    optimum, budget, levels = optimum_of(economy), economy.budget, economy.income.chain.levels
    # One state for each labour level. With aggregate shocks, that is the one in a recession.
    states = np.unique(levels, return_index=True)[1][:: 6 if economy.task.continuous else 1]
    cash = budget.min_assets + np.linspace(0, 1, 96) ** 2 * 1.25 * (budget.max_assets - budget.min_assets)
    spending, hours = [], []
    for state in states:
        observations = economy.task.observe_coarse(
            best_portfolio(budget, optimum.grid), np.full(len(optimum.grid), state)
        )
        known = budget.cash_of(observations)
        actions = optimum.regularized_policy(0.0).sample(observations, np.random.default_rng(0))
        choice = economy.task.actions.choice(observations, actions)
        spent = choice.spending
        hours.append(np.interp(cash, known, choice.hours))
        # Below the least cash at this labour level, the first segment is extrapolated.
        below = spent[0] + (cash - known[0]) * (spent[1] - spent[0]) / (known[1] - known[0])
        spending.append(np.where(cash < known[0], below, np.interp(cash, known, spent)))
    table = {"labor": levels[states], "cash": cash, "spending": np.array(spending)}
    if budget.max_hours:
        table["hours"] = np.array(hours)
    if budget.assets > 1:
        total = np.linspace(0.01, 1, 48) ** 2 * budget.max_assets
        table |= {"total": total, "portfolio": best_portfolio(budget, total).T / total}
    return table
