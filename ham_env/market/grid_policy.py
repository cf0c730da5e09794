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
from ham_env.household.backward import Problem, Step
from ham_env.household.best_response import EulerQ, quantal_response
from ham_env.household.labor_supply import best_hours, frisch_demand
from ham_env.jit import kernel
from ham_env.market.forward import ForwardOperator, forward_once


@dataclass(slots=True)
class GridPolicy:
    """Arrays run over states, nodes and choices. A greedy policy has one choice, and no `probabilities`."""

    problem: Problem
    savings: Array
    hours: Any = 1.0
    probabilities: Array | None = None

    @classmethod
    def optimal(
        cls, problem: Problem, step: Step, temperature: float = 0.0, regularizer: str = "entropy"
    ) -> GridPolicy:
        """The choices of a backward step or, at a temperature above 0, the quantal response to its Q."""
        period, states = problem.period, problem.states
        if not temperature:
            if not period.budget.max_hours:
                return cls(problem, step.savings[..., None])
            hours = frisch_demand(period, problem.holdings.T, states.entries, step.c)[1]
            return cls(problem, step.savings[..., None], hours[..., None])
        task = Task(period.budget, states.states, float(states.discount.max()), temperature)
        q = EulerQ(task, period.utility, states, problem.grid, step.c_endogenous)
        if regularizer == "entropy" and task.action_size == 1:
            savings, probabilities = quantal_response(q, problem.cash, temperature)
            return cls(problem, savings, 1.0, probabilities)
        savings, probabilities = RegularizedPolicy(q, temperature, regularizer).savings_distribution(
            _observations(problem)
        )
        policy = cls(
            problem, savings.reshape(*step.c.shape, -1), 1.0, probabilities.reshape(*step.c.shape, -1)
        )
        if period.budget.max_hours:
            policy.hours = best_hours(period, *policy._situation, policy._expenditure)
        return policy

    @classmethod
    def of(cls, economy: Economy, grid: Array, policy: Policy) -> GridPolicy:
        """Any policy's choices."""
        problem = Problem(economy.period, economy.states, grid)
        choice, probabilities = choices(policy, economy.task, _observations(problem))
        shape = (*problem.cash.shape, -1)
        return cls(
            problem, choice.total.reshape(shape), choice.hours.reshape(shape), probabilities.reshape(shape)
        )

    def operator(self) -> ForwardOperator:
        return ForwardOperator(self.problem.grid, self.problem.states, self.savings, self.probabilities)

    def forward(self, mass: Array) -> Array:
        """Next period's population."""
        if self.probabilities is None:
            return forward_once(self.problem.grid, self.problem.states, self.savings[..., 0], mass)
        return self.operator().forward(mass)

    def mean(self, values: Any) -> Array:
        """Over each node's choices."""
        each: Array = np.broadcast_to(values, self.savings.shape)
        if self.probabilities is None:
            return each[..., 0]
        return np.asarray(np.einsum("snk,snk->sn", each, self.probabilities))

    def weights(self, mass: Array) -> Array:
        """The mass that makes each choice."""
        return mass[..., None] if self.probabilities is None else mass[..., None] * self.probabilities

    @property
    def spending(self) -> Array:
        return np.asarray(
            np.maximum(self.problem.period.spending(*self._situation, self._expenditure, self.hours), 0.0)
        )

    @property
    def earnings(self) -> Array:
        return np.broadcast_to(
            self.problem.budget.earnings(self._situation[1], self.hours), self.savings.shape
        )

    @property
    def rewards(self) -> Array:
        """Each node's mean, less the constant."""
        return self.mean(self.problem.period.utility.level(self.spending, self.hours))

    def contributions(self, taxes: bool) -> list[Array]:
        """Each node's labour, taxes if they are wanted, and the bequest that it is expected to leave."""
        problem, nothing = self.problem, np.zeros(self.problem.cash.shape)
        spending = self.spending if taxes and problem.budget.consumption_tax else 0.0
        deaths = problem.states.deaths
        return [
            problem.states.efficiency[:, None] * self.mean(self.hours),
            self.mean(problem.budget.taxes(*self._situation, self.hours, spending)) if taxes else nothing,
            nothing if deaths is None else deaths[:, None] * self.mean(self.savings),
        ]

    def sums(self, mass: Array, taxes: bool) -> Array:
        """The population's holdings of each asset, and then its `contributions`."""
        problem = self.problem
        if taxes or problem.budget.max_hours or problem.states.deaths is not None:
            others = [np.vdot(mass, each) for each in self.contributions(taxes)]
            return np.concatenate([(mass @ problem.holdings).sum(axis=0), others])
        # A path asks at every date, and needs only these.
        sums = np.zeros(problem.budget.assets + 3)
        _add_up(mass, problem.holdings, problem.states.efficiency, sums)
        return sums

    @property
    def _situation(self) -> tuple[Array, list[Array]]:
        """Holdings and entries, shaped to broadcast against the choices."""
        return self.problem.holdings.T[..., None], [each[..., None] for each in self.problem.states.entries]

    @property
    def _expenditure(self) -> Array:
        return np.asarray(self.problem.cash[..., None] - self.savings)


def totals_of(sums: Array) -> Totals:
    """From `GridPolicy.sums`, whose last entry must be the bequests that the period receives."""
    labor, taxes, bequests = sums[-3:].tolist()
    return Totals(sums[:-3] + bequests, labor, taxes, bequests)


@kernel
def _add_up(mass: Array, holdings: Array, efficiency: Array, sums: Array) -> None:
    """Holdings, and labour at fixed hours."""
    for node in range(len(holdings)):
        people = labor = 0.0
        for state in range(len(mass)):
            people, labor = people + mass[state, node], labor + mass[state, node] * efficiency[state]
        for asset in range(holdings.shape[1]):
            sums[asset] += people * holdings[node, asset]
        sums[-3] += labor


def _observations(problem: Problem) -> Array:
    states, nodes = problem.cash.shape
    entries = [np.repeat(column, nodes) for column in problem.states.columns.values()]
    return np.column_stack([np.tile(problem.holdings, (states, 1)), *entries])
