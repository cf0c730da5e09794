"""The reset distribution, over which a policy's value is a mean."""

from __future__ import annotations

from types import SimpleNamespace
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.market.simulation import Households


def start_observations(dataset: Transitions, size: int = 4096) -> Array:
    """Observations from the reset distribution of the dataset's environment.

    They are a Latin hypercube sample, the same at every call, so a mean over them has little sampling error.
    Using them does not count as using the simulator.
    """
    economy = make_economy(dataset.env_id, dataset.arguments)
    rng = np.random.default_rng(0)

    def stratified(shape: Any) -> Any:
        """Uniform draws, each row of which holds the midpoints of equal strata in random order."""
        return (rng.random(shape).argsort(axis=-1) + 0.5) / size

    draws: Any = SimpleNamespace(random=stratified)
    return (
        Households(economy, checks.integer("size", size, 1, 10**7), draws).observations().astype(np.float32)
    )
