"""The arrays of a cleaned panel, which the readers produce and the estimators take, and sums over them."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.panel.age_profile import AgeProfile

_BLOCK = 32_768  # rows at a time. Temporary arrays as long as a large panel cost more than the sums.


@dataclass(frozen=True, eq=False, repr=False)
class PanelData:
    """The fields of `Panel`, which documents them, and adds the methods that need the estimators."""

    income: Array
    household: Array
    period: Array
    weight: Array
    moves: Array
    households: int
    report: dict[str, Any]
    time: Array
    periods_per_year: float
    age_profile: AgeProfile | None = None

    def __post_init__(self) -> None:
        for values in (self.income, self.household, self.period, self.weight, self.moves, self.time):
            values.flags.writeable = False

    @cached_property
    def logs(self) -> Array:
        """The logarithm of each row's income."""
        logs: Array = np.log(self.income)
        logs.flags.writeable = False
        return logs


def moments(group: Array, weights: Array, values: Array, centre: float = 0.0) -> Array:
    """The weighted sums of 1, of `values - centre` and of its square in each group, of shape (3, groups)."""
    sums = np.zeros((3, group.max() + 1))
    for first in range(0, len(group), _BLOCK):
        block = slice(first, first + _BLOCK)
        term = weights[block]
        deviations = values[block] - centre
        for row in sums:
            row += np.bincount(group[block], term, len(row))
            term = term * deviations
    return sums


def variance(values: Array, weights: Array) -> float:
    """The weighted variance, with no correction for the size of the sample."""
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
