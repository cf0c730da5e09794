"""What households do at each node of a grid, and what that adds up to."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Totals
from ham_env.economy.policies import Policy, choices
from ham_env.economy.regularized import RegularizedPolicy
from ham_env.economy.task import Task
from ham_env.household.backward import BackwardStep, Problem
from ham_env.household.best_response import EulerQ, quantal_response
from ham_env.household.labor_supply import frisch_demand
from ham_env.market.forward import ForwardOperator, forward_once


@dataclass(slots=True)
class GridPolicy:
    """Households' choices in a `problem`, as arrays of shape (states, nodes, choices).

    A greedy policy has one choice, and no `probabilities`. Fixed `hours` are the number 1.
    """

    problem: Problem
    savings: Array
    hours: Any = 1.0
    probabilities: Array | None = None

    @classmethod
    def optimal(
        cls, problem: Problem, step: BackwardStep, temperature: float = 0.0, regularizer: str = "entropy"
    ) -> GridPolicy:
        """The choices of a backward step or, at a temperature above 0, the quantal response to its Q."""
        period, states = problem.period, problem.states
        if not temperature:
            if not period.budget.max_hours:
                return cls(problem, step.savings[..., None])
            hours = frisch_demand(period, problem.holdings.T, states.entries, step.c)[1]
            return cls(problem, step.savings[..., None], hours[..., None])
        task = Task(period.budget, states.states, states.discount.max(), temperature)
        q = EulerQ(task, period.utility, states, problem.grid, step.c_endogenous)
        if regularizer == "entropy" and task.action_size == 1:
            savings, probabilities = quantal_response(q, problem.cash, temperature)
            return cls(problem, savings, 1.0, probabilities)
        return cls._read(problem, task, RegularizedPolicy(q, temperature, regularizer))

    @classmethod
    def of(cls, economy: Economy, grid: Array, policy: Policy) -> GridPolicy:
        """The choices of any policy, at the nodes of a grid."""
        return cls._read(Problem(economy.period, economy.states, grid), economy.task, policy)

    @classmethod
    def _read(cls, problem: Problem, task: Task, policy: Policy) -> GridPolicy:
        shape = problem.cash.shape
        state, node = np.indices(shape).reshape(2, -1)
        choice, probabilities = choices(policy, task, task.observe(problem.holdings[node], state))
        return cls(
            problem, *(each.reshape(*shape, -1) for each in (choice.total, choice.hours, probabilities))
        )

    def operator(self) -> ForwardOperator:
        """The forward step under these choices."""
        return ForwardOperator(self.problem.grid, self.problem.states, self.savings, self.probabilities)

    def forward(self, mass: Array) -> Array:
        """Next period's population."""
        if self.probabilities is None:
            return forward_once(self.problem.grid, self.problem.states, self.savings[..., 0], mass)
        return self.operator().forward(mass)

    def mean(self, values: Any) -> Array:
        """The mean of the values over each node's choices, of shape (states, nodes)."""
        each: Array = np.broadcast_to(values, self.savings.shape)
        if self.probabilities is None:
            return each[..., 0]
        return np.asarray(np.einsum("snk,snk->sn", each, self.probabilities))

    def weights(self, mass: Array) -> Array:
        """The mass that makes each choice."""
        return mass[..., None] if self.probabilities is None else mass[..., None] * self.probabilities

    @property
    def spending(self) -> Array:
        expenditure = self.problem.cash[..., None] - self.savings
        spending: Array = self.problem.period.spending(*self._situation, expenditure, self.hours)
        return np.maximum(spending, 0.0)

    @property
    def earnings(self) -> Array:
        return np.broadcast_to(
            self.problem.budget.earnings(self._situation[1], self.hours), self.savings.shape
        )

    @property
    def rewards(self) -> Array:
        """Each node's mean utility, less the constant in it."""
        return self.mean(self.problem.period.utility.level(self.spending, self.hours))

    def contributions(self, taxes: bool) -> list[Array]:
        """Each node's labour, its taxes if they are wanted, and the bequest that it is expected to leave."""
        budget, states = self.problem.budget, self.problem.states
        nothing = np.zeros(self.problem.cash.shape)
        spending = self.spending if taxes and budget.consumption_tax else 0.0
        return [
            states.efficiency[:, None] * self.mean(self.hours),
            self.mean(budget.taxes(*self._situation, self.hours, spending)) if taxes else nothing,
            nothing if states.deaths is None else states.deaths[:, None] * self.mean(self.savings),
        ]

    def sums(self, mass: Array, taxes: bool) -> Array:
        """The population's holdings of each asset, and then the totals of its three `contributions`."""
        problem = self.problem
        if taxes or problem.budget.max_hours or problem.states.deaths is not None:
            totals: list[Any] = [np.vdot(mass, each) for each in self.contributions(taxes)]
        else:  # a path asks at every date, and needs only labour
            totals = [problem.states.efficiency.dot(mass.sum(axis=1)), 0.0, 0.0]
        return np.concatenate([mass.sum(axis=0).dot(problem.holdings), totals])

    @property
    def _situation(self) -> tuple[Array, list[Array]]:
        """Holdings and entries, shaped to broadcast against the choices."""
        return self.problem.holdings.T[..., None], [each[..., None] for each in self.problem.states.entries]


def totals_of(sums: Array) -> Totals:
    """From `GridPolicy.sums`, whose last entry must be the bequests that the period receives."""
    labor, taxes, bequests = sums[-3:].tolist()
    return Totals(sums[:-3] + bequests, labor, taxes, bequests)
