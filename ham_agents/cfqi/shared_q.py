"""A learned Q-function whose one smooth head serves every state."""

from __future__ import annotations

import functools
from dataclasses import dataclass

import numpy as np

from ham_agents.cfqi.feasible import FeasibleSet, Supports
from ham_agents.cfqi.newton import Objective, projected_newton
from ham_agents.cfqi.q_function import FittedQ, StateBatch
from ham_agents.heads.smooth import SmoothHead
from ham_agents.heads.splines import ConcaveSplines
from ham_env.checks import Array
from ham_env.economy.ages import LifeCycleBudget
from ham_env.economy.cycle.states import Cycle
from ham_env.economy.states import bracket
from ham_env.economy.task import Task

_BLOCK = 8192  # rows at a time, which bounds the memory


def context(task: Task, observations: Array) -> Array:
    """What a head may depend on freely: all that an observation shows but its assets.

    A life cycle adds two things that age implies: labour in efficiency units, and whether one is retired.
    """
    entries, budget = task.entries(observations), task.budget
    if isinstance(budget, LifeCycleBudget):
        return np.column_stack([entries, budget.efficiency(entries.T), entries[:, 1] >= budget.working_years])
    return entries


@dataclass
class SharedQ(FittedQ):
    """Q(s, a) = present(context, assets, hours, savings) + future(context, savings) + offset.

    `present` is a sum of heads: the reward in the factored backup, and all of Q in the sampled one. With one
    asset, `future` is a spline for each of the solvers' states. A state keeps to
    `supports[support_of[its piece]]`.
    """

    task: Task
    present: list[SmoothHead]
    future: SmoothHead | ConcaveSplines | None
    supports: list[Supports]
    support_of: Array
    offset: float = 0.0

    def feasible(self, observations: Array) -> FeasibleSet:
        labels = self.support_of[self.task.states.index_of(self.task.entries(observations))]
        return FeasibleSet(self.task, observations, self.supports, labels)

    def inputs(self, observations: Array, hours: Array, savings: Array) -> Array:
        """Those of the `present` head."""
        chosen = [hours] if self.task.budget.max_hours else []
        return np.column_stack([self._fixed(observations), *chosen, savings])

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q less its `offset`."""
        self.task.states.index_of(
            self.task.entries(observations)
        )  # which refuses a state that does not exist
        hours = self.best_hours(observations, savings) if hours is None else hours
        each, choices = (
            np.repeat(observations, savings.shape[1], axis=0),
            savings.reshape(-1, savings.shape[2]),
        )
        inputs = self.inputs(each, hours.ravel(), choices)
        values = np.sum([head.value(inputs) for head in self.present], axis=0)
        if isinstance(self.future, SmoothHead):
            values += self.future.value(np.hstack([context(self.task, each), choices]))
        elif self.future:
            values += self.continuation(each)(np.arange(len(each)), choices)[0]
        return np.asarray(values.reshape(savings.shape[:2]))

    def maximum(self, states: StateBatch) -> Array:
        """The paper's JQ: the maximum of Q over Γ(s), less the offset."""
        region, first = states.feasible, states.feasible.first
        present = _given(self.present, self._fixed(region.observations))
        future = self.continuation(region.observations) if self.future else None

        def objective(rows: Array, points: Array) -> tuple[Array, Array, Array]:
            value, gradient, hessian = present(rows, points)
            if future:
                more = future(rows, points[:, first:])
                value += more[0]
                gradient[:, first:] += more[1]
                hessian[:, first:, first:] += more[2]
            return value, gradient, hessian

        start = region.guess() if states.best is None else states.best
        states.best, values = projected_newton(objective, region, start)
        return values

    def best_savings(self, observations: Array) -> Array:
        found = []
        for block in np.array_split(observations, len(observations) // _BLOCK + 1):
            self.maximum(states := self.states(block))
            found.append(states.savings)
        return np.concatenate(found)

    def best_hours(self, observations: Array, savings: Array) -> Array:
        if not self.task.budget.max_hours:
            return np.ones(savings.shape[:2])
        each, choices = (
            np.repeat(observations, savings.shape[1], axis=0),
            savings.reshape(-1, savings.shape[2]),
        )
        blocks = np.array_split(np.arange(len(each)), len(each) // _BLOCK + 1)
        found = [self._best_hours(each[rows], choices[rows]) for rows in blocks]
        return np.concatenate(found).reshape(savings.shape[:2])

    def continuation(self, observations: Array) -> Objective:
        """`future` and its derivatives, as a function of savings."""
        future = self.future
        if isinstance(future, SmoothHead):
            return _given([future], context(self.task, observations))
        assert future is not None
        neighbours = self._neighbours(self.task.entries(observations))

        def expand(rows: Array, savings: Array) -> tuple[Array, Array, Array]:
            total = np.zeros((3, len(rows)))
            for state, weight in neighbours:
                total += weight[rows] * np.array(future.expand(state[rows], savings[:, 0]))
            return total[0], total[1, :, None], total[2, :, None, None]

        return expand

    def _best_hours(self, observations: Array, savings: Array) -> Array:
        region = self.feasible(observations).hours_for(savings.sum(axis=1))
        objective = _given(self.present, self._fixed(observations), savings)
        return projected_newton(objective, region, (region.low + region.high) / 2)[0]

    def _fixed(self, observations: Array) -> Array:
        return np.hstack([context(self.task, observations), observations[:, : self.task.budget.assets]])

    def _neighbours(self, entries: Array) -> list[tuple[Array, Array]]:
        """The splines that stand for each row. No weight is negative, so that their sum is concave."""
        states = self.task.states
        if not isinstance(states, Cycle):
            return states.interpolation_weights(entries)
        below, above = bracket(states.entries_of(np.arange(states.nodes))[2], entries[:, 2])
        state = states.index_of(entries) * states.nodes + below
        return [(state, 1 - above), (state + 1, above)]


def _given(heads: list[SmoothHead], first: Array, last: Array | None = None) -> Objective:
    """The sum of the heads, as a function of the inputs between these."""
    units = [head.given(first, last) for head in heads]

    def expand(rows: Array, points: Array) -> tuple[Array, Array, Array]:
        parts = [head.expand_at(own.take(rows), points) for head, own in zip(heads, units, strict=True)]
        value, gradient, hessian = (functools.reduce(np.add, part) for part in zip(*parts, strict=True))
        return value, gradient, hessian

    return expand
