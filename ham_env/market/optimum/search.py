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
    """Maximises a function over a low and a high value of each variable.

    `function` returns NaN where it has no value. Values that differ by less than `noise` count as equal.

    Attributes:
        axes: The `count` values of each variable that the scan tries.
        grid: The points of the scan.
        values: The function's value at every point that was tried.
        peaks: The top of each peak that was climbed.
    """

    def __init__(
        self, function: Callable[[Point], float], ranges: Sequence[Sequence[float]], count: int, noise: float
    ) -> None:
        self._function = function
        self._noise = noise
        self.low, self.high = np.transpose(ranges)
        self.axes = [_evenly_spaced(low, high, count) for low, high in ranges]
        self.grid: list[Point] = list(itertools.product(*self.axes))
        self.values: dict[Point, float] = {}
        self.peaks: list[Point] = []

    def value(self, point: Point) -> float:
        """The function's value, which is computed only once. It is minus infinity where there is none."""
        if point not in self.values:
            found = self._function(point)
            self.values[point] = -math.inf if math.isnan(found) else found
        return self.values[point]

    def run(self, default: Point | None = None) -> Point | None:
        """The highest point, or None if the scan finds no value. `default` wins a tie, if it is in range."""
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
            inside = point and all((self.low <= point) & (point <= self.high))
            if point and inside and self.value(point) >= self.value(best) - self._noise / 10:
                return point
        return best

    @property
    def solved(self) -> list[Point]:
        """The points that were tried and have a value."""
        return [point for point, value in self.values.items() if value > -math.inf]

    def scaled(self, points: Point | Sequence[Point]) -> Array:
        """The points, in coordinates that run from 0 to 1 over each range."""
        return np.asarray((np.array(points) - self.low) / (self.high - self.low))

    def distance(self, one: Point, other: Point) -> float:
        """The largest difference in any variable, as a share of its range."""
        return float(np.abs(self.scaled(one) - self.scaled(other)).max())

    def apart(self, points: Sequence[Point], distance: float) -> list[Point]:
        """The points, less each that is within this distance of an earlier one that was kept."""
        kept: list[Point] = []
        for point in points:
            if all(self.distance(point, each) > distance for each in kept):
                kept.append(point)
        return kept

    def borders_failure(self, point: Point) -> bool:
        """Whether a point right next to this one has no value."""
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
        """The values of the scan, with an axis for each variable."""
        return np.reshape(list(map(self.value, self.grid)), list(map(len, self.axes)))

    def _climb(self, start: Point) -> Point:
        """The top of the peak on which this point of the scan lies."""
        tried = [start]
        floor = min(map(self.value, self.solved)) - 1

        def loss(point: Point) -> float:
            """Minus the value. Where there is none, it is high, and falls toward the start."""
            tried.append(point)
            return min(-self.value(point), self.distance(point, start) - floor)

        (self._brent if len(start) == 1 else self._nelder_mead)(loss, start)
        return max(tried, key=self.value)

    def _brent(self, loss: Callable[[Point], float], start: Point) -> None:
        """Minimise in one variable, between the start's neighbours in the scan."""

        def loss_at(x: float) -> float:
            return loss((float(x),))

        (axis,) = self.axes
        (x,) = start
        i = axis.index(x)
        step = PRECISION * (axis[-1] - axis[0])
        known = axis[max(i - 1, 0) : i + 2]
        if len(known) == 2:  # at an edge, one more point shows whether the function is still rising there
            done = loss_at(x + (-2 if i else 2) * step) > loss_at(x) + self._noise
        else:
            done = all((x,) in self.solved for x in known) and self._interpolate(loss_at, known[:], step)
        if not done:
            minimize_scalar(loss_at, bounds=(known[0], known[-1]), options={"xatol": step})

    def _interpolate(self, loss: Callable[[float], float], known: list[float], step: float) -> bool:
        """Try the minima of a parabola and then a cubic through the `known` points.

        Returns whether they came within `step` of the true minimum. They do if it is smooth, and they then
        take half as many evaluations as Brent's method.
        """
        places = np.array(_evenly_spaced(known[0], known[-1], 2001))
        for _ in range(2):
            fit = Polynomial.fit(known, list(map(loss, known)), len(known) - 1)
            lowest = places[fit(places).argmin()]
            if np.abs(lowest - known).min() > step / 4:
                known.append(lowest)
        lowest = min(known, key=loss)
        sides = np.clip([lowest - step, lowest + step], places[0], places[-1])
        return all(loss(x) > loss(lowest) - self._noise / 100 for x in sides)

    def _nelder_mead(self, loss: Callable[[Point], float], start: Point) -> None:
        """Minimise in two variables.

        The simplex moves in angles whose squared sines span the ranges. A clipped one sticks to an edge.
        """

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
    """`np.linspace`, rounded so that 0.3 is not 0.30000000000000004."""
    digits = 10 - math.floor(math.log10(high - low))
    return [low, *(round(each, digits) + 0.0 for each in np.linspace(low, high, count)[1:-1].tolist()), high]
