"""What learned Q-functions have in common, and the paper's form: a concave head for each state."""

from __future__ import annotations

from abc import ABC, abstractmethod
from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ham_agents.cfqi.feasible import FeasibleSet
from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.maximize import Term, golden_section, maximize
from ham_agents.cfqi.support import Support
from ham_agents.cfqi.units import Units
from ham_agents.heads.base import Head
from ham_env.checks import Array
from ham_env.economy.task import Task

_INFEASIBLE = 1e6  # the penalty for leaving Γ(s), which no slope of Q outweighs


@dataclass
class StateBatch:
    """States to be maximised over many times. Each search starts from `best`, the last one's result."""

    feasible: FeasibleSet
    best: Array | None = None
    groups: list[tuple[Piece, Array, Array]] | None = None  # `LearnedQ.split` of them

    @property
    def savings(self) -> Array:
        assert self.best is not None
        return self.best[:, -self.feasible.task.budget.assets :]


class FittedQ(ABC):
    """A Q-function of raw assets, labour, hours and savings. `q` and `maximum` leave out its `offset`."""

    task: Task
    offset: float

    @abstractmethod
    def feasible(self, observations: Array) -> FeasibleSet: ...

    @abstractmethod
    def q(self, observations: Array, savings: Array, hours: Array | None = None) -> Array: ...

    @abstractmethod
    def maximum(self, states: StateBatch) -> Array: ...

    @abstractmethod
    def best_savings(self, observations: Array) -> Array: ...

    @abstractmethod
    def best_hours(self, observations: Array, savings: Array) -> Array: ...

    def states(self, observations: Array) -> StateBatch:
        return StateBatch(self.feasible(observations))

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        """Γ(s) in total savings, narrowed to what the data supports."""
        return self.feasible(observations).bounds

    def predict_value(self, observations: Array, actions: Array) -> Array:
        observations, choice = self.task.decode(observations, actions)
        return self.q(observations, choice.savings[:, None], choice.hours[:, None])[:, 0] + self.offset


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


@dataclass
class LearnedQ(FittedQ):
    """Q(s, a) = present(s, a) + future(n, a) + offset, where the heads work in `units`."""

    task: Task
    pieces: list[Piece] = field(default_factory=list)
    offset: float = 0.0
    units: Units = field(default_factory=Units)

    def split(self, observations: Array) -> Iterator[tuple[Piece, Array, Array]]:
        """Each piece, its rows, and their state as its heads see it: with labour only if continuous."""
        states, assets = self.task.states, self.task.budget.assets
        labels = states.index_of(self.task.entries(observations))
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

    def feasible(self, observations: Array) -> FeasibleSet:
        supports = [(piece.support, piece.hours_support) for piece in self.pieces]
        labels = self.task.states.index_of(self.task.entries(observations))
        return FeasibleSet(self.task, observations, supports, labels)

    def maximum(self, states: StateBatch) -> Array:
        """The paper's JQ: the maximum of Q over Γ(s), less the offset, in the heads' units."""
        region, assets = states.feasible, self.task.budget.assets
        groups = states.groups = states.groups or list(self.split(region.observations))

        def at(hours: Array) -> Array:  # the best over savings is concave in hours
            low, high = (bound / self.units.money for bound in region.totals(region.rows, hours))
            savings, values = np.empty((len(hours), assets)), np.empty(len(hours))
            for piece, rows, context in groups:
                terms = self.terms(piece, self.with_hours(context, hours[rows]))
                start = None if states.best is None or region.first else states.best[rows]
                savings[rows], values[rows] = maximize(terms, low[rows], high[rows], assets, start)
            states.best = savings
            return values

        return at(golden_section(at, *region.hours) if region.first else np.ones(len(region.rows)))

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
        total, region = each.sum(axis=(1, 2)), self.feasible(rows)

        def objective(hours: Array) -> Array:
            low, high = region.totals(region.rows, hours)
            beyond = np.maximum(np.maximum(low - total, total - high), 0.0) / self.task.unit
            return np.asarray(
                self.q(rows, each, hours[:, None])[:, 0] / self.units.reward - _INFEASIBLE * beyond
            )

        return golden_section(objective, *region.hours).reshape(savings.shape[:2])
