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
from scipy.optimize import brentq, minimize_scalar

from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.cycle.economy import CycleEconomy
from ham_env.economy.economy import Economy
from ham_env.market.calibration import AIM, Calibration, Pairs, Statistics
from ham_env.market.cycle import CycleSolver
from ham_env.market.equilibrium import Equilibrium, describe
from ham_env.market.forward import grid_points
from ham_env.market.statistics import gini
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.market.unknowns import System, Unknowns, time_preference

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


_SHORTEST_STEP = 0.05  # in x. Two equilibria that are closer than this may be taken for one
_NEGLIGIBLE_SUPPLY = 0.1  # over demand. Below it, no other equilibrium is near
_JACOBIAN_ERROR = 0.02  # relative, in each entry, from one-sided differences
_DIRECT_TRIALS = 60  # past the peak of the Laffer curve, a direct search would wander for hundreds
_RATES = (0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.99)


def other_equilibria(found: Equilibrium) -> tuple[float, ...]:
    """The interest rates of the other equilibria that a coarse scan finds, with one asset."""
    economy = found.economy
    if len(economy.x) > 1:
        return ()
    origin = time_preference(economy, economy.aggregates.instrument)
    upward = 2.0 if origin is None else economy.x[0] - origin - _SHORTEST_STEP / 10
    return tuple(sorted([*_scan(found, -1, upward), *_scan(found, 1, economy.market.REACH)]))


def _scan(found: Equilibrium, direction: int, reach: float) -> list[float]:
    """So far in x, toward higher interest rates (-1) or lower ones (1).

    Supply over demand seldom moves back toward 1 faster than in proportion to x, which sets the steps.
    """
    economy, solver, rates = found.economy, SteadyStateSolver(found.regularizer, found), []

    def precisely(distance: float) -> Equilibrium:
        trial = economy.at(economy.x + direction * distance)
        return solver.solve(trial, trial.task.grid(600), 1e-4, fixed=("x",))

    # Beside a root at which supply crosses demand in the usual way, the excess has this sign.
    last, excess, step = _SHORTEST_STEP / 5, -direction * 1e-9, _SHORTEST_STEP
    with contextlib.suppress(ConvergenceError, ValueError):  # households cannot live further out
        while reach > max(last, _SHORTEST_STEP) and (direction < 0 or 1 + excess > _NEGLIGIBLE_SUPPLY):
            distance = min(last + step, reach)
            trial = economy.at(economy.x + direction * distance)
            rough = solver.adjust(trial, found.policy.grid, 0.1)
            if rough.excess_supply * excess < 0:  # or only a tax on interest that `adjust` left swinging
                rough = solver.solve(trial, found.policy.grid, 1e-2, fixed=("x",))
            if rough.excess_supply * excess < 0:
                with contextlib.suppress(ValueError):  # a finer grid may not confirm it
                    root = brentq(lambda each: precisely(each).excess_supply, last, distance, xtol=1e-4)
                    rates.append(precisely(root).interest_rate)
            last, excess = distance, rough.excess_supply
            step = max(abs(math.log(max(1 + excess, 1e-3))), _SHORTEST_STEP + 0.1 * distance)
    return rates


def lowest_balancing_tax(
    solver: SteadyStateSolver, economy: Economy, points: int, tolerance: float
) -> Equilibrium:
    """A first solution. If a tax rate balances the budget, it is on the rising side of the Laffer curve."""
    by_tax = economy.government.balance.endswith("tax")
    try:
        solver.most_calls = solver.calls + _DIRECT_TRIALS if by_tax else np.inf
        start = solver.start(economy)
        outcome = solver.solve(start, start.task.grid(points), tolerance)
        if not by_tax or not outcome.determinate or _surplus_rises(solver, outcome, tolerance / 100):
            return outcome
    except (ConvergenceError, ValueError):
        if not by_tax:
            raise
    finally:
        solver.most_calls = np.inf
    return _climb_laffer_curve(solver, economy, points, tolerance)


def _surplus_rises(solver: SteadyStateSolver, outcome: Equilibrium, tolerance: float) -> bool:
    """Whether it rises with the tax rate, once all else has adjusted, beyond the error of the Jacobian."""
    unknowns = Unknowns.of([outcome.economy], outcome.economy.chooses_hours)
    k = unknowns.prices + unknowns.others.index("instrument")
    jacobian = solver.slopes(outcome, tolerance)
    inverse = np.linalg.pinv(jacobian)
    error = _JACOBIAN_ERROR * np.abs(inverse[k]) @ np.abs(jacobian) @ np.abs(inverse[:, k])
    return bool(inverse[k, k] > error)


def _climb_laffer_curve(
    solver: SteadyStateSolver, economy: Economy, points: int, tolerance: float
) -> Equilibrium:
    """From a rate of 0, with any surplus or deficit left to purchases, which nobody values."""
    name, obstacle = economy.government.balance, None
    found: dict[float, Equilibrium] = {}

    def surplus(rate: float) -> float:
        near = found[min(found, key=lambda each: abs(each - rate))].economy if found else economy
        start = solver.first_prices(near.under(near.z, near.x, instrument=rate))
        found[rate] = outcome = solver.solve(
            start, start.task.grid(points), tolerance / 10, fixed=("instrument",)
        )
        return economy.government.surplus(outcome.economy.aggregates, outcome.totals.taxes)

    rates = [
        rate / (1 - rate) if name == "consumption_tax" else rate * (1 - economy.demography.payroll_tax)
        for rate in _RATES
    ]
    curve: dict[float, float] = {}
    while rates:
        try:
            curve[rates[0]] = surplus(rates[0])
        except (ConvergenceError, ValueError) as error:
            obstacle = obstacle or error
        if min(curve.values(), default=0) < 0 <= max(curve.values(), default=0):
            return found[brentq(surplus, *list(curve)[-2:], xtol=tolerance / 10)]
        rate, *rates = rates
        # A surplus needs a subsidy. Where interest is negative, a tax on it is one.
        if rate == 0 and curve and (curve[0] > 0) != (name == "capital_tax" and found[0].interest_rate < 0):
            rates = [-rate for rate in _RATES[1:]]
    if not curve:
        assert obstacle is not None
        raise obstacle
    tried, best = sorted(curve), max(curve, key=lambda rate: curve[rate])
    if curve[best] > 0:
        raise ValueError(f"no {name} balances the budget: it is in surplus even at {list(curve)[-1]:g}")
    if tried[0] < best < tried[-1]:
        around = tried[tried.index(best) - 1], tried[tried.index(best) + 1]
        peak = minimize_scalar(lambda rate: -surplus(rate), bounds=around, options={"xatol": 2e-3})
        if peak.fun <= 0:
            return found[brentq(surplus, around[0], peak.x, xtol=tolerance / 10)]
        best, curve[peak.x] = peak.x, -peak.fun
    raised = found[best].totals.taxes / found[best].economy.aggregates.output
    raise ValueError(
        f"no {name} balances the budget: the revenue that it needs is past the peak of the Laffer curve. The "
        f"deficit is least at {name}={best:.3g}, where all taxes raise {raised:.1%} of output, and the "
        f"government needs {raised - curve[best]:.1%}"
        + (f". At some other rates, {obstacle}" if obstacle else "")
    )
