"""The household's exact optimal policy and Q-function."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ham_env.economy.economy import Economy
from ham_env.household.best_response import Household
from ham_env.market.clearing import grid_size
from ham_env.market.population import long_run_of
from ham_env.unwrap import unwrapped_economy


def solve_household(env: Any, grid_points: int | None = None) -> Household:
    """The optimal policy under the environment's `z`, which solves the Bellman equation

        V(s) = max over a of u(s, a) + discount * E V(s').

    In a life cycle, V(s') is 0 after death.

    Args:
        env: An environment, which may be wrapped.
        grid_points: The number of levels of assets. By default, from 400 to 2,000, by the number of states.

    Returns an object with `predict(observations)`, `predict_value(observations, actions)`, which is Q*, and
    `value(observations)`, which is V*. Warns if `max_assets` binds.

    Example::

        optimum = solve_household(gym.make("Aiyagari-v0"))
        optimum.predict([4.0, 1.0])
    """
    optimum = optimum_of(unwrapped_economy(env, "solve_household"), grid_points)
    if note := cap_note(optimum):
        warnings.warn(note, stacklevel=2)
    return optimum


def optimum_of(economy: Economy, points: int | None = None) -> Household:
    economy.check_prices()
    points = economy.OPTIMUM_POINTS if points is None else points
    return Household(economy, economy.task.grid(grid_size(economy, points)))


def cap_note(optimum: Household) -> str | None:
    """Why the optimum owes its shape to `max_assets`, if it does."""
    economy = optimum.economy
    budget, states = economy.budget, economy.population_states
    patience = 1 / economy.preferences.discounts.max() / economy.growth_weight - 1
    rate = float(np.max(budget.marginal_return(np.zeros(budget.assets), ()))) - 1
    if economy.RATE_RANGE and rate < (1 + economy.RATE_RANGE) * patience:
        return None
    if rate > patience and not (
        any(budget.cost) or states.cohorts or (budget.schedule and budget.schedule.reads_interest)
    ):
        return (
            f"the interest rate {rate:.3%} is above the rate of time preference {patience:.3%}, so assets "
            f"would grow without bound, and only max_assets={budget.max_assets:g} stops them. Lower the "
            "rental rate in z, unless the cap is part of your model."
        )
    return long_run_of(optimum, states).cap_note()
