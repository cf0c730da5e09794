"""The budget constraint over the life cycle."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns


@dataclass(frozen=True, kw_only=True)
class LifeCycleBudget(Budget):
    """Labour is multiplied by `age_profile[age]`, and an untaxed `pension` is paid from `working_years` on.

    Each household's share of `bequests` earns interest like its own assets. `labor_tax`, or the schedule,
    includes the `payroll_tax`.
    """

    age_profile: tuple[float, ...]
    working_years: int
    pension: float
    bequests: float
    payroll_tax: float

    def cash(self, holdings: Columns, labor: Any, *rest: Any) -> Any:
        cash = super().cash([holdings[0] + self.bequests], self.efficiency([labor, *rest]))
        return cash + self.pension / (1 + self.growth) * (rest[0] >= self.working_years)

    def taxes(self, holdings: Columns, entries: Columns, hours: Any, spending: Any) -> Any:
        """Without the payroll tax, which is outside the government's budget."""
        paid = super().taxes(holdings, entries, hours, spending)
        return paid - self.payroll_tax * self.earnings(entries, hours)

    def efficiency(self, entries: Columns) -> Any:
        age = entries[1]
        if isinstance(age, int):
            return entries[0] * self.age_profile[age]
        return entries[0] * self._profile.take(np.rint(age).astype(np.intp), mode="clip")

    def interest(self, holdings: Columns) -> Any:
        return super().interest([holdings[0] + self.bequests])

    @cached_property
    def _profile(self) -> Array:
        return np.array(self.age_profile)
