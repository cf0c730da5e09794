"""A household's states and budget over a life cycle, in which age is a column of the state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.chain import Chain, Process
from ham_env.economy.states import Levels, States, StateTable, whole_numbers


@dataclass(frozen=True)
class Ages(States):
    """The entries are labour, age, and then the other entries of `base`. Ages count from 0.

    States are in order of age, and within an age in the order of `base`.
    """

    base: Levels
    ages: int

    @cached_property
    def names(self) -> tuple[str, ...]:
        return ("labor", "age", *self.base.names[1:])

    @cached_property
    def levels(self) -> Array:
        return np.tile(self.base.levels, self.ages)

    @cached_property
    def lifespan(self) -> int:
        return self.ages

    @cached_property
    def prices(self) -> tuple[float, ...]:
        return self.base.prices

    def implied(self, options: dict[str, float]) -> dict[str, float]:
        return self.base.implied(options)

    def entries_of(self, index: Any) -> list[Any]:
        age, state = divmod(index, self.base.size)
        labor, *rest = self.base.entries_of(state)
        return [labor, age, *rest]

    def index_of(self, entries: Array) -> Array:
        age = whole_numbers("age", entries[:, 1], self.ages)
        return np.asarray(age * self.base.size + self.base.index_of(entries[:, [0, *range(2, self.width)]]))

    def successors(self, state: Array) -> Array:
        age = np.minimum(state // self.base.size + 1, self.ages - 1)
        return np.asarray(age[:, None] * self.base.size + np.arange(self.base.size))

    def table(self, transition: Any, discount: Array, shares: Array, efficiency: Array) -> StateTable:
        """`transition` is between the states of `base`. Each age leads only to the next."""
        import scipy.sparse as sparse

        cohorts = []
        for rows in np.split(np.arange(self.size), self.ages):
            columns = {name: column[rows] for name, column in self.columns.items()}
            cohorts.append(
                StateTable(self, columns, transition, discount[rows], shares[rows], efficiency[rows])
            )
        ageing = sparse.kron(sparse.eye_array(self.ages, k=1), transition, format="csr")
        return StateTable(self, self.columns, ageing, discount, shares, efficiency, cohorts=tuple(cohorts))


class LifeCycleProcess(Process):
    """Labour follows the `chain`, from the shares of the `newborns`, for as long as the household survives.

    `profile`, `survival` and `cohorts` give each age's efficiency, probability of reaching the next age, and
    share of the population. `growth` is next period's population over this one's.
    """

    def __init__(
        self, chain: Chain, newborns: Array, profile: Array, survival: Array, cohorts: Array, growth: float
    ) -> None:
        self.chain = chain
        self.start_shares = newborns
        self.survival = survival
        self.states = Ages(cast(Levels, chain.states), len(survival))
        self._profile = profile
        self._cohorts = cohorts
        self._growth = growth

    @property
    def efficiency(self) -> Array:
        return np.kron(self._profile, self.chain.levels)

    def dies(self, state: Any, draw: Any) -> Any:
        return draw >= self.survival.take(state // len(self.start_shares))

    def step(self, state: Any, draw: Any) -> Any:
        """The draw, rescaled once survival is settled, moves labour. The dead keep their last state."""
        size = len(self.start_shares)
        age, labor = divmod(state, size)
        survival = self.survival.take(age)
        following = (age + 1) * size + self.chain.step(labor, draw / (survival + 1e-300))
        if isinstance(state, int):
            return following if draw < survival else state
        return np.where(draw < survival, following, state)

    def table(self, discounts: Array) -> StateTable:
        size = len(self.start_shares)
        by_age = [self.start_shares]
        for _ in self.survival[1:]:
            by_age.append(by_age[-1] @ self.chain.transition)
        shares = (self._cohorts[:, None] * by_age).ravel()
        discount = np.kron(self.survival, np.repeat(discounts, size // len(discounts)))
        table = self.states.table(self.chain.transition, discount, shares, self.efficiency)
        survival = np.repeat(self.survival, size)
        births = np.pad(self.start_shares, (0, len(shares) - size)) * (1 - shares @ survival / self._growth)
        return replace(
            table, survivors=survival / self._growth, deaths=(1 - survival) / self._growth, births=births
        )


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
        entries = [labor, *rest]
        cash = self._market_cash([holdings[0] + self.bequests], self.efficiency(entries))
        untaxed = self.pension * (rest[0] >= self.working_years) + self.benefit(entries)
        return cash + untaxed / (1 + self.growth)

    def benefit(self, entries: Columns) -> Any:
        """Benefits stop when the pension starts."""
        return super().benefit([entries[0], *entries[2:]]) * (entries[1] < self.working_years)

    def taxes(self, holdings: Columns, entries: Columns, hours: Any, spending: Any) -> Any:
        """Without the payroll tax, which is outside the government's budget."""
        paid = super().taxes(holdings, entries, hours, spending)
        return paid - self.payroll_tax * self.earnings(entries, hours)

    def efficiency(self, entries: Columns) -> Any:
        age = entries[1]
        if isinstance(age, int):  # one household
            return entries[0] * self.age_profile[age]
        return entries[0] * np.take(self._profile, np.rint(age).astype(np.intp), mode="clip")

    def interest(self, holdings: Columns) -> Any:
        """On the household's own assets and its share of bequests."""
        return super().interest([holdings[0] + self.bequests])

    @cached_property
    def _profile(self) -> Array:
        return np.array(self.age_profile)
