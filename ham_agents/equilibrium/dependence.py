"""Which rows of a log are independent draws of a shock.

An interval that counts one draw many times is too narrow. Rows repeat a draw when a log is joined to itself,
when episodes share a seed, and when households share the dates of one aggregate history. Independent rows can
be equal too, as at the borrowing limit, so rows are dropped only where chance cannot explain their agreement.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy.special import bdtrc, chdtrc, pdtr

from ham_env.checks import Array

SIGNIFICANCE = 1e-5


@dataclass(frozen=True)
class Shock:
    """Each row's `outcome` of a shock, and the `condition` that sets its probabilities, as indices."""

    condition: Array
    outcome: Array

    def __getitem__(self, rows: Array) -> Shock:
        return Shock(self.condition[rows], self.outcome[rows])

    def frequencies(self, weights: Array | None = None) -> Array:
        """P(outcome | condition), a row a condition."""
        counts = cross_table(self.condition, self.outcome, weights)
        return np.asarray(counts / np.maximum(counts.sum(axis=1, keepdims=True), 1e-300))


def cross_table(rows: Array, columns: Array, weights: Array | None = None) -> Array:
    """How often each pair of indices occurs."""
    height, width = rows.max() + 1, columns.max() + 1
    return np.bincount(rows * width + columns, weights, height * width).reshape(height, width)


def row_hash(*columns: Array) -> Array:
    """A 64-bit number for each row, which is equal where rows are equal."""
    hashes = np.zeros(len(columns[0]), np.uint64)
    for column in columns:
        for entries in column.reshape(len(column), -1).T:
            hashes ^= entries if entries.dtype == np.uint64 else (entries + 0.0).astype(float).view(np.uint64)
            for multiplier in (0xBF58476D1CE4E5B9, 0x94D049BB133111EB):  # SplitMix64's
                hashes = (hashes ^ (hashes >> np.uint64(31))) * np.uint64(multiplier)
    return hashes


def episodes(observations: Array, next_observations: Array) -> tuple[Array, Array]:
    """An order of the rows in which episodes are consecutive, and the episode of each row in that order.

    A row continues the one whose next observation is its own. That is the row before it or, in the log of a
    vector environment, the row a fixed number before it.
    """
    starts, ends = row_hash(observations), row_hash(next_observations)
    lags = {1}
    for row in np.linspace(0, len(starts) // 2, 8).astype(int):
        lags |= set((np.flatnonzero(starts[row + 1 :] == ends[row])[:1] + 1).tolist())
    lag = max(sorted(lags), key=lambda lag: np.count_nonzero(starts[lag:] == ends[:-lag]))
    order = np.argsort(np.arange(len(starts)) % lag, kind="stable")
    return order, np.append(0, np.cumsum(starts[order[1:]] != ends[order[:-1]]))


def independent_rows(shock: Shock, key: Array, episode: Array, clustered: bool = False) -> Array:
    """The indices of one row for each draw of the shock.

    Args:
        key: Equal for rows that may repeat a draw. It must not depend on the outcome.
        episode: Each row's, with an episode's rows consecutive.
        clustered: Whether one key may cover several repeated draws, as rounded capital covers several dates.
    """
    key = row_hash(key, shock.condition)
    rows = without_multiples(row_hash(key, shock.outcome))
    rows = rows[_without_copied_episodes(shock[rows], episode[rows])]
    return np.asarray(rows[_one_row_a_key(shock[rows], key[rows], clustered)])


def without_multiples(hashes: Array) -> Array:
    """If every distinct row occurs a multiple of k times, the indices of the first k-th of each."""
    order = np.argsort(hashes, kind="stable")
    _, first, counts = np.unique(hashes[order], return_index=True, return_counts=True)
    copies = int(np.gcd.reduce(counts))
    if (len(counts) - 1) * np.log(copies) < -np.log(SIGNIFICANCE):  # a common divisor by chance
        return np.arange(len(hashes))
    rank = np.arange(len(hashes)) - np.repeat(first, counts)
    return np.sort(order[rank < np.repeat(counts // copies, counts)])


def _without_copied_episodes(shock: Shock, episode: Array) -> Array:
    """A mask that keeps one of each set of episodes whose shocks agree far more often than chance allows."""
    _, first, lengths = np.unique(episode, return_index=True, return_counts=True)
    step = np.arange(len(episode)) - np.repeat(first, lengths)
    sequences = np.add.reduceat(row_hash(step, shock.condition, shock.outcome), first)
    _, original, sequence, copies = np.unique(sequences, True, True, True)
    likelihoods = shock.frequencies()[shock.condition, shock.outcome]
    probability = np.exp(np.add.reduceat(np.log(likelihoods), first))[original]
    # Households that never change state are alike without sharing anything.
    changes = np.add.reduceat((step > 0) & (shock.outcome != np.roll(shock.outcome, 1)), first, dtype=int)
    copied = (changes[original] >= 2) & (copies > 1 + 10 * len(first) * probability)
    chance = bdtrc(copies[copied] - 2, len(first) - 1, probability[copied])
    copied[copied] = chance < SIGNIFICANCE / len(first)
    keep = ~copied[sequence]
    keep[original] = True
    return np.repeat(keep, lengths)


def _one_row_a_key(shock: Shock, key: Array, clustered: bool) -> Array:
    """All the rows or, if those with one key agree too often to be independent, a random one for each key.

    The choice ignores the outcome, so frequencies stay unbiased where some equal rows were independent.
    """
    shuffled = np.random.default_rng(0).permutation(len(key))
    _, first, group, sizes = np.unique(key[shuffled], True, True, True)
    rows, repeated = shock[shuffled], sizes > 1
    if not repeated.any():
        return np.arange(len(key))
    condition, outcome, size = rows.condition[first][repeated], rows.outcome[first][repeated], sizes[repeated]
    matches = np.bincount(group, rows.outcome == rows.outcome[first][group])[repeated]
    unanimous, by_key, by_row = matches == size, rows.frequencies(1 / sizes[group]), rows.frequencies()

    # Too few groups have more than one outcome.
    kinds, kind = np.unique(np.column_stack([condition, size]), axis=0, return_inverse=True)
    expected = min(
        (1 - (each[kinds[:, 0]] ** kinds[:, 1:]).sum(axis=1))[kind.ravel()].sum() for each in (by_key, by_row)
    )
    mixed = np.count_nonzero(~unanimous)
    dependent = mixed < 0.8 * expected and pdtr(mixed, expected) < SIGNIFICANCE
    # One group is too large to be unanimous.
    probability = np.maximum(by_key, by_row)[condition, outcome]
    dependent |= (probability[unanimous] ** size[unanimous] < SIGNIFICANCE / len(size)).any()
    if clustered:  # large groups are overdispersed, by Pearson's test
        probability = by_row[condition, outcome]
        variance = size * probability * (1 - probability)
        large = variance > 5
        statistic = np.sum((matches - size * probability)[large] ** 2 / variance[large])
        dependent |= statistic > 2 * large.sum() and chdtrc(large.sum(), statistic) < SIGNIFICANCE**2
    return np.sort(shuffled[first]) if dependent else np.arange(len(key))
