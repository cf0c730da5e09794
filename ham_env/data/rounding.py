"""How precisely a column of numbers was written down, judged from the numbers alone."""

from __future__ import annotations

import math

import numpy as np

from ham_env.checks import Array

_ROWS = 2000  # enough to tell
DISTINCT = 8  # fewer values than this may be round by nature, as a constant action is


def float32_error(values: Array) -> Array:
    """The spacing of float32 numbers at each value."""
    return np.asarray(np.spacing(np.abs(values).astype(np.float32)), float)


def rounding_error(column: Array, coarsest: float = 0.0) -> Array:
    """The most that each value may be off, if it was rounded to a step, to some digits or to float16.

    A column of few distinct values counts as rounded only to steps up to `coarsest`.
    """
    seen = np.unique(column[:: max(len(column) // _ROWS, 1)])
    if len(seen) >= DISTINCT:
        coarsest = float(np.ptp(seen)) / DISTINCT
    error = np.zeros(len(column))
    if coarsest > 0:
        top = math.floor(math.log10(coarsest))
        steps = [lead * 10.0**power for power in range(top, top - 8, -1) for lead in (5, 2.5, 2, 1)]
        error += next((step for step in steps if step <= coarsest and _multiples(seen, step)), 0.0) / 2
        if digits := next((n for n in range(2, 7) if _multiples(seen, _last_place(seen, n))), None):
            error = np.maximum(error, np.minimum(_last_place(column, digits), coarsest) / 2)
        if np.abs(column).max() < 65_000 and (seen.astype(np.float16) == seen).all():
            error = np.maximum(error, np.minimum(np.spacing(np.abs(column).astype(np.float16)), coarsest) / 2)
    return np.asarray(error + float32_error(column))


def _multiples(values: Array, step: float | Array) -> bool:
    return bool((np.abs(values - step * np.round(values / step)) <= 2 * float32_error(values)).all())


def _last_place(values: Array, digits: int) -> Array:
    return np.asarray(10.0 ** (np.floor(np.log10(np.maximum(np.abs(values), 1e-30)) + 1e-6) + 1 - digits))
