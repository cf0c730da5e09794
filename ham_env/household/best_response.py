"""A household's best response to prices, under a utility and shocks that may be true or estimated."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.budget import best_portfolio, equivalent_total
from ham_env.economy.economy import Economy
from ham_env.economy.policies import NODES, WEIGHTS, one_or_many
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.economy.states import StateTable, bracket
from ham_env.economy.task import Task
from ham_env.economy.utility import PeriodUtility, PowerPieces
from ham_env.elementary import exp_into, piecewise_power_into
from ham_env.household.backward import TOLERANCE, Problem, iterate
from ham_env.household.labor_supply import FIRST, NEXT, best_hours, clip_share, locate
from ham_env.jit import kernel


@dataclass(eq=False, repr=False)
class EulerQ:
    """Q(s, a) = u(spending, hours) + W(s, savings), where W is the discounted expected value of next period.

    The slope of W at `grid[j]` is the marginal utility of `c_endogenous[s, j]`, as `backward_step` finds it.
    Observations have shape (n, entries), and savings (n, choices, kinds of asset) unless a method says so.
    """

    task: Task
    utility: PeriodUtility
    states: StateTable
    grid: Array
    c_endogenous: Array

    @property
    def offset(self) -> float:
        """The constant in the value of a household as its life begins."""
        return float(self.states.starting_shares @ self._offsets)

    def offsets(self, observations: Array) -> Array:
        """What `q` and `maximum` leave out: the present value of the constant in the reward."""
        return np.asarray(sum(weight * self._offsets[state] for state, weight in self._weights(observations)))

    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q at Box actions, one for each observation."""
        observations, choice = self.task.decode(observations, actions)
        q = self.q(observations, choice.savings[:, None], choice.hours[:, None])
        return np.asarray(q[:, 0] + self.offsets(observations))

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        """The least and the most total savings."""
        return self.task.budget.bounds(self.task.budget.cash_of(observations))

    def best_savings(self, observations: Array) -> Array:
        """The savings that maximise Q, of shape (n, kinds of asset)."""
        budget = self.task.budget
        cash = budget.cash_of(observations)
        total = np.zeros(len(cash))
        for state, weight in self._weights(observations):
            _add_savings(cash, state, weight, self.grid, self.cash_endogenous, total)
        return best_portfolio(budget, np.clip(total, *budget.bounds(cash)))

    def best_hours(self, observations: Array, savings: Array) -> Array:
        """The hours that maximise Q for each choice of savings."""
        return best_hours(self.period, *self._situation(observations, savings))

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q less its `offsets`, of shape (n, choices). By default, hours are the best ones."""
        q = self._reward(observations, savings, hours)
        node, share = bracket(self.grid, equivalent_total(self.task.budget, savings, self.grid))
        for state, weight in self._weights(observations):
            cell = state[:, None] * len(self.grid) + node
            q += weight[:, None] * (self._continuation.take(cell) + self._gain(cell, node, share))
        return q

    def maximum(self, observations: Array) -> Array:
        """V less its `offsets`."""
        return self.q(observations, self.best_savings(observations)[:, None, :])[:, 0]

    @cached_property
    def period(self) -> Period:
        return Period(self.task.budget, self.utility)

    @cached_property
    def cash_endogenous(self) -> Array:
        """The cash with which a household saves each node, of shape (states, nodes)."""
        budget = self.task.budget
        savings = self.grid + 0 * self.c_endogenous
        if not budget.max_hours:  # spending is not cut off at 0, so the line between two nodes has no kink
            return np.asarray(savings + budget.price * self.c_endogenous)
        problem = Problem(self.period, self.states, self.grid)
        return np.asarray(savings + problem.expenditure(savings, self.c_endogenous))

    def _weights(self, observations: Array) -> list[tuple[Array, Array]]:
        """The rows of `states` that stand for each observation, with their weights."""
        return self.task.states.interpolation_weights(self.task.entries(observations))

    def _situation(self, observations: Array, savings: Array) -> tuple[Array, Array, Array]:
        """Holdings and entries as columns, and each choice's expenditure on spending and leisure."""
        budget = self.task.budget
        columns = observations.T[..., None]
        return columns, columns[budget.assets :], budget.cash_of(observations)[:, None] - savings.sum(axis=-1)

    def _reward(self, observations: Array, savings: Array, hours: Array | None) -> Array:
        situation = self._situation(observations, savings)
        if hours is None and self.task.budget.max_hours:
            hours = best_hours(self.period, *situation)
        return self.utility.level(self.period.spending(*situation, hours), hours)

    def _gain(self, cell: Array, node: Array, share: Array | float) -> Array:
        """The rise in W from a `node` to a `share` of the way to the next. `cell` indexes (state, node).

        Its slope is the marginal utility of a consumption that is linear in the cell, so the integral is a
        difference of utilities, and `best_savings` maximises this very Q.
        """
        start, level, pad = (each.take(cell) for each in self.cells)
        rise = share * (self.c_endogenous.take(cell + 1) - self.c_endogenous.take(cell)) + 2 * pad
        slope = (self.utility.of_spending.level(start + rise) - level) / rise
        gain = share * (np.diff(self.grid) / self.task.budget.price).take(node) * slope
        if self.states.cohorts:  # savings are worth nothing at the last age
            gain *= (self.states.discount > 0).take(cell // len(self.grid))
        return np.asarray(gain)

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """For `_gain`: the `c` at which each difference of utilities starts, that utility, and a padding.

        The padding widens the difference on both sides, so that a tiny one is not lost to rounding.
        """
        utility = self.utility.of_spending
        pad = 1e-6 * (self.c_endogenous + utility.shift)
        return self.c_endogenous - pad, utility.level(self.c_endogenous - pad), pad

    @cached_property
    def continuation_shape(self) -> Array:
        """W at the nodes, less its value at the middle one: its slope, integrated."""
        cells = np.arange(self.c_endogenous.size).reshape(self.c_endogenous.shape)[:, :-1]
        gains = self._gain(cells, cells[0], 1.0)
        # Summed outward from the middle, because the first cells can be huge.
        middle = len(self.grid) // 2
        shape = np.zeros_like(self.c_endogenous)
        shape[:, middle + 1 :] = np.cumsum(gains[:, middle:], axis=1)
        shape[:, :middle] = -np.cumsum(gains[:, middle - 1 :: -1], axis=1)[:, ::-1]
        return shape

    @cached_property
    def _continuation(self) -> Array:
        """W at the nodes. Its height comes from the Bellman equation at the middle node."""
        size = len(self.grid)
        states = np.arange(len(self.states))
        shape = self.continuation_shape
        holdings = best_portfolio(self.task.budget, np.full(len(states), self.grid[size // 2]))
        observations = self.task.observe(holdings, states)
        savings = self.best_savings(observations)
        node, share = bracket(self.grid, savings.sum(axis=1))
        flow = self._reward(observations, savings[:, None], None)[:, 0]
        flow += shape[states, node] + self._gain(states * size + node, node, share)
        return np.asarray(shape + self.states.present_value(self.states.discounted @ flow)[:, None])

    @cached_property
    def _offsets(self) -> Array:
        return self.utility.offset * self.states.present_value(np.ones(len(self.states)))


class Household(EulerQ):
    """The optimal policy in an economy, with the learners' `predict`, `predict_value` and `sample_action`.

    Attributes:
        step: The backward step at its fixed point, found in `iterations` steps from the `guess` of `Va`.
        assumed: The economy that the household took as given.
        economy: The same, unless a solver has since corrected it for the hours that households work.
    """

    def __init__(
        self, economy: Economy, grid: Array, guess: Array | None = None, tolerance: float = TOLERANCE
    ) -> None:
        self.problem = Problem(economy.period, economy.states, grid)
        steps = enumerate(iterate(self.problem, guess), 1)
        self.iterations, self.step = next((n, step) for n, (step, error) in steps if error < tolerance)
        super().__init__(economy.task, economy.period_utility, economy.states, grid, self.step.c_endogenous)
        self.economy = self.assumed = economy
        self.z = economy.z

    @one_or_many
    def predict(self, observations: Array) -> Array:
        """The optimal actions."""
        return self.regularized_policy(0.0).predict(observations)

    @one_or_many
    def predict_value(self, observations: Array, actions: Array) -> Array:
        """Q* at these actions."""
        return super().predict_value(observations, actions)

    @one_or_many
    def value(self, observations: Array) -> Array:
        """V*, the maximum of Q*."""
        observations = self.task.observations(observations)
        return np.asarray(self.maximum(observations) + self.offsets(observations))

    def regularized_policy(
        self, temperature: float | None = None, regularizer: str = "entropy"
    ) -> RegularizedPolicy:
        """The quantal response to Q*, by default at the environment's temperature."""
        return RegularizedPolicy(
            self, self.task.temperature if temperature is None else temperature, regularizer
        )

    def sample_action(self, observations: Array) -> Array:
        """Actions drawn from the quantal response."""
        return self.regularized_policy().predict(observations)


def quantal_response(q: EulerQ, cash: Array, temperature: float) -> tuple[Array, Array]:
    """The logit response to Q with fixed hours: savings and probabilities, of shape (states, nodes, choices).

    It is `RegularizedPolicy.savings_distribution` in one kernel, because a path asks for it at every date.
    """
    savings, probabilities = np.empty((2, *cash.shape, len(NODES)))
    tables = q.grid, q.c_endogenous, q.cells[1], q.continuation_shape, q.states.discount
    utility = q.utility.of_spending.pieces
    _logit(cash, tables, utility, q.task.budget.price, temperature, savings, probabilities)
    return savings, probabilities


@kernel
def _logit(
    cash: Array,
    tables: tuple[Array, ...],
    utility: PowerPieces,
    price: float,
    temperature: float,
    savings: Array,
    probabilities: Array,
) -> None:
    """Gauss-Legendre quadrature of exp(Q / temperature), on an interval that narrows to where the mass is.

    Q is computed as in `EulerQ.q`. The first half of `points` is each choice's spending, and the second half
    is the `c` at which `EulerQ._gain` ends its difference of utilities.
    """
    grid, c, level_at_node, W, discount = tables
    size = len(NODES)
    points, levels = np.empty((2, 2 * size))
    q = np.empty(size)
    cells = np.empty(size, np.uint64)
    for s, i in np.ndindex(cash.shape):
        saved, density = savings[s, i], probabilities[s, i]
        low = grid[0]
        width = max(min(cash[s, i], grid[-1]) - low, 0.0)
        while True:
            j = FIRST
            for k in range(size):
                saved[k] = low + width * NODES[k]
                j, share = locate(grid, saved[k], j)
                pad = 1e-6 * (c[s, j] + utility.shift)
                rise = share * (c[s, j + NEXT] - c[s, j]) + 2 * pad
                points[k] = (cash[s, i] - saved[k]) / price
                points[size + k] = c[s, j] - pad + rise
                q[k] = (saved[k] - grid[j]) / (price * rise) * (discount[s] > 0)
                cells[k] = j
            piecewise_power_into(points, utility, levels)
            best = -np.inf
            for k, j in enumerate(cells):
                q[k] = levels[k] + W[s, j] + q[k] * (levels[size + k] - level_at_node[s, j])
                best = max(best, q[k])
            first, last = size, 0  # of the choices whose density is above e^-18 of the peak
            for k in range(size):
                q[k] = (q[k] - best) / temperature
                if q[k] > -18:
                    first = min(first, k)
                    last = k
            left = NODES[first - 1] if first else 0.0
            right = NODES[last + 1] if last < size - 1 else 1.0
            if not (0 < right - left < 0.7 and width > 1e-12 * (grid[-1] - grid[0])):
                break
            low += width * left
            width *= right - left
        exp_into(q, density)
        for k in range(size):
            density[k] *= WEIGHTS[k] * (first <= k <= last)
        density /= density.sum()


@kernel
def _add_savings(
    cash: Array, state: Array, weight: Array, grid: Array, cash_endogenous: Array, total: Array
) -> None:
    """Add to `total` the weighted savings of each household, read between its state's endogenous nodes."""
    for row in range(len(cash)):
        nodes = cash_endogenous[state[row]]
        j, share = locate(nodes, cash[row], np.uint64(np.searchsorted(nodes[1:-1], cash[row])))
        total[row] += weight[row] * (grid[j] + clip_share(share) * (grid[j + NEXT] - grid[j]))
