"""Log income on evenly spaced bins, as type + level + shock: how likely it makes the tables of pairs.

Every part moves in whole bins, so their sum is a convolution, and no cost here depends on the rows.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.jit import kernel


@dataclass(frozen=True, eq=False)
class Parts:
    """Three free distributions. Types and shocks are histograms, centred on a shift of no bins."""

    transition: Array
    types: Array
    shocks: Array

    @cached_property
    def shares(self) -> Array:
        """The levels' long-run distribution."""
        return np.asarray(np.maximum(self.fundamental.sum(axis=0), 0))

    @cached_property
    def fundamental(self) -> Array:
        return np.linalg.inv(np.eye(len(self.transition)) - self.transition + 1)


@dataclass(frozen=True, eq=False)
class Lattice:
    """`levels` of the `bins`, from bin `first` on, are the values of the persistent level.

    A sum beyond either end counts for that end, as incomes below the floor do.
    """

    bins: int
    first: int
    levels: int
    types: int  # odd
    lags: Array

    @property
    def shocks(self) -> int:
        return 2 * self.bins - 1

    def pack(self, transition: Array, types: Array, shocks: Array) -> Array:
        return np.concatenate([transition.ravel(), types, shocks])

    def unpack(self, logits: Array) -> Parts:
        transition, types, shocks = np.split(logits, [self.levels**2, self.levels**2 + self.types])
        return Parts(softmax(transition.reshape(self.levels, -1)), softmax(types), softmax(shocks))

    def tables(self, parts: Parts) -> Array:
        """The chance of each pair, at [lag, earlier bin, later bin]."""
        emission = self._emission(parts)
        return np.asarray(emission.T @ _add_types(self._paths(parts)[self.lags], parts.types) @ emission)

    def likelihood(self, logits: Array, counts: Array, pseudo_counts: Array) -> tuple[float, Array]:
        """The log-likelihood of counted pairs and of draws from each part, and its gradient."""
        parts = self.unpack(logits)
        paths, emission = self._paths(parts), self._emission(parts)
        joint = paths[self.lags]
        lasting = _add_types(joint, parts.types)
        forward, backward = lasting @ emission, lasting.transpose(0, 2, 1) @ emission
        tables = emission.T @ forward + 1e-100
        chances = self.pack(parts.transition, parts.types, parts.shocks)
        value = np.vdot(counts, np.log(tables)) + pseudo_counts @ np.log(chances + 1e-100)

        # The same steps backward. d_x is the derivative of the value by x.
        d_tables = counts / tables
        d_emission = (forward @ d_tables.transpose(0, 2, 1) + backward @ d_tables).sum(axis=0)
        d_shocks = d_emission.ravel()[self._landings].sum(axis=0)
        d_paths = np.zeros_like(paths)
        d_paths[self.lags], d_types = _add_types_backward(
            joint, parts.types, emission @ d_tables @ emission.T
        )
        for lag in range(len(paths) - 1, 0, -1):
            d_paths[lag - 1] += d_paths[lag] @ parts.transition.T
        d_transition = paths[:-1].reshape(-1, self.levels).T @ d_paths[1:].reshape(-1, self.levels)
        d_transition += np.outer(parts.shares, parts.fundamental @ d_paths[0].diagonal())
        draws = self.pack(d_transition, d_types, d_shocks) * chances + pseudo_counts
        return float(value), draws - chances * np.bincount(self.distribution, draws)[self.distribution]

    @cached_property
    def distribution(self) -> Array:
        """Which distribution each logit belongs to: a row of the transition matrix, types or shocks."""
        return np.repeat(np.arange(self.levels + 2), [*[self.levels] * self.levels, self.types, self.shocks])

    def _paths(self, parts: Parts) -> Array:
        """The chance of two levels, at every lag from 0 to the longest."""
        paths = np.empty((self.lags[-1] + 1, self.levels, self.levels))
        paths[0] = np.diag(parts.shares)
        for lag in range(1, len(paths)):
            paths[lag] = paths[lag - 1] @ parts.transition
        return paths

    def _emission(self, parts: Parts) -> Array:
        """The chance of each bin, given type + level."""
        rows = len(self._landings)
        chances = np.bincount(self._landings.ravel(), np.tile(parts.shocks, rows), rows * self.bins)
        return chances.reshape(rows, self.bins)

    @cached_property
    def _landings(self) -> Array:
        """Where each type + level lands after each shock, as a place in the flattened emission."""
        row = np.arange(self.levels + self.types - 1)[:, None]
        landing = self.first + row - self.types // 2 + offsets(self.shocks)
        return np.asarray(row * self.bins + np.clip(landing, 0, self.bins - 1))


def offsets(count: int) -> Array:
    """The shifts, in bins, that a histogram of types or shocks stands for."""
    return np.arange(count) - count // 2


def softmax(logits: Array) -> Array:
    chances = np.exp(np.maximum(logits - logits.max(axis=-1, keepdims=True), -60))
    return np.asarray(chances / chances.sum(axis=-1, keepdims=True))


@kernel
def _add_types(joint: Array, types: Array) -> Array:
    """A type shifts both incomes of a pair alike."""
    lags, levels, _ = joint.shape
    result = np.zeros((lags, levels + len(types) - 1, levels + len(types) - 1))
    for lag in range(lags):
        for shift in range(len(types)):
            for i in range(levels):
                row, share = result[lag, shift + i, shift:], types[shift]
                for j in range(levels):
                    row[j] += share * joint[lag, i, j]
    return result


@kernel
def _add_types_backward(joint: Array, types: Array, d_result: Array) -> tuple[Array, Array]:
    lags, levels, _ = joint.shape
    d_joint, d_types = np.zeros(joint.shape), np.zeros(len(types))
    for lag in range(lags):
        for shift in range(len(types)):
            for i in range(levels):
                row, share, total = d_result[lag, shift + i, shift:], types[shift], 0.0
                for j in range(levels):
                    d_joint[lag, i, j] += share * row[j]
                    total += joint[lag, i, j] * row[j]
                d_types[shift] += total
    return d_joint, d_types
