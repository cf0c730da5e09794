"""How households' totals at each date respond to a change at each date, near a steady state.

This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021): one pass backward gives the
effect of news on choices, and one more gives the effect of today's population on all later totals.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.linalg import lu_factor, lu_solve

from ham_env.checks import Array
from ham_env.market.paths.dates import Date, SteadyState
from ham_env.market.unknowns import Unknowns

DIFFERENCE = 1e-5
_FADED = 1e-3  # of the first effect of news. Newton's method needs no more digits


class Linearization:
    """Totals are the entries of `GridPolicy.sums`. The steady state may be on a coarse grid."""

    def __init__(self, steady: SteadyState, unknowns: Unknowns, horizon: int) -> None:
        self.steady, self.unknowns, self.horizon = steady, unknowns, horizon
        self._taxes, self._vector = "instrument" in unknowns.others, unknowns.vector(steady.solved.aggregates)
        _, policy, self._Va = steady.date.solve(self._named(self._vector), steady.Va)
        self._sums, self._following = policy.sums(steady.mass, self._taxes), policy.forward(steady.mass)
        # `[t, o, node]` is what a household at that node is expected to add to total o, t periods later.
        holdings, operator = policy.problem.holdings, policy.operator()
        held = np.broadcast_to(holdings, (len(steady.mass), *holdings.shape))
        expected = np.dstack([held, *policy.contributions(self._taxes)])
        self._totals = np.flatnonzero(expected.any(axis=(0, 1)))  # the others are always 0
        expected, matrix = expected[..., self._totals], policy.problem.states.flows.T
        self._expectations = np.empty((horizon, len(self._totals), steady.mass.size))
        for t in range(horizon):
            self._expectations[t] = expected.reshape(steady.mass.size, -1).T
            expected = operator.expectation(expected, matrix)

    def to_population(self, change: Array) -> Array:
        """`[t, o]` is the change in total o at t that follows this change in the first population."""
        response = np.zeros((self.horizon, len(self._sums)))
        response[:, self._totals] = self._expectations @ change.ravel()
        return response

    def to_unknowns(self) -> Array:
        """`[t, o, s, i]` is the slope of total o at t in unknown i at s."""
        steps = DIFFERENCE * np.eye(len(self._vector))
        responses = [self._response(self.steady.date, self._vector + step) for step in steps]
        return np.asarray(np.stack(responses, -1) / DIFFERENCE)

    def to_parameters(self, other: Date) -> Array:
        """`[t, o, s]` is the change in total o at t if date s has slightly different parameters."""
        return self._response(other, self._vector)

    def _response(self, date: Date, vector: Array) -> Array:
        direct, moved = self._news(date, vector)
        response = np.zeros((self.horizon, len(self._sums), self.horizon))
        response[0, :, : len(direct)] = direct.T
        later = self._expectations[:-1].reshape(-1, moved.shape[1]) @ moved.T
        response[1:, self._totals, : len(direct)] = later.reshape(self.horizon - 1, -1, len(direct))
        for t in range(1, self.horizon):  # news of date s at date t is as news of s - 1 was at t - 1
            response[t, :, 1:] += response[t - 1, :, :-1]
        return response

    def _news(self, date: Date, vector: Array) -> tuple[Array, Array]:
        """Row s has the effect on today's totals, and on tomorrow's population, of a change at date s."""
        steady, direct, moved, largest = self.steady, [], [], 0.0
        _, policy, Va = date.solve(self._named(vector), steady.Va, steady.date.grid)
        while True:
            direct.append(policy.sums(steady.mass, self._taxes) - self._sums)
            moved.append((policy.forward(steady.mass) - self._following).ravel())
            size = float(np.vdot(steady.mass, np.abs(Va / self._Va - 1)))
            if size <= _FADED * (largest := max(largest, size)) or len(direct) == self.horizon:
                return np.array(direct), np.array(moved)
            policy, Va = steady.date.repeat(steady.policy.problem, steady.Va + Va - self._Va)

    def _named(self, vector: Array) -> dict[str, Any]:
        return (
            self.steady.unknowns
            | self.unknowns.named(vector)
            | {"debts": (self.steady.solved.aggregates.debt,) * 2}
        )


class Inverse:
    """Of a Jacobian whose entry `[t, i, s, j]` is the slope of residual i at t in unknown j at s."""

    def __init__(self, jacobian: Array) -> None:
        horizon, size = jacobian.shape[:2]
        self._middle = jacobian[:, :, horizon // 2].copy()
        self._factors = lu_factor(jacobian.reshape(horizon * size, -1), check_finite=False)

    def __call__(self, residuals: Array) -> Array:
        return np.asarray(lu_solve(self._factors, residuals, check_finite=False))

    @property
    def explosive(self) -> bool:
        """Whether no bounded path exists, by the winding number of Onatski (2006)."""
        horizon = len(self._middle)
        frequencies = np.linspace(0, 2 * np.pi, 8 * horizon)[:, None]
        powers = np.exp(1j * frequencies * (np.arange(horizon) - horizon // 2))
        angles = np.unwrap(np.angle(np.linalg.det(np.tensordot(powers, self._middle, 1))))
        return bool(angles[-1] - angles[0] > np.pi)
