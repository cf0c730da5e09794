"""Who gains from a path, and by how much."""

from __future__ import annotations

from collections.abc import Mapping
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.market.lifetime import Lifetime
from ham_env.market.long_run import occupancy
from ham_env.market.paths.dates import SteadyState
from ham_env.market.paths.figures import plot_gains
from ham_env.market.paths.path import Pass

_MOST_GROUPS = 9  # of income. More levels than this are grouped into fifths


class Welfare:
    """Gains from a path, as consumption equivalents.

    A group's gain is the g at which multiplying its members' consumption by 1 + g, at every date of the first
    steady state and with hours as they were, raises their mean lifetime utility as much as the path does.
    Groups are as they stand at t = 0.

    Attributes:
        intervals: Those of the `Transition`.
    """

    def __init__(
        self,
        before: SteadyState,
        after: SteadyState,
        cleared: Pass,
        intervals: Mapping[str, tuple[Any, Any]] | None = None,
    ) -> None:
        self.intervals = intervals or {}
        values, first_nodes = after.values, []
        for policy in reversed(cleared.policies):
            values = policy.rewards + policy.operator().expectation(values, policy.problem.states.discounted)
            first_nodes.append(values[:, 0] @ policy.problem.states.starting_shares)
        self._before, self._after, self._rise = before, after, values - before.values
        self._newborn_values, self._states = np.array(first_nodes[::-1]), before.policy.problem.states
        self._occupancy = occupancy(before.policy.operator())

    @cached_property
    def gain(self) -> float:
        """Of everybody who is alive at t = 0."""
        return self._gain(self._before.mass)

    @cached_property
    def steady_state_gain(self) -> float:
        """From comparing the two stationary populations, which leaves out the transition."""
        before, after = (float(np.vdot(end.mass, end.values)) for end in (self._before, self._after))
        return self._lifetime(self._before.mass).equivalent(after - before)

    @cached_property
    def share_gaining(self) -> float:
        """The households whose own lifetime utility rises."""
        return self._share(self._before.mass)

    @cached_property
    def by_decile(self) -> Array:
        """From the poorest tenth, by wealth, to the richest."""
        return np.array([self._gain(self._before.mass * decile) for decile in self._deciles])

    @cached_property
    def by_income(self) -> Array:
        """For each of the `income_groups`."""
        return np.array([self._gain(self._before.mass * group[:, None]) for group in self._groups])

    @cached_property
    def table(self) -> Array:
        """A row for each decile and a column for each income group. It is NaN where there is nobody."""
        mass = self._before.mass
        return np.array(
            [[self._gain(mass * d * group[:, None]) for group in self._groups] for d in self._deciles]
        )

    @property
    def gaining_by_decile(self) -> Array:
        """The share of each decile that gains."""
        return np.array([self._share(self._before.mass * decile) for decile in self._deciles])

    @property
    def gaining_by_income(self) -> Array:
        """The share of each of the `income_groups` that gains."""
        return np.array([self._share(self._before.mass * group[:, None]) for group in self._groups])

    @property
    def income_groups(self) -> Array:
        """Each group's mean labour. A group is one level of labour, unless there are many."""
        shares = self._groups * self._before.mass.sum(axis=1)
        return np.asarray(shares @ self._states.labor / shares.sum(axis=1))

    @cached_property
    def by_age(self) -> Array | None:
        """With a life cycle, the gain of each age that is alive at t = 0."""
        return (
            np.array([self._gain(each / each.sum()) for each in self._ages]) if self._states.cohorts else None
        )

    @property
    def gaining_by_age(self) -> Array | None:
        """With a life cycle, the share of each age that gains."""
        return np.array([self._share(each) for each in self._ages]) if self._states.cohorts else None

    @cached_property
    def by_birth(self) -> Array | None:
        """With a life cycle, the gain of those born at each date of the path, from t = 0."""
        return self._newborn_gains(self._newborn_values) if self._states.cohorts else None

    @cached_property
    def newborn_gain(self) -> float | None:
        """With a life cycle, the gain of being born into the last steady state and not the first."""
        values = self._after.policy.problem.states.starting_shares @ self._after.values[:, :1]
        return float(self._newborn_gains(values)[0]) if self._states.cohorts else None

    def rows(self) -> list[dict[str, Any]]:
        """The rows of `to_frame()`, as dictionaries."""
        groups: list[tuple[str, Any, Any, Any, str]] = [
            ("all", [np.nan], [self.gain], [self.share_gaining], "welfare_gain"),
            ("wealth_decile", range(1, 11), self.by_decile, self.gaining_by_decile, "gain_by_decile"),
            ("labor", self.income_groups, self.by_income, self.gaining_by_income, "gain_by_income"),
        ]
        if self.by_age is not None and self.by_birth is not None:
            groups += [
                ("age", range(len(self.by_age)), self.by_age, self.gaining_by_age, "gain_by_age"),
                ("birth_date", range(len(self.by_birth)), self.by_birth, None, "gain_by_birth"),
            ]
        rows = []
        for by, labels, gains, gaining, name in groups:
            columns = {
                "group": labels,
                "gain": gains,
                "share_gaining": np.nan if gaining is None else gaining,
            }
            if self.intervals:
                columns["gain_low"], columns["gain_high"] = self.intervals.get(name, (np.nan, np.nan))
            cells = zip(*(each.tolist() for each in np.broadcast_arrays(*columns.values())), strict=True)
            rows += [{"by": by, **dict(zip(columns, row, strict=True))} for row in cells]
        return rows

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each group: its `gain` and its `share_gaining`.

        The column `by` is "all", "wealth_decile", "labor" or, with a life cycle, "age" or "birth_date", and
        `group` is the decile, the mean labour, the age or the date. From data, `gain_low` and `gain_high`
        are the ends of a 95% interval.
        """
        return checks.require("pandas", "pandas").DataFrame(self.rows())

    def plot(self) -> Any:
        """A Matplotlib figure of the gains by wealth and by income and, with a life cycle, by cohort."""
        return plot_gains(self)

    def __repr__(self) -> str:
        return f"Welfare(gain={self.gain:+.4%}, share_gaining={self.share_gaining:.1%})"

    def _newborn_gains(self, values: Array) -> Array:
        born = np.zeros_like(self._rise)
        born[:, 0] = self._states.starting_shares
        lifetime, old = self._lifetime(born), np.vdot(born, self._before.values)
        return np.array([lifetime.equivalent(float(value - old)) for value in values])

    def _gain(self, mass: Array) -> float:
        if mass.sum() < 1e-9:
            return np.nan
        return self._lifetime(mass / mass.sum()).equivalent(float(np.vdot(mass, self._rise) / mass.sum()))

    def _lifetime(self, mass: Array) -> Lifetime:
        return Lifetime.of(self._before.policy, self._occupancy(mass))

    def _share(self, mass: Array) -> float:
        """A node next to the break-even level of wealth counts in part, unless it is a true atom."""
        gaining = np.clip(0.5 + self._rise / (np.abs(np.gradient(self._rise, axis=1)) + 1e-300), 0.0, 1.0)
        gaining[:, 0] = self._rise[:, 0] > 0
        return float(min(np.vdot(mass, gaining) / mass.sum(), 1.0))

    @property
    def _ages(self) -> list[Array]:
        ages = self._states.columns["age"][:, None]
        return [self._before.mass * (ages == age) for age in range(len(self._states.cohorts))]

    @cached_property
    def _deciles(self) -> Array:
        return _quantile_groups(self._before.mass.sum(axis=0), 10)

    @cached_property
    def _groups(self) -> Array:
        shares, labor = self._before.mass.sum(axis=1), self._states.labor
        order, levels = np.argsort(labor, kind="stable"), np.unique(labor[shares > 1e-9])
        if len(labor) <= _MOST_GROUPS and not np.ptp(self._states.discount):  # else ages or types repeat them
            return np.asarray(np.eye(len(labor))[order[shares[order] > 1e-9]])
        if len(levels) <= _MOST_GROUPS:
            return np.asarray(1.0 * (labor == levels[:, None]))
        levels, level = np.unique(labor, return_inverse=True)
        return _quantile_groups(np.bincount(level, shares), 5)[:, level]


def _quantile_groups(shares: Array, count: int) -> Array:
    """The part of each node, in order, that falls in each of so many equal groups."""
    above, edges = np.cumsum(shares), np.linspace(0, 1, count + 1)[:, None]
    overlap = np.minimum(above, edges[1:]) - np.maximum(above - shares, edges[:-1])
    return np.asarray(np.clip(overlap / np.maximum(shares, 1e-300), 0.0, 1.0))
