"""What an estimate hands to the economy: a finite chain of states, each with a labour level."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array


@dataclass(frozen=True, eq=False)
class MarkovChain:
    labor: Array  # with a mean of 1
    transition: Array
    shares: Array  # of the population, in the long run


def stationary_distribution(transition: Array) -> Array:
    count = len(transition)
    return np.asarray(np.linalg.solve(np.eye(count) - transition.T + 1, np.ones(count)))


def variance(values: Array, weights: Array) -> float:
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))
