"""The maximum of a concave function over a convex set, for many states at once.

`maximize` takes projected Newton steps. Each maximises a quadratic model of the function under the linearised
constraints, and is then projected on the set.
"""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ham_agents.heads.base import Objective
from ham_env.checks import Array, ConvergenceWarning
from ham_env.jit import kernel

MOST_STEPS = 100
SMOOTHINGS = (1e-2, 3e-4, 1e-5, 3e-7)  # how far the kinks between planes are rounded, in turn
# Lengths of a step, over the set's scale. After a Newton step below the first, the error is about its square.
CLOSE, STUCK = 1e-4, 1e-8


@dataclass
class Box:
    """For each state, the choices between `low` and `high`. A subclass may add constraints.

    `scale` is the size of a large change in each entry of a choice. All three have shape (states, entries).
    Methods take the `rows` of some states, and a point for each.
    """

    low: Array
    high: Array
    scale: Array

    def project(self, rows: Array, points: Array) -> Array:
        """Feasible points near these."""
        return np.clip(points, self.low[rows], self.high[rows])

    def slack(self, rows: Array, points: Array) -> Array:
        """How far each point is within each constraint, of shape (rows, constraints)."""
        return np.hstack([self.high[rows] - points, points - self.low[rows]])

    def normals(self, rows: Array, points: Array) -> Array:
        """How fast a step uses up each slack, of shape (rows, constraints, entries)."""
        axes = np.eye(points.shape[1])
        return np.tile(np.vstack([axes, -axes]), (len(rows), 1, 1))


def maximize(objective: Objective, region: Box, start: Array, kinked: bool) -> tuple[Array, Array]:
    """Each state's maximiser and maximum, from a guess at the maximisers.

    Newton's method cannot see a kink, as between two planes. So a `kinked` objective is rounded, less and
    less. Along a line that is not needed, because the tangents on its two sides cross at the kink itself.
    """
    if kinked and start.shape[1] == 1:
        return _cross_tangents(objective, region, start)
    for smoothing in SMOOTHINGS if kinked else (0.0,):
        start, values, unsettled = _newton(objective, region, start, smoothing)
    if unsettled > 0.01 * len(start):
        message = f"the maximum over actions did not converge in {unsettled} of {len(start)} states"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return start, values


def _newton(objective: Objective, region: Box, start: Array, smoothing: float) -> tuple[Array, Array, int]:
    """The maximisers, the maxima, and how many of them had not converged after `MOST_STEPS`."""
    rows = np.arange(len(start))  # those that have not converged
    trust = np.ones(len(start))  # the share of a Newton step that is tried
    points = region.project(rows, start)
    values, gradient, hessian = objective(rows, points, smoothing)
    for _ in range(MOST_STEPS):
        step = _constrained_step(gradient, hessian, region, rows, points[rows])
        length = np.abs(step / region.scale[rows]).max(axis=1, initial=0.0)
        trial = region.project(rows, points[rows] + trust[:, None] * step)

        # The quadratic model gives the gain from a short last step, which saves an evaluation.
        close = length < CLOSE * (smoothing or 1.0)
        last = trial[close] - points[rows[close]]
        mean_gradient = gradient[close] + np.einsum("nab,nb->na", hessian[close], last) / 2
        values[rows[close]] += (mean_gradient * last).sum(axis=1)
        points[rows[close]] = trial[close]

        going = ~close & ~(trust * length < STUCK)
        rows, trial, trust, gradient, hessian = (a[going] for a in (rows, trial, trust, gradient, hessian))
        if not len(rows):
            break
        found = objective(rows, trial, smoothing)
        better = found[0] > values[rows]
        points[rows[better]] = trial[better]
        values[rows[better]] = found[0][better]
        gradient[better] = found[1][better]
        hessian[better] = found[2][better]
        trust = np.where(better, np.minimum(2 * trust, 1.0), trust / 4)
    return points, values, len(rows)


def _cross_tangents(objective: Objective, region: Box, start: Array) -> tuple[Array, Array]:
    """Kelley's (1960) cutting planes in one dimension, which end at the exact maximum of a minimum of lines.

    Steps uphill grow until the slope changes sign. From then on, the next point is where the latest rising
    and falling tangents cross.
    """
    rows = np.arange(len(start))
    points, values = np.empty(start.shape), np.empty(len(start))
    x = region.project(rows, start)[:, 0]
    rising = falling = np.full((3, len(start)), np.nan)  # each tangent's point, height and slope
    for step in range(MOST_STEPS):
        value, gradient, _ = objective(rows, x[:, None], 0.0)
        points[rows, 0], values[rows] = x, value
        tangent = np.array([x, value, gradient[:, 0]])
        rising = np.where(tangent[2] > 0, tangent, rising)
        falling = np.where(tangent[2] > 0, falling, tangent)

        width, scale = falling[0] - rising[0], region.scale[rows, 0]
        to_crossing = (falling[1] - rising[1] - falling[2] * width) / (rising[2] - falling[2])
        uphill = x + np.sign(tangent[2]) * scale * 0.02 * 6.0**step
        trial = np.where(np.isnan(width), uphill, rising[0] + np.clip(to_crossing, 0, width))
        trial = region.project(rows, trial[:, None])[:, 0]

        going = np.flatnonzero(np.abs(trial - x) > STUCK * scale)
        if not len(going):
            break
        rows, x, rising, falling = (a[..., going] for a in (rows, trial, rising, falling))
    return points, values


def _constrained_step(gradient: Array, hessian: Array, region: Box, rows: Array, points: Array) -> Array:
    """The step that maximises the quadratic model. A small ridge keeps it finite where the model is flat."""
    size, scale = gradient.shape[1], region.scale[rows]
    gradient = gradient * scale
    curvature = -hessian * scale[:, :, None] * scale[:, None]
    unit = np.abs(gradient).max(axis=1) + np.abs(np.trace(curvature, axis1=1, axis2=2)) + 1e-300
    steps = np.zeros(gradient.shape)
    _active_set(
        np.ascontiguousarray(gradient / unit[:, None]),
        np.ascontiguousarray(curvature / unit[:, None, None] + 1e-10 * np.eye(size)),
        np.ascontiguousarray(region.normals(rows, points) * scale[:, None]),
        np.ascontiguousarray(np.maximum(region.slack(rows, points), 0.0)),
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
    """For each row, maximise `gradient @ step - step @ curvature @ step / 2` under `normals @ step ≤ slack`.

    This is the primal active-set method (Nocedal and Wright, 2006, algorithm 16.3), from a step of 0. The
    result goes into `steps`. `system` and `active` are work space.
    """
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

            share, blocking = 1.0, -1  # of the move that is made before some constraint blocks it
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
            release, least = -1, 0.0  # the constraint with the most negative multiplier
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
