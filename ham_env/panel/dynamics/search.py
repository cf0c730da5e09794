"""The most likely parts, under weak pulls that steady whatever few pairs speak of."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache, cached_property

import numpy as np
from scipy import sparse
from scipy.linalg import cholesky
from scipy.linalg.blas import dtrsv
from scipy.optimize import minimize

from ham_env.checks import Array
from ham_env.panel.dynamics.lattice import Lattice, offsets, softmax
from ham_env.panel.dynamics.variances import Variances

# Imagined draws from the starting parts. They keep every level within reach of every other.
_PSEUDO_MOVES, _PSEUDO_DRAWS = 10.0, 1.0
# The cost of bends in the log chances of moves, types and shocks.
_SMOOTHING = 10.0, 100.0, 0.01
# A free matrix can mimic types, so the likelihood cannot be trusted with their variance. It is held within
# about this share of its first estimate.
_LEASH = 0.01
_FLAT = 0.03  # the search stops at this slope of the log-likelihood, about per standard error
_STICKY = 0.15  # how much likelier the floor must be after the floor, for spells rather than shocks
_NARROWEST = 0.25  # a variance, in bins, that a bell can no longer show


@dataclass(frozen=True, eq=False)
class Search:
    """
    Attributes:
        counts: The tables of pairs, scaled to sum to the rows, since the pairs share their rows.
        first: The first split of the variance, in bins.
    """

    lattice: Lattice
    counts: Array
    first: Variances

    def climb(self, origin: Array, steps: int) -> Array:
        """L-BFGS from these logits, in coordinates in which the likelihood is about equally curved."""
        factor = cholesky(self._curvature(origin), check_finite=False)

        def moved(step: Array) -> tuple[float, Array]:
            value, gradient = self._loss(origin + dtrsv(factor, step))
            return value, dtrsv(factor, gradient, trans=1)

        options = {"maxiter": steps, "ftol": 0, "gtol": _FLAT}
        found = minimize(moved, np.zeros_like(origin), jac=True, method="L-BFGS-B", options=options)
        return np.asarray(origin + dtrsv(factor, found.x))

    @cached_property
    def start(self) -> Array:
        """The logits of bell-shaped parts with the first split's variances."""
        lattice, first = self.lattice, self.first
        usual = self.counts.sum(axis=(0, 1))
        usual[0] *= 1 if lattice.first >= 0 else 1e-6
        level = lattice.first + np.arange(lattice.levels) - usual @ np.arange(lattice.bins) / usual.sum()
        # A bell of jumps, tilted toward the mean. So written, it keeps the variance however rare jumps are.
        kept, spread = first.persistence, max(first.level, _NARROWEST)
        moves = _bell(level - level[:, None], spread * (1 - kept**2) / kept)
        moves -= (level**2 - level[:, None] ** 2) / (2 * spread * (1 + kept))
        types = -(offsets(lattice.types) ** 2) / (2 * max(first.types, _NARROWEST))
        shocks = _bell(offsets(lattice.shocks), first.shock)
        if lattice.first < 0:
            table = self.counts[self.counts.any(axis=(1, 2))][0]
            moves, shocks = _with_falls(softmax(moves), softmax(shocks), table, -lattice.first)
        return lattice.pack(moves, types, shocks)

    def _loss(self, logits: Array) -> tuple[float, Array]:
        """The pulls less the log-likelihood, and the gradient."""
        value, gradient = self.lattice.likelihood(logits, self.counts, self._pseudo_counts)
        bends = self._roughness @ logits
        strain, slope = self._strain(logits)
        return (logits @ bends + strain**2) / 2 - value, bends + strain * slope - gradient

    def _strain(self, logits: Array) -> tuple[float, Array]:
        """How far the types' variance is from its first estimate, in leashes, and the gradient of that."""
        place = self.lattice.distribution == self.lattice.levels
        shares, shifts = softmax(logits[place]), offsets(self.lattice.types)
        squares = (shifts - shares @ shifts) ** 2
        leash = _LEASH * max(self.first.types, _NARROWEST)
        slope = np.zeros_like(logits)
        slope[place] = shares * (squares - shares @ squares) / leash
        return (shares @ squares - self.first.types) / leash, slope

    def _curvature(self, logits: Array) -> Array:
        """Roughly the loss's second derivatives, taking the pairs to reveal a third of the hidden draws."""
        lattice, parts = self.lattice, self.lattice.unpack(logits)
        draws = lattice.pack(parts.shares[:, None] * parts.transition, parts.types, parts.shocks)
        known = np.diag(self.counts.sum() * draws / 3 + self._pseudo_counts + 0.01)
        slope = self._strain(logits)[1]
        return np.asarray(known + np.outer(slope, slope) + self._roughness)

    @cached_property
    def _roughness(self) -> sparse.csr_array:
        return _roughness(
            self.lattice.levels, self.lattice.types, self.lattice.shocks, self.lattice.first < 0
        )

    @cached_property
    def _pseudo_counts(self) -> Array:
        parts = self.lattice.unpack(self.start)
        moves = _PSEUDO_MOVES * parts.transition / self.lattice.levels
        return self.lattice.pack(moves, _PSEUDO_DRAWS * parts.types, _PSEUDO_DRAWS * parts.shocks)


def _bell(gaps: Array, variance: float) -> Array:
    """Log chances, with tails thick enough that the search can find jumps."""
    if variance < _NARROWEST:  # nearly all of it then comes from steps of one bin
        variance = 1 / (2 * np.log(2 / max(variance, 0.01)))
    squares = gaps**2 / variance
    return np.asarray(np.logaddexp(-squares / 2, -np.sqrt(squares) - 5))


def _with_falls(moves: Array, shocks: Array, table: Array, below: int) -> tuple[Array, Array]:
    """Logits that reach the floor about as often as `table` does: by a shock, or by a spell at level 0."""
    table = table + 1e-8 * table.sum()
    stay, enter = table[0, 0] / table[0].sum(), table[1:, 0].sum() / table[1:].sum()
    if stay < enter + _STICKY:
        shocks[:3] += enter / 3
    else:
        exits = np.append(np.zeros(below + 1), table[0, 1:])[: len(moves)] + 1e-3 * table[0].sum()
        moves[0] = (1 - stay) * exits / exits.sum()
        moves[:, 0] = np.append(stay, np.full(len(moves) - 1, enter))
    return np.log(moves), np.log(shocks)


@cache
def _roughness(levels: int, types: int, shocks: int, spells: bool) -> sparse.csr_array:
    """A quadratic form in the logits. Of moves, it asks that a jump's chance vary smoothly with the level."""
    before, at, after = (sparse.eye(levels - 2 - spells, levels, spells + k) for k in range(3))
    bends = [sparse.kron(before, before) - 2 * sparse.kron(at, at) + sparse.kron(after, after)]
    bends += [sparse.csr_array(np.diff(np.eye(count), 3, axis=0)) for count in (types, shocks)]
    forms = [cost * each.T @ each for cost, each in zip(_SMOOTHING, bends, strict=True)]
    return sparse.csr_array(sparse.block_diag(forms))
