"""The household's exact optimal policy and Q-function."""

from __future__ import annotations

import warnings
from typing import Any

from ham_env.economy.economy import Economy
from ham_env.envs.wrappers import unwrapped_economy
from ham_env.population.best_response import Household
from ham_env.population.clearing import grid_size
from ham_env.population.population import long_run_of


def solve_household(env: Any, grid_points: int | None = None) -> Household:
    """The optimal policy and its Q-function under the environment's `z`. Warns if `max_assets` binds."""
    optimum = optimum_of(unwrapped_economy(env, "solve_household"), grid_points)
    if note := cap_note(optimum):
        warnings.warn(note, stacklevel=2)
    return optimum


def optimum_of(economy: Economy, points: int | None = None) -> Household:
    economy.check_prices()
    if (
        points is None and economy.FLUCTUATES
    ):  # a reset reaches the cap, far above where the equilibrium needs nodes
        points = 1600
    return Household(economy, economy.task.grid(grid_size(economy, points)))


def cap_note(optimum: Household) -> str | None:
    """Why the optimum owes its shape to `max_assets`, if it does."""
    economy = optimum.economy
    budget, patience = economy.budget, 1 / economy.discount - 1
    rate = budget.returns[0] - 1
    if economy.FLUCTUATES and rate < 1.05 * patience:  # the two are always close, and the rate crosses over
        return None
    if rate > patience and not any(budget.cost):
        return (
            f"the interest rate {rate:.3%} is above the rate of time preference {patience:.3%}, so assets "
            f"would grow without bound, and only max_assets={budget.max_assets:g} stops them. Set z to lower "
            "rents, unless the cap is part of your model."
        )
    return long_run_of(optimum, economy.income.coarse).cap_note()
