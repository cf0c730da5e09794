"""Functions with a separate piece for each of finitely many states.

`HeadsByState` is the paper's function class, whose pieces are heads. The pieces of `SplinesByState` are
`ConcaveSplines` in one input, which follow values on a grid. `Curves` are piecewise linear tables.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from functools import cached_property, reduce
from typing import Any, Self

import numpy as np
from scipy.optimize import isotonic_regression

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
        size: A typical size of the output, by which the targets are divided.
    """

    pieces: list[Any]
    state_of: Callable[[Array], Array]
    columns: Array
    units: Array
    size: float

    @property
    def kinked(self) -> Any:
        return self.pieces[0].kinked

    def fit(self, X: Array, y: Array, sample_weight: Array) -> Self:
        """Fit each piece to the rows of its state."""
        inputs = self.scaled(X)
        for piece, rows in self._split(self.state_of(X)):
            piece.fit(inputs[rows], y[rows] / self.size, sample_weight[rows])
        return self

    def value(self, X: Array) -> Array:
        """The function at each row of `X`."""
        inputs = self.scaled(X)
        values = np.empty(len(X))
        for piece, rows in self._split(self.state_of(X)):
            values[rows] = self.size * piece.value(inputs[rows])
        return values

    def restricted(self, fixed: Array) -> Objective:
        """For each row of `fixed`, which holds the first inputs, the function of the other inputs."""
        inputs = self.scaled(fixed)
        states = self.state_of(fixed)
        units = self.units[fixed.shape[1] :]

        def expand(rows: Array, points: Array, smoothing: float) -> Expansion:
            X = np.hstack([inputs[rows], points / units])
            value, gradient, hessian = (np.empty((len(rows), *[len(units)] * axes)) for axes in range(3))
            for piece, part in self._split(states[rows]):
                value[part], gradient[part], hessian[part] = piece.expand(X[part], len(units), smoothing)
            return (
                self.size * value,
                self.size / units * gradient,
                self.size / np.outer(units, units) * hessian,
            )

        return expand

    def scaled(self, X: Array) -> Array:
        """The columns of `X` that a piece reads, over their units. `X` may lack the last inputs."""
        columns = self.columns[self.columns < X.shape[1]]
        return np.asarray(X[:, columns] / self.units[columns])

    def _split(self, states: Array) -> Iterator[tuple[Any, Array]]:
        """The pieces of these states, each with its rows."""
        for state in np.flatnonzero(np.bincount(states)):
            yield self.pieces[state], np.flatnonzero(states == state)


@dataclass(frozen=True)
class ConcaveSplines:
    """Concave quadratic splines on the same knots, one for each row of `slopes`.

    Args:
        knots: Of shape (knots,), rising.
        slopes: Each spline's slope at each knot, of shape (splines, knots). A row falls.
        last: Each spline's value at the last knot.
    """

    knots: Array
    slopes: Array
    last: Array

    @classmethod
    def through(cls, grid: Array, values: Array) -> ConcaveSplines:
        """Splines that follow each row of `values` on the `grid`, with their slopes made to fall."""
        widths = np.diff(grid)
        chords = np.diff(values) / widths
        for row in np.flatnonzero((np.diff(chords) > 0).any(axis=1)):
            chords[row] = isotonic_regression(chords[row], weights=widths, increasing=False).x
        knots = np.concatenate([grid[:1], grid[:-1] + widths / 2, grid[-1:]])
        # A chord's slope is the mean over its cell, which differs from the slope at the middle. The
        # correction is capped, so that the slopes still fall.
        falls = -np.diff(chords)
        bends = falls / np.diff(knots[1:-1])
        room = np.minimum(falls[:, 1:], falls[:, :-1]) / 2
        chords[:, 1:-1] += np.clip(widths[1:-1] * np.diff(bends) / 8, -room, room)
        first = chords[:, 0] + bends[:, 0] * widths[0] / 2
        last = chords[:, -1] - bends[:, -1] * widths[-1] / 2
        slopes = np.minimum.accumulate(np.column_stack([first, chords, last]), axis=1)
        return cls(knots, slopes, values[:, -1])

    def expand(self, rows: Array, x: Array) -> tuple[Array, Array, Array]:
        """The value and two derivatives of spline `rows[i]` at `x[i]`. End pieces go on beyond the knots."""
        piece = np.clip(np.searchsorted(self.knots, x), 1, len(self.knots) - 1)
        place = rows * len(self.knots) + piece
        offset = x - np.take(self.knots, piece)
        slope = np.take(self.slopes, place)
        bend = (slope - np.take(self.slopes, place - 1)) / np.take(np.diff(self.knots), piece - 1)
        value = np.take(self.heights, place) + offset * (slope + bend * offset / 2)
        return value, slope + bend * offset, bend

    @cached_property
    def heights(self) -> Array:
        """The values at the knots, summed from the flat end, whose digits the steep end would swamp."""
        rises = (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2 * np.diff(self.knots)
        return np.asarray(
            self.last[:, None] - np.pad(rises, ((0, 0), (0, 1)))[:, ::-1].cumsum(axis=1)[:, ::-1]
        )


@dataclass
class SplinesByState:
    """A function of a context and one input, with a spline in that input for each of finitely many states.

    `neighbours` maps the rows of a context to pairs `(states, weights)`, with an entry for each row. The
    function is the weighted sum of those states' splines. No weight is negative, so it is concave.
    """

    splines: ConcaveSplines
    neighbours: Callable[[Array], list[tuple[Array, Array]]]
    kinked = False

    def fit(self, grid: Array, values: Array, states: Array) -> None:
        """Refit the splines of `states` to `values`, of shape (states, grid). The grid must not change."""
        fitted = ConcaveSplines.through(grid, values)
        self.splines.slopes[states] = fitted.slopes
        self.splines.last[states] = fitted.last
        self.splines = replace(self.splines)  # a copy has no cached `heights`

    def value(self, X: Array) -> Array:
        """The function at each row of `X`."""
        parts = (weight * self.splines.expand(at, X[:, -1])[0] for at, weight in self.neighbours(X[:, :-1]))
        return np.asarray(sum(parts))

    def restricted(self, fixed: Array) -> Objective:
        """The function of the last input, for each row of a context."""
        neighbours = self.neighbours(fixed)
        states, weights = zip(*neighbours, strict=True)
        if (whole := np.max(weights, axis=0)).min(
            initial=1
        ) == 1:  # each row is at one state, which is faster
            neighbours = [(np.choose(np.argmax(weights, axis=0), states), whole)]

        def expand(rows: Array, points: Array, _: float) -> Expansion:
            parts = (w[rows] * np.array(self.splines.expand(at[rows], points[:, 0])) for at, w in neighbours)
            total = reduce(np.add, parts)
            return total[0], total[1, :, None], total[2, :, None, None]

        return expand


class Curves:
    """Piecewise linear functions of one input, for each of several groups. They are flat beyond their ends.

    A group's table has a row of rising knots, and then a row of heights for each function.
    """

    def __init__(self, tables: list[Array]) -> None:
        self.tables = tables
        self._first, self._last = np.array([table[0, [0, -1]] for table in tables]).T
        self._knots, *self._heights = np.hstack(tables)
        widths = np.diff(self._knots, append=np.inf)
        self._slopes = np.diff(self._heights, append=0.0) / np.where(widths > 0, widths, np.inf)
        self._sorted = np.sort(self._knots)
        self._keys = self._key(np.repeat(np.arange(len(tables)), [len(t[0]) for t in tables]), self._knots)

    def at(self, groups: Any, x: Any) -> list[Array]:
        """Each function's height at each x, in that row's group."""
        x = np.clip(x, np.take(self._first, groups), np.take(self._last, groups))
        knot = np.searchsorted(self._keys, self._key(groups, x), side="right") - 1
        beyond = x - np.take(self._knots, knot)
        pairs = zip(self._heights, self._slopes, strict=True)
        return [np.take(heights, knot) + np.take(slopes, knot) * beyond for heights, slopes in pairs]

    def _key(self, groups: Any, x: Array) -> Any:
        """Integers that sort by group and then by x, so that one search serves all groups."""
        return groups * (len(self._sorted) + 1) + np.searchsorted(self._sorted, x, side="right")
