"""Who gains from a path, and by how much."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ham_env.checks import Array
from ham_env.exact.lifetime import Lifetime
from ham_env.exact.paths.path import Pass
from ham_env.exact.paths.period import Rest

_MOST_GROUPS = 9  # of income. More states than this are grouped by their labour


class Welfare:
    """A group's gain is the rise in its members' consumption, at every date of the first equilibrium, that
    would raise their mean lifetime utility as much as the path does. Groups are as they stand at t = 0.
    """

    def __init__(self, before: Rest, after: Rest, cleared: Pass) -> None:
        values = after.values
        for plan in reversed(cleared.plans):
            values = plan.rewards() + plan.period.setting.economy.discount * plan.motion().backward(values)
        self._before, self._after, self._rise = before, after, values - before.values
        self._motion = before.plan.motion()

    @cached_property
    def gain(self) -> float:
        return self._gain(self._before.mass)

    @cached_property
    def steady_state_gain(self) -> float:
        """From comparing the two stationary populations.

        It skips the way there, so it is no measure of welfare.
        """
        before, after = (float(np.vdot(rest.mass, rest.values)) for rest in (self._before, self._after))
        return self._life(self._before.mass).equivalent(after - before)

    @cached_property
    def share_gaining(self) -> float:
        return self._share(self._before.mass)

    @cached_property
    def by_decile(self) -> Array:
        """From the poorest tenth, by wealth, to the richest."""
        return np.array([self._gain(self._before.mass * decile) for decile in self._deciles])

    @cached_property
    def by_income(self) -> Array:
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
        return np.array([self._share(self._before.mass * decile) for decile in self._deciles])

    @property
    def income_groups(self) -> Array:
        """Each group's mean labour. A group is one income state, unless there are many."""
        shares = self._groups * self._before.mass.sum(axis=1)
        return np.asarray(shares @ self._before.plan.period.chain.levels / shares.sum(axis=1))

    def _gain(self, mass: Array) -> float:
        if mass.sum() < 1e-9:
            return np.nan
        return self._life(mass / mass.sum()).equivalent(float(np.vdot(mass, self._rise) / mass.sum()))

    def _life(self, mass: Array) -> Lifetime:
        plan = self._before.plan
        time = self._motion.occupancy(mass, plan.period.setting.economy.discount)[..., None]
        weights = time if plan.chances is None else time * plan.chances
        return Lifetime(plan.period.setting.utility, plan.living[0].ravel(), weights.ravel())

    def _share(self, mass: Array) -> float:
        """A node next to the break-even level of wealth counts in part."""
        gaining = np.clip(0.5 + self._rise / (np.abs(np.gradient(self._rise, axis=1)) + 1e-300), 0.0, 1.0)
        return float(min(np.vdot(mass, gaining) / mass.sum(), 1.0))

    @cached_property
    def _deciles(self) -> Array:
        return _quantile_groups(self._before.mass.sum(axis=0), 10)

    @cached_property
    def _groups(self) -> Array:
        shares, levels = self._before.mass.sum(axis=1), self._before.plan.period.chain.levels
        order = np.argsort(levels, kind="stable")
        if len(levels) <= _MOST_GROUPS:
            return np.asarray(np.eye(len(levels))[order[shares[order] > 1e-9]])
        return _quantile_groups(shares[order], 5)[:, np.argsort(order)]


def _quantile_groups(shares: Array, count: int) -> Array:
    """The part of each node, in order, that falls in each of so many equal groups."""
    above, edges = np.cumsum(shares), np.linspace(0, 1, count + 1)[:, None]
    overlap = np.minimum(above, edges[1:]) - np.maximum(above - shares, edges[:-1])
    return np.asarray(np.clip(overlap / np.maximum(shares, 1e-300), 0.0, 1.0))
