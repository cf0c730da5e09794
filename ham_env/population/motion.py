"""How a histogram moves in one period, without sampling noise, and where it comes to rest."""

from __future__ import annotations

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from ham_env.checks import Array
from ham_env.economy.chain import Chain
from ham_env.jit import kernel

_DENSE = 1000  # nodes. Up to these, dense elimination beats sparse.
_STRIDE = 4  # periods a product, because the linear solver's own steps cost as much as a period

# Where each node's lotteries start, and each lottery's lower node and two chances.
Rows = tuple[Array, Array, Array]


class Motion:
    """One period: each node's savings are split between two nodes (Young, 2010), then labour moves.

    `savings` and `probabilities` have a row for each node, state by state, and a column for each choice.
    """

    def __init__(self, grid: Array, chain: Chain, savings: Array, probabilities: Array | None = None) -> None:
        self.chain, self.shape = chain, (len(chain.levels), len(grid))
        self._rows = lotteries(grid, savings, probabilities)

    def forward(self, mass: Array) -> Array:
        saved = np.empty(self.shape)
        _scatter(self._rows, mass.ravel(), saved.ravel())
        return np.asarray(self.chain.transition.T @ saved)

    def backward(self, values: Array) -> Array:
        """Each node's expectation of next period's values, of shape (states, nodes, ...)."""
        expected = self.chain.transition @ values.reshape(len(values), -1)
        result = np.empty(values.shape)
        size = len(self._rows[0]) - 1
        _gather(self._rows, expected.reshape(size, -1), result.reshape(size, -1))
        return result

    def occupancy(self, mass: Array, discount: float) -> Array:
        """The sum over all periods of the discounted mass, for a population that starts as `mass`."""
        total, weight, start = np.zeros_like(mass), 1.0, mass
        for _ in range(1000):
            total += weight * mass
            before, mass, weight = mass, self.forward(mass), weight * discount
            if weight * np.abs(mass - before).sum() < 1e-11 * (1 - discount):
                return total + weight / (1 - discount) * mass
        return self._resolvent(start, discount)

    def present_value(self, flow: Array, discount: float) -> Array:
        """Each node's expected sum of discounted flows."""
        total, weight = np.zeros_like(flow), 1.0
        while True:
            total += weight * flow
            before, flow, weight = flow, self.backward(flow), weight * discount
            if not weight * np.abs(flow - before).max() > 1e-11 * (1 - discount) * np.abs(flow).mean():
                return total + weight / (1 - discount) * flow

    def long_run(self, mass: Array, tolerance: float = 1e-6) -> Array:
        """The stationary distribution that `mass` tends to, with its mean within about `tolerance`."""
        mass = self._in_shares(mass)
        rest = mass.copy()
        _settle(
            self._rows,
            np.ascontiguousarray(self.chain.transition.T),
            rest.ravel(),
            1e-6 * tolerance,
            np.zeros((6, mass.size)),
        )
        rest = np.maximum(rest, 0.0)
        still = np.abs(self.forward(rest) - rest).sum() < 1e-4 * tolerance
        if still and abs(rest.sum() - 1) < 0.1 * tolerance:
            return self._in_shares(rest)
        # Slow on a large grid, but it cannot fail, even if a policy leaves several resting places.
        return self._in_shares(np.maximum(self._resolvent(mass, 1 - 1e-11, times=2), 0.0))

    def _in_shares(self, mass: Array) -> Array:
        """With each state's long-run share, which a chain that rarely moves would take for ever to reach."""
        rows = np.where(mass.any(axis=1, keepdims=True), mass, mass.sum(axis=0))
        return np.ascontiguousarray(rows / rows.sum(axis=1, keepdims=True) * self.chain.shares[:, None])

    def _resolvent(self, right: Array, discount: float, times: int = 1) -> Array:
        """Apply the inverse of `I - discount * P`, forward in time, by LU."""
        (levels, nodes), (starts, lower, chances) = self.shape, self._rows
        targets = lower[: starts[-1], None].astype(np.intp) + np.arange(2)
        entries = chances[: starts[-1]].ravel(), targets.ravel(), 2 * starts.astype(np.intp)
        saving = sparse.csr_array(entries, shape=(right.size,) * 2)
        if right.size <= _DENSE:
            table = saving.toarray().reshape(levels, nodes, levels, nodes).sum(axis=2)
            moves = (table[:, :, None, :] * self.chain.transition[:, None, :, None]).reshape(right.size, -1)
            dense, solution = lu_factor(np.eye(right.size) - discount * moves.T), right.ravel()
            for _ in range(times):
                solution = lu_solve(dense, solution)
            return np.asarray(solution.reshape(self.shape))
        matrix = saving @ sparse.kron(self.chain.transition, sparse.eye_array(nodes), format="csr")
        order = np.arange(levels * nodes).reshape(self.shape).T.ravel()  # by assets, which makes it banded
        system = (sparse.eye_array(levels * nodes, format="csr") - discount * matrix)[order][:, order].T
        factors = splu(sparse.csc_array(system), permc_spec="NATURAL", diag_pivot_thresh=0.0)
        solution = right.ravel()[order]
        for _ in range(times):
            solution = factors.solve(solution)
        return np.asarray(solution.reshape(nodes, levels).T)


def lotteries(grid: Array, savings: Array, probabilities: Array | None) -> Rows:
    rows = (
        np.empty(len(savings) + 1, np.uint32),
        np.empty(savings.size, np.uint32),
        np.empty((savings.size, 2)),
    )
    probabilities = np.ones(savings.shape) if probabilities is None else np.ascontiguousarray(probabilities)
    _lotteries(grid, np.ascontiguousarray(savings), probabilities, rows)
    return rows


@kernel
def _lotteries(grid: Array, savings: Array, probabilities: Array, rows: Rows) -> None:
    """Write the pairs of nodes between which each node's savings fall, and the chances of both."""
    starts, lower, chances = rows
    size, j, last, row = np.uint64(0), np.uint64(0), np.uint64(len(grid) - 2), np.uint64(0)
    one = np.uint64(1)  # unsigned indices spare Numba its check for negative ones
    for first in range(0, len(savings), len(grid)):
        for _ in range(len(grid)):
            starts[row] = size
            for choice in range(savings.shape[1]):
                saved, before = savings[row, choice], j
                while j < last and grid[j + one] <= saved:  # neighbours save alike, so the search is short
                    j += one
                while j and grid[j] > saved:
                    j -= one
                above = probabilities[row, choice] * min(
                    max((saved - grid[j]) / (grid[j + one] - grid[j]), 0.0), 1.0
                )
                if choice and j == before:  # many of a random policy's choices share a pair
                    chances[size - one, 0] += probabilities[row, choice] - above
                    chances[size - one, 1] += above
                else:
                    lower[size], chances[size, 0], chances[size, 1] = (
                        np.uint64(first) + j,
                        probabilities[row, choice] - above,
                        above,
                    )
                    size += one
            row += one
    starts[row] = size


@kernel
def _scatter(rows: Rows, mass: Array, result: Array) -> None:
    starts, lower, chances = rows
    for node in range(len(result)):
        result[node] = 0.0
    for row in range(len(mass)):
        for k in range(starts[row], starts[row + 1]):
            result[lower[k]] += chances[k, 0] * mass[row]
            result[lower[k] + np.uint32(1)] += chances[k, 1] * mass[row]


@kernel
def _gather(rows: Rows, values: Array, result: Array) -> None:
    starts, lower, chances = rows
    for row in range(len(result)):
        for column in range(result.shape[1]):
            total = 0.0
            for k in range(starts[row], starts[row + 1]):
                total += (
                    chances[k, 0] * values[lower[k], column] + chances[k, 1] * values[lower[k] + 1, column]
                )
            result[row, column] = total


@kernel
def _outflow(rows: Rows, arrivals: Array, mass: Array, result: Array, saved: Array) -> None:
    """Write `mass` less what it becomes."""
    shape = (len(arrivals), len(mass) // len(arrivals))
    for period in range(_STRIDE):
        _scatter(rows, result if period else mass, saved)
        np.dot(arrivals, saved.reshape(shape), result.reshape(shape))
    for node in range(len(mass)):
        result[node] = mass[node] - result[node]


@kernel
def _settle(rows: Rows, arrivals: Array, mass: Array, tolerance: float, work: Array) -> None:
    """Move `mass` to where its outflow is 0, by van der Vorst's (1992) BiCGSTAB. The caller checks it."""
    miss, shadow, way, along, across, saved = work[0], work[1], work[2], work[3], work[4], work[5]
    _outflow(rows, arrivals, mass, miss, saved)
    _outflow(rows, arrivals, mass, shadow, saved)
    rho = alpha = omega = 1.0
    for _ in range(500):
        before, rho = rho, np.dot(shadow, miss)
        if not (np.dot(miss, miss) > tolerance**2 and rho * omega != 0):
            return
        beta = rho / before * alpha / omega
        for node in range(len(mass)):
            way[node] = miss[node] + beta * (way[node] - omega * along[node])
        _outflow(rows, arrivals, way, along, saved)
        alpha = rho / np.dot(shadow, along)
        for node in range(len(mass)):
            miss[node] -= alpha * along[node]
        _outflow(rows, arrivals, miss, across, saved)
        omega = np.dot(across, miss) / (np.dot(across, across) + 1e-300)
        for node in range(len(mass)):
            mass[node] -= alpha * way[node] + omega * miss[node]
            miss[node] -= omega * across[node]
