"""A learned Q-function: concave heads of raw assets, labour, chosen hours and savings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.maximize import Term, golden_section, maximize
from ham_agents.cfqi.support import Support
from ham_agents.cfqi.units import Units
from ham_agents.heads.base import Head
from ham_env.checks import Array
from ham_env.economy.task import Task

_INFEASIBLE = 1e6  # the penalty for leaving Γ(s), which no slope of Q outweighs


@dataclass
class Piece:
    """Q in one state or, if labour is continuous, at all of them.

    `present` is a function of assets and savings: the reward in the factored backup, and all of Q in the
    sampled one. `future` is the factored backup's discounted continuation value, a function of savings.
    """

    present: Head | KnownReward
    future: Head | None = None
    support: Support | None = None
    hours_support: Support | None = None


Group = tuple[Piece, Array, Array, Array, Array]  # a piece, its rows, their inputs and bounds


@dataclass
class StateBatch:
    """A batch of states, sorted into the pieces once so that it can be maximised over many times."""

    groups: list[Group]
    observations: Array
    savings: Array | None = None  # the latest maximiser, from which the next search starts


@dataclass
class LearnedQ:
    """Q(s, a) = present(s, a) + future(n, a) + offset, where the heads work in `units`."""

    task: Task
    pieces: list[Piece] = field(default_factory=list)
    offset: float = 0.0
    units: Units = field(default_factory=Units)

    def split(self, observations: Array) -> Iterator[tuple[Piece, Array, Array]]:
        """Each piece, its rows, and their state as its heads see it: with labour only if continuous."""
        states, assets = self.task.states, self.task.budget.assets
        labels = states.piece(self.task.entries(observations))
        units = np.repeat([self.units.money, self.units.labor], [assets, states.inputs])
        for index, piece in enumerate(self.pieces):
            rows = np.flatnonzero(labels == index)
            if len(rows):
                yield piece, rows, observations[rows, : len(units)] / units

    def with_hours(self, context: Array, hours: Array) -> Array:
        """The `present` head's inputs but for savings."""
        most = self.task.budget.max_hours
        return np.column_stack([context, 2 * hours / most]) if most else context

    def terms(self, piece: Piece, inputs: Array) -> list[Term]:
        labor = slice(self.task.budget.assets, self.task.budget.assets + self.task.states.inputs)
        return [
            (piece.present, inputs),
            *([] if piece.future is None else [(piece.future, inputs[:, labor])]),
        ]

    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array:
        """Q less its `offset`."""
        values, hours = (
            np.zeros(savings.shape[:2]),
            self.best_hours(observations, savings) if hours is None else hours,
        )
        for piece, rows, context in self.split(observations):
            choices = savings[rows].reshape(-1, savings.shape[2]) / self.units.money
            inputs = self.with_hours(np.repeat(context, savings.shape[1], axis=0), hours[rows].ravel())
            for head, own in self.terms(piece, inputs):
                values[rows] += head.value(np.hstack([own, choices])).reshape(len(rows), -1)
        return self.units.reward * values

    def predict_value(self, observations: Array, actions: Array) -> Array:
        observations, choice = self.task.decode(observations, actions)
        return self.q(observations, choice.savings[:, None], choice.hours[:, None])[:, 0] + self.offset

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        """Γ(s) in total savings, narrowed to what the data supports."""
        if not self.task.budget.max_hours:
            return self._bounds_at(observations, self.task.budget.cash_of(observations))
        fewest, most = (self._cash_at(observations, hours) for hours in self._hours_range(observations))
        return self._bounds_at(observations, fewest)[0], self._bounds_at(observations, most)[1]

    def states(self, observations: Array) -> StateBatch:
        low, high = (bound / self.units.money for bound in self.bounds(observations))
        groups = [
            (piece, rows, context, low[rows], high[rows]) for piece, rows, context in self.split(observations)
        ]
        return StateBatch(groups, observations)

    def maximum(self, states: StateBatch) -> Array:
        """The paper's JQ: the maximum of Q over Γ(s), less the offset, in the heads' units."""
        if not self.task.budget.max_hours:
            return self._best(states, states.groups)
        observations = states.observations

        def at(hours: Array) -> Array:  # the best over savings is concave in hours
            bounds = self._bounds_at(observations, self._cash_at(observations, hours))
            low, high = (bound / self.units.money for bound in bounds)
            groups = [
                (piece, rows, self.with_hours(context, hours[rows]), low[rows], high[rows])
                for piece, rows, context, *_ in states.groups
            ]
            return self._best(states, groups)

        return at(golden_section(at, *self._hours_range(observations)))

    def best_savings(self, observations: Array) -> Array:
        savings = np.empty((len(observations), self.task.budget.assets))
        for first in range(0, len(observations), 20_000):  # bounds the memory
            states = self.states(observations[first : first + 20_000])
            self.maximum(states)
            savings[first : first + 20_000] = states.savings
        return self.units.money * savings

    def best_hours(self, observations: Array, savings: Array) -> Array:
        if not self.task.budget.max_hours:
            return np.ones(savings.shape[:2])
        rows, each = (
            np.repeat(observations, savings.shape[1], axis=0),
            savings.reshape(-1, 1, savings.shape[2]),
        )
        total = each.sum(axis=(1, 2))

        def objective(hours: Array) -> Array:
            low, high = self._bounds_at(rows, self._cash_at(rows, hours))
            beyond = np.maximum(np.maximum(low - total, total - high), 0.0) / self.task.unit
            return np.asarray(
                self.q(rows, each, hours[:, None])[:, 0] / self.units.reward - _INFEASIBLE * beyond
            )

        return golden_section(objective, *self._hours_range(rows)).reshape(savings.shape[:2])

    def _best(self, states: StateBatch, groups: list[Group]) -> Array:
        size, assets = len(states.observations), self.task.budget.assets
        savings, values = np.empty((size, assets)), np.empty(size)
        for piece, rows, inputs, low, high in groups:
            start = None if states.savings is None or self.task.budget.max_hours else states.savings[rows]
            savings[rows], values[rows] = maximize(self.terms(piece, inputs), low, high, assets, start)
        states.savings = savings
        return values

    def _bounds_at(self, observations: Array, cash: Array) -> tuple[Array, Array]:
        low, high = self.task.budget.bounds(cash)
        for piece, rows, _ in self.split(observations):
            if piece.support:
                low[rows], high[rows] = piece.support.clip(cash[rows], low[rows], high[rows])
        return low, high

    def _cash_at(self, observations: Array, hours: Array) -> Array:
        budget, entries = self.task.budget, self.task.entries(observations).T
        return np.asarray(budget.cash_of(observations) - budget.leisure(observations.T, entries, hours))

    def _hours_range(self, observations: Array) -> tuple[Array, Array]:
        task, cash = self.task, self.task.budget.cash_of(observations)
        low, high = (
            task.actions.work(observations.T, task.entries(observations).T, cash, end)[0]
            for end in (-1.0, 1.0)
        )
        for piece, rows, _ in self.split(observations):
            if piece.hours_support:
                low[rows], high[rows] = piece.hours_support.clip(cash[rows], low[rows], high[rows])
        return low, high
