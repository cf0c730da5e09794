"""The household's backward step: Carroll's (2006) endogenous grid method.

A steady state repeats it (`iterate`), a path takes it once a date, a life cycle once an age, and Krusell and
Smith's economy gives it more states. The utility and the shocks may be the true ones or estimates.
"""

from __future__ import annotations

from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.actions import Period
from ham_env.economy.budget import best_portfolio
from ham_env.economy.states import StateTable
from ham_env.household.labor_supply import (
    FIRST,
    NEXT,
    frisch_demand,
    hours_thresholds,
    locate,
    marginal_tax_on_interest,
)
from ham_env.jit import kernel

TOLERANCE = 1e-8  # the relative error left in the marginal value of assets
MAX_ITERATIONS = 200_000
MEMORY = 8  # the number of steps that Anderson's acceleration mixes


class BackwardStep(NamedTuple):
    """Each array has a row for each state and a column for each node. `labor_supply.py` defines `c`.

    Attributes:
        savings, c: What a household chooses, given its assets.
        Va: The marginal value of those assets.
        c_endogenous: The consumption at which it would choose to save each node of the grid.
    """

    savings: Array
    c: Array
    Va: Array
    c_endogenous: Array


def backward_step(problem: Problem, Va_next: Array) -> BackwardStep:
    """From next period's marginal value of assets to this period's choices and marginal value."""
    u = problem.period.utility.of_spending
    uc = problem.discounted_expectation(Va_next)  # the Euler equation: u'(c) = β E[Va']
    c_endogenous = u.spending_at(uc)
    a_next, c = problem.with_limits(c_endogenous)
    cash_endogenous = a_next + problem.expenditure(a_next, c)  # the budget constraint
    savings, c = interpolate(problem.cash, cash_endogenous, a_next, c)
    Va = problem.gross_return(c) * u.marginal(c)  # the envelope condition
    return BackwardStep(savings, c, Va, c_endogenous)


class Problem:
    """A household's problem at one date, on grids.

    Attributes:
        grid: The levels of total assets that it may save, of shape (nodes,).
        assets: The levels that it brings into the period. By default they are the same.
        holdings: Their split, of shape (nodes, kinds of asset). By default it is the best portfolio.
        cash: Cash on hand at the most hours, of shape (states, nodes).
    """

    def __init__(
        self,
        period: Period,
        states: StateTable,
        grid: Array,
        assets: Array | None = None,
        holdings: Array | None = None,
    ) -> None:
        self.period = period
        self.budget = budget = period.budget
        self.states = states
        self.grid = grid
        self.assets = grid if assets is None else assets
        self.holdings = best_portfolio(budget, self.assets) if holdings is None else holdings
        self.cash: Array = budget.cash(self.holdings.T, *states.entries)
        # Under a joint tax on both, interest changes the return to work, and hours the return to saving.
        self._joint_tax = budget.max_hours and budget.schedule and budget.schedule.reads_interest
        self._return: Any = None
        self._thresholds = hours_thresholds(period, states.entries, self.cash)

    def discounted_expectation(self, Va: Array) -> Array:
        """β E[Va'], in utility for each unit of spending that is given up."""
        states = self.states
        expected: Array = states.discounted.dot(Va)
        # A polynomial in aggregate capital can dip below 0 where marginal utility is wild, as at the cap.
        if states.signed:
            expected = np.maximum(expected, 0.05 * np.abs(states.discounted) @ Va)
        if len(states.last_age):  # no amount of cash is worth saving
            expected[states.last_age] = self.period.utility.of_spending.marginal(
                1e3 * self.cash.max(keepdims=True)
            )
        return expected if self.budget.price == 1 else self.budget.price * expected

    def with_limits(self, c_endogenous: Array) -> tuple[Array, Array]:
        """Pairs of savings and `c`, each of shape (states, points), in rising order along a row.

        To the grid's nodes they add points at the borrowing limit and at the cap, where the Euler equation
        does not hold, and points where hours jump.
        """
        shift = self.period.utility.of_spending.shift
        below, above = _limit_nodes(len(self.grid) if self.budget.max_hours else 0)
        size = len(self.grid) + len(below) * (2 if shift else 1) + len(above)
        savings, c = np.empty((2, len(c_endogenous), size))
        _add_limits(self.grid, c_endogenous, shift, below, above, savings, c)
        if len(last := self.states.last_age):
            savings[last] = self.grid[0]
            c[last] = 2 * self.cash.max() * np.linspace(0, 1, size) ** 4
        if self._thresholds is None:
            return savings, c
        jumps = np.clip(self._thresholds, c[:, :1], c[:, -1:])
        savings = np.hstack([savings, interpolate(jumps, c, savings, savings)[0]])
        c = np.hstack([c, jumps])
        order = np.argsort(c, kind="stable")
        return np.take_along_axis(savings, order, 1), np.take_along_axis(c, order, 1)

    def expenditure(self, savings: Array, c: Array) -> Array:
        """What households who choose these savings and this `c` pay for spending and leisure."""
        period, entries = self.period, self.states.entries
        assets = savings
        # Under a joint tax, hours depend on the assets brought in, which a few rounds of substitution find.
        for remaining in reversed(range(4 if self._joint_tax else 1)):
            spending, hours = frisch_demand(period, [assets], entries, c)
            expenditure: Array = period.expenditure([assets], entries, spending, hours)
            if remaining:
                nodes = self.assets + 0 * self.cash
                assets = interpolate(savings + expenditure, self.cash, nodes, nodes)[0]
                assets = np.minimum(assets, self.assets[-1])
        return expenditure

    def gross_return(self, c: Array) -> Any:
        """The spending that one more unit of assets buys. Only a joint tax makes it depend on `c`."""
        if self._return is None or self._joint_tax:
            held, entries = self.holdings.T, self.states.entries
            hours = frisch_demand(self.period, held, entries, c)[1] if self._joint_tax else 1.0
            tax = marginal_tax_on_interest(self.budget, held, entries, hours)
            self._return = self.budget.marginal_return(self.holdings, entries, tax) / self.budget.price
        return self._return


def iterate(problem: Problem, Va: Array | None = None) -> Iterator[tuple[BackwardStep, float]]:
    """Repeat the backward step from a guess of `Va`, yielding each step and a bound on its relative error."""
    if problem.states.cohorts:
        yield _by_age(problem), 0.0
        return
    Va = _first_guess(problem) if Va is None else Va
    history, changes = np.empty((2, MEMORY, Va.size))
    impatience = 1 - problem.states.discount.max()
    for iteration in range(MAX_ITERATIONS):
        step = backward_step(problem, Va)
        slot = iteration % MEMORY
        largest = _record(step.Va.ravel(), Va.ravel(), history[slot], changes[slot])
        if not np.isfinite(largest):
            raise ConvergenceError("marginal utility overflows in the household problem")
        # The error that remains is at most the last change over 1 - discount, not the last change.
        error = max(largest - 1e-12, 0.0) / impatience
        yield step, error
        if slot < MEMORY - 1 or iteration > 2000:
            Va = step.Va
            continue
        # Howard's method pays where a step is costly, as it is with hours, and many more would be needed.
        if problem.budget.max_hours and iteration > 30 and error < 1:
            accelerated = _howard(problem, step, Va, round(2 / impatience))
        else:
            accelerated = _anderson(history, changes).reshape(Va.shape)
        Va = accelerated if _plausible(accelerated, step.Va) else step.Va
    raise ConvergenceError(f"the household problem did not converge in {MAX_ITERATIONS:,} iterations")


def _by_age(problem: Problem) -> BackwardStep:
    """Solve a finite life with one step for each age, from the last to the first."""
    cohorts = problem.states.cohorts
    steps = []
    Va = np.zeros((len(cohorts[0]), len(problem.grid)))
    for cohort in reversed(cohorts):
        steps.append(backward_step(Problem(problem.period, cohort, problem.grid), Va))
        Va = steps[-1].Va
    return BackwardStep(*map(np.concatenate, zip(*reversed(steps), strict=True)))


def _first_guess(problem: Problem) -> Array:
    """The marginal value of assets to households who spend a tenth of what they could."""
    spare = problem.cash - problem.grid[0]
    c = 0.1 * spare + 1e-9 * np.median(spare[:, 0]) + 1e-12 * np.ptp(problem.grid)
    return problem.period.utility.of_spending.marginal(c)


def _anderson(history: Array, changes: Array) -> Array:
    """Anderson's acceleration: the mix of the latest steps, a row each, whose changes best cancel."""
    gram = changes @ changes.T
    weights = np.linalg.solve(gram + 1e-13 * gram.trace() * np.eye(MEMORY), np.ones(MEMORY))
    mixed: Array = weights / weights.sum() @ history
    return mixed


def _howard(problem: Problem, step: BackwardStep, Va: Array, periods: int) -> Array:
    """Howard's improvement: `periods` more steps from `Va`, linearised around `step`.

    A relative change in next period's marginal value passes to today's by the marginal propensity to save.
    """
    nodes = problem.grid + 0 * Va

    def expectation(values: Array) -> Array:
        expected = problem.states.discounted @ values
        return interpolate(step.savings, nodes, expected, expected)[0]

    propensity = np.clip(1e7 * (backward_step(problem, (1 + 1e-7) * Va).Va / step.Va - 1), 0, 1)
    pass_through = propensity * Va / expectation(Va)
    total = change = Va * np.log(step.Va / Va)
    for _ in range(min(periods, 1000)):
        change = pass_through * expectation(change)
        total = total + change
    return np.asarray(Va * np.exp(np.clip(total / Va, -1, 1)))


def interpolate(x: Array, nodes: Array, f: Array, g: Array) -> tuple[Array, Array]:
    """Read two functions with the same nodes at `x`, row by row. They are constant below the nodes."""
    f_at_x, g_at_x = np.empty(x.shape), np.empty(x.shape)
    _interpolate(x, nodes, f, g, f_at_x, g_at_x)
    return f_at_x, g_at_x


@lru_cache
def _limit_nodes(nodes: int) -> tuple[Array, Array]:
    """Levels of `c` at the borrowing limit and at the cap, as multiples of `c` at the grid's two ends.

    `nodes` is 0 with fixed hours: `c` is then linear in cash at a limit, and needs few points.
    """
    count = max(nodes // 8, 16) if nodes else 1
    return np.arange(count) / count, 4.0 ** np.linspace(0, 1, count // 2 + 2)


@kernel
def _add_limits(
    grid: Array, c_endogenous: Array, shift: float, below: Array, above: Array, savings: Array, c: Array
) -> None:
    """Fill each row of `savings` and `c` with points at the borrowing limit, the grid, and then the cap."""
    for row, interior in enumerate(c_endogenous):
        n = 0
        floor = min(interior[0], 0.0)  # spending has a kink at 0
        if shift:
            for share in below:
                c[row, n] = (floor + shift) * share - shift
                n += 1
        for share in below:
            c[row, n] = floor + (interior[0] - floor) * share
            n += 1
        savings[row] = grid[-1]
        savings[row, :n] = grid[0]
        savings_row, c_row = savings[row, n:], c[row, n:]
        for node in range(len(grid)):
            savings_row[node] = grid[node]
            c_row[node] = interior[node]
        for node, factor in enumerate(above, len(grid)):
            c_row[node] = (max(interior[-1], 0.0) + shift) * factor - shift


@kernel
def _interpolate(x: Array, nodes: Array, f: Array, g: Array, f_at_x: Array, g_at_x: Array) -> None:
    for row in range(len(x)):
        row_nodes, f_row, g_row = nodes[row], f[row], g[row]
        j = FIRST
        for i in range(x.shape[1]):
            j, share = locate(row_nodes, x[row, i], j)
            share = max(share, 0.0)
            f_at_x[row, i] = f_row[j] + share * (f_row[j + NEXT] - f_row[j])
            g_at_x[row, i] = g_row[j] + share * (g_row[j + NEXT] - g_row[j])


@kernel
def _plausible(accelerated: Array, latest: Array) -> bool:
    """Whether an accelerated `Va` is within a factor of 2 of the latest, and falls wherever that falls."""
    for new, old in zip(accelerated, latest):  # noqa: B905  Numba has no `strict`
        for j in range(len(new)):
            rises = j > 0 and new[j] > (1 + 1e-12) * new[j - 1] and old[j] < old[j - 1]
            if rises or not 0.5 * old[j] < new[j] < 2 * old[j]:
                return False
    return True


@kernel
def _record(Va: Array, previous: Array, copy: Array, change: Array) -> float:
    """Store `Va` and its relative changes. Returns the largest change, or NaN if any is NaN."""
    largest = total = 0.0
    for i in range(len(Va)):
        copy[i] = Va[i]
        change[i] = Va[i] / previous[i] - 1
        largest = max(largest, abs(change[i]))
        total += change[i]
    return largest + 0 * total
