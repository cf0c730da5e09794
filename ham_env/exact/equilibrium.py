"""The exact stationary equilibrium: the capital per worker that households supply at its own prices."""

from __future__ import annotations

import contextlib
import warnings
from typing import Any

import numpy as np

from ham_env.economy.economy import Economy, UnaffordableError
from ham_env.envs.wrappers import unwrapped_economy
from ham_env.population.clearing import Equilibrium, Supply, clear_market


def solve_equilibrium(
    env: Any, temperature: float | None = None, regularizer: str = "entropy", grid_points: int | None = None
) -> Equilibrium:
    """The quantal response equilibrium at `temperature`, by default the environment's.

    Raises `ConvergenceError` if no prices clear the market, and warns if `max_assets` binds.
    """
    economy = unwrapped_economy(env, "solve_equilibrium")
    if temperature is not None:
        economy = economy.replace(temperature=temperature)
    result = clear_market(economy, regularizer, grid_points)
    for note in result.notes(regularizer):
        warnings.warn(note, stacklevel=2)
    return result


def market_curves(economy: Economy, regularizer: str = "entropy") -> list[Equilibrium]:
    """Outcomes at prices around the economy's own, which trace out the supply of capital and the demand."""
    supply, curves = Supply(economy, economy.task.grid(200), regularizer, tolerance=1e-4), []
    centre = economy.market.point(np.array(economy.z[1:]))
    for shift in 0.01 * np.sinh(np.linspace(4.8, -4.4, 41)):
        with contextlib.suppress(UnaffordableError):
            curves.append(supply.at(centre + shift))
        if curves and curves[-1].residual > 10:  # far off any figure
            break
    return curves
