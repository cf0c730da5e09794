"""The household's backward step: Carroll's (2006) endogenous grid method.

A steady state repeats it, a path takes it once a date, a life cycle once an age, and Krusell and Smith's
economy gives it more states. The utility and the shocks may be the true ones or estimates.
"""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import lru_cache
from typing import Any, NamedTuple

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.actions import Period
from ham_env.economy.budget import best_portfolio
from ham_env.economy.states import StateTable
from ham_env.household.labor_supply import frisch_demand, hours_thresholds, marginal_tax_on_interest
from ham_env.jit import kernel


class Step(NamedTuple):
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


def backward_step(problem: Problem, Va_next: Array) -> Step:
    """From next period's marginal value of assets to this period's choices and marginal value."""
    u = problem.period.utility.of_spending
    uc = problem.discounted_expectation(Va_next)  # the Euler equation: u'(c) = β E[Va']
    c_endogenous = u.spending_at(uc)
    a_next, c = problem.with_limits(c_endogenous)
    cash_endogenous = a_next + problem.expenditure(a_next, c)  # the budget constraint
    savings, c = interpolate(problem.cash, cash_endogenous, a_next, c)
    Va = problem.gross_return(c) * u.marginal(c)  # the envelope condition
    return Step(savings, c, Va, c_endogenous)


class Problem:
    """A household's problem at one date, on grids. Its savings lie on `grid`.

    It brings `assets`, which by default are the same nodes, in `holdings`, by default the best portfolios.
    """

    def __init__(
        self,
        period: Period,
        states: StateTable,
        grid: Array,
        assets: Array | None = None,
        holdings: Array | None = None,
    ) -> None:
        self.period, self.budget, self.states, self.grid = period, period.budget, states, grid
        self.assets = grid if assets is None else assets
        self.holdings = best_portfolio(self.budget, self.assets) if holdings is None else holdings
        self.cash: Array = self.budget.cash(self.holdings.T, *states.entries)
        self._taxes_interest = bool(self.budget.schedule and self.budget.schedule.reads_interest)
        self._return: Any = None
        self._thresholds = hours_thresholds(period, states.entries, self.cash)

    def discounted_expectation(self, Va: Array) -> Array:
        """In utility for each unit of spending that is given up."""
        states = self.states
        expected = states.discounted.dot(Va)
        if (
            states.signed
        ):  # a polynomial in capital can dip below 0 where marginal utility is wild, as at the cap
            expected = np.maximum(expected, 0.05 * np.abs(states.discounted) @ Va)
        if len(states.last_age):  # no amount of cash is worth saving
            expected[states.last_age] = self.period.utility.of_spending.marginal(
                1e3 * self.cash.max(keepdims=True)
            )
        return np.asarray(expected if self.budget.price == 1 else self.budget.price * expected)

    def with_limits(self, c: Array) -> tuple[Array, Array]:
        """Savings and consumption, with more points at the limits of saving, and where hours jump."""
        shift = self.period.utility.of_spending.shift
        below, above = _limit_nodes(len(self.grid) if self.budget.max_hours else 0)
        size = len(self.grid) + len(below) * (2 if shift else 1) + len(above)
        savings, wider = np.empty((2, len(c), size))
        _add_limits(self.grid, c, shift, below, above, savings, wider)
        if len(last := self.states.last_age):
            savings[last], wider[last] = self.grid[0], 2 * self.cash.max() * np.linspace(0, 1, size) ** 4
        if self._thresholds is None:
            return savings, wider
        extra = np.clip(self._thresholds, wider[:, :1], wider[:, -1:])
        savings = np.hstack([savings, interpolate(extra, wider, savings, savings)[0]])
        order = np.argsort(wider := np.hstack([wider, extra]), kind="stable")
        return np.take_along_axis(savings, order, 1), np.take_along_axis(wider, order, 1)

    def expenditure(self, savings: Array, c: Array) -> Array:
        """On spending and leisure, by households who choose these savings and this consumption."""
        period, entries, assets = self.period, self.states.entries, savings
        # If interest moves the tax on earnings, hours depend on the assets brought in, which this finds.
        for remaining in reversed(range(4 if self._taxes_interest and self.budget.max_hours else 1)):
            expenditure = period.expenditure([assets], entries, *frisch_demand(period, [assets], entries, c))
            if remaining:
                nodes = self.assets + 0 * self.cash
                assets = np.minimum(
                    interpolate(savings + expenditure, self.cash, nodes, nodes)[0], nodes[0, -1]
                )
        return np.asarray(expenditure)

    def gross_return(self, c: Array) -> Any:
        """The spending that one more unit of assets buys."""
        if self._return is None or (self._taxes_interest and self.budget.max_hours):
            held, entries = self.holdings.T, self.states.entries
            hours = frisch_demand(self.period, held, entries, c)[1] if self._taxes_interest else 1.0
            tax = marginal_tax_on_interest(self.budget, held, entries, hours)
            self._return = self.budget.marginal_return(self.holdings, entries, tax) / self.budget.price
        return self._return


def interpolate(x: Array, nodes: Array, first: Array, second: Array) -> tuple[Array, Array]:
    """Two functions of the same nodes, row by row. They are constant below them, and linear above."""
    one, two = np.empty(x.shape), np.empty(x.shape)
    _interpolate(x, nodes, first, second, one, two)
    return one, two


@lru_cache
def _limit_nodes(nodes: int) -> tuple[Array, Array]:
    """Consumption at the two limits, over that at the grid's ends. With fixed hours, a line needs no more."""
    count = max(nodes // 8, 16) if nodes else 1
    return np.arange(count) / count, 4.0 ** np.linspace(0, 1, count // 2 + 2)


@kernel
def _add_limits(
    grid: Array, c: Array, shift: float, below: Array, above: Array, savings: Array, wider: Array
) -> None:
    for row in range(len(c)):
        n, floor, top = 0, min(c[row, 0], 0.0), max(c[row, -1], 0.0)  # spending has a kink at 0
        if shift:
            for share in below:
                savings[row, n], wider[row, n] = grid[0], (floor + shift) * share - shift
                n += 1
        for share in below:
            savings[row, n], wider[row, n] = grid[0], floor + (c[row, 0] - floor) * share
            n += 1
        own, saved, given = wider[row, n:], savings[row, n:], c[row]
        for node in range(len(grid)):
            saved[node], own[node] = grid[node], given[node]
        for node in range(len(above)):
            saved[len(grid) + node], own[len(grid) + node] = grid[-1], (top + shift) * above[node] - shift


@kernel
def _interpolate(x: Array, nodes: Array, first: Array, second: Array, one: Array, two: Array) -> None:
    last, step = (
        np.uint64(nodes.shape[1] - 1),
        np.uint64(1),
    )  # unsigned indices spare a check for negative ones
    for row in range(len(x)):
        own, f, g, j = nodes[row], first[row], second[row], np.uint64(0)
        for i in range(x.shape[1]):
            point = x[row, i]
            while j + step < last and own[j + step] <= point:  # points rise along a row
                j += step
            share = max((point - own[j]) / max(own[j + step] - own[j], 1e-300), 0.0)
            one[row, i], two[row, i] = (
                f[j] + share * (f[j + step] - f[j]),
                g[j] + share * (g[j + step] - g[j]),
            )


TOLERANCE = 1e-8
MAX_ITERATIONS = 200_000
MEMORY = 8


def iterate(problem: Problem, Va: Array | None = None) -> Iterator[tuple[Step, float]]:
    """Each step from this guess, with the relative error that may remain in its marginal value."""
    if problem.states.cohorts:
        yield _by_age(problem), 0.0
        return
    Va = _first_guess(problem) if Va is None else Va
    points, changes = np.empty((2, MEMORY, *Va.shape))
    patience = 1 - problem.states.discount.max()
    for iteration in range(MAX_ITERATIONS):
        step = backward_step(problem, Va)
        largest = _record(step.Va, Va, points[iteration % MEMORY], changes[iteration % MEMORY])
        if not np.isfinite(largest):
            raise ConvergenceError("marginal utility overflows in the household problem")
        # The error that remains is at most the last step over 1 - discount, not the last step.
        yield step, (error := max(largest - 1e-12, 0.0) / patience)
        if iteration % MEMORY < MEMORY - 1 or iteration > 2000:
            Va = step.Va
            continue
        # Howard's method pays where a step is costly, as it is with hours, and many more would be needed.
        costly = problem.budget.max_hours and iteration > 30 and error < 1
        ahead = _howard(problem, step, Va, round(2 / patience)) if costly else _anderson(points, changes)
        Va = ahead if _plausible(ahead, step.Va) else step.Va
    raise ConvergenceError(f"the household problem did not converge in {MAX_ITERATIONS:,} iterations")


def solve(problem: Problem, guess: Array | None, tolerance: float) -> tuple[Step, int]:
    """The fixed point, and the number of iterations that it took."""
    steps = zip(iterate(problem, guess), itertools.count(1))
    return next((step, count) for (step, error), count in steps if error < tolerance)


def _by_age(problem: Problem) -> Step:
    """A finite life takes one step an age, from the last."""
    cohorts = problem.states.cohorts
    steps, Va = [], np.zeros((len(cohorts[0]), len(problem.grid)))
    for cohort in reversed(cohorts):
        steps.append(backward_step(Problem(problem.period, cohort, problem.grid), Va))
        Va = steps[-1].Va
    return Step(*map(np.concatenate, zip(*reversed(steps), strict=True)))


def _first_guess(problem: Problem) -> Array:
    """That households spend a tenth of what they can."""
    spare = problem.cash - problem.grid[0]
    c = 0.1 * spare + 1e-9 * np.median(spare[:, 0]) + 1e-12 * np.ptp(problem.grid)
    return problem.period.utility.of_spending.marginal(c)


def _anderson(points: Array, changes: Array) -> Array:
    """Anderson's acceleration: the mix of the latest steps whose changes best cancel."""
    gram = changes.reshape(MEMORY, -1) @ changes.reshape(MEMORY, -1).T
    weights = np.linalg.solve(gram + 1e-13 * gram.trace() * np.eye(MEMORY), np.ones(MEMORY))
    return np.asarray(weights / weights.sum() @ points.reshape(MEMORY, -1)).reshape(points[-1].shape)


def _howard(problem: Problem, step: Step, Va: Array, periods: int) -> Array:
    """Howard's improvement: so many more steps from `Va`, linearised around this one.

    A relative change in next period's marginal value passes to today's by the marginal propensity to save.
    """
    nodes = problem.grid + 0 * Va

    def expectation(values: Array) -> Array:
        expected = problem.states.discounted @ values
        return interpolate(step.savings, nodes, expected, expected)[0]

    propensity = np.clip(1e7 * (backward_step(problem, (1 + 1e-7) * Va).Va / step.Va - 1), 0, 1)
    passed, change = propensity * Va / expectation(Va), Va * np.log(step.Va / Va)
    total = change.copy()
    for _ in range(min(periods, 1000)):
        change = passed * expectation(change)
        total += change
    return np.asarray(Va * np.exp(np.clip(total / Va, -1, 1)))


@kernel
def _plausible(mixed: Array, latest: Array) -> bool:
    """Whether it is near the latest step, and falls with assets wherever that does."""
    for i in range(len(mixed)):
        for j in range(mixed.shape[1]):
            rises = j > 0 and mixed[i, j] > (1 + 1e-12) * mixed[i, j - 1] and latest[i, j] < latest[i, j - 1]
            if rises or not 0.5 * latest[i, j] < mixed[i, j] < 2 * latest[i, j]:
                return False
    return True


@kernel
def _record(updated: Array, before: Array, point: Array, change: Array) -> float:
    """Copy a step and its relative changes, and return the largest, which is NaN if any is."""
    largest = total = 0.0
    for i in range(len(updated)):
        for j in range(updated.shape[1]):
            point[i, j], change[i, j] = updated[i, j], updated[i, j] / before[i, j] - 1
            largest, total = max(largest, abs(change[i, j])), total + change[i, j]
    return largest + 0 * total
