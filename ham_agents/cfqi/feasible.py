"""Γ(s) for a batch of states, narrowed to what the data supports."""

from __future__ import annotations

from collections.abc import Sequence
from functools import cached_property

import numpy as np

from ham_agents.cfqi.support import Support
from ham_env.checks import Array
from ham_env.economy.task import Task

Supports = tuple[Support | None, Support | None]  # of total savings, and of hours


class FeasibleSet:
    """A point in it is a row `[hours, *savings]`, without the hours if they are fixed.

    Each observation is held to `supports[label]`.
    """

    def __init__(self, task: Task, observations: Array, supports: Sequence[Supports], labels: Array) -> None:
        self.task, self.observations, self.supports, self.labels = task, observations, supports, labels
        self.rows, self.most_cash = np.arange(len(labels)), task.budget.cash_of(observations)
        self.first = int(bool(task.budget.max_hours))  # the column at which savings start

    @cached_property
    def hours(self) -> tuple[Array, Array]:
        """The least and the most."""
        state, entries = self.observations.T, self.task.entries(self.observations).T
        ends = (self.task.actions.work(state, entries, self.most_cash, end)[0] for end in (-1.0, 1.0))
        return self._supported(1, self.rows, self.most_cash, *ends)

    @cached_property
    def bounds(self) -> tuple[Array, Array]:
        """The least and the most total savings, at any hours."""
        if not self.first:
            return self._supported(0, self.rows, self.most_cash, *self.task.budget.bounds(self.most_cash))
        return self.totals(self.rows, self.hours[0])[0], self.totals(self.rows, self.hours[1])[1]

    def totals(self, rows: Array, hours: Array) -> tuple[Array, Array]:
        """The least and the most total savings at these hours."""
        if not self.first:
            return self.bounds[0][rows], self.bounds[1][rows]
        budget, state = self.task.budget, self.observations[rows].T
        cash = self.most_cash[rows] - budget.leisure(state, state[budget.assets :], hours)
        return self._supported(0, rows, cash, *budget.bounds(cash))

    def hours_for(self, total: Array) -> Interval:
        """The hours at which these total savings are feasible or, if there are none, the nearest."""
        ends = [end.copy() for end in self.hours]
        for end, other, side, sign in ((ends[0], ends[1], 1, 1), (ends[1], ends[0], 0, -1)):
            rows = np.flatnonzero(sign * (total - self.totals(self.rows, end)[side]) > 0)
            outside, inside = end[rows], other[rows]
            for _ in range(30 if len(rows) else 0):
                middle = (outside + inside) / 2
                beyond = sign * (total[rows] - self.totals(rows, middle)[side]) > 0
                outside, inside = np.where(beyond, middle, outside), np.where(beyond, inside, middle)
            end[rows] = inside
        return Interval(*ends)

    def guess(self) -> Array:
        """Middling hours, and savings that keep the assets as they are, well within the bounds."""
        hours = (self.hours[0] + self.hours[1]) / 2 if self.first else np.ones(len(self.rows))
        (low, high), held = self.totals(self.rows, hours), self.observations[:, : self.task.budget.assets]
        total = np.clip(held.sum(axis=1), low, low + 0.95 * (high - low))[:, None]
        savings = np.repeat(total / held.shape[1], held.shape[1], axis=1)
        return np.column_stack([hours, savings]) if self.first else savings

    def project(self, rows: Array, points: Array) -> Array:
        points = points.copy()
        if self.first:
            points[:, 0] = np.clip(points[:, 0], self.hours[0][rows], self.hours[1][rows])
        savings, bounds = points[:, self.first :], self.totals(rows, points[:, 0])
        if savings.shape[1] == 1:
            savings[:, 0] = np.clip(savings[:, 0], *bounds)
        else:
            savings[:] = np.maximum(savings, 1e-100)
            savings *= (np.clip(total := savings.sum(axis=1), *bounds) / total)[:, None]
        return points

    def linearise(self, rows: Array, points: Array) -> tuple[Array, Array, Array]:
        first, size, most = self.first, points.shape[1], self.task.budget.max_hours
        hours, total = points[:, 0], points[:, first:].sum(axis=1)
        low, high = self.totals(rows, hours)
        normals, slack = (
            [np.arange(size) >= first, -1.0 * (np.arange(size) >= first)],
            [high - total, total - low],
        )
        if size - first > 1:
            normals, slack = [*normals, *-np.eye(size)[first:]], [*slack, *points.T[first:]]
        if first:
            normals += [np.eye(size)[0], -np.eye(size)[0]]
            slack += [self.hours[1][rows] - hours, hours - self.hours[0][rows]]
        tiled = np.tile(np.array(normals, float), (len(rows), 1, 1))
        scale = np.tile(np.clip(high - low, 1e-9 * self.task.unit, self.task.unit)[:, None], size)
        if first:  # more hours move the bounds on savings
            lower, higher = self.totals(rows, hours + 1e-7 * most)
            tiled[:, 0, 0], tiled[:, 1, 0] = (high - higher) / (1e-7 * most), (lower - low) / (1e-7 * most)
            scale[:, 0] = most / 2
        return tiled, np.column_stack(slack), scale

    def _supported(
        self, which: int, rows: Array, cash: Array, low: Array, high: Array
    ) -> tuple[Array, Array]:
        labels = self.labels[rows]
        for label, supports in enumerate(self.supports):
            if support := supports[which]:
                own = np.flatnonzero(labels == label)
                low[own], high[own] = support.clip(cash[own], low[own], high[own])
        return low, high


class Interval:
    """The convex set of one coordinate between `low` and `high`."""

    def __init__(self, low: Array, high: Array) -> None:
        self.low, self.high = low[:, None], high[:, None]

    def project(self, rows: Array, points: Array) -> Array:
        return np.clip(points, self.low[rows], self.high[rows])

    def linearise(self, rows: Array, points: Array) -> tuple[Array, Array, Array]:
        slack = np.hstack([self.high[rows] - points, points - self.low[rows]])
        return np.tile([[1.0], [-1.0]], (len(rows), 1, 1)), slack, slack.sum(axis=1, keepdims=True) + 1e-12
