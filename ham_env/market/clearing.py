"""The equilibrium of an economy whose households respond optimally, on a grid that is fine enough.

The exact solver gives it the true parts, and a learner its estimates.
"""

from __future__ import annotations

import contextlib
import math
import warnings
from collections.abc import Iterator
from dataclasses import replace
from functools import partial

import numpy as np
from scipy.optimize import brentq

from ham_env import checks
from ham_env.checks import Array, ConvergenceError, ConvergenceWarning
from ham_env.economy.economy import Economy
from ham_env.market.calibration import AIM, Calibration, Pairs, Statistics
from ham_env.market.cycle import CycleSolver
from ham_env.market.equilibrium import Equilibrium
from ham_env.market.forward import grid_points
from ham_env.market.roots import Curve
from ham_env.market.statistics import gini
from ham_env.market.steady_state import COARSE_POINTS, SteadyStateSolver
from ham_env.market.unknowns import System, Unknowns, time_preference

MAX_GRID_POINTS = 20_000
_SHORTEST_STEP = 0.05  # in x. Two equilibria that are closer than this may be taken for one
_NEGLIGIBLE_SUPPLY = 0.1  # over demand. Below it, no other equilibrium is near
_JACOBIAN_ERROR = 0.02  # relative, in each entry, from one-sided differences
_DIRECT_TRIALS = 60  # past the peak of the Laffer curve, a direct search would wander for hundreds
_TAX_RATES = np.array([0.0, 0.1, 0.2, 0.3, 0.4, 0.5, 0.6, 0.7, 0.8, 0.87, 0.93, 0.97, 0.99])


def solver_for(economy: Economy, regularizer: str) -> SteadyStateSolver:
    """A new solver of the kind that the economy needs."""
    return (CycleSolver if economy.AGGREGATE_SHOCKS else SteadyStateSolver)(regularizer)


def grid_size(economy: Economy, points: int | None) -> int:
    """The number of grid points that a user asked for, checked, or the economy's default."""
    points = grid_points(economy.states) if points is None else points
    return checks.integer("grid_points", points, 10, MAX_GRID_POINTS)


def clear_market(
    economy: Economy, regularizer: str, points: int | None = None, scan: bool = True
) -> Equilibrium:
    """The equilibrium on a grid of so many points: by default, enough. With `scan`, it looks for others."""
    if economy.needs_simulation:
        raise ValueError(
            f"with several assets the exact solver needs temperature 0, got {economy.temperature}"
        )
    size = first_size = grid_size(economy, points)
    solver = solver_for(economy, regularizer)
    # Coarse grids find the neighbourhood and the Jacobian, so that the fine one needs few trials.
    coarse = rough = result = _first_solution(solver, economy, min(size, COARSE_POINTS))
    if size > 4 * COARSE_POINTS:
        result = solver.solve(rough.economy, rough.economy.task.grid(math.isqrt(size * COARSE_POINTS)), 1e-4)
    while True:
        start = _extrapolated(rough, result, size)
        rough = result
        result = solver.solve(start, rough.economy.task.grid(size), solver.TOLERANCE)
        if points is not None:
            break
        # Errors fall with the square of the number of points.
        change = abs(_rate_and_gini(result) - _rate_and_gini(rough))
        rate_error, gini_error = change / ((size / len(rough.policy.grid)) ** 2 - 1)
        if rate_error < solver.GRID_ERROR and gini_error < solver.GINI_ERROR:
            break
        if size >= 8 * first_size:
            warnings.warn(
                f"even on {size:,} grid points, the interest rate may be {100 * rate_error:.2g} points off, "
                f"and the wealth Gini {gini_error:.2g}",
                ConvergenceWarning,
                stacklevel=3,
            )
            break
        size *= 2
    if economy.states.cohorts:  # newborns may live on bequests, which are known only now
        result.economy.check_consumption()
    return replace(result, other_equilibria=_other_equilibria(coarse)) if scan else result


def calibrate(economy: Economy, pairs: Pairs, regularizer: str, points: int | None = None) -> Economy:
    """The economy whose equilibrium hits the targets."""
    calibration = Calibration(economy, pairs)
    size = grid_size(economy, points)

    def statistics(points: int | None, values: Statistics) -> Statistics:
        return calibration.statistics(
            clear_market(economy.replace(**values), regularizer, points, scan=False)
        )

    with warnings.catch_warnings(action="ignore"):
        try:  # finding prices and parameters together is quickest
            solver = solver_for(economy, regularizer)
            outcome = _lowest_balancing_tax(solver, economy.replace(**calibration.start), COARSE_POINTS)
            solver.most_calls = solver.calls + _DIRECT_TRIALS
            outcome = solver.calibrate(outcome.economy, min(size, COARSE_POINTS), 1e-3, calibration)
            outcome = solver.calibrate(outcome.economy, size, AIM / 5, calibration)
            values = calibration.values_in(outcome.economy)
        except (ConvergenceError, ValueError):  # on a fixed grid, since extreme values would need a huge one
            values = calibration.search(partial(statistics, size))
    # One trial confirms them, unless the grid must be refined.
    return economy.replace(**calibration.search(partial(statistics, points), values))


def _rate_and_gini(outcome: Equilibrium) -> Array:
    """What decides whether a grid is fine enough. The Gini is of assets above the borrowing limit.

    Where saving barely responds to wealth, the lotteries spread it far more than they move the rate.
    """
    assets, mass = outcome.distribution.assets, outcome.distribution.wealth
    spread = np.nan_to_num(gini(assets - assets[0], mass)) if outcome.determinate else 0.0
    return np.array([outcome.interest_rate, spread])


def _extrapolated(rough: Equilibrium, better: Equilibrium, size: int) -> Economy:
    """The economy at its likely market condition on a grid of this size, from those on two coarser ones."""
    rough_error, better_error = (len(each.policy.grid) ** -2 for each in (rough, better))
    system = System(better.economy, Unknowns.in_steady_state(better.economy))
    with contextlib.suppress(ValueError, ZeroDivisionError):  # the two grids may be the same
        ahead = (better_error - size**-2) / (rough_error - better_error)
        return system.decode(
            (1 + ahead) * system.encode(better.economy) - ahead * system.encode(rough.economy)
        )
    return better.economy


# The first solution, and why there may be none


def _first_solution(solver: SteadyStateSolver, economy: Economy, points: int) -> Equilibrium:
    """A rough equilibrium. If there is none, the error says whether the cap or the debt stands in the way."""
    try:
        return _lowest_balancing_tax(solver, economy, points)
    except (ConvergenceError, ValueError) as error:
        causes = []
        # With an excess supply, the cap is not what keeps the market from clearing.
        if (last := solver.latest) and last.residual < 0.01 and (note := last.distribution.cap_note()):
            causes.append(f"In the last trial, {note}")
        if debt := economy.government.debt_to_output:
            with contextlib.suppress(ConvergenceError, ValueError):
                fresh = solver_for(economy, solver.regularizer)
                _lowest_balancing_tax(fresh, economy.replace(debt_to_output=1e-3), points)
                causes.append(f"There is one with almost no debt, but not with debt_to_output={debt:g}.")
        if causes:
            error.args = (f"found no steady state. {' '.join(causes)} The search ended with: {error}",)
        raise


def _lowest_balancing_tax(solver: SteadyStateSolver, economy: Economy, points: int) -> Equilibrium:
    """A rough equilibrium. If a tax rate balances the budget, it is on the Laffer curve's rising side."""
    by_tax = economy.government.balance.endswith("tax")
    solver.most_calls = _DIRECT_TRIALS if by_tax else np.inf
    try:
        start = solver.start(economy)
        outcome = solver.solve(start, start.task.grid(points), 1e-3)
        if not by_tax or not outcome.determinate or _surplus_rises(solver, outcome):
            return outcome
    except (ConvergenceError, ValueError):
        if not by_tax:
            raise
    finally:
        solver.most_calls = np.inf
    return _climb_laffer_curve(solver, economy, points)


def _surplus_rises(solver: SteadyStateSolver, outcome: Equilibrium) -> bool:
    """Whether the surplus rises with the tax rate once all else has adjusted, beyond the Jacobian's error."""
    unknowns = Unknowns.in_steady_state(outcome.economy)
    k = unknowns.prices + unknowns.others.index("instrument")
    jacobian = solver.jacobian(outcome, 1e-5)
    inverse = np.linalg.pinv(jacobian)
    return bool(inverse[k, k] > _JACOBIAN_ERROR * abs(inverse[k]) @ abs(jacobian) @ abs(inverse[:, k]))


def _climb_laffer_curve(solver: SteadyStateSolver, economy: Economy, points: int) -> Equilibrium:
    """Raise the tax rate from 0 until the budget balances. Until then, purchases take up the difference."""
    name = economy.government.balance
    outcomes: dict[float, Equilibrium] = {}

    def surplus(rate: float) -> float:
        near = outcomes[min(outcomes, key=lambda each: abs(each - rate))].economy if outcomes else economy
        start = solver.first_prices(near.under(near.z, near.x, instrument=rate))
        outcomes[rate] = outcome = solver.solve(start, start.task.grid(points), 1e-4, fixed=("instrument",))
        return economy.government.surplus(outcome.economy.aggregates, outcome.totals.taxes)

    curve = Curve(surplus)
    if name == "consumption_tax":  # unlike a tax on income, it may pass 100%
        rates = _TAX_RATES / (1 - _TAX_RATES)
    else:
        rates = _TAX_RATES * (1 - economy.demography.payroll_tax)
    with contextlib.suppress(ConvergenceError, ValueError):
        # A surplus needs a subsidy. Where interest is negative, a tax on it is one.
        if (curve(0.0) > 0) != (name == "capital_tax" and outcomes[0].interest_rate < 0):
            rates = -_TAX_RATES
    if (rate := curve.root([rates.tolist()], 1e-4)) is not None:
        return outcomes[rate]
    rate = curve.nearest
    best = outcomes[rate]
    aggregates = best.economy.aggregates
    if curve(rate) > 0:
        cause = f"it is in surplus even at {rate:g}"
    elif aggregates.debt > 0 and best.totals.taxes < aggregates.debt_service:
        cause = "at no rate do taxes cover even the interest on the debt"
    else:
        raised = best.totals.taxes / aggregates.output
        cause = (
            f"the revenue that it needs is past the peak of the Laffer curve. The deficit is least at "
            f"{name}={rate:.3g}, where all taxes raise {raised:.1%} of output, and the government needs "
            f"{raised - curve(rate):.1%}"
        )
    obstacle = f". At some other rates, {curve.obstacle}" if curve.obstacle else ""
    raise ValueError(f"no {name} balances the budget: {cause}{obstacle}")


# Other equilibria


def _other_equilibria(found: Equilibrium) -> tuple[float, ...]:
    """The interest rates of the other equilibria that a coarse scan finds, with one asset."""
    economy = found.economy
    if len(economy.x) > 1:
        return ()
    origin = time_preference(economy, economy.aggregates.instrument)
    upward = 2.0 if origin is None else economy.x[0] - origin - _SHORTEST_STEP / 10
    return tuple(sorted([*_scan(found, -1, upward), *_scan(found, 1, economy.market.REACH)]))


def _scan(found: Equilibrium, direction: int, reach: float) -> Iterator[float]:
    """The equilibrium rates within `reach` in x, toward higher interest rates (-1) or lower ones (1).

    Supply over demand seldom moves back toward 1 faster than in proportion to x, which sets the steps.
    """
    solver = SteadyStateSolver(found.regularizer, found)

    def economy_at(distance: float) -> Economy:
        return found.economy.at(found.economy.x + direction * distance)

    def precisely(distance: float) -> Equilibrium:
        trial = economy_at(distance)
        return solver.solve(trial, trial.task.grid(600), 1e-4, fixed=("x",))

    last = _SHORTEST_STEP / 5
    step = _SHORTEST_STEP
    excess = -direction * 1e-9  # its sign beside a root at which supply crosses demand in the usual way
    with contextlib.suppress(ConvergenceError, ValueError):  # households cannot live further out
        while reach > max(last, _SHORTEST_STEP) and (direction < 0 or 1 + excess > _NEGLIGIBLE_SUPPLY):
            distance = min(last + step, reach)
            trial = economy_at(distance)
            rough = solver.adjust(trial, found.policy.grid, 0.1)
            if rough.excess_supply * excess < 0:  # perhaps only because `adjust` left a tax swinging
                rough = solver.solve(trial, found.policy.grid, 1e-2, fixed=("x",))
            if rough.excess_supply * excess < 0:
                with contextlib.suppress(ValueError):  # a finer grid may not confirm it
                    root = brentq(lambda each: precisely(each).excess_supply, last, distance, xtol=1e-4)
                    yield precisely(root).interest_rate
            last = distance
            excess = rough.excess_supply
            step = max(abs(math.log(max(1 + excess, 1e-3))), _SHORTEST_STEP + 0.1 * distance)
