"""The highest point of a costly function of one or two variables, which may have several peaks or no value.

A scan over a grid finds the peaks, and SciPy's local methods climb those that could be the highest.
"""

from __future__ import annotations

import itertools
import math
from collections.abc import Callable, Sequence

import numpy as np
from scipy.optimize import minimize, minimize_scalar

from ham_env.checks import Array, ConvergenceError

Point = tuple[float, ...]

PRECISION = 2e-3  # of each variable's range
_MOST_CLIMBS = 4


class Search:
    """`function` returns NaN where it has no value. Values that differ by less than `noise` count as equal.

    Attributes:
        values: Of every point that was tried.
        peaks: The top of each peak that was climbed.
    """

    def __init__(self, function: Callable[[Point], float], axes: Sequence[Array], noise: float) -> None:
        self._function, self.axes, self.noise = function, axes, noise
        self.low, self.high = (np.array([axis[end] for axis in axes]) for end in (0, -1))
        self.grid: list[Point] = list(itertools.product(*(axis.tolist() for axis in axes)))
        self.values: dict[Point, float] = {}
        self.peaks: list[Point] = []

    def value(self, point: Point) -> float:
        if point not in self.values:
            self.values[point] = self._function(point)
        return self.values[point]

    def run(self) -> Point | None:
        """The highest point, or None if the function has a value at no point of the grid."""
        promising = sorted(self._scanned_peaks(), reverse=True)
        for ceiling, index in promising[:_MOST_CLIMBS]:
            if ceiling > self.values[self._highest(self.solved)] + self.noise:
                self.peaks.append(self._climb(index))
        return self._onto_edges(self._highest(self.solved)) if self.solved else None

    @property
    def solved(self) -> list[Point]:
        return [point for point, value in self.values.items() if not math.isnan(value)]

    def scaled(self, points: Point | Sequence[Point]) -> Array:
        """With each range as the interval from 0 to 1."""
        return np.asarray((np.array(points) - self.low) / (self.high - self.low))

    def distance(self, one: Point, other: Point) -> float:
        return float(np.abs(self.scaled(one) - self.scaled(other)).max())

    def borders_failure(self, point: Point) -> bool:
        failed = self.values.keys() - self.solved
        return any(self.distance(point, each) < 3 * PRECISION for each in failed)

    def flat_ranges(self) -> dict[int, tuple[float, float]]:
        """For each variable along which the top of the scan is flat, the ends of the flat part."""
        table, found = self._table(), {}
        top = np.unravel_index(table.argmax(), table.shape)
        for k, axis in enumerate(self.axes):
            line = np.moveaxis(table, k, -1)[top[:k] + top[k + 1 :]]
            level = line > table.max() - self.noise
            run = np.cumsum(~level)
            flat = axis[level & (run == run[top[k]])]
            if len(flat) > 2:  # two may simply lie on either side of a peak
                found[k] = (float(flat[0]), float(flat[-1]))
        return found

    def _table(self) -> Array:
        values = np.reshape([self.value(point) for point in self.grid], [len(axis) for axis in self.axes])
        return np.asarray(np.where(np.isnan(values), -np.inf, values))

    def _highest(self, points: Sequence[Point]) -> Point:
        return max(
            points, key=lambda point: -math.inf if math.isnan(self.value(point)) else self.value(point)
        )

    def _at(self, index: Sequence[int]) -> Point:
        return tuple(float(axis[i]) for axis, i in zip(self.axes, index, strict=True))

    def _scanned_peaks(self) -> list[tuple[float, tuple[int, ...]]]:
        """Grid points that no neighbour beats, each with the most that a concave peak there could reach."""
        table, found = self._table(), []
        for index in np.ndindex(table.shape):
            spans = (range(max(i - 1, 0), min(i + 2, n)) for i, n in zip(index, table.shape, strict=True))
            around = [each for each in itertools.product(*spans) if each != index]
            drops = np.array([table[index] - table[each] for each in around if table[index] > -np.inf])
            if len(drops) and drops.min() >= 0:
                steps = np.array([self.distance(self._at(index), self._at(each)) for each in around])
                on_edge = len(around) < 3**table.ndim - 1  # one side alone does not bound the slope
                rise = np.inf if on_edge and drops.max() > self.noise else (drops / steps).max() * steps.max()
                found.append((float(table[index] + min(rise, 1e3)), index))
        return found

    def _climb(self, index: tuple[int, ...]) -> Point:
        start = self._at(index)
        tried, floor = [start], min(self.values[point] for point in self.solved) - 1

        def loss(point: Point) -> float:
            """Where there is no value, it slopes back toward the start."""
            tried.append(point)
            return (
                self.distance(point, start) - floor if math.isnan(self.value(point)) else -self.value(point)
            )

        if len(index) == 1:
            self._brent(loss, index[0])
        else:
            self._nelder_mead(loss, start)
        return self._highest(tried)

    def _brent(self, loss: Callable[[Point], float], i: int) -> None:
        axis, last = self.axes[0], len(self.axes[0]) - 1
        step = PRECISION * float(axis[-1] - axis[0])
        if i in (0, last):  # one point shows whether the function still rises at the edge
            edge = float(axis[i])
            if loss((edge + (-2 if i else 2) * step,)) > loss((edge,)) + self.noise:
                return
        bounds = axis[max(i - 1, 0)], axis[min(i + 1, last)]
        minimize_scalar(lambda x: loss((float(x),)), bounds=bounds, options={"xatol": step})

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
            raise ConvergenceError(f"the search from {start} did not settle on a peak. Try narrower ranges")

    def _onto_edges(self, point: Point) -> Point:
        """The local methods approach an edge without reaching it."""
        scaled = self.scaled(point)
        moved = np.select([scaled < 3 * PRECISION, scaled > 1 - 3 * PRECISION], [self.low, self.high], point)
        edge = tuple(moved.tolist())
        return edge if self.value(edge) >= self.value(point) - self.noise / 10 else point
