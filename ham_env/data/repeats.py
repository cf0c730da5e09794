"""Which rows of a log are independent draws of a shock.

An interval that counts one draw many times is too narrow. Rows repeat a draw when a log is joined to itself,
when episodes share a seed, and when households share the dates of one aggregate history. Independent rows can
be equal too, as at the borrowing limit, so rows are dropped only where chance cannot explain their agreement.
"""

from __future__ import annotations

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, chdtrc

from ham_env.checks import Array

SIGNIFICANCE = 1e-5


@dataclass(frozen=True)
class Shock:
    """Each row's `outcome` of a shock, and the `condition` that sets its probabilities: two (n,) indices."""

    condition: Array
    outcome: Array

    def __getitem__(self, rows: Array) -> Shock:
        return Shock(self.condition[rows], self.outcome[rows])

    def frequencies(self) -> Array:
        """P(outcome | condition), of shape (conditions, outcomes)."""
        counts = cross_table(self.condition, self.outcome)
        return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1))


def cross_table(*indices: Array) -> Array:
    """How often each combination of these (n,) indices occurs, with an axis for each of them."""
    shape = [index.max() + 1 for index in indices]
    return np.bincount(np.ravel_multi_index(indices, shape), minlength=math.prod(shape)).reshape(shape)


def row_hash(*columns: Array) -> Array:
    """A 64-bit number for each row of these (n,) or (n, k) arrays, which is equal where rows are equal."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in (np.column_stack(columns).astype(float) + 0.0).view(np.uint64).T:  # + 0.0 turns -0 into 0
        hashes ^= column
        for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
            hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(multiplier)
    return hashes


def find_episodes(observations: Array, next_observations: Array) -> tuple[Array, Array]:
    """An order of the rows in which episodes are consecutive, and the episode of each row in that order.

    A row continues the one whose next observation is its own. That is the row before it or, in the log of a
    vector environment, the row a fixed number before it.
    """
    starts, ends = row_hash(observations), row_hash(next_observations)
    probes = np.linspace(0, len(starts) // 2, 8).astype(int)
    lags = {1} | {int(np.append(starts[row + 1 :] == ends[row], False).argmax()) + 1 for row in probes}
    lag = max(sorted(lags), key=lambda lag: np.count_nonzero(starts[lag:] == ends[:-lag]))
    order = np.argsort(np.arange(len(starts)) % lag, kind="stable")
    return order, np.append(0, np.cumsum(starts[order[1:]] != ends[order[:-1]]))


def independent_rows(shock: Shock, key: Array, episode: Array) -> Array:
    """The indices of one row for each draw of the shock.

    Args:
        shock: In each row.
        key: Equal for rows that may repeat a draw. It must not depend on the outcome.
        episode: Each row's, with an episode's rows consecutive.
    """
    key = row_hash(key, shock.condition)
    rows = without_multiples(row_hash(key, shock.outcome))
    rows = rows[_without_copied_episodes(shock[rows], episode[rows])]
    return np.asarray(rows[_one_row_for_each_key(shock[rows], key[rows])])


def without_multiples(hashes: Array) -> Array:
    """If every distinct row occurs a multiple of k times, the indices of the first k-th of each."""
    order = np.argsort(hashes, kind="stable")
    _, first, group, counts = np.unique(hashes[order], True, True, True)
    copies = np.gcd.reduce(counts)
    if (len(counts) - 1) * np.log(copies) < -np.log(SIGNIFICANCE):  # a common divisor by chance
        copies = 1
    return np.sort(order[np.arange(len(hashes)) - first[group] < counts[group] // copies])


def _without_copied_episodes(shock: Shock, episode: Array) -> Array:
    """A mask that keeps one of each set of episodes whose shocks agree far more often than chance allows."""
    _, first, episode = np.unique(episode, True, True)
    step = np.arange(len(episode)) - first[episode]
    sequences = np.add.reduceat(row_hash(step, shock.condition, shock.outcome), first)
    _, original, sequence, copies = np.unique(sequences, True, True, True)
    probability = np.multiply.reduceat(shock.frequencies()[shock.condition, shock.outcome], first)[original]
    # Households that never change state are alike without sharing anything.
    changes = np.bincount(episode, (step > 0) & (shock.outcome != np.roll(shock.outcome, 1)))[original]
    copied = (changes >= 2) & (copies > 1 + 10 * len(first) * probability)
    copied &= bdtrc(copies - 2, len(first) - 1, probability) < SIGNIFICANCE / len(first)
    keep = ~copied[sequence]
    keep[original] = True
    return np.asarray(keep[episode])


def _one_row_for_each_key(shock: Shock, key: Array) -> Array:
    """All the rows or, if those with one key agree too often to be independent, a random one for each key.

    The statistic sums, over the rows, the share of the others with the same key that have the same outcome,
    less what independence predicts. It is about a shifted χ², with a degree of freedom for each shared key.
    The choice of rows ignores the outcome, so frequencies stay unbiased where equal rows were independent.
    """
    shared = np.flatnonzero(_count_equal(key) > 1)
    if len(shared):
        frequencies = shock.frequencies()
        squares, cubes = ((frequencies**power).sum(axis=1)[shock.condition[shared]] for power in (2, 3))
        others = _count_equal(key[shared]) - 1
        agreeing = _count_equal(row_hash(key, shock.outcome)[shared]) - 1
        probability = frequencies[shock.condition, shock.outcome][shared]
        statistic = np.sum(agreeing / others - 2 * probability + squares)
        variance = np.sum(2 * (squares - 2 * cubes + squares**2) / others) + 1e-9
        freedom = np.sum(1 / (others + 1))
        if chdtrc(freedom, freedom + statistic * np.sqrt(2 * freedom / variance)) < SIGNIFICANCE**2:
            shuffled = np.random.default_rng(0).permutation(len(key))
            return np.sort(shuffled[np.unique(key[shuffled], return_index=True)[1]])
    return np.arange(len(key))


def _count_equal(values: Array) -> Array:
    """For each value, how many are equal to it, itself included."""
    _, group, counts = np.unique(values, return_inverse=True, return_counts=True)
    return np.asarray(counts[group])
