"""A minimum of affine functions: the form that both `MaxAffine` and `ConcaveLSE` fit."""

from __future__ import annotations

from collections.abc import Mapping

import numpy as np

from ham_agents.heads.base import Expansion, Head
from ham_env import checks
from ham_env.checks import Array
from ham_env.jit import kernel


class Planes(Head):
    """f(x) = min over k of `slopes[k] @ x + intercepts[k]`."""

    slopes: Array  # (planes, inputs)
    intercepts: Array  # (planes,)
    kinked = True

    def value(self, X: Array) -> Array:
        return self._lowest(X)[0]

    def expand(self, X: Array, last: int, smoothing: float) -> Expansion:
        if not smoothing:
            values, plane = self._lowest(X)
            return values, self.slopes[plane, -last:], np.zeros((len(X), last, last))
        # The soft minimum, -smoothing log Σ exp(-plane / smoothing).
        excess = X @ self.slopes.T + self.intercepts
        least = excess.min(axis=1)
        excess -= least[:, None]
        near = excess < 30 * smoothing  # the other planes have no weight, and exp is slow
        weights = np.zeros_like(excess)
        weights[near] = np.exp(excess[near] / -smoothing)
        total = weights.sum(axis=1)
        slopes = self.slopes[:, -last:]
        gradient = weights @ slopes / total[:, None]
        squares = np.tensordot(weights, slopes[:, :, None] * slopes[:, None], 1) / total[:, None, None]
        hessian = (gradient[:, :, None] * gradient[:, None] - squares) / smoothing
        return least - smoothing * np.log(total), gradient, hessian

    def arrays(self) -> dict[str, Array]:
        return {"slopes": self.slopes, "intercepts": self.intercepts}

    def set_arrays(self, arrays: Mapping[str, Array]) -> None:
        slopes = checks.array("slopes", arrays["slopes"], 2)
        intercepts = checks.array("intercepts", arrays["intercepts"], 1)
        if not slopes.size or len(slopes) != len(intercepts):
            raise ValueError(
                f"each plane needs slopes and an intercept, got {slopes.shape} and {intercepts.shape}"
            )
        order = np.argsort(-slopes[:, -1], kind="stable")  # the order in which a rising last input meets them
        self.slopes = slopes[order]
        self.intercepts = intercepts[order]
        self.inputs = slopes.shape[1]
        if self.inputs == 1:  # a binary search of the pieces then finds the lowest line
            self._envelope = lower_envelope(self.slopes[:, 0], self.intercepts)

    def _lowest(self, X: Array) -> tuple[Array, Array]:
        """The minimum at each row of `X`, and the plane that attains it."""
        if self.inputs != 1:
            return lowest(X.T, np.column_stack([self.slopes, self.intercepts]))
        starts, lines = self._envelope
        line = lines[np.searchsorted(starts, X[:, 0], side="right") - 1]
        return self.slopes[line, 0] * X[:, 0] + self.intercepts[line], line

    def _interpolate(self, X: Array, y: Array, budget: int) -> bool:
        """If the points lie on a concave curve in one input, store its chords and return True.

        The chords have no error, so no search is needed. They must keep to the slopes' limits, and number at
        most `budget`.
        """
        if X.shape[1] > 1 or not 2 <= len(X) <= budget + 1:
            return False
        order = np.argsort(X[:, 0])
        x, y = X[order, 0], y[order]
        widths = np.diff(x)
        if not widths.all():
            return False
        slopes = np.diff(y) / widths
        convexity = np.diff(slopes) * np.minimum(widths[1:], widths[:-1])
        allowed = np.clip(slopes, *self._slope_limits(1))
        if (convexity > 1e-11 * (1 + np.abs(y[1:-1]))).any() or (allowed != slopes).any():
            return False
        self._store(X, slopes[:, None], y[:-1] - slopes * x[:-1])
        return True

    def _store(self, X: Array, slopes: Array, intercepts: Array) -> None:
        """Keep these planes, raised to the floor at the points `X`, and a flat one at the ceiling."""
        slopes = np.clip(slopes, *self._slope_limits(X.shape[1]))  # against rounding
        if self.bounds[0] is not None:  # a plane that clears the floor at the points clears it on their hull
            intercepts = np.maximum(intercepts, [self._floor - (X @ slope).min() for slope in slopes])
        if self.bounds[1] is not None:
            slopes = np.vstack([slopes, np.zeros(X.shape[1])])
            intercepts = np.append(intercepts, self._ceiling)
        self.set_arrays({"slopes": slopes, "intercepts": intercepts})


def lowest(inputs: Array, planes: Array) -> tuple[Array, Array]:
    """The minimum at each point, and the plane that attains it.

    `inputs` has shape (d, points). A row of `planes` holds d slopes, and then the intercept.
    """
    values = np.full(inputs.shape[1], np.inf)
    cells = np.zeros(len(values), np.int64)
    _lower(np.ascontiguousarray(inputs), np.ascontiguousarray(planes), values, cells, np.empty(512))
    return values, cells


def lower_envelope(slopes: Array, intercepts: Array) -> tuple[Array, Array]:
    """Where each piece of the minimum of some lines starts, and its line. The slopes must be falling."""
    starts = np.empty(len(slopes))
    lines = np.empty(len(slopes), np.int64)
    count = _envelope(slopes.copy(), intercepts, starts, lines)
    return starts[:count], lines[:count]


# The kernels are plain loops over arrays that callers allocate, which keeps their first compilation short.


@kernel
def heights(inputs: Array, start: int, plane: Array, out: Array) -> None:
    """Fill `out` with one plane's values at the points from `start` on. The CPU vectorises these loops."""
    for i in range(len(out)):
        out[i] = plane[-1]
    for j in range(len(inputs)):
        slope = plane[j]
        column = inputs[j, start:]
        for i in range(len(out)):
            out[i] += slope * column[i]


@kernel
def _lower(inputs: Array, planes: Array, values: Array, cells: Array, work: Array) -> None:
    """Write `lowest` into `values` and `cells`, in blocks of `len(work)` points, which stay in the cache."""
    for start in range(0, len(values), len(work)):
        value = values[start : start + len(work)]
        cell = cells[start:]
        for k in range(len(planes)):
            heights(inputs, start, planes[k], work[: len(value)])
            for i in range(len(value)):
                height = work[i]
                least = value[i]
                cell[i] += (k - cell[i]) * (height < least)  # no branch
                value[i] = height if height < least else least


@kernel
def _envelope(slopes: Array, intercepts: Array, starts: Array, lines: Array) -> int:
    """Write `lower_envelope` into `starts` and `lines`, and return its number of pieces."""
    count = 0
    for k in range(len(slopes)):
        start = -np.inf
        while count:  # drop the last pieces while line k lies below them
            last = lines[count - 1]
            if slopes[last] > slopes[k]:
                start = (intercepts[k] - intercepts[last]) / (slopes[last] - slopes[k])
            else:
                start = np.inf if intercepts[k] >= intercepts[last] else -np.inf
            if start > starts[count - 1]:
                break
            count -= 1
            start = -np.inf
        if start < np.inf:
            starts[count] = start
            lines[count] = k
            count += 1
    return count
