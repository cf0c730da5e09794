"""The backward step, repeated until it settles."""

from __future__ import annotations

import itertools
from collections.abc import Iterator

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.jit import kernel
from ham_env.population.backward import Problem, Step, backward_step

TOLERANCE = 1e-8
MAX_ITERATIONS = 200_000
MEMORY = 8


def iterate(problem: Problem, Va: Array | None = None) -> Iterator[tuple[Step, float]]:
    """Each step from this guess, with the relative error that may remain in its marginal value."""
    if problem.states.cohorts:
        yield _by_age(problem), 0.0
        return
    Va = _first_guess(problem) if Va is None else Va
    points, changes = np.empty((2, MEMORY, *Va.shape))
    patience = 1 - problem.states.discount.max()
    for iteration in range(MAX_ITERATIONS):
        step = backward_step(problem, Va)
        largest = _record(step.Va, Va, points[iteration % MEMORY], changes[iteration % MEMORY])
        if not np.isfinite(largest):
            raise ConvergenceError(
                "the household problem left the range of floats: marginal utility overflows"
            )
        # The error that remains is at most the last step over 1 - discount, not the last step.
        yield step, max(largest - 1e-12, 0.0) / patience
        accelerate = iteration % MEMORY == MEMORY - 1 and iteration < 2000
        Va = _anderson(points, changes) if accelerate else step.Va
    raise ConvergenceError(f"the household problem did not converge in {MAX_ITERATIONS:,} iterations")


def solve(problem: Problem, guess: Array | None, tolerance: float) -> tuple[Step, int]:
    """The fixed point, and the number of iterations that it took."""
    steps = zip(iterate(problem, guess), itertools.count(1))
    return next((step, count) for (step, error), count in steps if error < tolerance)


def _by_age(problem: Problem) -> Step:
    """A finite life takes one step an age, from the last."""
    cohorts = problem.states.cohorts
    steps, Va = [], np.zeros((len(cohorts[0]), len(problem.grid)))
    for cohort in reversed(cohorts):
        steps.append(backward_step(Problem(problem.period, cohort, problem.grid), Va))
        Va = steps[-1].Va
    return Step(*map(np.concatenate, zip(*reversed(steps), strict=True)))


def _first_guess(problem: Problem) -> Array:
    """That households spend a tenth of what they can."""
    spare = problem.cash - problem.grid[0]
    c = 0.1 * spare + 1e-9 * np.median(spare[:, 0]) + 1e-12 * np.ptp(problem.grid)
    return problem.period.utility.of_spending.marginal(c)


def _anderson(points: Array, changes: Array) -> Array:
    """Anderson's acceleration: the mix of the latest steps whose changes best cancel."""
    gram = changes.reshape(MEMORY, -1) @ changes.reshape(MEMORY, -1).T
    weights = np.linalg.solve(gram + 1e-13 * gram.trace() * np.eye(MEMORY), np.ones(MEMORY))
    mixed = (weights / weights.sum() @ points.reshape(MEMORY, -1)).reshape(points[-1].shape)
    return np.asarray(mixed if _plausible(mixed, points[-1]) else points[-1].copy())


@kernel
def _plausible(mixed: Array, latest: Array) -> bool:
    """Whether it is near the latest step, and falls with assets wherever that does."""
    for i in range(len(mixed)):
        for j in range(mixed.shape[1]):
            rises = j > 0 and mixed[i, j] > (1 + 1e-12) * mixed[i, j - 1] and latest[i, j] < latest[i, j - 1]
            if rises or not 0.5 * latest[i, j] < mixed[i, j] < 2 * latest[i, j]:
                return False
    return True


@kernel
def _record(updated: Array, before: Array, point: Array, change: Array) -> float:
    """Copy a step and its relative changes, and return the largest, which is NaN if any is."""
    largest = total = 0.0
    for i in range(len(updated)):
        for j in range(updated.shape[1]):
            point[i, j], change[i, j] = updated[i, j], updated[i, j] / before[i, j] - 1
            largest, total = max(largest, abs(change[i, j])), total + change[i, j]
    return largest + 0 * total
