"""A population as mass on a grid of total assets and labour, moved without sampling noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from ham_env.checks import Array
from ham_env.economy.income import Chain, bracket


@dataclass(frozen=True)
class Distribution:
    """`mass[i, j]` is the share of households with labour `labor[i]` and total assets `assets[j]`."""

    assets: Array
    labor: Array
    mass: Array

    @classmethod
    def uniform(cls, grid: Array, chain: Chain, top: float) -> Distribution:
        """Assets uniform from the bottom of the grid to `top`, and labour at its long-run shares."""
        edges = np.append(grid[grid < top], top)
        weights = spread_on(grid, (edges[1:] + edges[:-1]) / 2, np.diff(edges) / (top - grid[0]))
        return cls(grid, chain.levels, np.outer(chain.shares, weights))

    def on(self, grid: Array) -> Distribution:
        """The same population on another grid."""
        below = [np.interp(grid, self.assets, np.cumsum(row)) for row in self.mass]
        return Distribution(grid, self.labor, np.diff(below, axis=1, prepend=0.0))

    @property
    def states(self) -> Array:
        """`[assets, labor]` at each node, in the order of `mass.ravel()`."""
        return np.column_stack(
            [np.tile(self.assets, len(self.labor)), np.repeat(self.labor, len(self.assets))]
        )

    @property
    def wealth(self) -> Array:
        """The share of households at each level of assets."""
        return np.asarray(self.mass.sum(axis=0))


def spread_on(grid: Array, points: Array, weights: Array) -> Array:
    """Mass on the grid, each point's split between its neighbours so that the mean is kept."""
    below, above = bracket(grid, points)
    size = len(grid)
    return np.bincount(below, weights * (1 - above), size) + np.bincount(below + 1, weights * above, size)


def grid_points(levels: int) -> int:
    """How many asset nodes the solvers use, so that their cost varies little with the chain."""
    return int(np.clip(6600 // levels, 400, 2000))


class Motion:
    """One period: each node's savings are split between two nodes (Young, 2010), then labour moves."""

    def __init__(self, grid: Array, chain: Chain, savings: Array, probabilities: Array) -> None:
        self.chain, self.shape = chain, (len(chain.levels), len(grid))
        below, above = bracket(grid, savings)
        below = below + (np.arange(len(savings)) // len(grid) * len(grid))[:, None]
        weights = np.hstack([probabilities * (1 - above), probabilities * above])
        starts = np.arange(len(savings) + 1) * weights.shape[1]
        targets = np.hstack([below, below + 1])
        self.saving = sparse.csr_array((weights.ravel(), targets.ravel(), starts), shape=(len(savings),) * 2)
        self._arrivals = self.saving.T

    def forward(self, mass: Array) -> Array:
        return np.asarray(self.chain.transition.T @ (self._arrivals @ mass.ravel()).reshape(self.shape))

    def expect(self, values: Array) -> Array:
        """Next period's expected value, from each node."""
        return np.asarray((self.saving @ (self.chain.transition @ values).ravel()).reshape(self.shape))

    def discounted_sum(self, flow: Array, discount: float) -> Array:
        """Solve the Bellman equation `v = flow + discount * E[v']`."""
        values = flow
        for _ in range(1000):
            updated = flow + discount * self.expect(values)
            change, values = updated - values, updated
            # MacQueen's bounds: the rest of the sum lies between those of the least and the most change.
            if np.ptp(change) / (1 - discount) <= 1e-9 * np.abs(values).min() + 1e-12:
                return np.asarray(values + discount / (1 - discount) * change.mean())
        return self._resolvent(flow, discount, "T")

    def long_run(self, mass: Array) -> Array:
        """The stationary distribution that the population `mass` tends to."""

        def outflow(vector: Array) -> Array:
            ahead = vector
            for _ in range(5):  # several periods a product, because the solver's own steps cost as much
                ahead = self.forward(ahead)
            return np.asarray(vector - ahead.ravel())

        operator = LinearOperator((mass.size,) * 2, outflow, dtype=float)
        with np.errstate(all="ignore"):
            shift = bicgstab(operator, outflow(mass.ravel()), rtol=0, atol=1e-13, maxiter=400)[0]
        rest = np.maximum(mass - shift.reshape(self.shape), 0.0)
        if not (np.abs(self.forward(rest) - rest).sum() < 1e-10 and abs(rest.sum() - 1) < 1e-8):
            # Slower, but it cannot fail, even if a policy leaves several resting places.
            rest = np.maximum(self._resolvent(mass, 1 - 1e-9, "N", times=2), 0.0)
        return np.asarray(rest / rest.sum())

    def _resolvent(self, right: Array, discount: float, transpose: str, times: int = 1) -> Array:
        """Apply the inverse of `I - discount * P`, forward ("N") or backward ("T") in time, by sparse LU."""
        levels, nodes = self.shape
        matrix = self.saving @ sparse.kron(self.chain.transition, sparse.eye_array(nodes), format="csr")
        order = np.arange(levels * nodes).reshape(self.shape).T.ravel()  # by assets, which makes it banded
        system = (sparse.eye_array(levels * nodes, format="csr") - discount * matrix)[order][:, order].T
        factors = splu(sparse.csc_array(system), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        solution = right.ravel()[order]
        for _ in range(times):
            solution = factors.solve(solution, transpose)
        return np.asarray(solution.reshape(nodes, levels).T)
