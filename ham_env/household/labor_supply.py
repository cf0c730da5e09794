"""The choice between spending and leisure within a period, under any utility and any tax.

A household's marginal utility of consumption is stated as `c`: the spending that gives it that marginal
utility when it does not work. If utility is separable, that is simply its spending. It is below 0 where a
household would like to spend less than nothing.
"""

from __future__ import annotations

import math
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.taxes import UNTAXED, MarginalRates
from ham_env.economy.utility import CobbDouglasLeisure, FrischTable
from ham_env.elementary import exp, power
from ham_env.jit import kernel

_NO_WORK, _NO_WAGE = -40.0, -600.0  # in logs


def frisch_demand(period: Period, holdings: Columns, entries: Columns, c: Array) -> tuple[Array, Any]:
    """The spending and the hours at which u_c is that of `c`, and -u_h / u_c is the wage after all taxes."""
    budget, utility = period.budget, period.utility.of_spending
    if not budget.max_hours:
        return np.maximum(c, 0.0) if utility.shift else c, 1.0
    price = (1 + budget.consumption_tax) / (1 - budget.labor_tax)
    if isinstance(period.utility, CobbDouglasLeisure) and not budget.schedule and budget.max_hours == 1:
        return _cobb_douglas_demand(period.utility, c, budget.earnings(entries, 1.0) / price)
    table, schedule = period.utility.frisch_table, budget.schedule
    rates = schedule.marginal_rates if schedule else UNTAXED
    log_wealth, log_wage = -utility.log_marginal_at(c), np.log(budget.earnings(entries, 1.0) + 1e-300)
    log_price = math.log(price)
    if table.isoelastic and len(rates.log_earnings) == 2:  # the condition is a line in logs
        cost, rise = _line(table.log_hours, table.log_disutility[0])
        kept, fall = _line(rates.log_earnings, rates.log_kept[0])
        log_hours, spending = (
            ((1 + fall) * log_wage + (kept - cost - log_price) - log_wealth) / (rise - fall),
            c,
        )
    else:
        zeros, (log_hours, ratio) = np.zeros(c.shape), np.empty((2, *c.shape))
        interest = budget.interest(holdings) + zeros if schedule and schedule.reads_interest else zeros
        given = (
            log_wealth.ravel(),
            (log_wage + zeros).ravel(),
            interest.ravel(),
            log_price,
            math.log(budget.max_hours),
        )
        _solve_hours(*given, table, rates, log_hours.ravel(), ratio.ravel())
        spending = (c + utility.shift) * exp(ratio) - utility.shift
    return np.maximum(spending, 0.0) if utility.shift else spending, np.minimum(
        exp(log_hours), budget.max_hours
    )


def best_hours(period: Period, holdings: Columns, entries: Columns, expenditure: Array) -> Array:
    """The hours that make the most of an expenditure on spending and leisure."""
    if not period.budget.max_hours:
        return np.ones(expenditure.shape)
    return allocate(period, holdings, entries, expenditure)[1]


def allocate(period: Period, holdings: Columns, entries: Columns, expenditure: Array) -> tuple[Array, Array]:
    """The `c` whose Frisch demand costs this expenditure, and its hours, by the Anderson-Björck method."""
    budget, shift, shape = period.budget, period.utility.of_spending.shift, expenditure.shape
    held, state = (
        np.array([np.broadcast_to(each, shape).ravel() for each in group], float)
        for group in (holdings[: budget.assets], entries)
    )
    target, found, hours = np.maximum(expenditure, 0.0).ravel(), *np.zeros((2, expenditure.size))

    def excess(rows: Array, c: Array) -> Array:
        own = held[:, rows], state[:, rows]
        spending, hours[rows] = frisch_demand(period, *own, c)
        found[rows] = c
        return np.asarray(period.expenditure(*own, spending, hours[rows]) - target[rows])

    rows, latest = np.arange(len(target)), target / budget.price
    error = excess(rows, latest)
    while len(short := np.flatnonzero((error < -1e-9 * target) & (latest < 1e30))):  # if hours lower spending
        latest[short] *= 4
        error[short] = excess(short, latest[short])
    other, other_error = (
        np.full(len(rows), -shift),
        -target,
    )  # at an infinite marginal utility, nothing is bought
    for _ in range(100):
        open_ = (np.abs(error) > 1e-9 * target[rows]) & (np.abs(latest - other) > 1e-12 * (latest + shift))
        if not open_.any():
            break
        rows, latest, error, other, other_error = (
            each[open_] for each in (rows, latest, error, other, other_error)
        )
        c = latest - error * (latest - other) / (error - other_error)
        now = excess(rows, c)
        crossed, damping = now * error < 0, 1 - now / error
        other = np.where(crossed, latest, other)
        other_error = np.where(crossed, error, other_error * np.where(damping > 0.01, damping, 0.5))
        latest, error = c, now
    return found.reshape(shape), hours.reshape(shape)


def hours_thresholds(period: Period, entries: Columns, cash: Array) -> Array | None:
    """For each state, the values of `c` at which hours pass through many levels.

    None unless the disutility of hours is almost linear somewhere, as with indivisible labour (Hansen, 1985).
    Hours then go from none to all between two nodes of any grid.
    """
    if not period.budget.max_hours or not period.utility.frisch_table.almost_linear(period.budget.max_hours):
        return None
    shift, levels = period.utility.of_spending.shift, np.linspace(0, 1, 129)[1:] ** 3 * (1 - 1e-9)
    low = np.full((len(entries[0]), len(levels)), math.log(1e3 * np.abs(cash).max() + shift) - 40)
    for width in 40 / 2.0 ** np.arange(1, 42):  # bisection, in logs
        hours = frisch_demand(period, [0.0] * period.budget.assets, entries, np.exp(low + width) - shift)[1]
        low += width * (hours > levels * period.budget.max_hours)
    return np.asarray(np.exp(low[:, ::-1]) - shift)


def marginal_tax_on_interest(budget: Budget, holdings: Columns, entries: Columns, hours: Any) -> Any:
    """The schedule's, beyond the flat rate."""
    if not (budget.schedule and budget.schedule.reads_interest):
        return 0.0
    earnings, interest = np.log(budget.earnings(entries, hours) + 1e-300), budget.interest(holdings)
    zeros = np.zeros(np.broadcast(earnings, interest).shape)
    _rates_on_interest(
        budget.schedule.marginal_rates, (interest + zeros).ravel(), (earnings + zeros).ravel(), zeros.ravel()
    )
    return zeros


def _cobb_douglas_demand(utility: CobbDouglasLeisure, c: Array, wage: Any) -> tuple[Array, Array]:
    """`frisch_demand` in closed form, at a wage that is net of flat taxes."""
    consumption = np.maximum(c + utility.home_production, 1e-200)
    # The reservation wage, over the wage. At 1, the household does not work.
    reservation = np.minimum(consumption * ((1 / utility.share - 1) / (wage + 1e-100)), 1.0)
    ratio = power(reservation, (1 - utility.share) * (1 / utility.risk_aversion - 1))
    return np.maximum(consumption * ratio - utility.home_production, 0.0), 1 - reservation * ratio


def _line(nodes: Array, heights: Array) -> tuple[float, float]:
    """The intercept and the slope, from two points."""
    slope = float(heights[1] - heights[0]) / float(nodes[1] - nodes[0])
    return float(heights[0] - slope * nodes[0]), slope


@kernel
def _locate(nodes: Array, x: float, hint: int) -> tuple[int, float]:
    """The cell of x and its place in it, which is outside [0, 1] beyond the ends. Neighbours lie close."""
    low, high = hint, hint + 1
    for _ in range(4):
        if x < nodes[low] and low:
            low, high = low - 1, low
        elif x > nodes[high] and high < len(nodes) - 1:
            low, high = high, high + 1
        else:
            break
    else:
        low, high = 0, len(nodes) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if nodes[middle] < x else (low, middle)
    return low, (x - nodes[low]) / (nodes[low + 1] - nodes[low])


@kernel
def _same_cell(nodes: Array, cell: int, place: float) -> bool:
    return (place >= 0 or cell == 0) and (place <= 1 or cell == len(nodes) - 2)


@kernel
def _read(table: Array, row: int, down: float, column: int, right: float) -> tuple[float, float]:
    """A bilinear table's height, and its rise across the cell."""
    near = table[row, column] + down * (table[row + 1, column] - table[row, column])
    rise = table[row, column + 1] + down * (table[row + 1, column + 1] - table[row, column + 1]) - near
    return near + right * rise, rise


@kernel
def _solve_hours(
    log_wealth: Array,
    log_wage: Array,
    interest: Array,
    log_price: float,
    most: float,
    utility: FrischTable,
    rates: MarginalRates,
    log_hours: Array,
    log_consumption: Array,
) -> None:
    """Newton's method on the log of the first-order condition, which rises with t, the log of hours."""
    wealth_nodes, hours_nodes, disutility, consumption = utility
    interest_nodes, earnings_nodes, log_kept, _ = rates
    i = j = k = m = 0
    t = most - 1.0
    for n in range(len(log_wealth)):
        i, down = _locate(wealth_nodes, log_wealth[n], i)
        k, deep = _locate(interest_nodes, interest[n], k)
        low, high, right = _NO_WORK, most, 0.0
        tried_low = tried_high = False
        t = t if log_wage[n] > _NO_WAGE else low
        for _ in range(100):
            j, right = _locate(hours_nodes, t, j)
            m, along = _locate(earnings_nodes, log_wage[n] + t, m)
            cost, rise = _read(disutility, i, down, j, right)
            kept, fall = _read(log_kept, k, min(max(deep, 0.0), 1.0), m, along)
            residual = cost + log_wealth[n] + log_price - log_wage[n] - kept
            if residual > 0:
                high, tried_high = t, True
            else:
                low, tried_low = t, True
            slope = rise / (hours_nodes[j + 1] - hours_nodes[j]) - fall / (
                earnings_nodes[m + 1] - earnings_nodes[m]
            )
            goal = t - residual / max(slope, 1e-12)
            if high - low < 1e-12 or abs(goal - t) < 1e-11 or log_wage[n] < _NO_WAGE:
                break
            ahead, further = (
                (goal - t) / (hours_nodes[j + 1] - hours_nodes[j]),
                (goal - t) / (earnings_nodes[m + 1] - earnings_nodes[m]),
            )
            if (
                low < goal < high
                and _same_cell(hours_nodes, j, right + ahead)
                and _same_cell(earnings_nodes, m, along + further)
            ):
                t, right = goal, right + ahead  # the condition is linear there
                break
            if goal <= low:
                goal = (low + high) / 2 if tried_low else low
            elif goal >= high:
                goal = (low + high) / 2 if tried_high else high
            t = goal
        log_hours[n] = t if t > _NO_WORK else -700.0
        log_consumption[n] = _read(consumption, i, down, j, min(max(right, 0.0), 1.0))[0]


@kernel
def _rates_on_interest(rates: MarginalRates, interest: Array, log_earnings: Array, result: Array) -> None:
    row = column = 0
    for n in range(len(result)):
        row, down = _locate(rates[0], interest[n], row)
        column, right = _locate(rates[1], log_earnings[n], column)
        result[n] = _read(rates[3], row, min(max(down, 0.0), 1.0), column, min(max(right, 0.0), 1.0))[0]
