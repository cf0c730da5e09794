"""Concave functions of one input, from their values on a grid."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy.optimize import isotonic_regression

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
        place, offset = rows * len(self.knots) + piece, x - self.knots[piece]
        slope = self.slopes.take(place)
        bend = (slope - self.slopes.take(place - 1)) / (self.knots[piece] - self.knots[piece - 1])
        return self.heights.take(place) + offset * (slope + bend * offset / 2), slope + bend * offset, bend

    @cached_property
    def heights(self) -> Array:
        """Summed from the flat end, whose digits the steep end would swamp."""
        rises = (self.slopes[:, 1:] + self.slopes[:, :-1]) / 2 * np.diff(self.knots)
        return np.asarray(
            self.last[:, None] - np.pad(rises, ((0, 0), (0, 1)))[:, ::-1].cumsum(axis=1)[:, ::-1]
        )
