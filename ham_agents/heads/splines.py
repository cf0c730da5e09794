"""Concave functions of one input, from their values on a grid."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

from ham_agents.heads.base import Expansion, Objective
from ham_env.checks import Array


@dataclass(frozen=True)
class ConcaveSplines:
    """Quadratic splines, one a row. Each has falling `slopes` at the `knots`, and is `last` at the last."""

    knots: Array
    slopes: Array
    last: Array

    @classmethod
    def through(cls, grid: Array, values: Array) -> ConcaveSplines:
        """Splines that follow each row of `values` or, where it is not concave, its concave envelope."""
        widths = np.diff(grid)
        chords = np.diff(values) / widths
        for row in np.flatnonzero((np.diff(chords) > 0).any(axis=1)):
            chords[row] = isotonic_regression(chords[row], weights=widths, increasing=False).x
        knots = np.concatenate([grid[:1], grid[:-1] + widths / 2, grid[-1:]])
        # A chord's slope is the mean over its cell, which differs from the slope at the middle. The
        # correction is capped, so that the slopes still fall.
        falls = -np.diff(chords)
        bends, room = falls / np.diff(knots[1:-1]), np.minimum(falls[:, 1:], falls[:, :-1]) / 2
        chords[:, 1:-1] += np.clip(widths[1:-1] * np.diff(bends) / 8, -room, room)
        first, last = (
            chords[:, 0] + bends[:, 0] * widths[0] / 2,
            chords[:, -1] - bends[:, -1] * widths[-1] / 2,
        )
        return cls(
            knots, np.minimum.accumulate(np.column_stack([first, chords, last]), axis=1), values[:, -1]
        )

    def expand(self, rows: Array, x: Array) -> tuple[Array, Array, Array]:
        """The value and two derivatives of these rows' splines. Their end pieces go on beyond the knots."""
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

    `neighbours` gives the states that stand for each row of a context, and their weights. None is negative,
    so the function is concave.
    """

    splines: ConcaveSplines
    neighbours: Callable[[Array], list[tuple[Array, Array]]]
    kinked = False

    def fit(self, grid: Array, values: Array, states: Array) -> None:
        """Let these states' splines follow the rows of `values`, on the grid that all of them share."""
        slopes, last = self.splines.slopes, self.splines.last
        fitted = ConcaveSplines.through(grid, values)
        slopes[states], last[states] = fitted.slopes, fitted.last
        self.splines = ConcaveSplines(fitted.knots, slopes, last)

    def value(self, X: Array) -> Array:
        """The function at each row of `X`."""
        parts = (weight * self.splines.expand(at, X[:, -1])[0] for at, weight in self.neighbours(X[:, :-1]))
        return np.asarray(sum(parts))

    def restricted(self, fixed: Array) -> Objective:
        """The function of the last input, for each row of a context."""
        neighbours = self.neighbours(fixed)

        def expand(rows: Array, points: Array, _: float) -> Expansion:
            total = np.zeros((3, len(rows)))
            for state, weight in neighbours:
                total += weight[rows] * np.array(self.splines.expand(state[rows], points[:, 0]))
            return total[0], total[1, :, None], total[2, :, None, None]

        return expand
