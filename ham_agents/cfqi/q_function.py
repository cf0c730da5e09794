"""A learned Q-function: concave heads of raw assets, labour and savings."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, field

import numpy as np

from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.cfqi.maximize import Term, maximize
from ham_agents.cfqi.support import Support
from ham_agents.cfqi.units import Units
from ham_agents.heads.base import Head
from ham_env.checks import Array
from ham_env.economy.task import Task


@dataclass
class Piece:
    """Q in one state or, if labour is continuous, at all of them.

    `present` is a function of assets and savings: the reward in the factored backup, and all of Q in the
    sampled one. `future` is the factored backup's discounted continuation value, a function of savings.
    """

    present: Head | KnownReward
    future: Head | None = None
    support: Support | None = None


@dataclass
class States:
    """A batch of states, sorted into the pieces once so that it can be maximised over many times."""

    size: int
    groups: list[tuple[Piece, Array, Array, Array, Array]]  # a piece, its rows, their inputs and bounds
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
        owner = states.piece(self.task.entries(observations))
        units = np.repeat([self.units.money, self.units.labor], [assets, states.inputs])
        for index, piece in enumerate(self.pieces):
            rows = np.flatnonzero(owner == index)
            if len(rows):
                yield piece, rows, observations[rows, : len(units)] / units

    def terms(self, piece: Piece, context: Array) -> list[Term]:
        future = [] if piece.future is None else [(piece.future, context[:, self.task.budget.assets :])]
        return [(piece.present, context), *future]

    def q(self, observations: Array, savings: Array) -> Array:
        """Q less its `offset`."""
        values = np.zeros(savings.shape[:2])
        for piece, rows, context in self.split(observations):
            choices = savings[rows].reshape(-1, savings.shape[2]) / self.units.money
            for head, inputs in self.terms(piece, np.repeat(context, savings.shape[1], axis=0)):
                values[rows] += head.value(np.hstack([inputs, choices])).reshape(len(rows), -1)
        return self.units.reward * values

    def predict_value(self, observations: Array, actions: Array) -> Array:
        observations, savings = self.task.decode(observations, actions)
        return self.q(observations, savings[:, None, :])[:, 0] + self.offset

    def bounds(self, observations: Array) -> tuple[Array, Array]:
        """Γ(s) in total savings, narrowed to what the data supports."""
        budget = self.task.budget
        cash = budget.cash_of(observations)
        low, high = budget.bounds(cash)
        for piece, rows, _ in self.split(observations):
            if piece.support:
                low[rows], high[rows] = piece.support.clip(cash[rows], low[rows], high[rows])
        return low, high

    def states(self, observations: Array) -> States:
        low, high = (bound / self.units.money for bound in self.bounds(observations))
        groups = [
            (piece, rows, context, low[rows], high[rows]) for piece, rows, context in self.split(observations)
        ]
        return States(len(observations), groups)

    def maximum(self, states: States) -> Array:
        """The paper's JQ: the maximum of Q over Γ(s), less the offset, in the heads' units."""
        assets = self.task.budget.assets
        savings, values = np.empty((states.size, assets)), np.empty(states.size)
        for piece, rows, context, low, high in states.groups:
            start = None if states.savings is None else states.savings[rows]
            savings[rows], values[rows] = maximize(self.terms(piece, context), low, high, assets, start)
        states.savings = savings
        return values

    def best_savings(self, observations: Array) -> Array:
        savings = np.empty((len(observations), self.task.budget.assets))
        for first in range(0, len(observations), 20_000):  # bounds the memory
            states = self.states(observations[first : first + 20_000])
            self.maximum(states)
            savings[first : first + 20_000] = states.savings
        return self.units.money * savings
