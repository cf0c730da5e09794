"""Finite Markov chains of income: what an estimate hands to the economy."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_env.checks import Array

_EM_ITERATIONS, _EM_TOLERANCE = 300, 1e-6


@dataclass(frozen=True, eq=False)
class MarkovChain:
    """
    Attributes:
        labor: The labour level of each state, with a mean of 1.
        transition: The probability of each state next period (column), given this period's (row).
        shares: The stationary distribution. With permanent types, `transition` alone does not determine it.
    """

    labor: Array
    transition: Array
    shares: Array


def stationary_distribution(transition: Array) -> Array:
    count = len(transition)
    return np.asarray(np.linalg.solve(np.eye(count) - transition.T + 1, np.ones(count)))


def variance(values: Array, weights: Array) -> float:
    return float(np.average((values - np.average(values, weights=weights)) ** 2, weights=weights))


def one_period_counts(lengths: Array, counts: Array) -> Array:
    """The expected one-period transition counts, given `counts[i]` of transitions over `lengths[i]` periods.

    The EM algorithm maximises the likelihood of the transition matrix, treating skipped periods as missing.
    """
    if lengths.tolist() == [1]:
        return np.asarray(counts[0])
    # A transition over k periods starts as one jump and k - 1 stays, so unobserved jumps stay at zero.
    stays = np.tensordot(lengths - 1, counts, 1)
    expected = counts.sum(axis=0) + np.diag(stays.sum(axis=0) + stays.sum(axis=1)) / 2
    for _ in range(_EM_ITERATIONS):
        transition = expected / np.maximum(expected.sum(axis=1, keepdims=True), 1e-300)
        powers = [np.eye(len(expected))]
        for _ in range(lengths[-1]):
            powers.append(powers[-1] @ transition)
        ratios = {
            k: observed / np.maximum(powers[k], 1e-200) for k, observed in zip(lengths, counts, strict=True)
        }
        backward, gradient = np.zeros_like(expected), np.zeros_like(expected)
        for k in range(lengths[-1], 0, -1):
            backward = backward @ transition.T + ratios.get(k, 0)
            gradient += powers[k - 1].T @ backward
        expected, before = transition * gradient, expected
        if np.abs(expected - before).sum() <= _EM_TOLERANCE * expected.sum():
            break
    return np.asarray(expected)
