"""A minimum of affine functions: the form that both `MaxAffine` and `ConcaveLSE` fit."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property

import numpy as np

from ham_agents.heads.base import Expansion, Head
from ham_env import checks
from ham_env.checks import Array
from ham_env.jit import kernel


class Planes(Head):
    """f(x) = min over k of `slopes[k] @ x + intercepts[k]`."""

    slopes: Array
    intercepts: Array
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
        near = excess < 30 * smoothing
        weights = np.zeros_like(excess)
        weights[near] = np.exp(excess[near] / -smoothing)
        total, slopes = weights.sum(axis=1), self.slopes[:, -last:]
        gradient = weights @ slopes / total[:, None]
        squares = (
            weights @ (slopes[:, :, None] * slopes[:, None, :]).reshape(len(slopes), -1) / total[:, None]
        )
        hessian = (gradient[:, :, None] * gradient[:, None, :] - squares.reshape(-1, last, last)) / smoothing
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
        self.slopes, self.intercepts, self.inputs = slopes[order], intercepts[order], slopes.shape[1]
        vars(self).pop("envelope", None)

    @cached_property
    def envelope(self) -> tuple[Array, Array]:
        """With one input: where each piece of the function starts, and which line it follows."""
        return lower_envelope(self.slopes[:, 0], self.intercepts)

    def _lowest(self, X: Array) -> tuple[Array, Array]:
        """The minimum at each row of `X`, and the plane that attains it."""
        if self.inputs != 1:
            return lowest(np.ascontiguousarray(X.T), np.column_stack([self.slopes, self.intercepts]))
        starts, lines = self.envelope
        line = lines[np.searchsorted(starts, X[:, 0], side="right") - 1]
        return self.slopes[line, 0] * X[:, 0] + self.intercepts[line], line

    def _interpolate(self, X: Array, y: Array, most: int) -> bool:
        """Points on a concave curve need no search: their chords have no error. Says whether they serve."""
        if X.shape[1] > 1 or not 2 <= len(X) <= most + 1:
            return False
        order = np.argsort(X[:, 0])
        x, y = X[order, 0], y[order]
        if not (x[1:] > x[:-1]).all():
            return False
        slopes = (y[1:] - y[:-1]) / (x[1:] - x[:-1])
        rise = (slopes[1:] - slopes[:-1]) * np.minimum(x[2:] - x[1:-1], x[1:-1] - x[:-2])
        least, greatest = self._slope_limits(1)
        if (
            (rise > 1e-11 * (1 + np.abs(y[1:-1]))).any()
            or slopes.min() < least[0]
            or slopes.max() > greatest[0]
        ):
            return False
        self._finish(X, slopes[:, None], y[:-1] - slopes * x[:-1])
        return True

    def _finish(self, X: Array, slopes: Array, intercepts: Array) -> None:
        """Store the planes, within the bounds."""
        slopes = np.clip(slopes, *self._slope_limits(X.shape[1]))  # against rounding
        if self.bounds[0] is not None:  # a plane that clears the floor at the points clears it on their hull
            intercepts = np.maximum(intercepts, [self._floor - (X @ slope).min() for slope in slopes])
        if self.bounds[1] is not None:
            slopes, intercepts = (
                np.vstack([slopes, np.zeros(X.shape[1])]),
                np.append(intercepts, self._ceiling),
            )
        self.set_arrays({"slopes": slopes, "intercepts": intercepts})


def lowest(inputs: Array, planes: Array) -> tuple[Array, Array]:
    """The minimum at each point, and the plane that attains it.

    `inputs` has one column a point, and a row of `planes` is its slopes, then its intercept.
    """
    values, cells = np.full(inputs.shape[1], np.inf), np.zeros(inputs.shape[1], np.int64)
    _lower(inputs, np.ascontiguousarray(planes), values, cells, np.empty(512))
    return values, cells


def lower_envelope(slopes: Array, intercepts: Array) -> tuple[Array, Array]:
    """Where each piece of the minimum of some lines starts, and its line. The slopes must be falling."""
    starts, lines = np.empty(len(slopes)), np.empty(len(slopes), np.int64)
    count = _envelope(slopes.copy(), intercepts, starts, lines)
    return starts[:count], lines[:count]


# The kernels are plain loops over arrays that callers allocate, which keeps their first compilation short.
# They take a block of points one plane at a time, which the CPU vectorizes.


@kernel
def heights(inputs: Array, start: int, size: int, plane: Array, out: Array) -> None:
    for i in range(size):
        out[i] = plane[-1]
    for j in range(len(inputs)):
        slope, column = plane[j], inputs[j, start : start + size]
        for i in range(size):
            out[i] += slope * column[i]


@kernel
def _lower(inputs: Array, planes: Array, values: Array, cells: Array, work: Array) -> None:
    for start in range(0, len(values), len(work)):
        value, cell = values[start : start + len(work)], cells[start : start + len(work)]
        for k in range(len(planes)):
            heights(inputs, start, len(value), planes[k], work)
            for i in range(len(value)):
                height, least = work[i], value[i]
                cell[i] += (k - cell[i]) * (height < least)  # no branch
                value[i] = height if height < least else least


@kernel
def _envelope(slopes: Array, intercepts: Array, starts: Array, lines: Array) -> int:
    """Write `lower_envelope` into `starts` and `lines`, and return its number of pieces."""
    count = 0
    for k in range(len(slopes)):
        start = -np.inf
        while count:
            last = lines[count - 1]
            if slopes[last] > slopes[k]:
                start = (intercepts[k] - intercepts[last]) / (slopes[last] - slopes[k])
            else:
                start = np.inf if intercepts[k] >= intercepts[last] else -np.inf
            if start > starts[count - 1]:
                break
            count, start = count - 1, -np.inf
        if start < np.inf:
            starts[count], lines[count] = start, k
            count += 1
    return count
