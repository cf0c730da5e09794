"""How an equilibrium would vary over other samples of households from the same population."""

from __future__ import annotations

import warnings
from collections.abc import Callable

import numpy as np

from ham_env.checks import Array, ConvergenceError
from ham_env.economy.parameters import Economy
from ham_env.exact.equilibrium import solve_equilibrium

NAMES = ("wage", "rent", "interest_rate", "capital")
_GRID_POINTS = 100  # a coarse grid's error is common to all draws, and cancels in their differences


def bootstrap(
    economy: Economy,
    chain: Callable[[Array], tuple[Array, Array]],
    households: int,
    draws: int,
    regularizer: str,
    seed: int,
) -> dict[str, Array]:
    """By how much each of `NAMES` moves when households are drawn again, with replacement.

    `chain` counts labour levels and their transitions, given how often each household was drawn.
    """

    def solve(counts: Array) -> list[float] | None:
        labor, transition = chain(counts)
        try:
            with warnings.catch_warnings():
                warnings.filterwarnings("ignore", "max_assets")
                other = economy.replace(labor=labor, transition=transition)
                result = solve_equilibrium(other, regularizer=regularizer, grid_points=_GRID_POINTS)
        except (ConvergenceError, ValueError):
            return None
        return [getattr(result, name) for name in NAMES]

    rng, centre = np.random.default_rng(seed), solve(np.ones(households))
    resamples = (
        np.bincount(rng.integers(households, size=households), minlength=households) for _ in range(draws)
    )
    solved = [result for result in map(solve, resamples) if result] if centre else []
    if len(solved) < draws:
        warnings.warn(
            f"{draws - len(solved)} of {draws} bootstrap draws had no equilibrium, and are left out",
            stacklevel=2,
        )
    return dict(zip(NAMES, (np.array(solved) - centre).T, strict=True)) if solved else {}
