"""A population as mass on a grid of total assets and labour, moved without sampling noise."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import LinearOperator, bicgstab, splu

from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.chain import Chain
from ham_env.economy.portfolio import best_portfolio
from ham_env.economy.states import Levels, bracket, spread_on

_SMALL, _DENSE = 320, 1000  # nodes. Up to these, elimination beats iteration, and dense beats sparse.


@dataclass(frozen=True)
class Distribution:
    """`mass[i, j]` is the share of households in state i, with `labor[i]` and total `assets[j]`."""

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
        if grid is self.assets:
            return self
        below = [np.interp(grid, self.assets, np.cumsum(row)) for row in self.mass]
        return Distribution(grid, self.labor, np.diff(below, axis=1, prepend=0.0))

    @property
    def states(self) -> Array:
        """`[assets, labor]` at each node, in the order of `mass.ravel()`, and the state if it is shared."""
        state = np.repeat(np.arange(len(self.labor)), len(self.assets))
        entries = Levels(tuple(self.labor.tolist())).show(state)
        return np.column_stack([np.tile(self.assets, len(self.labor)), *entries])

    def observations(self, budget: Budget) -> Array:
        """The same, with the assets held in the best portfolio."""
        states = self.states
        return np.hstack([best_portfolio(budget, states[:, 0]), states[:, 1:]])

    @property
    def wealth(self) -> Array:
        """The share of households at each level of assets."""
        return np.asarray(self.mass.sum(axis=0))

    @property
    def share_at_cap(self) -> float:
        """The share of households in the top 1% of the range of assets."""
        return float(self.wealth[self.assets >= self.assets[-1] - 0.01 * np.ptp(self.assets)].sum())

    def cap_note(self) -> str | None:
        """A few households at a high cap can hold much of the wealth, so both shares count."""
        held = (
            self.share_at_cap * np.ptp(self.assets) / max(self.wealth @ self.assets - self.assets[0], 1e-300)
        )
        if self.share_at_cap < 1e-3 and held < 1e-2:
            return None
        return (
            f"max_assets={self.assets[-1]:g} binds: {self.share_at_cap:.2%} of households are at the top, "
            f"with {min(held, 1):.1%} of the wealth. Raise it, unless the cap is part of your model."
        )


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
        if weights.shape[1] > 2:  # many of a random policy's choices fall between the same two nodes
            self.saving.sum_duplicates()
        self._arrivals = self.saving.T

    def forward(self, mass: Array) -> Array:
        return np.asarray(self.chain.transition.T @ (self._arrivals @ mass.ravel()).reshape(self.shape))

    def occupancy(self, mass: Array, discount: float) -> Array:
        """The sum over all periods of the discounted mass, for a population that starts as `mass`."""
        total, weight, start = np.zeros_like(mass), 1.0, mass
        for _ in range(1000):
            total += weight * mass
            before, mass, weight = mass, self.forward(mass), weight * discount
            if weight * np.abs(mass - before).sum() < 1e-11 * (1 - discount):
                return total + weight / (1 - discount) * mass
        return self._resolvent(start, discount)

    def long_run(self, mass: Array, tolerance: float = 1e-6) -> Array:
        """The stationary distribution that `mass` tends to, with its mean within about `tolerance`."""

        def outflow(vector: Array) -> Array:
            ahead = vector
            for _ in range(5):  # several periods a product, because the solver's own steps cost as much
                ahead = self.forward(ahead)
            return np.asarray(vector - ahead.ravel())

        mass = self._in_shares(mass)
        if mass.size > _SMALL:
            operator = LinearOperator((mass.size,) * 2, outflow, dtype=float)
            with np.errstate(all="ignore"):
                shift = bicgstab(operator, outflow(mass.ravel()), rtol=0, atol=1e-6 * tolerance, maxiter=400)[
                    0
                ]
            rest = np.maximum(mass - shift.reshape(self.shape), 0.0)
            if (
                np.abs(self.forward(rest) - rest).sum() < 1e-4 * tolerance
                and abs(rest.sum() - 1) < 0.1 * tolerance
            ):
                return self._in_shares(rest)
        # Slow on a large grid, but it cannot fail, even if a policy leaves several resting places.
        return self._in_shares(np.maximum(self._resolvent(mass, 1 - 1e-11, times=2), 0.0))

    def _in_shares(self, mass: Array) -> Array:
        """With each state's long-run share, which a chain that rarely moves would take for ever to reach."""
        rows = np.where(mass.any(axis=1, keepdims=True), mass, mass.sum(axis=0))
        return np.asarray(rows / rows.sum(axis=1, keepdims=True) * self.chain.shares[:, None])

    def _resolvent(self, right: Array, discount: float, times: int = 1) -> Array:
        """Apply the inverse of `I - discount * P`, forward in time, by LU."""
        levels, nodes = self.shape
        if levels * nodes <= _DENSE:
            saving = self.saving.toarray().reshape(levels, nodes, levels, nodes).sum(axis=2)
            moves = (saving[:, :, None, :] * self.chain.transition[:, None, :, None]).reshape(right.size, -1)
            dense, solution = lu_factor(np.eye(right.size) - discount * moves.T), right.ravel()
            for _ in range(times):
                solution = lu_solve(dense, solution)
            return np.asarray(solution.reshape(self.shape))
        matrix = self.saving @ sparse.kron(self.chain.transition, sparse.eye_array(nodes), format="csr")
        order = np.arange(levels * nodes).reshape(self.shape).T.ravel()  # by assets, which makes it banded
        system = (sparse.eye_array(levels * nodes, format="csr") - discount * matrix)[order][:, order].T
        factors = splu(sparse.csc_array(system), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        solution = right.ravel()[order]
        for _ in range(times):
            solution = factors.solve(solution)
        return np.asarray(solution.reshape(nodes, levels).T)
