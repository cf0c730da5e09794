"""An economy: what its parts make together under one market condition."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, ClassVar

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.budget import Budget, UnaffordableError, check_affordable
from ham_env.economy.chain import Process, with_prices, with_types
from ham_env.economy.government import Government
from ham_env.economy.market import Aggregates, Totals
from ham_env.economy.observed_prices import observed
from ham_env.economy.specification import Specification
from ham_env.economy.states import StateTable, typical_level
from ham_env.economy.task import Task
from ham_env.economy.taxes import OwnSchedule
from ham_env.economy.utility import Disutility, PeriodUtility, Utility

HORIZON = 200
MOST_TRANSITIONS = 30_000_000  # between states. The solvers keep three copies, of 12 bytes an entry


@dataclass(frozen=True)
class Economy(Specification):
    """Its `states` and its `period` are all that a household's problem needs."""

    AGGREGATE_SHOCKS = False
    OPTIMUM_POINTS: ClassVar[int | None] = None  # of the grid on which policies are scored, if not the usual
    RATE_RANGE = 0.0  # how far, relatively, the interest rate strays over time

    # The household

    @cached_property
    def income(self) -> Process:
        labor = self.shocks.process(self.z[0])
        if not hasattr(labor, "states"):
            raise ValueError(
                f"{type(self.shocks).__name__}.process must return a process of labour, such as "
                f"MarkovLabor(labor, transition).process(wage), got {checks.shown(labor)}"
            )
        types = self.preferences.discount_types
        _check_size(len(labor.states.levels) * types, len(self.demography.ages) or 1)
        labor = with_types(labor, types)
        return self.demography.process(with_prices(labor, self.z * self.market.observe_prices))

    @cached_property
    def states(self) -> StateTable:
        return self.income.table(self.preferences.discounts * self.growth_weight)

    @property
    def population_states(self) -> StateTable:
        """Those over which a population is spread: without aggregate capital, which all share."""
        return self.states

    @cached_property
    def period(self) -> Period:
        return Period(self.budget, self.period_utility)

    @cached_property
    def budget(self) -> Budget:
        return self.budget_at(self.z, self.aggregates if self.depends_on_aggregates else None)

    @cached_property
    def period_utility(self) -> PeriodUtility:
        return self.preferences.period_utility(self.unit, self.most_spending)

    @property
    def utility(self) -> Utility:
        """Of spending. With `toil`, it is what `CFQI.fit_shocks` takes."""
        return self.period_utility.of_spending

    @property
    def toil(self) -> Disutility | None:
        """The disutility of labour, where utility is separable and hours are chosen."""
        return getattr(self.period_utility, "disutility", None)

    @cached_property
    def growth_weight(self) -> float:
        """What growth multiplies the discount by, once consumption is detrended."""
        growth = self.market.growth
        return (
            float((1 + growth) ** self.preferences.homogeneity(self.unit, self.most_spending))
            if growth
            else 1.0
        )

    @cached_property
    def task(self) -> Task:
        temperature = self.temperature * self.preferences.reward_scale(self.unit)
        budget = self.budget
        if self.market.observe_prices:
            budget = observed(budget, self if self.depends_on_aggregates else None)
        return Task(budget, self.income.states, self.discount * self.growth_weight, temperature)

    @cached_property
    def unit(self) -> float:
        """The order of earnings. The wage counts in powers of 1,000, so that prices leave it alone."""
        return typical_level(self._efficiency) * 1000.0 ** round(math.log(self.z[0], 1000))

    @cached_property
    def most_spending(self) -> float:
        """Generously."""
        span = self._assets["max_assets"] - self._assets["min_assets"]
        most = 1.5 * span + 3 * max(self.unit, self._efficiency.max())
        return float(
            self.unit * 4 ** math.ceil(math.log(most / self.unit, 4))
        )  # so that tables can be reused

    @property
    def poorest(self) -> float:
        """What a household in the worst state, at the borrowing limit, can spend at most."""
        return float(self._spare().min())

    @property
    def borrowing_limit(self) -> float:
        return float(0.0 - self._assets["min_assets"])

    @property
    def needs_simulation(self) -> bool:
        """Noisy choices among several assets can be sampled, but not integrated."""
        return self.budget.assets > 1 and self.temperature > 0

    # What households take as given

    @cached_property
    def x(self) -> Array:
        """The market's coordinates of these rents."""
        return self.market.point(np.array(self.z[1:]))

    @property
    def labor(self) -> float:
        """The mean of labour times hours."""
        return self.states.mean_labor * (self.effective_hours if self.chooses_hours else 1.0)

    @cached_property
    def aggregates(self) -> Aggregates:
        instrument = self.instrument if self.government.unknowns() else None
        return self.aggregates_at(self.x, self.labor, instrument, self.bequests_to_output, z=self.z)

    @property
    def depends_on_aggregates(self) -> bool:
        """Whether budgets depend on more than prices."""
        return self.government.taxes or bool(self.demography.unknowns())

    def aggregates_at(
        self,
        x: Array,
        labor: float,
        instrument: float | None = None,
        bequests_to_output: float = 0.0,
        debts: tuple[float, float] | None = None,
        z: tuple[float, ...] | None = None,
    ) -> Aggregates:
        """`debts` are this period's and the next. By default both are `debt_to_output` of output."""
        z, capital = z or self.market.prices_at(x), self.market.demand_at(x) * labor
        trend = (1 + self.market.growth) * self.demography.population_factor
        rents = depreciation = stock = 0.0
        for rent, delta, held in zip(z[1:], self._assets["depreciation"], capital.tolist(), strict=True):
            rents, depreciation, stock = rents + rent * held, depreciation + delta * held, stock + held
        output, rate = z[0] * labor + rents, z[1] - self._assets["depreciation"][0]
        debt, next_debt = (
            debts or (dict(self.government.held).get("debt", self.government.debt_to_output * output),) * 2
        )
        interest, investment = rents - depreciation + rate * debt, depreciation + (trend - 1) * stock
        rest = z, capital, output, interest, investment, debt, (1 + rate) * debt - trend * next_debt
        aggregates = Aggregates(x, labor, instrument, bequests_to_output, *rest)
        if instrument is None and self.government.taxes:
            instrument = self.government.balancing(aggregates, self._rough_revenue)
            return Aggregates(x, labor, instrument, bequests_to_output, *rest)
        return aggregates

    def budget_at(self, z: tuple[float, ...], aggregates: Aggregates | None) -> Budget:
        terms = self._assets | {
            "z": z,
            "max_hours": self.preferences.hours_limit,
            "growth": self.market.growth,
        }
        if aggregates:
            terms |= self.government.apply(aggregates, self.demography.payroll_tax, self._schedule_of)
            terms |= self._benefits
        return self.demography.budget(terms, aggregates)

    def excess_supply(self, supply: Array) -> Array:
        """Of each asset, as a share."""
        return self.market.residuals(self.aggregates, Totals(supply, self.labor), self.borrowing_limit)

    def answer(self, totals: Totals) -> tuple[float, ...]:
        """Φ: the prices that follow what households supplied."""
        return self.market.answer(self.aggregates, totals, self.borrowing_limit)

    def statistics(self) -> dict[str, float]:
        """Those that follow from the market condition alone."""
        aggregates = self.aggregates
        wealth = {"wealth": float(aggregates.capital.sum()) + aggregates.debt}
        if self.budget.benefits:
            paid = self.budget.benefit(list(self.states.columns.values()))
            wealth["benefits_paid"] = float(self.states.shares @ paid)
        return self.market.statistics(aggregates) | wealth | self.policy_statistics(aggregates)

    def policy_statistics(self, aggregates: Aggregates) -> dict[str, float]:
        return self.government.statistics(aggregates) | self.demography.statistics(aggregates)

    # Other market conditions

    def replace(self, **arguments: Any) -> Economy:
        """The economy with these parameters. A `z` that is given must be one at which households can live."""
        economy = self.with_arguments(arguments)
        economy.check_parts()
        if arguments.get("z") is not None:
            economy.check_prices()
        return economy

    def under(self, z: tuple[float, ...], x: Array | None = None, **condition: Any) -> Economy:
        """The economy at these prices, unchecked. Their coordinates spare a user's firm a search for them."""
        economy = replace(self, z=z, given={**self.given, "z": list(z)}, **condition)
        if x is not None:
            vars(economy)["x"] = x
        if "states" in vars(self) and not (
            self.shocks.follows_wage or self.market.observe_prices or self.AGGREGATE_SHOCKS
        ):
            vars(economy).update(income=self.income, states=self.states)
        return economy

    def at(self, x: Array, **condition: Any) -> Economy:
        """The economy at the market's prices for the coordinates x."""
        economy = self.under(self.market.prices_at(x), x, **condition)
        economy.check_prices()
        return economy

    def facing(self, other: Economy) -> Economy:
        """The economy under another's market condition."""
        names = ("effective_hours", "instrument", "bequests_to_output")
        return self.under(other.z, **{name: getattr(other, name) for name in names})

    def working(self, labor: float) -> Economy:
        """The economy in which the population supplies so much labour, if it chooses its hours."""
        if not self.chooses_hours:
            return self
        if not labor > 0:
            raise ValueError("nobody works, so labour supply is 0 and the wage is undefined")
        return self.under(self.z, self.x, effective_hours=labor / self.states.mean_labor)

    def following(self, totals: Totals) -> Economy:
        """The economy at the same prices, whose other aggregates answer what households did."""
        economy = self.working(totals.labor)
        if self.demography.unknowns():
            economy = economy.under(
                self.z, self.x, bequests_to_output=totals.bequests / economy.aggregates.output
            )
        if self.government.unknowns():
            error = totals.taxes - economy._rough_revenue(
                economy.aggregates._replace(instrument=self.aggregates.instrument)
            )
            instrument = self.government.balancing(
                economy.aggregates, lambda each: economy._rough_revenue(each) + error
            )
            economy = economy.under(self.z, self.x, instrument=instrument)
        return economy

    def step_toward(self, start: Array, goal: Array) -> Array:
        """`goal`, or coordinates on the way there if households could not live at its prices."""
        while True:
            try:
                self.at(goal)
                return goal
            except UnaffordableError as error:
                if np.abs(goal - start).max() < 1e-7:
                    raise ValueError(f"no equilibrium: before prices clear the market, {error}") from error
                goal = (start + goal) / 2

    # Checks

    def check_parts(self) -> None:
        """Raise for a fault that no other prices would mend."""
        for part in self.parts.values():
            part.check_overrides()
            part.check()
        self.market.check_prices(self.z, len(self._assets["depreciation"]))
        self.utility(self.unit)
        self._benefits  # noqa: B018  It checks them, even if they are all 0.
        if (
            self.market.observe_prices
            and self.government.balance == "consumption_tax"
            and self.instrument is None
        ):
            raise ValueError(
                "observe_prices needs one consumption tax at all prices. Set instrument to its rate"
            )
        for discount in (self.preferences.discounts * self.growth_weight).tolist():
            name = "discount" if discount == self.discount else "discount, with its spread and growth,"
            self.demography.DISCOUNTS(name, discount)
        self.government.check_budget(self.budget, self.task.most_earnings, 1 / self.task.discount - 1)
        # Bequests are 0 in equilibrium if nobody dies early, whatever the environment was given.
        certain = self.demography.MORTAL and not self.demography.dies_early
        (self.under(self.z, bequests_to_output=0.0) if certain else self).check_consumption()

    def check_consumption(self) -> None:
        """Raise if some households start with nothing to spend, and that has an infinite disutility."""
        # Later in life, households will have saved against having no income.
        newborn = len(self.states.cohorts[0]) if self.states.cohorts else None
        if self.budget.min_assets == 0 and abs(self._spare()[:newborn].min()) < 1e-9 * self.unit:
            self.preferences.check_zero_consumption(self.demography.PENNILESS)

    def check_prices(self) -> None:
        """Raise if some household could not live at these prices."""
        if self.government.unknowns():
            self.government.check_instrument(self.aggregates.instrument, self.demography.payroll_tax)
        where = "" if "z" in self.given else f". That is at the default z={self.z}, so set z"
        check_affordable(self.budget, self.poorest, where)

    def check_one_discount(self, purpose: str) -> None:
        if self.preferences.discount_types > 1:
            raise ValueError(
                f"discount_types must be 1 to {purpose} a policy, since an RL environment has one "
                "discount factor. The equilibrium solvers take any number"
            )

    def notes(self) -> list[str]:
        """What a user who set these arguments might not expect."""
        notes = [note for part in self.parts.values() for note in part.notes()]
        wage = self.budget.wage
        unit = typical_level(self._efficiency) * wage
        if not 1 / 5 < unit < 5:
            notes += self.preferences.unit_notes(unit / wage if 1 / 5 < wage < 5 else unit)
        left = [
            f"{name}={self.arguments[name]}"
            for name, declared in self.parameters.items()
            if declared.money and name not in self.given and np.any(self.arguments.get(name))
        ]
        if left and not 1 / 8 < unit < 8:
            notes.append(
                f"earnings are about {unit:.3g}, but the defaults {' and '.join(left)} are meant for "
                f"earnings of about 1. Set them in your own unit of money"
            )
        return notes

    @cached_property
    def _assets(self) -> dict[str, Any]:
        """The terms of the budget that the budget set gives."""
        return self.budget_set.terms

    @cached_property
    def _benefits(self) -> dict[str, Any]:
        """The budget's terms for benefits, in the order of the chain's states."""
        if self.government.benefits is None:
            return {}
        chain = self.income.chain
        if chain.states.inputs:
            raise ValueError("benefits needs a finite chain of income states, but labour is continuous")
        benefits = chain.per_state("benefits", self.government.benefits)
        return {"benefits": tuple(benefits.tolist()), "benefit_labor": tuple(chain.levels.tolist())}

    @cached_property
    def _efficiency(self) -> Array:
        return self.demography.efficiency(self.income.states)

    def _spare(self) -> Array:
        """What a household at the borrowing limit can spend in each state."""
        least = self.budget.min_assets
        return np.asarray(
            self.budget.cash([least] * self.budget.assets, *self.states.columns.values()) - least
        )

    def _schedule_of(self, government: Government) -> OwnSchedule:
        return OwnSchedule(
            government, self.demography.payroll_tax, self.unit, self._assets["max_assets"], self.id
        )

    def _rough_revenue(self, aggregates: Aggregates) -> float:
        """If all households held the same assets and worked the same hours. For flat taxes that is exact."""
        states, output = self.states, aggregates.output
        holdings = aggregates.capital + aggregates.debt - aggregates.bequests_to_output * output
        purchases = self.government.outlays(aggregates)["spending"]
        spending, hours = output - aggregates.investment - purchases, aggregates.labor / states.mean_labor
        budget = self.budget_at(aggregates.z, aggregates)
        return float(
            states.shares @ budget.taxes(holdings.tolist(), list(states.columns.values()), hours, spending)
        )


def _check_size(states: int, ages: int) -> None:
    """Refuse a transition matrix that would fill the memory, before it is built."""
    if states**2 * ages > MOST_TRANSITIONS:
        raise ValueError(
            f"the economy is too large: {states:,} income states, times {ages:,} ages, have "
            f"{states**2 * ages:,} transitions, and the limit is {MOST_TRANSITIONS:,}. Use fewer income "
            "states or discount_types, or fewer and longer ages"
        )


def economy_of(env: Any) -> Economy:
    """The economy that an environment, however wrapped, simulates now."""
    economy = env if isinstance(env, Economy) else getattr(getattr(env, "unwrapped", None), "economy", None)
    if not isinstance(economy, Economy):
        raise ValueError(
            f'env must be a ham_env environment, such as gym.make("Aiyagari-v0"), got {checks.shown(env)}'
        )
    return economy
