"""The backward step, repeated until it settles."""

from __future__ import annotations

import itertools
from collections.abc import Iterator
from functools import partial

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.household.backward import Problem, Step, backward_step
from ham_env.jit import kernel
from ham_env.market.forward import ForwardOperator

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
            raise ConvergenceError("marginal utility overflows in the household problem")
        # The error that remains is at most the last step over 1 - discount, not the last step.
        yield step, (error := max(largest - 1e-12, 0.0) / patience)
        if iteration % MEMORY < MEMORY - 1 or iteration > 2000:
            Va = step.Va
            continue
        # Howard's method pays where a step is costly, as it is with hours, and many more would be needed.
        costly = problem.budget.max_hours and iteration > 30 and error < 1
        ahead = _howard(problem, step, Va, round(2 / patience)) if costly else _anderson(points, changes)
        Va = ahead if _plausible(ahead, step.Va) else step.Va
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
    return np.asarray(weights / weights.sum() @ points.reshape(MEMORY, -1)).reshape(points[-1].shape)


def _howard(problem: Problem, step: Step, Va: Array, periods: int) -> Array:
    """Howard's improvement: so many more steps from `Va`, linearised around this one.

    A relative change in next period's marginal value passes to today's by the marginal propensity to save.
    """
    operator = ForwardOperator(problem.grid, problem.states, step.savings[..., None])
    expectation = partial(operator.expectation, matrix=problem.states.discounted)
    propensity = np.clip(1e7 * (backward_step(problem, (1 + 1e-7) * Va).Va / step.Va - 1), 0, 1)
    passed, change = propensity * Va / expectation(Va), Va * np.log(step.Va / Va)
    total = change.copy()
    for _ in range(min(periods, 1000)):
        change = passed * expectation(change)
        total += change
    return np.asarray(Va * np.exp(np.clip(total / Va, -1, 1)))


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
