"""The paper's function class: a separate head for each of finitely many states."""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass
from typing import Any, Self

import numpy as np

from ham_agents.heads.base import Expansion, Objective
from ham_env.checks import Array


@dataclass
class HeadsByState:
    """A head that picks one of its `pieces` by the context, which is in its first inputs.

    Args:
        pieces: A `Head` for each state.
        state_of: The state of each row of inputs. It reads only the context.
        columns: The inputs that a piece reads, in its order. The last inputs stay last.
        units: A typical size of each input. Pieces see inputs over these, so that units do not matter.
        size: The same, for the output.
    """

    pieces: list[Any]
    state_of: Callable[[Array], Array]
    columns: Array
    units: Array
    size: float

    @property
    def kinked(self) -> bool:
        return bool(self.pieces[0].kinked)

    def fit(self, X: Array, y: Array, sample_weight: Array) -> Self:
        """Fit each piece to the rows of its state."""
        inputs = self.scaled(X)
        for piece, rows in self._split(self.state_of(X)):
            piece.fit(inputs[rows], y[rows] / self.size, sample_weight[rows])
        return self

    def value(self, X: Array) -> Array:
        """The function at each row of `X`."""
        inputs, values = self.scaled(X), np.empty(len(X))
        for piece, rows in self._split(self.state_of(X)):
            values[rows] = self.size * piece.value(inputs[rows])
        return values

    def restricted(self, fixed: Array) -> Objective:
        """For each row of `fixed`, which holds the first inputs, the function of the other inputs."""
        inputs, states = self.scaled(fixed), self.state_of(fixed)
        units = self.units[fixed.shape[1] :]

        def expand(rows: Array, points: Array, smoothing: float) -> Expansion:
            X = np.hstack([inputs[rows], points / units])
            value, gradient, hessian = (np.empty((len(rows), *[len(units)] * axes)) for axes in range(3))
            for piece, some in self._split(states[rows]):
                value[some], gradient[some], hessian[some] = piece.expand(X[some], len(units), smoothing)
            return (
                self.size * value,
                self.size / units * gradient,
                self.size / np.outer(units, units) * hessian,
            )

        return expand

    def scaled(self, X: Array) -> Array:
        """What a piece sees of these inputs, or of the first of them."""
        columns = self.columns[self.columns < X.shape[1]]
        return np.asarray(X[:, columns] / self.units[columns])

    def _split(self, states: Array) -> Iterator[tuple[Any, Array]]:
        """The pieces of these states, each with its rows."""
        for state in np.flatnonzero(np.bincount(states)):
            yield self.pieces[state], np.flatnonzero(states == state)
