"""The maximum of a smooth concave function over a convex set, for many states at once.

Each Newton step maximises a quadratic model under the linearised constraints, and is projected on the set.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from typing import Protocol

import numpy as np

from ham_env.checks import Array, ConvergenceWarning
from ham_env.jit import kernel

Objective = Callable[[Array, Array], tuple[Array, Array, Array]]  # rows, points → value, gradient, Hessian
_STEPS = 100
_CLOSE = 1e-4  # after a Newton step this short, over the scale, the error is about its square
_STUCK = 1e-8


class ConvexSet(Protocol):
    def project(self, rows: Array, points: Array) -> Array:
        """Nearby points within these rows' sets."""

    def linearise(self, rows: Array, points: Array) -> tuple[Array, Array, Array]:
        """The constraints on a step, `normals @ step ≤ slack`, and the scale of each coordinate."""


def projected_newton(objective: Objective, region: ConvexSet, start: Array) -> tuple[Array, Array]:
    """Each row's maximiser and maximum."""
    rows, trust = np.arange(len(start)), np.ones(len(start))
    points = region.project(rows, start)
    values, gradient, hessian = objective(rows, points)
    for _ in range(_STEPS):
        normals, slack, scale = region.linearise(rows, points[rows])
        step = _constrained_step(gradient, hessian, normals, slack, scale)
        length = np.abs(step / scale).max(axis=1, initial=0.0)
        trial = region.project(rows, points[rows] + trust[:, None] * step)
        close = length < _CLOSE
        last = trial[close] - points[rows[close]]
        mean_gradient = gradient[close] + np.einsum("nab,nb->na", hessian[close], last) / 2
        values[rows[close]] += (mean_gradient * last).sum(axis=1)
        points[rows[close]] = trial[close]

        going = ~close & ~(trust * length < _STUCK)
        rows, trial, trust, gradient, hessian = (a[going] for a in (rows, trial, trust, gradient, hessian))
        if not len(rows):
            return points, values
        found = objective(rows, trial)
        better = found[0] > values[rows]
        points[rows[better]], values[rows[better]] = trial[better], found[0][better]
        gradient[better], hessian[better] = found[1][better], found[2][better]
        trust = np.where(better, np.minimum(2 * trust, 1.0), trust / 4)
    if len(rows) > 0.01 * len(start):
        message = f"the maximum over actions did not converge in {len(rows)} of {len(start)} states"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return points, values


def _constrained_step(gradient: Array, hessian: Array, normals: Array, slack: Array, scale: Array) -> Array:
    """The step that maximises the quadratic model. A small ridge keeps it finite where the model is flat."""
    size = gradient.shape[1]
    gradient, curvature = gradient * scale, -hessian * scale[:, :, None] * scale[:, None]
    unit = np.abs(gradient).max(axis=1) + np.abs(np.trace(curvature, axis1=1, axis2=2)) + 1e-300
    steps = np.zeros(gradient.shape)
    _active_set(
        np.ascontiguousarray(gradient / unit[:, None]),
        np.ascontiguousarray(curvature / unit[:, None, None] + 1e-10 * np.eye(size)),
        np.ascontiguousarray(normals * scale[:, None]),
        np.ascontiguousarray(np.maximum(slack, 0.0)),
        steps,
        np.empty((2 * size, 2 * size + 1)),
        np.empty(size, np.int64),
    )
    return np.asarray(steps * scale)


@kernel
def _active_set(
    gradient: Array,
    curvature: Array,
    normals: Array,
    slack: Array,
    steps: Array,
    system: Array,
    active: Array,
) -> None:
    """The primal active-set method (Nocedal and Wright, 2006, algorithm 16.3), from a step of 0."""
    size, constraints = gradient.shape[1], slack.shape[1]
    for i in range(len(steps)):
        count = 0
        for _ in range(4 * constraints):
            end = size + count  # the first-order conditions, with the active constraints as equalities
            for a in range(end):
                for b in range(end + 1):
                    system[a, b] = 0.0
            for a in range(size):
                system[a, end] = gradient[i, a]
                for b in range(size):
                    system[a, b] = curvature[i, a, b]
                    system[a, end] -= curvature[i, a, b] * steps[i, b]
                for k in range(count):
                    system[a, size + k] = system[size + k, a] = normals[i, active[k], a]
            _eliminate(system, end)

            share, blocking = 1.0, -1
            for k in range(constraints if count < size else 0):
                approach, room, noise = 0.0, slack[i, k], 0.0
                for a in range(size):
                    approach += normals[i, k, a] * system[a, end]
                    room -= normals[i, k, a] * steps[i, a]
                    noise += abs(normals[i, k, a]) * (1e-10 * abs(system[a, end]) + 1e-13)
                if approach > noise and room < share * approach:
                    share, blocking = max(room, 0.0) / approach, k
            for a in range(size):
                steps[i, a] += share * system[a, end]
            if blocking >= 0:
                active[count], count = blocking, count + 1
                continue
            release, least = -1, 0.0
            for k in range(count):
                if system[size + k, end] < least:
                    release, least = k, system[size + k, end]
            if release < 0:
                break
            active[release], count = active[count - 1], count - 1


@kernel
def _eliminate(system: Array, end: int) -> None:
    """Gauss-Jordan with row pivoting on `end` equations. The solution replaces column `end`."""
    for a in range(end):
        pivot = a
        for b in range(a, end):
            if abs(system[b, a]) > abs(system[pivot, a]):
                pivot = b
        inverse = 1 / system[pivot, a] if system[pivot, a] else 0.0
        for c in range(a, end + 1):
            entry = system[pivot, c]
            system[pivot, c] = system[a, c]
            system[a, c] = entry * inverse
        for b in range(end):
            factor = system[b, a]
            if b != a and factor:
                for c in range(a, end + 1):
                    system[b, c] -= factor * system[a, c]
