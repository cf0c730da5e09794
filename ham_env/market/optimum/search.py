"""The highest point of a costly function of one or two variables, which may have several peaks or no value.

A scan over a grid finds the peaks, and local methods climb the highest of them.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from numpy.polynomial import Polynomial
from scipy.ndimage import maximum_filter, minimum_filter
from scipy.optimize import minimize, minimize_scalar

from ham_env.checks import Array, ConvergenceError

Point = tuple[float, ...]

PRECISION = 2e-3  # of each variable's range
_MOST_CLIMBS = 3


class Search:
    """`function` returns NaN where it has no value. Values that differ by less than `noise` count as equal.

    Attributes:
        grid: The points of the scan, which has `count` values of each variable.
        values: Of every point that was tried.
        peaks: The top of each peak that was climbed.
    """

    def __init__(
        self, function: Callable[[Point], float], ranges: Sequence[Sequence[float]], count: int, noise: float
    ) -> None:
        self._function, self._noise = function, noise
        self.low, self.high = np.transpose(ranges)
        self.axes = [_evenly_spaced(low, high, count) for low, high in ranges]
        self.grid: list[Point] = list(itertools.product(*self.axes))
        self.values: dict[Point, float] = {}
        self.peaks: list[Point] = []

    def value(self, point: Point) -> float:
        """Minus infinity where the function has none."""
        if point not in self.values:
            found = self._function(point)
            self.values[point] = -math.inf if math.isnan(found) else found
        return self.values[point]

    def run(self, default: Point | None = None) -> Point | None:
        """The highest point, or None if the scan finds no value. The point `default` wins a tie."""
        table = self._table()
        peaks = (table == maximum_filter(table, 3)) & (table > minimum_filter(table, 3) + self._noise)
        starts = sorted(itertools.compress(self.grid, peaks.ravel()), key=self.value, reverse=True)
        self.peaks = [self._climb(start) for start in starts[:_MOST_CLIMBS]]
        if not self.solved:
            return None
        best = max(self.solved, key=self.value)
        # The local methods approach an edge without reaching it.
        near = [self.scaled(best) < 3 * PRECISION, self.scaled(best) > 1 - 3 * PRECISION]
        edge = tuple(np.select(near, [self.low, self.high], best).tolist())
        for point in (default, edge):
            if point and self.value(point) >= self.value(best) - self._noise / 10:
                return point
        return best

    @property
    def solved(self) -> list[Point]:
        return [point for point, value in self.values.items() if value > -math.inf]

    def scaled(self, points: Point | Sequence[Point]) -> Array:
        """With each range as the interval from 0 to 1."""
        return np.asarray((np.array(points) - self.low) / (self.high - self.low))

    def distance(self, one: Point, other: Point) -> float:
        return float(np.abs(self.scaled(one) - self.scaled(other)).max())

    def apart(self, points: Sequence[Point], distance: float) -> list[Point]:
        """The points, less each that is within this distance of an earlier one that was kept."""
        kept: list[Point] = []
        for point in points:
            if all(self.distance(point, each) > distance for each in kept):
                kept.append(point)
        return kept

    def borders_failure(self, point: Point) -> bool:
        return any(self.distance(point, each) < 3 * PRECISION for each in self.values.keys() - self.solved)

    def flat_range(self, variable: int) -> tuple[float, float] | None:
        """If the top of the scan is flat along this variable, the ends of the flat part."""
        table = np.moveaxis(self._table(), variable, -1)
        line = table[np.unravel_index(table.argmax(), table.shape)[:-1]]
        level = np.flatnonzero(line > line.max() - self._noise)
        if len(level) < 3 or np.ptp(level) >= len(level):  # two may simply lie on either side of a peak
            return None
        return self.axes[variable][level[0]], self.axes[variable][level[-1]]

    def _table(self) -> Array:
        return np.reshape([self.value(point) for point in self.grid], [len(axis) for axis in self.axes])

    def _climb(self, start: Point) -> Point:
        tried, floor = [start], min(map(self.value, self.solved)) - 1

        def loss(point: Point) -> float:
            """Where there is no value, it slopes back toward the start."""
            tried.append(point)
            return min(-self.value(point), self.distance(point, start) - floor)

        (self._brent if len(start) == 1 else self._nelder_mead)(loss, start)
        return max(tried, key=self.value)

    def _brent(self, loss: Callable[[Point], float], start: Point) -> None:
        (axis,), (x,) = self.axes, start
        i, step = axis.index(x), PRECISION * (axis[-1] - axis[0])
        # At an edge, one more point shows whether the function is still rising there.
        if x in (axis[0], axis[-1]) and loss((x + (-2 if i else 2) * step,)) > loss(start) + self._noise:
            return
        bounds = axis[max(i - 1, 0)], axis[min(i + 1, len(axis) - 1)]
        if 0 < i < len(axis) - 1 and self._interpolate(loss, [bounds[0], x, bounds[1]], step):
            return
        minimize_scalar(lambda each: loss((float(each),)), bounds=bounds, options={"xatol": step})

    def _interpolate(self, loss: Callable[[Point], float], known: list[float], step: float) -> bool:
        """Whether the tops of a parabola and then a cubic reach the peak, as they do if it is smooth."""
        places = _evenly_spaced(known[0], known[-1], 2001)
        for degree in (2, 3):
            if len(known) > degree and all(self.value((x,)) > -math.inf for x in known):
                fit = Polynomial.fit(known, [loss((x,)) for x in known], degree)
                top = places[fit(np.array(places)).argmin()]
                known += [top] * (min(abs(top - x) for x in known) > step / 4)
        top = min(known, key=lambda x: loss((x,)))
        sides = np.clip([top - step, top + step], places[0], places[-1]).tolist()
        return all(loss((x,)) > loss((top,)) - self._noise / 100 for x in sides)

    def _nelder_mead(self, loss: Callable[[Point], float], start: Point) -> None:
        """In angles, whose squared sines span the ranges, since a clipped simplex sticks to an edge."""

        def in_angles(angles: Array) -> float:
            point = self.low + np.sin(angles) ** 2 * (self.high - self.low)
            return loss(tuple(np.clip(point, self.low, self.high).tolist()) if any(angles - first) else start)

        first = np.arcsin(np.sqrt(self.scaled(start)))
        steps = np.where(first < np.pi / 4, 1.0, -1.0) / len(self.axes[0])
        simplex = np.vstack([first, first + np.diag(steps)])
        options = {"initial_simplex": simplex, "xatol": 2 * PRECISION, "fatol": np.inf, "maxfev": 300}
        if not minimize(in_angles, first, method="Nelder-Mead", options=options).success:
            raise ConvergenceError(
                f"the search from {start} did not converge to a maximum. Try narrower ranges"
            )


def _evenly_spaced(low: float, high: float, count: int) -> list[float]:
    """Rounded, so that 0.3 is not 0.30000000000000004."""
    digits = 10 - math.floor(math.log10(high - low))
    return [low, *(round(each, digits) + 0.0 for each in np.linspace(low, high, count)[1:-1].tolist()), high]
