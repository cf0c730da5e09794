"""A stream of random numbers for each household, as Gymnasium's list of seeds asks."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array


class Streams:
    """Each household draws what a single environment with its seed would."""

    def __init__(self, generators: Sequence[np.random.Generator]) -> None:
        self._generators = list(generators)

    def __getitem__(self, rows: Array) -> Streams:
        return Streams([self._generators[row] for row in rows])

    def reseed(self, seeds: Sequence[int | None], rows: Array) -> None:
        """None leaves a household's stream running."""
        for row in rows:
            if seeds[row] is not None:
                self._generators[row] = np.random.default_rng(checks.seed(seeds[row]))

    def random(self, size: Any) -> Array:
        """The last axis runs over households."""
        each = () if isinstance(size, int) else size[:-1]
        return np.stack([generator.random(each) for generator in self._generators], axis=-1)

    def step(self, resetting: Array) -> Array:
        """One draw for each household, but none for those that are about to be reset."""
        pairs = zip(self._generators, resetting.tolist(), strict=True)
        return np.array([0.0 if resets else generator.random() for generator, resets in pairs])
