"""From amounts of money to multiples of the mean, with a floor."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.panel.moments import moments
from ham_env.panel.reading.table import Table, option


def check_finite(table: Table, values: Array, logs: bool) -> None:
    """Minus infinity is the logarithm of a zero income."""
    if not (finite := values < np.inf if logs else np.isfinite(values)).all():
        raise table.fault("income", int(finite.argmin()), "is not a finite number")


def as_amounts(table: Table, values: Array, logs: bool) -> Array:
    """Incomes in a unit that keeps their sums finite."""
    if logs:
        if (values > 50).any():
            cause = (
                f"is too large for a logarithm. Leave out {option('log_income')} if these are amounts, or "
                f"declare a code with {option('missing')}"
            )
            raise table.fault("income", int((values > 50).argmax()), cause)
        values = np.exp(values)
    return np.asarray(values / (np.abs(values).max() or 1))


def scale(table: Table, amounts: Array, weights: Array, group: Array, floor: float) -> tuple[Array, int]:
    """Incomes with a mean of 1 in each group of rows and none below `floor`, and the number raised to it."""
    if floor == 0 and (amounts <= 0).any():
        raise table.fault("income", int((amounts <= 0).argmax()), f"needs a {option('floor')} above 0")
    amounts = np.maximum(amounts, 0)
    size, total, _ = moments(group, weights, amounts)
    if not total.all():
        cause = "is from a period in which no income is positive. Remove that period"
        raise table.fault("income", int((total[group] == 0).argmax()), cause)
    # The floor is a share of the mean after raising, so that raised incomes are equal in every period.
    low = np.flatnonzero(amounts < (floor * total / size / (1 - floor))[group])  # no other can be raised
    raised = amounts[low] == 0
    while True:
        rows = low[raised]
        share, lost = (np.bincount(group[rows], weights[rows] * x, len(size)) for x in (1, amounts[rows]))
        mean = (total - lost) / (size - floor * share)
        below = (amounts[low] < floor * mean[group[low]]) & ~raised
        if not below.any():
            amounts /= mean[group]
            amounts[rows] = floor
            return amounts, len(rows)
        raised |= below
