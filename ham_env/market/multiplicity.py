"""Economies with more than one equilibrium: in the interest rate, or along the Laffer curve."""

from __future__ import annotations

import contextlib
import math

import numpy as np
from scipy.optimize import brentq, minimize_scalar

from ham_env.checks import ConvergenceError
from ham_env.economy.economy import Economy
from ham_env.market.response import Equilibrium
from ham_env.market.steady_state import SteadyStateSolver
from ham_env.market.system import time_preference
from ham_env.market.unknowns import Unknowns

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
