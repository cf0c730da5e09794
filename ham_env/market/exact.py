"""The exact stationary equilibrium: the capital per worker that households supply at its own prices."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market import clearing
from ham_env.market.calibration import Pairs
from ham_env.market.response import Equilibrium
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
        calibrate: Parameters to find, each with a statistic and its target. The values found are in
            `result.economy.arguments`.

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
    solver, grid, curves = SteadyStateSolver(regularizer), economy.task.grid(200), []
    for shift in 0.01 * np.sinh(np.linspace(4.8, -4.4, 41)):
        with contextlib.suppress(ValueError, ConvergenceError):
            curves.append(solver.solve(economy.at(economy.x + shift), grid, 1e-4, fixed=("x",)))
        if curves and curves[-1].residual > 10:  # far off any figure
            break
    return curves
