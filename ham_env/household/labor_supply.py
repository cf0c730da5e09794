"""The choice between spending and leisure within a period, under any utility and any tax.

A household's marginal utility of consumption is stated as `c`: the spending that gives it that marginal
utility when it does not work. If utility is separable, that is simply its spending. It is below 0 where a
household would like to spend less than nothing.
"""

from __future__ import annotations

import math
from functools import lru_cache
from typing import Any

import numpy as np

from ham_env.bisection import bisect
from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.taxes import UNTAXED, MarginalRates
from ham_env.economy.utility import CobbDouglasLeisure, FrischTable, PeriodUtility
from ham_env.elementary import exp, power
from ham_env.jit import kernel

# The logs of hours and of a wage below which they count as 0.
_NO_WORK = -40.0
_NO_WAGE = -600.0
# An index and its step, for `locate`. Unsigned ones spare Numba a check for negative indices.
FIRST = np.uint64(0)
NEXT = np.uint64(1)


def frisch_demand(period: Period, holdings: Columns, entries: Columns, c: Array) -> tuple[Array, Any]:
    """The spending and the hours at which u_c is that of `c`, and -u_h / u_c is the wage after all taxes."""
    budget, utility = period.budget, period.utility
    shift = utility.of_spending.shift
    if not budget.max_hours:
        return np.maximum(c, 0.0) if shift else c, 1.0
    price = (1 + budget.consumption_tax) / (1 - budget.labor_tax)  # of spending, in earnings before tax
    wage = budget.earnings(entries, 1.0)
    if isinstance(utility, CobbDouglasLeisure) and not budget.schedule and budget.max_hours == 1:
        return _cobb_douglas_demand(utility, c, wage / price)
    table = utility.frisch_table
    rates = budget.schedule.marginal_rates if budget.schedule else UNTAXED
    log_wealth = -utility.of_spending.log_marginal_at(c)
    log_wage = np.log(wage + 1e-300)
    log_price = math.log(price)
    if table.isoelastic and len(rates.log_earnings) == 2:  # the first-order condition is a line in logs
        cost, cost_slope = _line(table.log_hours, table.log_disutility[0])
        kept, kept_slope = _line(rates.log_earnings, rates.log_kept[0])
        log_hours = (1 + kept_slope) * log_wage + (kept - cost - log_price) - log_wealth
        log_hours /= cost_slope - kept_slope
        spending = c
    else:
        zeros, log_hours, log_ratio = np.zeros((3, *c.shape))
        interest = (
            budget.interest(holdings) + zeros if budget.schedule and budget.schedule.reads_interest else zeros
        )
        _solve_hours(
            log_wealth.ravel(),
            (log_wage + zeros).ravel(),
            interest.ravel(),
            log_price,
            math.log(budget.max_hours),
            table,
            rates,
            log_hours.ravel(),
            log_ratio.ravel(),
        )
        spending = (c + shift) * exp(log_ratio) - shift
    return np.maximum(spending, 0.0) if shift else spending, np.minimum(exp(log_hours), budget.max_hours)


def best_hours(period: Period, holdings: Columns, entries: Columns, expenditure: Array) -> Array:
    """The hours that make the most of an expenditure on spending and leisure."""
    if not period.budget.max_hours:
        return np.ones(expenditure.shape)
    return allocate(period, holdings, entries, expenditure)[1]


def allocate(period: Period, holdings: Columns, entries: Columns, expenditure: Array) -> tuple[Array, Array]:
    """The `c` whose Frisch demand costs this expenditure, and its hours. Both have the expenditure's shape.

    It uses Anderson and Björck's regula falsi, which needs a fifth of bisection's evaluations.
    """
    budget, shape = period.budget, expenditure.shape
    shift = period.utility.of_spending.shift
    held, state = (
        np.array([np.broadcast_to(each, shape).ravel() for each in group], float)
        for group in (holdings[: budget.assets], entries)
    )
    target = np.maximum(expenditure, 0.0).ravel()
    c, hours = np.zeros((2, len(target)))

    def excess(rows: Array, trial: Array) -> Array:
        """What the trial's demand costs beyond the target. It records the trial as these rows' answer."""
        household = held[:, rows], state[:, rows]
        c[rows] = trial
        spending, hours[rows] = frisch_demand(period, *household, trial)
        cost: Array = period.expenditure(*household, spending, hours[rows]) - target[rows]
        return cost

    # Each root lies between `latest` and `other`. At an infinite marginal utility, nothing is bought.
    rows = np.arange(len(target))
    other = np.full(len(rows), -shift)
    other_error = -target
    latest = target / budget.price
    error = excess(rows, latest)
    while len(short := np.flatnonzero((error < -1e-9 * target) & (latest < 1e30))):  # if hours lower spending
        latest[short] *= 4
        error[short] = excess(short, latest[short])
    for _ in range(100):
        unsolved = (abs(error) > 1e-9 * target[rows]) & (abs(latest - other) > 1e-12 * (latest + shift))
        if not unsolved.any():
            break
        rows, latest, error, other, other_error = (
            each[unsolved] for each in (rows, latest, error, other, other_error)
        )
        trial = latest - error * (latest - other) / (error - other_error)
        trial_error = excess(rows, trial)
        crossed = trial_error * error < 0
        damping = 1 - trial_error / error
        other = np.where(crossed, latest, other)
        other_error = np.where(crossed, error, other_error * np.where(damping > 0.01, damping, 0.5))
        latest, error = trial, trial_error
    return c.reshape(shape), hours.reshape(shape)


def hours_thresholds(period: Period, entries: Columns, cash: Array) -> Array | None:
    """The values of `c` at which hours pass through each of 128 levels, of shape (states, levels).

    None unless the disutility of hours is almost linear somewhere, as with indivisible labour (Hansen, 1985).
    Hours then go from none to all between two nodes of any grid.
    """
    budget = period.budget
    if not (budget.max_hours and _almost_linear(period.utility, budget.max_hours)):  # type: ignore[arg-type]
        return None
    shift = period.utility.of_spending.shift
    levels = np.linspace(1, 0, 128, endpoint=False) ** 3 * (1 - 1e-9) * budget.max_hours
    top = np.full((len(cash), len(levels)), math.log(1e3 * abs(cash).max() + shift))

    def works_more(log_c: Array) -> Any:
        return frisch_demand(period, [0.0] * budget.assets, entries, np.exp(log_c) - shift)[1] > levels

    thresholds: Array = np.exp(bisect(works_more, top - 40, top, 41)[0]) - shift
    return thresholds


@lru_cache(maxsize=8)  # a life cycle asks at every age
def _almost_linear(utility: PeriodUtility, max_hours: float) -> bool:
    return utility.frisch_table.almost_linear(max_hours)


def marginal_tax_on_interest(budget: Budget, holdings: Columns, entries: Columns, hours: Any) -> Any:
    """The tax schedule's marginal rate on interest, which comes on top of the flat `capital_tax`."""
    if not (budget.schedule and budget.schedule.reads_interest):
        return 0.0
    log_earnings = np.log(budget.earnings(entries, hours) + 1e-300)
    interest, log_earnings = np.broadcast_arrays(budget.interest(holdings), log_earnings)
    rates = interest.flatten()
    _to_rates_on_interest(budget.schedule.marginal_rates, log_earnings.flatten(), rates)
    return rates.reshape(interest.shape)


def _cobb_douglas_demand(utility: CobbDouglasLeisure, c: Array, wage: Any) -> tuple[Array, Array]:
    """`frisch_demand` in closed form, at a wage that is net of flat taxes."""
    consumption = np.maximum(c + utility.home_production, 1e-200)
    # The reservation wage, over the wage. At 1, the household does not work.
    reservation = np.minimum(consumption * ((1 / utility.share - 1) / (wage + 1e-100)), 1.0)
    ratio = power(reservation, (1 - utility.share) * (1 / utility.risk_aversion - 1))
    return np.maximum(consumption * ratio - utility.home_production, 0.0), 1 - reservation * ratio


def _line(nodes: Array, heights: Array) -> tuple[float, float]:
    """The intercept and the slope of the line through the first two points."""
    slope = (heights[1] - heights[0]) / (nodes[1] - nodes[0])
    return heights[0] - slope * nodes[0], slope


@kernel
def locate(nodes: Array, x: float, j: np.uint64) -> tuple[np.uint64, float]:
    """The cell of `nodes` that holds x, and x's place in it, which is outside [0, 1] beyond the ends.

    The search walks from cell `j`, because one point in a loop is seldom far from the last.
    """
    while j < np.uint64(len(nodes) - 2) and nodes[j + NEXT] <= x:
        j += NEXT
    while j and nodes[j] > x:
        j -= NEXT
    return j, (x - nodes[j]) / max(nodes[j + NEXT] - nodes[j], 1e-300)


@kernel
def clip_share(share: float) -> float:
    """The nearest number in [0, 1]."""
    return min(max(share, 0.0), 1.0)


@kernel
def _bilinear(
    table: Array, row: np.uint64, down: float, column: np.uint64, right: float
) -> tuple[float, float]:
    """A table's height at a place `down` and `right` in a cell, and its rise from left to right there."""
    left = (1 - down) * table[row, column] + down * table[row + NEXT, column]
    rise = (1 - down) * table[row, column + NEXT] + down * table[row + NEXT, column + NEXT] - left
    return left + right * rise, rise


@kernel
def _solve_hours(
    log_wealth: Array,
    log_wage: Array,
    interest: Array,
    log_price: float,
    log_max_hours: float,
    utility: FrischTable,
    rates: MarginalRates,
    log_hours: Array,
    log_ratio: Array,
) -> None:
    """Fill in each household's `log_hours`, and the `log_ratio` of its consumption to that without work.

    The residual of the first-order condition is the log of the marginal disutility of hours over the
    marginal utility of the earnings that are kept. It rises with t, the log of hours, and is piecewise
    linear. Newton's method solves it inside a bracket, starting from the previous household's hours.
    """
    wealth_nodes, hours_nodes, disutility, consumption = utility
    interest_nodes, earnings_nodes, log_kept, _ = rates
    i = j = k = m = FIRST  # the cells of wealth, hours, interest and earnings
    t = log_max_hours - 1.0
    for n in range(len(log_wealth)):
        i, wealth_place = locate(wealth_nodes, log_wealth[n], i)
        k, interest_place = locate(interest_nodes, interest[n], k)
        low, high = _NO_WORK, log_max_hours
        tried_low = tried_high = False
        t = t if log_wage[n] > _NO_WAGE else low
        for _ in range(100):
            j, hours_place = locate(hours_nodes, t, j)
            m, earnings_place = locate(earnings_nodes, log_wage[n] + t, m)
            cost, cost_rise = _bilinear(disutility, i, wealth_place, j, hours_place)
            kept, kept_rise = _bilinear(log_kept, k, clip_share(interest_place), m, earnings_place)
            residual = cost + log_wealth[n] + log_price - log_wage[n] - kept
            if residual > 0:
                high = t
                tried_high = True
            else:
                low = t
                tried_low = True
            hours_width = hours_nodes[j + NEXT] - hours_nodes[j]
            earnings_width = earnings_nodes[m + NEXT] - earnings_nodes[m]
            step = -residual / max(cost_rise / hours_width - kept_rise / earnings_width, 1e-12)
            if high - low < 1e-12 or abs(step) < 1e-11 or log_wage[n] < _NO_WAGE:
                break
            t += step
            if t <= low:
                t = (low + high) / 2 if tried_low else low
            elif t >= high:
                t = (low + high) / 2 if tried_high else high
        log_hours[n] = t if t > _NO_WORK else -700.0
        log_ratio[n] = _bilinear(consumption, i, wealth_place, j, clip_share(hours_place))[0]


@kernel
def _to_rates_on_interest(rates: MarginalRates, log_earnings: Array, interest: Array) -> None:
    """Replace each household's `interest` by the marginal tax rate on it."""
    row = column = FIRST
    for n in range(len(interest)):
        row, down = locate(rates.interest, interest[n], row)
        column, right = locate(rates.log_earnings, log_earnings[n], column)
        interest[n] = _bilinear(rates.on_interest, row, clip_share(down), column, clip_share(right))[0]
