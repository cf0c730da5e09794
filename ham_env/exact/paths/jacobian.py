"""How households' totals at each date respond to the unknowns at each date, near a steady state.

This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021): one pass backward gives the
effect of news on choices, and one more gives the effect of today's population on all later totals.
"""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.exact.paths.dates import SteadyState
from ham_env.population.unknowns import Unknowns

DIFFERENCE = 1e-5
_FADED = 1e-3  # of the first effect of news. Newton's method needs no more digits


def household_jacobian(steady: SteadyState, unknowns: Unknowns, horizon: int) -> Array:
    """`[t, o, s, i]` is the slope of entry o of `GridPolicy.sums` at t in unknown i at s."""
    taxes = "instrument" in unknowns.others
    expectations, outputs = _expectations(steady, taxes, horizon - 1)
    jacobian = np.zeros((horizon, steady.policy.problem.budget.assets + 3, horizon, len(unknowns)))
    for index in range(len(unknowns)):
        direct, moved = _news(steady, unknowns, index, horizon)
        jacobian[0, :, : len(direct), index] = direct.T
        later = expectations.reshape(-1, moved.shape[1]) @ moved.T
        jacobian[1:, outputs, : len(direct), index] = later.reshape(horizon - 1, -1, len(moved)).swapaxes(
            0, 1
        )
    for t in range(1, horizon):  # news of date s at date t is as news of s - 1 was at t - 1
        jacobian[t, :, 1:] += jacobian[t - 1, :, :-1]
    return jacobian


def _news(steady: SteadyState, unknowns: Unknowns, index: int, horizon: int) -> tuple[Array, Array]:
    """Row s has the effect on today's totals, and on tomorrow's population, of a change s periods away."""
    taxes, mass, date = "instrument" in unknowns.others, steady.mass, steady.date
    vector = unknowns.vector(steady.solved.aggregates)
    still = steady.unknowns | unknowns.named(vector) | {"debts": (steady.solved.aggregates.debt,) * 2}
    vector[index] += DIFFERENCE
    _, policy, unmoved = date.solve(still, steady.Va)
    sums, following = policy.sums(mass, taxes), policy.operator().forward(mass)
    direct, moved, largest = [], [], 0.0
    _, policy, Va = date.solve(still | unknowns.named(vector), steady.Va)
    while True:
        direct.append(policy.sums(mass, taxes) - sums)
        moved.append((policy.operator().forward(mass) - following).ravel())
        size = float(np.vdot(mass, np.abs(Va / unmoved - 1)))
        if size <= _FADED * (largest := max(largest, size)) or len(direct) == horizon:
            return np.array(direct) / DIFFERENCE, np.array(moved) / DIFFERENCE
        policy, Va = date.repeat(steady.policy.problem, steady.Va + Va - unmoved)


def _expectations(steady: SteadyState, taxes: bool, periods: int) -> tuple[Array, Array]:
    """`[t, o, node]` is what a household at that node is expected to add to a total t periods later.

    It is given only for the totals to which it adds anything, which are returned too.
    """
    policy = steady.policy
    holdings, operator = policy.problem.holdings, policy.operator()
    expected = np.dstack(
        [np.broadcast_to(holdings, (len(steady.mass), *holdings.shape)), *policy.contributions(taxes)]
    )
    outputs = np.flatnonzero(expected.any(axis=(0, 1)))
    expected, matrix = expected[..., outputs], policy.problem.states.flows.T
    later = np.empty((periods, len(outputs), steady.mass.size))
    for t in range(periods):
        later[t] = expected.reshape(steady.mass.size, -1).T
        expected = operator.expectation(expected, matrix)
    return later, outputs
