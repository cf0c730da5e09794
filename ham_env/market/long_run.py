"""The forward step, repeated for ever: stationary distributions, occupancies and present values."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import scipy.sparse as sparse
from scipy.sparse.linalg import splu

from ham_env.checks import Array
from ham_env.jit import kernel
from ham_env.market.forward import ForwardOperator, Lotteries, scatter

_STRIDE = 4  # periods in each product of the linear solver, whose own steps cost as much as a period


def stationary(operator: ForwardOperator, mass: Array, tolerance: float = 1e-6) -> Array:
    """The distribution that `mass` tends to, with its mean within about `tolerance`."""
    states = operator.states
    if states.survivors is not None:
        survivors = states.survivors.reshape(len(states.cohorts), -1)
        flows = [cohort.flows * share for cohort, share in zip(states.cohorts, survivors, strict=True)]
        return _by_age(operator, flows, operator.forward(0 * mass))  # which holds only the newborns
    mass = _with_state_shares(operator, mass)
    found = mass.copy()
    _bicgstab(operator.lotteries, states.flows, found.ravel(), 1e-6 * tolerance)
    found = np.maximum(found, 0.0)
    movement = abs(operator.forward(found) - found).sum()
    if not (movement < 1e-4 * tolerance and abs(found.sum() - 1) < 0.1 * tolerance):
        found = _by_elimination(operator, mass)
    return _with_state_shares(operator, found)


def occupancy(operator: ForwardOperator) -> Callable[[Array], Array]:
    """The map from a population to its discounted mass at each node, summed over its members' lives."""
    states = operator.states
    if states.cohorts:
        return partial(_by_age, operator, [cohort.discounted.T for cohort in states.cohorts])
    return partial(_discounted_sum, operator.forward, states.discount[:, None])


def present_value(operator: ForwardOperator, flow: Array) -> Array:
    """Each node's expected sum of a discounted flow. Both have shape (states, nodes)."""
    states = operator.states
    if not states.cohorts:
        expectation = partial(operator.expectation, matrix=states.transition)
        return _discounted_sum(expectation, states.discount[:, None], flow)
    total = flow
    for _ in states.cohorts:
        total = flow + operator.expectation(total, states.discounted)
    return total


def _discounted_sum(step: Callable[[Array], Array], discount: Array, term: Array) -> Array:
    """The sum over t of discount^t step^t(term). Once a step changes nothing, the rest is geometric."""
    total = np.zeros_like(term)
    tolerance = 1e-11 * (1 - discount.max()) * abs(term).sum()
    while True:
        total += term
        unmoved = discount * term
        term = discount * step(term)
        if not abs(term - unmoved).sum() > tolerance:
            return np.asarray(total + term / (1 - discount))


def _by_age(operator: ForwardOperator, flows: list[Array], mass: Array) -> Array:
    """The mass, plus all that it becomes at later ages. `flows[age]` moves its states to the next age's."""
    size = len(flows[0])
    total = mass.reshape(len(flows), size, -1).copy()
    for age, matrix in enumerate(flows[:-1]):
        total[age + 1] += matrix @ operator.saved(total[age], age * size)
    return total.reshape(mass.shape)


def _with_state_shares(operator: ForwardOperator, mass: Array) -> Array:
    """Rescale each state to its long-run share, which a chain that rarely moves would take ages to reach."""
    rows = np.where(mass.any(axis=1, keepdims=True), mass, mass.sum(axis=0))
    return np.ascontiguousarray(rows / rows.sum(axis=1, keepdims=True) * operator.states.shares[:, None])


def _by_elimination(operator: ForwardOperator, mass: Array) -> Array:
    """A multiple of the distribution that `mass` tends to, by two steps of inverse iteration with sparse LU.

    It is slow on a large grid, but cannot fail, even if a policy has several stationary distributions.
    """
    starts, lower, weights = operator.lotteries
    states, nodes = operator.shape
    # Nodes are numbered by assets first and then by state, which makes the matrix banded.
    state, node = np.divmod(np.repeat(np.arange(mass.size), np.diff(starts)), nodes)
    sources = np.repeat(node * states + state, 2)
    targets = (lower[: len(node), None] + np.arange(2)) * states + state[:, None]
    saving = sparse.csc_array((weights[: len(node)].ravel(), (targets.ravel(), sources)), (mass.size,) * 2)
    step = sparse.kron(sparse.eye_array(nodes), operator.states.flows, "csc") @ saving
    system = sparse.eye_array(mass.size, format="csc") - (1 - 1e-11) * step
    solve = splu(system, permc_spec="NATURAL", diag_pivot_thresh=0.0).solve
    return np.asarray(np.maximum(solve(solve(mass.T.ravel())), 0.0).reshape(nodes, states).T)


@kernel
def _outflow(table: Lotteries, flows: Array, mass: Array) -> Array:
    """A flattened mass, less what it becomes in `_STRIDE` periods."""
    later = mass.reshape(len(flows), -1)
    for _ in range(_STRIDE):
        saved = np.zeros(later.shape)
        scatter(table, 0, 1.0, later, saved)
        later = flows @ saved
    return mass - later.ravel()


@kernel
def _bicgstab(table: Lotteries, flows: Array, mass: Array, tolerance: float) -> None:
    """Move `mass` to where its outflow is 0, by van der Vorst's (1992) method, in that paper's notation.

    The caller checks the result. On these grids, SciPy's version spends several times as long between the
    products as in them.
    """
    r = shadow = _outflow(table, flows, mass)
    p = v = np.zeros(len(mass))
    rho: Any = 1.0
    alpha = omega = rho
    for _ in range(500):
        previous_rho = rho
        rho = shadow @ r
        if not (r @ r > tolerance**2 and rho * omega != 0):
            return
        p = r + rho / previous_rho * alpha / omega * (p - omega * v)
        v = _outflow(table, flows, p)
        alpha = rho / (shadow @ v)
        s = r - alpha * v
        t = _outflow(table, flows, s)
        omega = t @ s / (t @ t + 1e-300)
        mass -= alpha * p + omega * s
        r = s - omega * t
