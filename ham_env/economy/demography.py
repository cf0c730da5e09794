"""Demography: the part that says how long households live, and what pensions they get."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.ages import LifeCycleBudget, LifeCycleProcess
from ham_env.economy.budget import Budget
from ham_env.economy.chain import Chain, Process
from ham_env.economy.market import Aggregates
from ham_env.economy.parts import LIST, POSITIVE, Number, Part, parameter, whole_number


@dataclass(frozen=True)
class Demography(Part):
    """Households live for ever."""

    DISCOUNTS = Number(0, 1, "()")  # the discount factors at which lifetime utility is finite
    MORTAL = False
    # For errors: who may have nothing to spend.
    PENNILESS = "a household with a labor level of 0 and no assets"

    @property
    def payroll_tax(self) -> float:
        """The rate on earnings that pays for pensions."""
        return 0.0

    @property
    def population_factor(self) -> float:
        """Next period's population over this one's."""
        return 1.0

    @property
    def ages(self) -> Array:
        """The label of each age in figures and tables, in `age_unit`. Without a life cycle there are none."""
        return np.arange(0)

    @property
    def age_unit(self) -> str:
        return "periods"

    def following(self, previous: Demography) -> Demography:
        """On a path, this part at the date after `previous`, whose population it inherits."""
        return self

    def process(self, labor: Process) -> Process:
        """A household's states, given those of its labour."""
        return labor

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        """What results report of it."""
        return {}

    def budget(self, terms: dict[str, Any], aggregates: Aggregates | None) -> Budget:
        """A household's budget, from the terms that the other parts give it."""
        return Budget(**terms)


MOST_AGES = 2000


@dataclass(frozen=True)
class LifeCycle(Demography):
    """Overlapping generations, with a pay-as-you-go pension. Households are born with no assets.

    At age j = 0, 1, ... labour is multiplied by `age_profile[j]`, and the future is discounted by
    `discount * survival[j]`. With cohorts of mass m, of which W is of working age,

        m[j+1] = m[j] survival[j] / (1 + population_growth)
        pension = replacement_rate * wage * L / W
        payroll tax = replacement_rate * (1 - W) / W

    Accidental bequests are shared equally among the living in the next period.

    Example::

        ages = LifeCycle(age_profile=[1] * 40 + [0] * 20, survival=[1] * 59 + [0], working_years=40)
        ham_env.register("Mine-v0", preferences=CRRA(), shocks=DiscreteAR1(), demography=ages)
    """

    age_profile: tuple[float, ...] = parameter((1.0, 0.0), "Labour efficiency at each age", LIST)
    survival: tuple[float, ...] = parameter(
        (1.0, 0.0), "The probability of reaching the next age, at each age. The last is 0", LIST
    )
    working_years: int = parameter(
        1, "The number of ages before the pension starts", whole_number(1, MOST_AGES)
    )
    replacement_rate: float = parameter(
        0.0, "The pension, as a share of mean earnings at working ages", Number(0)
    )
    population_growth: float = parameter(0.0, "The growth rate of the number of births", Number(-0.5, 10))
    newborn_shares: tuple[float, ...] | None = parameter(
        None,
        "The newborns' share in each state of labour. By default, the stationary distribution",
        LIST,
        optional=True,
    )
    _: KW_ONLY
    first_age: float | None = parameter(
        None,
        "How old newborns are, in years. It only labels the ages in figures and tables",
        Number(0),
        optional=True,
        fixed="it only labels ages",
    )
    age_step: float = parameter(
        1.0,
        "The years from one age to the next, for those labels",
        POSITIVE,
        optional=True,
        fixed="it only labels ages",
    )
    # On a path, the population's age structure at this date, where it is not yet the stationary one.
    age_structure: tuple[float, ...] | None = field(default=None, kw_only=False)

    DISCOUNTS = Number(0, 2, "()")
    MORTAL = True
    PENNILESS = "a newborn with no income (labor or age_profile is 0 at age 0) and no bequest"

    def unknowns(self) -> tuple[str, ...]:
        return ("bequests_to_output",)

    @cached_property
    def ages(self) -> Array:
        periods = np.arange(len(self.survival))
        return periods if self.first_age is None else self.first_age + self.age_step * periods

    @cached_property
    def age_unit(self) -> str:
        return "periods" if self.first_age is None else "years"

    @cached_property
    def cohorts(self) -> Array:
        """Each age's share of the population."""
        if self.age_structure:
            return np.array(self.age_structure)
        mass = np.cumprod(np.append(1.0, np.array(self.survival[:-1]) / (1 + self.population_growth)))
        return np.asarray(mass / mass.sum())

    @cached_property
    def payroll_tax(self) -> float:
        return self.replacement_rate * (1 / self._working_share - 1)

    @cached_property
    def population_factor(self) -> float:
        return float(self._next_cohorts.sum())

    def following(self, previous: Demography) -> LifeCycle:
        assert isinstance(previous, LifeCycle)
        if previous.age_structure is None and previous.population_growth == self.population_growth:
            return self
        return replace(self, age_structure=tuple(previous._next_cohorts / previous.population_factor))

    def process(self, labor: Process) -> Process:
        if not isinstance(labor, Chain):
            raise ValueError(
                "a life cycle needs a finite chain of labour, such as MarkovLabor or DiscreteAR1"
            )
        self.check()
        return LifeCycleProcess(
            labor,
            self._newborns(labor),
            np.array(self.age_profile),
            np.array(self.survival),
            self.cohorts,
            self.population_factor,
        )

    def budget(self, terms: dict[str, Any], aggregates: Aggregates | None) -> Budget:
        assert aggregates is not None
        if terms["min_assets"] or len(terms["depreciation"]) > 1:
            raise ValueError(
                "a life cycle has one asset, and its borrowing_limit must be 0: nobody may die in debt"
            )
        terms = terms | self.statistics(aggregates)  # the pension, the payroll tax and bequests
        return LifeCycleBudget(
            **terms,
            age_profile=self.age_profile,
            working_years=self.working_years,
        )

    def statistics(self, aggregates: Aggregates) -> dict[str, float]:
        return {
            "pension": self.replacement_rate * aggregates.earnings / self._working_share,
            "payroll_tax": self.payroll_tax,
            "bequests": aggregates.bequests_to_output * aggregates.output,
        }

    def check(self) -> None:
        ages = len(self.age_profile)
        survival = self.survival
        if len(survival) != ages or not 2 <= ages <= MOST_AGES:
            raise ValueError(
                f"age_profile and survival must each have one entry for each of 2 to {MOST_AGES:,} ages, got "
                f"{ages} and {len(survival)}"
            )
        if min(self.age_profile) < 0 or not any(self.age_profile):
            raise ValueError(
                f"age_profile must be 0 or more, and not all 0, got {checks.shown(self.age_profile)}"
            )
        if survival[-1] != 0:
            raise ValueError(
                f"survival must end with 0, since nobody outlives the last age, got {survival[-1]:g}"
            )
        for age, probability in enumerate(survival[:-1]):
            checks.number(
                f"survival at age {age}, the probability of reaching the next one,", probability, 0, 1, "(]"
            )
        checks.integer("working_years", self.working_years, 1, ages)
        if self.payroll_tax >= 1:
            raise ValueError(
                f"replacement_rate={self.replacement_rate:g} needs a payroll tax of {self.payroll_tax:.0%}, "
                f"because only {self._working_share:.0%} of the population is of working age"
            )

    def notes(self) -> list[str]:
        profile = np.array(self.age_profile)
        years = self.working_years
        last = np.flatnonzero(profile > 0.5 * profile.max())[-1] + 1  # the ages of full-time work
        if last > years:
            return [
                f"the pension starts at age {years}, but age_profile keeps households at work until {last}. "
                "Set it to 0 from working_years on, if they are to retire then"
            ]
        if not profile[years - 1]:
            return [
                f"age_profile is 0 before the pension starts at working_years={years}, so some ages have no "
                "income"
            ]
        return []

    @cached_property
    def _working_share(self) -> float:
        return float(self.cohorts[: self.working_years].sum())

    @property
    def _next_cohorts(self) -> Array:
        """Next period's cohorts, per head of this period's population."""
        return np.append(self.cohorts[0] * (1 + self.population_growth), (self.cohorts * self.survival)[:-1])

    def _newborns(self, chain: Chain) -> Array:
        """The newborns' share in each of the chain's states."""
        if self.newborn_shares is None:
            return chain.shares
        shares = chain.per_state("newborn_shares", self.newborn_shares)
        if abs(sum(self.newborn_shares) - 1) > 1e-3:
            raise ValueError(f"newborn_shares must sum to 1, got {checks.shown(self.newborn_shares)}")
        return np.asarray(shares / shares.sum())
