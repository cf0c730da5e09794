"""The true model's solution: its equilibrium, and its optimal policy. Learners never import this module."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.household.best_response import Household
from ham_env.market import clearing
from ham_env.market.calibration import Pairs
from ham_env.market.clearing import grid_size
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.population import long_run_of
from ham_env.market.steady_state import SteadyStateSolver
from ham_env.unwrap import unwrapped_economy


def solve_equilibrium(
    env: Any,
    temperature: float | None = None,
    regularizer: str = "entropy",
    grid_points: int | None = None,
    calibrate: Pairs | None = None,
) -> Equilibrium:
    """The stationary equilibrium of the true model: the prices at which households' mean assets equal the
    firm's capital plus the government's debt, and the government's budget balances.

    Args:
        env: An environment, which may be wrapped. Its `z` is only where the search starts.
        temperature: The noise in households' choices. By default, the environment's.
        regularizer: "entropy" or "quadratic", which gives that noise its form.
        grid_points: The number of levels of assets. By default, enough for 0.002 points in the interest rate.
        calibrate: Parameters to find, each with a statistic and its target. The statistic is a name, or a
            function of the table `households()`. The values found are in `result.economy.arguments`.

    Raises `ConvergenceError` if no prices clear the market. Warns if `max_assets` binds, or if it finds
    other equilibria.

    Example::

        env = gym.make("Aiyagari1994-v0")
        result = solve_equilibrium(env, calibrate={"discount": ("capital_to_output", 3)})
        result.interest_rate, result.statistics["wealth_gini"], result.economy.discount
    """
    economy = unwrapped_economy(env, "solve_equilibrium")
    if temperature is not None:
        economy = economy.replace(temperature=temperature)

    if calibrate:
        economy = clearing.calibrate(economy, calibrate, regularizer, grid_points)
    result = clearing.clear_market(economy, regularizer, grid_points)
    for note in result.notes(regularizer):
        warnings.warn(note, stacklevel=2)
    return result


def market_curves(economy: Economy, regularizer: str = "entropy") -> list[Equilibrium]:
    """Outcomes at prices around the economy's own, which trace out the supply of capital and the demand."""
    solver = SteadyStateSolver(regularizer)
    grid = economy.task.grid(200)
    curves = []
    for shift in 0.01 * np.sinh(np.linspace(4.8, -4.4, 41)):
        with contextlib.suppress(ValueError, ConvergenceError):
            curves.append(solver.solve(economy.at(economy.x + shift), grid, 1e-4, fixed=("x",)))
        if curves and curves[-1].residual > 10:  # far off any figure
            break
    return curves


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
    """The optimal policy at the economy's own prices, with no warning about the cap."""
    economy.check_prices()
    points = economy.OPTIMUM_POINTS if points is None else points
    return Household(economy, economy.task.grid(grid_size(economy, points)))


def cap_note(optimum: Household) -> str | None:
    """A warning if the optimal policy owes its shape to `max_assets`."""
    economy = optimum.economy
    budget, states = economy.budget, economy.population_states
    impatience = 1 / economy.preferences.discounts.max() / economy.growth_weight - 1
    rate = float(np.max(budget.marginal_return(np.zeros(budget.assets), ()))) - 1
    # Over a cycle, the rate may pass the rate of time preference for a while.
    if economy.RATE_RANGE and rate < (1 + economy.RATE_RANGE) * impatience:
        return None
    if rate > impatience and not (
        any(budget.cost) or states.cohorts or (budget.schedule and budget.schedule.reads_interest)
    ):
        return (
            f"the interest rate {rate:.3%} is above the rate of time preference {impatience:.3%}, so assets "
            f"would grow without bound, and only max_assets={budget.max_assets:g} stops them. Lower the "
            "rental rate in z, unless the cap is part of your model."
        )
    return long_run_of(optimum, states).cap_note()
