"""The exact stationary equilibrium: the capital per worker that households supply at its own prices."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import numpy as np

from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy, UnaffordableError
from ham_env.envs.wrappers import unwrapped_economy
from ham_env.population.calibration import Calibration, Figures, Pairs
from ham_env.population.clearing import clear_market
from ham_env.population.statistics import describe
from ham_env.population.supply import Equilibrium, Supply


def solve_equilibrium(
    env: Any,
    temperature: float | None = None,
    regularizer: str = "entropy",
    grid_points: int | None = None,
    calibrate: Pairs | None = None,
) -> Equilibrium:
    """The quantal response equilibrium at `temperature`, by default the environment's.

    `calibrate={"discount": ("capital_to_output", 3)}` first finds the parameters that hit those targets. They
    are then in `result.economy.arguments`.

    Raises `ConvergenceError` if no prices clear the market, and warns if `max_assets` binds.
    """
    economy = unwrapped_economy(env, "solve_equilibrium")
    if temperature is not None:
        economy = economy.replace(temperature=temperature)

    def figures(values: Figures) -> Figures:
        outcome = clear_market(economy.replace(**values), regularizer, grid_points)
        return outcome.prices | describe(outcome, outcome.policy, regularizer)

    if calibrate:
        economy = economy.replace(**Calibration(economy, calibrate, figures).run().values)
    result = clear_market(economy, regularizer, grid_points)
    for note in result.notes(regularizer):
        warnings.warn(note, stacklevel=2)
    return result


def market_curves(economy: Economy, regularizer: str = "entropy") -> list[Equilibrium]:
    """Outcomes at prices around the economy's own, which trace out the supply of capital and the demand."""
    supply, curves = Supply(economy, economy.task.grid(200), regularizer, tolerance=1e-4), []
    for shift in 0.01 * np.sinh(np.linspace(4.8, -4.4, 41)):
        with contextlib.suppress(UnaffordableError, ConvergenceError):
            curves.append(supply.at(economy.x + shift))
        if curves and curves[-1].residual > 10:  # far off any figure
            break
    return curves
