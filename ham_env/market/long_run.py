"""The forward step, repeated for ever: stationary distributions, occupancies and present values."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np
import scipy.sparse as sparse
from scipy.linalg import lu_factor, lu_solve
from scipy.sparse.linalg import splu

from ham_env.checks import Array
from ham_env.jit import kernel
from ham_env.market.forward import ForwardOperator, Lotteries, scatter

_DENSE = 1000  # nodes. Up to these, dense elimination beats sparse.
_STRIDE = 4  # periods a product, because the linear solver's own steps cost as much as a period


def stationary(operator: ForwardOperator, mass: Array, tolerance: float = 1e-6) -> Array:
    """The distribution that `mass` tends to, with its mean within about `tolerance`."""
    states = operator.states
    if states.births is not None:
        born = np.zeros(operator.shape)
        born[:, 0] = states.births
        assert states.survivors is not None
        ages = zip(states.cohorts, states.survivors.reshape(len(states.cohorts), -1), strict=True)
        return _by_age(operator, born, [cohort.flows * survivors for cohort, survivors in ages])
    mass = _in_shares(operator, mass)
    found = mass.copy()
    _bicgstab(operator.lotteries, states.flows, found.ravel(), 1e-6 * tolerance, np.zeros((6, mass.size)))
    found = np.maximum(found, 0.0)
    if (
        np.abs(operator.forward(found) - found).sum() < 1e-4 * tolerance
        and abs(found.sum() - 1) < 0.1 * tolerance
    ):
        return _in_shares(operator, found)
    # Slow on a large grid, but it cannot fail, even if a policy has several stationary distributions.
    solve = _resolvent(operator, (1 - 1e-11) * states.transition)
    return _in_shares(operator, np.maximum(solve(solve(mass)), 0.0))


def occupancy(operator: ForwardOperator) -> Callable[[Array], Array]:
    """The map from a population to its discounted mass at each node, summed over its members' lives."""
    states = operator.states
    if states.cohorts:
        return partial(_by_age, operator, matrices=[cohort.discounted.T for cohort in states.cohorts])
    if operator.shape[0] * operator.shape[1] <= _DENSE / 2:
        return _resolvent(operator, states.discounted)
    discount = states.discount[:, None]  # which is the same for life

    def summed(start: Array) -> Array:
        total, mass = np.zeros_like(start), start
        for _ in range(1000):
            total += mass
            expected, mass = discount * mass, discount * operator.forward(mass)
            if np.abs(mass - expected).sum() < 1e-11 * (1 - discount.max()):
                return np.asarray(total + mass / (1 - discount))
        return _resolvent(operator, states.discounted)(start)

    return summed


def present_value(operator: ForwardOperator, flow: Array) -> Array:
    """Each node's expected sum of discounted flows."""
    states, total, size = operator.states, np.zeros_like(flow), np.abs(flow).mean()
    if states.cohorts:
        for _ in states.cohorts:
            total = flow + operator.expectation(total, states.discounted)
        return total
    discount = states.discount[:, None]
    while True:
        total += flow
        expected, flow = discount * flow, operator.expectation(flow, states.discounted)
        if not np.abs(flow - expected).max() > 1e-11 * (1 - discount.max()) * size:
            return np.asarray(total + flow / (1 - discount))


def _by_age(operator: ForwardOperator, mass: Array, matrices: list[Array]) -> Array:
    """The mass, plus all that it becomes at later ages."""
    size = len(matrices[0])
    total = mass.reshape(len(matrices), size, -1).copy()
    for age, matrix in enumerate(matrices[:-1]):
        total[age + 1] += matrix @ operator.saved(total[age], age * size)
    return total.reshape(mass.shape)


def _in_shares(operator: ForwardOperator, mass: Array) -> Array:
    """With each state's long-run share, which a chain that rarely moves would take for ever to reach."""
    rows = np.where(mass.any(axis=1, keepdims=True), mass, mass.sum(axis=0))
    return np.ascontiguousarray(rows / rows.sum(axis=1, keepdims=True) * operator.states.shares[:, None])


def _resolvent(operator: ForwardOperator, transition: Array) -> Callable[[Array], Array]:
    """The inverse of the identity less one step forward under this transition matrix, by LU."""
    (states, nodes), (starts, lower, weights) = operator.shape, operator.lotteries
    size, used = states * nodes, slice(starts[-1])
    targets = lower[used, None].astype(np.intp) + np.arange(2)
    saving = sparse.csr_array(
        (weights[used].ravel(), targets.ravel(), 2 * starts.astype(np.intp)), shape=(size, nodes)
    )
    if size <= _DENSE:
        step = saving.toarray().reshape(states, nodes, 1, nodes) * transition[:, None, :, None]
        dense = lu_factor(np.eye(size) - step.reshape(size, size).T)
        return lambda mass: np.asarray(lu_solve(dense, mass.ravel()).reshape(mass.shape))
    blocks = sparse.block_diag(
        [saving[state * nodes : (state + 1) * nodes] for state in range(states)], format="csr"
    )
    matrix = sparse.csr_array(blocks @ sparse.kron(transition, sparse.eye_array(nodes), format="csr"))
    order = np.arange(size).reshape(states, nodes).T.ravel()  # by assets, which makes it banded
    system = (sparse.eye_array(size, format="csr") - matrix)[order][:, order].T
    factors = splu(sparse.csc_array(system), permc_spec="NATURAL", diag_pivot_thresh=0.0)
    return lambda mass: np.asarray(factors.solve(mass.ravel()[order]).reshape(nodes, states).T)


@kernel
def _outflow(found: Lotteries, flows: Array, mass: Array, result: Array, saved: Array) -> None:
    """Write `mass` less what it becomes."""
    shape = (len(flows), len(mass) // len(flows))
    for period in range(_STRIDE):
        for node in range(len(mass)):
            saved[node] = 0.0
        scatter(found, 0, 1.0, (result if period else mass).reshape(shape), saved.reshape(shape))
        np.dot(flows, saved.reshape(shape), result.reshape(shape))
    for node in range(len(mass)):
        result[node] = mass[node] - result[node]


@kernel
def _bicgstab(found: Lotteries, flows: Array, mass: Array, tolerance: float, work: Array) -> None:
    """Move `mass` to where its outflow is 0, by van der Vorst's (1992) method. The caller checks the result.

    SciPy's version spends several times as long between the products as in them, on these grids.
    """
    r, shadow, p, v, t, saved = work[0], work[1], work[2], work[3], work[4], work[5]
    _outflow(found, flows, mass, r, saved)
    _outflow(found, flows, mass, shadow, saved)
    rho = alpha = omega = 1.0
    for _ in range(500):
        before, rho = rho, np.dot(shadow, r)
        if not (np.dot(r, r) > tolerance**2 and rho * omega != 0):
            return
        beta = rho / before * alpha / omega
        for node in range(len(mass)):
            p[node] = r[node] + beta * (p[node] - omega * v[node])
        _outflow(found, flows, p, v, saved)
        alpha = rho / np.dot(shadow, v)
        for node in range(len(mass)):
            r[node] -= alpha * v[node]
        _outflow(found, flows, r, t, saved)
        omega = np.dot(t, r) / (np.dot(t, t) + 1e-300)
        for node in range(len(mass)):
            mass[node] -= alpha * p[node] + omega * r[node]
            r[node] -= omega * t[node]
