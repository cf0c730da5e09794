"""The equilibrium of an economy whose households respond optimally, on a grid that is fine enough.

The exact solver gives it the true parts, and a learner its estimates.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from dataclasses import replace
from functools import lru_cache

import numpy as np

from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.market.calibration import AIM, Calibration, Pairs, Statistics
from ham_env.market.cycle import CycleSolver
from ham_env.market.histogram import grid_points
from ham_env.market.multiplicity import lowest_balancing_tax, other_equilibria
from ham_env.market.response import Equilibrium
from ham_env.market.statistics import describe, gini
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.market.system import System
from ham_env.market.unknowns import Unknowns

MAX_GRID_POINTS = 20_000


def solver_for(economy: Economy, regularizer: str, guess: Equilibrium | None = None) -> SteadyStateSolver:
    return (CycleSolver if isinstance(economy, CycleEconomy) else SteadyStateSolver)(regularizer, guess)


def clear_market(
    economy: Economy, regularizer: str, points: int | None = None, scan: bool = True
) -> Equilibrium:
    """The equilibrium on a grid of so many points: by default, enough. With `scan`, it looks for others."""
    if economy.needs_simulation:
        raise ValueError(
            f"with several assets the exact solver needs temperature 0, got {economy.temperature}"
        )
    size, solver = grid_size(economy, points), solver_for(economy, regularizer)
    # Coarse grids find the neighbourhood and the Jacobian, so that the fine one needs few trials.
    coarse = rough = result = lowest_balancing_tax(solver, economy, min(size, COARSE_POINTS), 1e-3)
    if size > 4 * COARSE_POINTS:
        result = solver.solve(rough.economy, rough.economy.task.grid(math.isqrt(size * COARSE_POINTS)), 1e-4)
    while True:
        start = _extrapolated(rough, result, size)
        rough, result = result, solver.solve(start, result.economy.task.grid(size), solver.TOLERANCE)
        if points is not None:
            break
        # Errors fall with the square of the number of points.
        change = np.abs(_watched(result) - _watched(rough))
        rate_error, gini_error = change / ((size / len(rough.policy.grid)) ** 2 - 1)
        if rate_error < solver.GRID_ERROR and gini_error < solver.GINI_ERROR:
            break
        if size >= 8 * grid_size(economy, None):
            message = (
                f"even on {size:,} grid points, the interest rate may be {100 * rate_error:.2g} points off, "
                f"and the wealth Gini {gini_error:.2g}"
            )
            warnings.warn(message, ConvergenceWarning, stacklevel=3)
            break
        size *= 2
    return replace(result, other_equilibria=other_equilibria(coarse)) if scan else result


def calibrate(economy: Economy, pairs: Pairs, regularizer: str, points: int | None = None) -> Economy:
    """The economy whose equilibrium hits the targets."""
    calibration = Calibration(economy, pairs)

    @lru_cache(maxsize=1)
    def cleared(*values: float) -> Equilibrium:
        trial = economy.replace(**dict(zip(calibration.names, values, strict=True)))
        return clear_market(trial, regularizer, points, scan=False)

    def equilibrium(values: Statistics) -> Equilibrium:
        return cleared(*(float(f"{values[name]:.13g}") for name in calibration.names))

    def statistics(values: Statistics) -> Statistics:
        outcome = equilibrium(values)
        return outcome.prices | describe(outcome, outcome.policy, regularizer)

    # Prices and parameters are found together. The search then confirms them, or takes over if that failed.
    values: Statistics = {}
    with contextlib.suppress(ConvergenceError, ValueError), warnings.catch_warnings(action="ignore"):
        size, solver = grid_size(economy, points), solver_for(economy, regularizer)
        outcome = lowest_balancing_tax(solver, economy.replace(**calibration.start), COARSE_POINTS, 1e-3)
        for each, tolerance in ((min(size, COARSE_POINTS), 1e-3), (size, AIM / 5)):
            outcome = solver.calibrate(outcome.economy, each, tolerance, calibration)
            values = calibration.values(calibration.coordinates(outcome.economy))
        refined = equilibrium(values)
        if len(refined.policy.grid) > size:
            outcome = solver.calibrate(refined.economy, len(refined.policy.grid), AIM / 5, calibration)
            values = calibration.values(calibration.coordinates(outcome.economy))
    return economy.replace(**calibration.search(statistics, values))


def grid_size(economy: Economy, points: int | None) -> int:
    points = grid_points(economy.states) if points is None else points
    return checks.integer("grid_points", points, 10, MAX_GRID_POINTS)


def _watched(outcome: Equilibrium) -> Array:
    """The rate, and the Gini of assets above the borrowing limit.

    Where saving barely responds to wealth, the lotteries spread it far more than they move the rate.
    """
    assets, mass = outcome.distribution.assets, outcome.distribution.wealth
    spread = np.nan_to_num(gini(assets - assets[0], mass)) if outcome.determinate else 0.0
    return np.array([outcome.interest_rate, spread])


def _extrapolated(rough: Equilibrium, better: Equilibrium, size: int) -> Economy:
    """At the likely market condition on a grid of this size."""
    first, second = (len(each.policy.grid) ** -2 for each in (rough, better))
    ahead = (second - size**-2) / (first - second) if first > second else 0.0
    system = System(better.economy, Unknowns.of([better.economy], better.economy.chooses_hours))
    before, now = system.encode(rough.economy), system.encode(better.economy)
    try:
        return system.decode(now + ahead * (now - before))
    except ValueError:
        return better.economy
