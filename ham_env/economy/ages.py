"""A household's states and budget over a life cycle, in which age is a column of the state."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, cast

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import Budget, Columns
from ham_env.economy.chain import Chain, Draws
from ham_env.economy.states import Levels, StateTable, named_columns


@dataclass(frozen=True)
class Ages:
    """Entries are `[labor, age]`, and then the state's index if two share a level. Ages count from 0.

    States are in order of age, and within an age in that of the chain.
    """

    base: Levels
    ages: int

    inputs = 0

    @property
    def names(self) -> tuple[str, ...]:
        return ("labor", "age", *self.base.names[1:])

    @property
    def width(self) -> int:
        return len(self.names)

    @cached_property
    def levels(self) -> Array:
        return np.tile(self.base.levels, self.ages)

    @property
    def size(self) -> int:
        return self.ages * self.base.size

    @property
    def coarse(self) -> Ages:
        return self

    @property
    def lifespan(self) -> int:
        return self.ages

    @property
    def options(self) -> tuple[str, ...]:
        return ("age", *self.base.options)

    @property
    def prices(self) -> tuple[float, ...]:
        return self.base.prices

    def with_options(self, entries: Array, given: Mapping[str, Any]) -> Array:
        others = [0, *range(2, self.width)]
        entries[:, others] = self.base.with_options(entries[:, others], given)
        if "age" in given:
            entries[:, 1] = checks.number("age", given["age"], 0, self.ages - 1)
        return entries

    def entries_of(self, index: Any) -> list[Any]:
        age, state = divmod(index, self.base.size)
        labor, *rest = self.base.entries_of(state)
        return [labor, age, *rest]

    def index_of(self, entries: Array) -> Array:
        age = np.clip(entries[:, 1], 0, self.ages - 1).astype(np.intp)
        if (strange := age != entries[:, 1]).any():
            checks.integer("an observation's age", float(entries[strange, 1][0]), 0, self.ages - 1)
        return np.asarray(age * self.base.size + self.base.index_of(np.delete(entries, 1, axis=1)))

    def successors(self, state: Array) -> Array:
        age = np.minimum(state // self.base.size + 1, self.ages - 1)
        return np.asarray(age[:, None] * self.base.size + np.arange(self.base.size))

    def table(self, transition: Array, discount: Array, shares: Array, efficiency: Array) -> StateTable:
        """From the transition matrix of labour, and a column for each of the rest."""
        import scipy.sparse as sparse

        columns, size = named_columns(self), self.base.size
        cohorts = []
        for rows in (slice(age * size, (age + 1) * size) for age in range(self.ages)):
            own = {name: column[rows] for name, column in columns.items()}
            cohorts.append(StateTable(self, own, transition, discount[rows], shares[rows], efficiency[rows]))
        ageing = sparse.kron(sparse.eye_array(self.ages, k=1), transition, format="csr")
        return StateTable(self, columns, ageing, discount, shares, efficiency, cohorts=tuple(cohorts))

    def interpolation_weights(self, entries: Array) -> list[tuple[Array, Array]]:
        return [(self.index_of(entries), np.ones(len(entries)))]


class LifeCycleProcess:
    """Labour follows the `chain`, from the newborns' `start` shares, for as long as the household survives.

    `cohorts` are the ages' shares of the population, and `growth` is next period's population over this
    one's.
    """

    def __init__(
        self, chain: Chain, newborns: Array, profile: Array, survival: Array, cohorts: Array, growth: float
    ) -> None:
        self.chain, self.newborns, self.survival = chain, newborns, survival
        self._profile, self._cohorts, self._growth = profile, cohorts, growth
        self.states = Ages(cast(Levels, chain.states), len(survival))
        self.entries_of, self.state = self.states.entries_of, self.states.index_of

    def start(self, draws: Draws, size: int) -> Array:
        return np.asarray(np.searchsorted(np.cumsum(self.newborns)[:-1], draws.random(size), side="right"))

    def spread(self, draw: Array) -> Array:
        return (draw * self.states.size).astype(np.intp)

    def dies(self, state: Any, draw: Any) -> Any:
        """Whether the draw that `step` gets ends the household's life."""
        return draw >= self.survival.take(state // len(self.newborns))

    def step(self, state: Any, draw: Any) -> Any:
        """The draw, rescaled once survival is settled, moves labour. The dead keep their last state."""
        age, labor = divmod(state, len(self.newborns))
        survival = self.survival.take(age)
        following = (age + 1) * len(self.newborns) + self.chain.step(labor, draw / (survival + 1e-300))
        if isinstance(state, int):
            return int(following) if draw < survival else state
        return np.where(draw < survival, following, state)

    def table(self, discounts: Array) -> StateTable:
        chain, size, by_age = self.chain, len(self.newborns), [self.newborns]
        for _ in self.survival[1:]:
            by_age.append(by_age[-1] @ chain.transition)
        shares, survival = (self._cohorts[:, None] * by_age).ravel(), np.repeat(self.survival, size)
        discount = survival * np.tile(np.repeat(discounts, size // len(discounts)), len(by_age))
        table = self.states.table(
            chain.transition, discount, shares, np.outer(self._profile, chain.levels).ravel()
        )
        births = np.pad(self.newborns, (0, len(shares) - size)) * (1 - shares @ survival / self._growth)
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
        cash = self._cash_before_benefits([holdings[0] + self.bequests], self.efficiency(entries))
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
        if isinstance(age, int):
            return entries[0] * self.age_profile[age]
        return entries[0] * np.take(self._profile, np.rint(age).astype(np.intp), mode="clip")

    def interest(self, holdings: Columns) -> Any:
        return super().interest([holdings[0] + self.bequests])

    @cached_property
    def _profile(self) -> Array:
        return np.array(self.age_profile)
