"""Bisection on arrays, for many one-dimensional searches at once."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ham_env.checks import Array


def bisect(is_below: Callable[[Array], Array], low: Any, high: Any, steps: int = 50) -> tuple[Array, Array]:
    """Halve each interval from `low` to `high` so many times, and return the ends of what is left.

    `is_below(x)` says, element by element, whether x lies on the `low` side of the point that is sought. An
    end that the search never leaves comes back unchanged, so a corner solution is exact.
    """
    for _ in range(steps):
        middle = (low + high) / 2
        below = is_below(middle)
        low = np.where(below, middle, low)
        high = np.where(below, high, middle)
    return low, high
