"""Weighted sums by group, over many rows."""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array

_BLOCK = 32_768  # rows at a time. Temporary arrays as long as a large panel cost more than the sums.


def moments(group: Array, weights: Array, values: Array, centre: float = 0.0) -> Array:
    """Three rows, with a column for each group: the weighted sums of 1, `values - centre` and its square."""
    sums = np.zeros((3, group.max() + 1))
    for first in range(0, len(group), _BLOCK):
        block = slice(first, first + _BLOCK)
        term, deviations = weights[block], values[block] - centre
        for row in sums:
            row += np.bincount(group[block], term, len(row))
            term = term * deviations
    return sums
