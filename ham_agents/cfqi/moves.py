"""The logged moves of labour, counted on the solvers' chain, with draws of the chains that they allow."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ham_agents.cfqi.sample import Sample
from ham_env.checks import Array
from ham_env.economy.chain import narrowed
from ham_env.economy.states import Interval, States, bracket

PRIOR = 0.5  # Jeffreys's, in moves
BLOCKS = 100


@dataclass(frozen=True)
class Counts:
    """`counts[i, j]` moves went from state i to state j."""

    levels: Array
    counts: Array

    def __add__(self, more: Counts) -> Counts:
        return Counts(self.levels, self.counts + more.counts)

    @property
    def transition(self) -> Array:
        """A state that no move starts from borrows the row of the nearest level that has one."""
        left = np.flatnonzero(self.counts.any(axis=1))
        nearest = left[np.abs(self.levels[:, None] - self.levels[left]).argmin(axis=1)]
        nearest[left] = left
        return np.asarray(self.counts[nearest] / self.counts[nearest].sum(axis=1, keepdims=True))

    def with_prior(self, allowed: Array) -> Array:
        """Half a move more for each kind that was seen, and half a move in all for the `allowed` others.

        Those share it by how near their level is to one that was reached, for a leap is less likely than a
        step. A state that nobody entered is as near as any.
        """
        rank = np.argsort(np.argsort(self.levels, kind="stable"))
        apart = np.abs(rank[:, None] - rank)
        distance = np.array([apart[row > 0].min(axis=0, initial=len(rank)) for row in self.counts])
        distance[:, ~(self.counts * (apart > 0)).any(axis=0)] = 1
        unseen = (allowed & (self.counts == 0)) * 0.25**distance
        extra = (self.counts > 0) + unseen / (unseen.sum(axis=1, keepdims=True) + 1e-300)
        return np.asarray(self.counts + PRIOR * extra)

    def draw(self, allowed: Array, rng: np.random.Generator) -> Array:
        """From the Dirichlet posterior. Unlike a resample, it can make a move that was never logged."""
        weights = self.with_prior(allowed)
        return np.asarray(rng.gamma(weights) + 1e-12 * weights)


@dataclass(frozen=True)
class SmoothedCounts(Counts):
    """Continuous labour. Rows share their moves, so a draw weighs `blocks` of moves afresh."""

    blocks: Array

    def draw(self, allowed: Array, rng: np.random.Generator) -> Array:
        return np.asarray(np.tensordot(rng.exponential(size=len(self.blocks)), self.blocks, 1))


@dataclass(frozen=True)
class Moves:
    """Moves in a form that can be pooled: a table of counts or, for continuous labour, rows `[from, to]`."""

    states: States
    table: Array

    def __add__(self, more: Moves) -> Moves:
        return Moves(
            self.states,
            np.vstack([self.table, more.table]) if self.states.inputs else self.table + more.table,
        )

    def counted(self) -> Counts:
        if isinstance(self.states, Interval):
            return _count_nearby(self.states, *np.log(self.table.T))
        return Counts(self.states.levels, self.table)


def moves_in(sample: Sample) -> Moves:
    states = sample.task.states.coarse
    before, after = (sample.task.entries(rows) for rows in (sample.observations, sample.next_observations))
    if states.inputs:
        return Moves(states, np.hstack([before, after]))
    pairs = states.piece(before) * states.pieces + states.piece(after)
    return Moves(
        states, np.bincount(pairs, minlength=states.pieces**2).reshape(states.pieces, -1).astype(float)
    )


def _count_nearby(states: Interval, before: Array, after: Array) -> Counts:
    """Each level borrows the moves that began nearest to it, slid along their own line to begin at it."""
    levels, order = states.levels, np.argsort(before)
    before, after, block = before[order], after[order], order % min(BLOCKS, max(len(order) // 10, 1))
    near = min(len(before), max(100, round(2 * len(before) ** 0.8)))
    blocks = np.zeros((block.max() + 1, len(levels), len(levels)))
    for row, level in enumerate(np.log(levels)):
        first = np.clip(np.searchsorted(before, level) - near // 2, 0, len(before) - near)
        rows = slice(first, first + near)
        gap = before[rows] - before[rows].mean()
        slope = gap @ after[rows] / (gap @ gap + 1e-300)
        below, above = bracket(levels, narrowed(states, after[rows] - slope * (before[rows] - level)))
        cells, size = block[rows] * len(levels) + below, blocks[:, row].size
        spread = np.bincount(cells, 1 - above, size) + np.bincount(cells + 1, above, size)
        blocks[:, row] = spread.reshape(len(blocks), -1)
    return SmoothedCounts(levels, blocks.sum(axis=0), blocks)
