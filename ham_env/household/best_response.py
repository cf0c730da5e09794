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
from ham_env.household import backward
from ham_env.household.backward import Problem
from ham_env.household.labor_supply import best_hours
from ham_env.jit import kernel


@dataclass(eq=False, repr=False)
class EulerQ:
    """Q(s, a) = u(spending, hours) + W(s, savings), where W is the discounted expected value of next period.

    The slope of W at `grid[j]` is the marginal utility of `c_endogenous[s, j]`, as `backward_step` finds it.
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
        observations, choice = self.task.decode(observations, actions)
        return self.q(observations, choice.savings[:, None], choice.hours[:, None])[:, 0] + self.offsets(
            observations
        )

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        return self.task.budget.bounds(self.task.budget.cash_of(observations))

    def best_savings(self, observations: Array) -> Array:
        budget = self.task.budget
        cash = budget.cash_of(observations)
        total, part = np.zeros(len(cash)), np.empty(len(cash))
        for state, weight in self._weights(observations):
            _save(cash, state, self.grid, self.cash_endogenous, part)
            total += weight * part
        return best_portfolio(budget, np.clip(total, *budget.bounds(cash)))

    def best_hours(self, observations: Array, savings: Array) -> Array:
        return best_hours(self.period, *self._unpack(observations, savings))

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q less its `offsets`."""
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
        """The cash with which a household saves each node."""
        savings, budget = self.grid + 0 * self.c_endogenous, self.task.budget
        if not budget.max_hours:  # uncut at 0, so that the line between two nodes has no kink
            return np.asarray(savings + budget.price * self.c_endogenous)
        return np.asarray(
            savings + Problem(self.period, self.states, self.grid).expenditure(savings, self.c_endogenous)
        )

    def _weights(self, observations: Array) -> list[tuple[Array, Array]]:
        return self.task.states.interpolation_weights(self.task.entries(observations))

    def _unpack(self, observations: Array, savings: Array) -> tuple[Array, Array, Array]:
        """Holdings and entries as columns, and each choice's expenditure."""
        budget, state = self.task.budget, observations.T[..., None]
        return state, state[budget.assets :], budget.cash_of(observations)[:, None] - savings.sum(axis=-1)

    def _reward(self, observations: Array, savings: Array, hours: Array | None) -> Array:
        situation = self._unpack(observations, savings)
        if hours is None and self.task.budget.max_hours:
            hours = best_hours(self.period, *situation)
        return self.utility.level(self.period.spending(*situation, hours), hours)

    def _gain(self, cell: Array, node: Array, share: Array | float) -> Array:
        """The rise in W over a share of a cell.

        Its slope is the marginal utility of a consumption that is linear in the cell, so the integral is a
        difference of utilities, and `best_savings` maximises this very Q.
        """
        start, level, pad = (each.take(cell) for each in self.cells)
        rise = share * (self.c_endogenous.take(cell + 1) - self.c_endogenous.take(cell)) + 2 * pad
        slope = (self.utility.of_spending.level(start + rise) - level) / rise
        gain = share * (np.diff(self.grid) / self.task.budget.price).take(node) * slope
        return np.asarray(
            gain * (self.states.discount > 0).take(cell // len(self.grid)) if self.states.cohorts else gain
        )

    @cached_property
    def cells(self) -> tuple[Array, Array, Array]:
        """Where each difference starts, and the utility there. Unpadded, a tiny one would be rounding."""
        utility = self.utility.of_spending
        pad = 1e-6 * (self.c_endogenous + utility.shift)
        return self.c_endogenous - pad, utility.level(self.c_endogenous - pad), pad

    @cached_property
    def continuation_shape(self) -> Array:
        """W at the nodes, less its value at the middle one: its slope, integrated."""
        size, states = len(self.grid), np.arange(len(self.states))
        nodes, middle = np.arange(size - 1), size // 2
        gains = self._gain(states[:, None] * size + nodes, nodes, 1.0)
        # Summed outward from the middle, because the first cells can be huge.
        shape = np.zeros_like(self.c_endogenous)
        shape[:, middle + 1 :] = np.cumsum(gains[:, middle:], axis=1)
        shape[:, :middle] = -np.cumsum(gains[:, middle - 1 :: -1], axis=1)[:, ::-1]
        return shape

    @cached_property
    def _continuation(self) -> Array:
        """W at the nodes. Its height comes from the Bellman equation."""
        size, states, shape = len(self.grid), np.arange(len(self.states)), self.continuation_shape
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
    """The optimal policy in an economy, with the learners' `predict`, `predict_value` and `sample_action`."""

    def __init__(
        self,
        economy: Economy,
        grid: Array,
        guess: Array | None = None,
        tolerance: float = backward.TOLERANCE,
    ) -> None:
        """`guess` is of the marginal value of assets."""
        self.problem = Problem(economy.period, economy.states, grid)
        self.step, self.iterations = backward.solve(self.problem, guess, tolerance)
        super().__init__(economy.task, economy.period_utility, economy.states, grid, self.step.c_endogenous)
        # A solver may later correct `economy` for the hours that households turn out to work.
        self.economy, self.assumed, self.z = economy, economy, economy.z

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
        return self.regularized_policy().predict(observations)


@kernel
def _save(cash: Array, state: Array, grid: Array, cash_endogenous: Array, result: Array) -> None:
    for row in range(len(cash)):
        own, low, high = cash_endogenous[state[row]], 0, len(grid) - 1
        while high - low > 1:
            middle = (low + high) // 2
            low, high = (middle, high) if own[middle] < cash[row] else (low, middle)
        share = (cash[row] - own[low]) / (own[high] - own[low])
        result[row] = grid[low] + min(max(share, 0.0), 1.0) * (grid[high] - grid[low])


def quantal_response(q: EulerQ, cash: Array, temperature: float) -> tuple[Array, Array]:
    """Savings and their probabilities, by state, cash and choice."""
    savings, probabilities = np.empty((2, *cash.shape, len(NODES)))
    settings = q.task.budget.price, temperature, 1e-12 * (q.grid[-1] - q.grid[0])
    tables = q.grid, q.c_endogenous, q.cells[1], q.continuation_shape, q.states.discount
    _respond(
        cash,
        tables,
        q.utility.of_spending.pieces,
        settings,
        savings,
        probabilities,
        np.empty((6, len(NODES))),
    )
    return savings, probabilities


@kernel
def _respond(
    cash: Array,
    tables: tuple[Array, ...],
    utility: PowerPieces,
    settings: tuple[float, float, float],
    savings: Array,
    probabilities: Array,
    work: Array,
) -> None:
    (grid, c, level_at_node, W, discount), (price, temperature, narrowest) = tables, settings
    points, levels, q, cells, last = work[:2].ravel(), work[2:4].ravel(), work[4], work[5], len(NODES) - 1
    for s in range(len(cash)):
        for i in range(cash.shape[1]):
            saved, density = savings[s, i], probabilities[s, i]
            low, width = grid[0], max(min(cash[s, i], grid[-1]) - grid[0], 0.0)
            while True:
                j = 0
                for k in range(len(NODES)):
                    saved[k] = low + width * NODES[k]
                    while j < len(grid) - 2 and grid[j + 1] <= saved[k]:
                        j += 1
                    pad = 1e-6 * (c[s, j] + utility.shift)
                    rise = (saved[k] - grid[j]) / (grid[j + 1] - grid[j]) * (c[s, j + 1] - c[s, j]) + 2 * pad
                    points[k], points[len(NODES) + k] = (cash[s, i] - saved[k]) / price, c[s, j] - pad + rise
                    q[k], cells[k] = (saved[k] - grid[j]) / (price * rise) * (discount[s] > 0), j
                piecewise_power_into(points, utility, levels)
                best = -np.inf
                for k in range(len(NODES)):
                    j = int(cells[k])
                    q[k] = levels[k] + W[s, j] + q[k] * (levels[len(NODES) + k] - level_at_node[s, j])
                    best = max(best, q[k])
                first, final = last, 0
                for k in range(len(NODES)):
                    q[k] = (q[k] - best) / temperature
                    if q[k] > -18:
                        first, final = min(first, k), k
                left, right = NODES[first - 1] if first else 0.0, NODES[final + 1] if final < last else 1.0
                if not (right - left < 0.7 and width > narrowest):
                    break
                low, width = low + width * left, width * (right - left)  # zoom in on the mass
            exp_into(q, density)
            total = 0.0
            for k in range(len(NODES)):
                density[k] *= WEIGHTS[k] * (first <= k <= final)
                total += density[k]
            for k in range(len(NODES)):
                density[k] /= total
