"""The equilibrium of an economy whose households respond optimally, on a grid that is fine enough.

The exact solver gives it the true parts, and a learner its estimates.
"""

from __future__ import annotations

import math
import warnings

import numpy as np

from ham_env import checks
from ham_env.checks import Array, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.population.cycle_supply import CycleSupply
from ham_env.population.histogram import grid_points
from ham_env.population.supply import COARSE_POINTS, Equilibrium, Supply

MAX_GRID_POINTS = 20_000


def supply_of(economy: Economy) -> type[Supply]:
    return CycleSupply if economy.FLUCTUATES else Supply


def clear_market(economy: Economy, regularizer: str, points: int | None = None) -> Equilibrium:
    """The equilibrium on a grid of so many points. By default, on one that is fine enough."""
    if economy.needs_simulation:
        raise ValueError(
            f"with several assets the exact solver needs temperature 0, got {economy.temperature}"
        )
    size = grid_size(economy, points)
    supply = supply_of(economy)
    search = supply.search(economy)
    # Coarse grids find the neighbourhood and the slope, so that the fine one needs few evaluations.
    grid = economy.at(search.point).task.grid(min(size, COARSE_POINTS))
    rough = result = supply(economy, grid, regularizer, tolerance=1e-3).clear(search)
    if size > 4 * COARSE_POINTS:
        grid = rough.economy.task.grid(math.isqrt(size * COARSE_POINTS))
        result = supply(economy, grid, regularizer, rough, 1e-4).clear(search)
    while True:
        search.jump(economy, _extrapolated(rough, result, size))
        rough, result = (
            result,
            supply(economy, result.economy.task.grid(size), regularizer, result, supply.TOLERANCE).clear(
                search
            ),
        )
        if points is not None:
            return result
        error = abs(result.interest_rate - rough.interest_rate) / (
            (size / len(rough.distribution.assets)) ** 2 - 1
        )
        if error < supply.GRID_ERROR:
            return result
        if size >= 8 * grid_size(economy, None):
            message = f"even on {size:,} grid points, the interest rate may be {100 * error:.2g} points off"
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            return result
        size *= 2


def _extrapolated(rough: Equilibrium, better: Equilibrium, size: int) -> Array:
    """The likely x on a grid of this size, since the error falls with the square of the number of points."""
    first, second = (len(each.distribution.assets) ** -2 for each in (rough, better))
    ahead = (second - size**-2) / (first - second) if first > second else 0.0
    return np.asarray(better.economy.x + ahead * (better.economy.x - rough.economy.x))


def grid_size(economy: Economy, points: int | None) -> int:
    points = grid_points(len(economy.income.states.levels)) if points is None else points
    return checks.integer("grid_points", points, 10, MAX_GRID_POINTS)
