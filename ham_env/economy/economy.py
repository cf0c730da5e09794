"""An economy: what its parts make together under one market condition."""

from __future__ import annotations

import math
from dataclasses import dataclass, replace
from functools import cached_property
from operator import mul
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

HORIZON = 200  # the steps after which an episode is truncated, where nobody dies
MOST_TRANSITIONS = 30_000_000  # between states. The solvers keep three copies, of 12 bytes an entry


@dataclass(frozen=True)
class Economy(Specification):
    """What environments, solvers and learners read of an economy, at one market condition.

    `states` and `period` are the household's true problem, `task` is what a learner may know of it, and
    `aggregates` is what the household takes as given.
    """

    # `CycleEconomy` changes these.
    AGGREGATE_SHOCKS = False
    OPTIMUM_POINTS: ClassVar[int | None] = None  # the size of the grid that scores use, if not the usual one
    RATE_RANGE = 0.0  # the share by which the interest rate strays over time

    # The household

    @cached_property
    def income(self) -> Process:
        """How a household's exogenous state moves: its labour, and any type, age and observed prices."""
        labor = self.shocks.process(self.z[0])
        if not isinstance(labor, Process):
            raise ValueError(
                f"{type(self.shocks).__name__}.process must return a process of labour, such as "
                f"MarkovLabor(labor, transition).process(wage), got {checks.shown(labor)}"
            )
        types = self.preferences.discount_types
        size = len(labor.states.levels) * types
        ages = len(self.demography.ages) or 1
        if size**2 * ages > MOST_TRANSITIONS:
            raise ValueError(
                f"the economy is too large: {size:,} income states, times {ages:,} ages, pass the limit of "
                f"{MOST_TRANSITIONS:,} transitions between states. Use fewer income states or "
                "discount_types, or fewer and longer ages"
            )
        prices = self.z if self.market.observe_prices else ()
        return self.demography.process(with_prices(with_types(labor, types), prices))

    @cached_property
    def states(self) -> StateTable:
        """The exogenous states, as the solvers follow them."""
        return self.income.table(self.preferences.discounts * self.growth_weight)

    @property
    def population_states(self) -> StateTable:
        """The states over which a population is spread: without aggregate capital, which all share."""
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
        """The utility of spending. With `toil`, it is what `CFQI.fit_shocks` takes."""
        return self.period_utility.of_spending

    @property
    def toil(self) -> Disutility | None:
        """The disutility of labour, where utility is separable and hours are chosen."""
        return getattr(self.period_utility, "disutility", None)

    @cached_property
    def growth_weight(self) -> float:
        """What growth multiplies the discount by, once consumption is detrended."""
        if not self.market.growth:
            return 1.0
        return math.pow(1 + self.market.growth, self.preferences.homogeneity(self.unit, self.most_spending))

    @cached_property
    def task(self) -> Task:
        temperature = self.temperature * self.preferences.reward_scale(self.unit)
        budget = self.budget
        if self.market.observe_prices:
            budget = observed(budget, self if self.depends_on_aggregates else None)
        return Task(budget, self.income.states, self.discount * self.growth_weight, temperature)

    @cached_property
    def unit(self) -> float:
        """The scale of earnings. The wage counts in powers of 1,000, so that prices leave it alone."""
        return typical_level(self.income.efficiency) * 1000.0 ** round(math.log(self.z[0], 1000))

    @cached_property
    def most_spending(self) -> float:
        """A generous bound on spending. It is `unit` times a power of 4, so that tables can be reused."""
        span = self._asset_terms["max_assets"] + self.borrowing_limit
        most = 1.5 * span + 3 * max(self.unit, self.income.efficiency.max())
        return self.unit * 4.0 ** math.ceil(math.log(most / self.unit, 4))

    @property
    def poorest(self) -> float:
        """What a household in the worst state, at the borrowing limit, can spend at most."""
        return float(self._spendable().min())

    @property
    def borrowing_limit(self) -> float:
        return 0.0 - float(self._asset_terms["min_assets"])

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
        """All aggregates at one date, from the unknowns among them.

        `debts` are this period's and the next. By default both are `debt_to_output` of output. `z` is by
        default the market's prices at x, and the instrument the one that `Government.balancing` finds.
        """
        government = self.government
        z = z or self.market.prices_at(x)
        capital = self.market.demand_at(x) * labor
        held = capital.tolist()  # floats, since a path asks thousands of times
        deltas = self._asset_terms["depreciation"]
        rents = sum(map(mul, z[1:], held))
        depreciation = sum(map(mul, deltas, held))
        output = z[0] * labor + rents
        rate = z[1] - deltas[0]
        trend = (1 + self.market.growth) * self.demography.population_factor
        debt, next_debt = debts or [dict(government.held).get("debt", government.debt_to_output * output)] * 2
        aggregates = Aggregates(
            x,
            labor,
            instrument,
            bequests_to_output,
            z,
            capital,
            output,
            interest=rents - depreciation + rate * debt,
            investment=depreciation + (trend - 1) * sum(held),
            debt=debt,
            debt_service=(1 + rate) * debt - trend * next_debt,
        )
        if instrument is None and government.taxes:
            return aggregates._replace(instrument=government.balancing(aggregates, self._rough_revenue))
        return aggregates

    def budget_at(self, z: tuple[float, ...], aggregates: Aggregates | None) -> Budget:
        """The budget at these prices. It needs the `aggregates` only if it `depends_on_aggregates`."""
        terms = dict(
            self._asset_terms, z=z, max_hours=self.preferences.hours_limit, growth=self.market.growth
        )
        if aggregates:
            terms |= self.government.apply(aggregates, self.demography.payroll_tax, self._schedule_of)
        return self.demography.budget(terms | self._benefits, aggregates)

    def excess_supply(self, supply: Array) -> Array:
        """The excess supply of each asset, as a share, if households hold `supply` of it."""
        return self.market.residuals(self.aggregates, Totals(supply, self.labor), self.borrowing_limit)

    def answer(self, totals: Totals) -> tuple[float, ...]:
        """Φ: the prices that follow what households supplied."""
        return self.market.answer(self.aggregates, totals, self.borrowing_limit)

    def statistics(self) -> dict[str, float]:
        """The results that follow from the market condition alone."""
        aggregates = self.aggregates
        found = self.market.statistics(aggregates)
        found["wealth"] = float(aggregates.capital.sum()) + aggregates.debt
        if self.budget.benefits:
            found["benefits_paid"] = float(self.states.shares @ self.budget.benefit(self._entries))
        return found | self.policy_statistics(aggregates)

    def policy_statistics(self, aggregates: Aggregates) -> dict[str, float]:
        """Those of the government and of pensions, at one date."""
        return self.government.statistics(aggregates) | self.demography.statistics(aggregates)

    # Other market conditions

    def replace(self, **arguments: Any) -> Economy:
        """The economy with these parameters. A `z` that is given must be one at which households can live."""
        economy = self.with_arguments(arguments)
        for part in economy.parts.values():
            part.check()
        economy.check_parts()
        if arguments.get("z") is not None:
            economy.check_prices()
        return economy

    def under(self, z: tuple[float, ...], x: Array | None = None, **condition: Any) -> Economy:
        """The economy at these prices, unchecked. Their coordinates spare a user's firm a search for them."""
        economy = replace(self, z=z, given={**self.given, "z": list(z)}, **condition)
        if x is not None:
            vars(economy)["x"] = x
        states_move = self.shocks.follows_wage or self.market.observe_prices or self.AGGREGATE_SHOCKS
        if "states" in vars(self) and not states_move:  # building them again would slow the solvers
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
        """The economy at the same prices, whose hours, bequests and instrument answer what households did."""
        economy = self.working(totals.labor)
        if self.demography.MORTAL:
            economy = economy.under(
                self.z, self.x, bequests_to_output=totals.bequests / economy.aggregates.output
            )
        if not self.government.unknowns():
            return economy
        # The rough revenue says how taxes move with the instrument, and what was paid sets their level.
        error = totals.taxes - economy._rough_revenue(
            economy.aggregates._replace(instrument=self.aggregates.instrument)
        )
        instrument = self.government.balancing(
            economy.aggregates, lambda each: economy._rough_revenue(each) + error
        )
        return economy.under(self.z, self.x, instrument=instrument)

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
        """Raise if the parts, each sound alone, do not fit together at any prices."""
        self.market.check_prices(self.z, len(self._asset_terms["depreciation"]))
        self.utility(self.unit)  # tabulating a user's utility checks it
        if (
            self.market.observe_prices
            and self.government.balance == "consumption_tax"
            and self.instrument is None
        ):
            raise ValueError(
                "observe_prices needs one consumption tax at all prices. Set instrument to its rate"
            )
        for discount in self.preferences.discounts * self.growth_weight:
            name = "discount" if discount == self.discount else "discount, with its spread and growth,"
            self.demography.DISCOUNTS(name, discount)
        self.government.check_budget(self.budget, self.task.most_earnings, 1 / self.task.discount - 1)
        self.check_consumption()

    def check_consumption(self) -> None:
        """Raise if some households start with nothing to spend, and that has an infinite disutility."""
        states = self.states
        # Bequests are no income if they are a solver's noise, or if nobody dies early to leave any.
        bequests = self.bequests_to_output
        if (
            states.deaths is not None
            and bequests
            and (bequests < 1e-7 or not states.deaths @ states.discount)
        ):
            self.under(self.z, bequests_to_output=0.0).check_consumption()
        # Later in life, households will have saved against having no income.
        newborn = len(states.cohorts[0]) if states.cohorts else None
        if self.budget.min_assets == 0 and self._spendable()[:newborn].min() == 0:
            self.preferences.check_zero_consumption(self.demography.PENNILESS)

    def check_prices(self) -> None:
        """Raise if some household could not live at these prices."""
        if self.government.unknowns():
            self.government.check_instrument(self.aggregates.instrument, self.demography.payroll_tax)
        where = "" if "z" in self.given else f". That is at the default z={self.z}, so set z"
        check_affordable(self.budget, self.poorest, where)

    def check_one_discount(self, purpose: str) -> None:
        """Raise if there are discount types. `purpose` is a verb, as in "to {purpose} a policy"."""
        if self.preferences.discount_types > 1:
            raise ValueError(
                f"discount_types must be 1 to {purpose} a policy, since an RL environment has one "
                "discount factor. The equilibrium solvers take any number"
            )

    def notes(self) -> list[str]:
        """What a user who set these arguments might not expect."""
        notes = [note for part in self.parts.values() for note in part.notes()]
        wage = self.budget.wage
        earnings = typical_level(self.income.efficiency) * wage
        if not 1 / 5 < earnings < 5:
            notes += self.preferences.unit_notes(earnings / wage if 1 / 5 < wage < 5 else earnings)
        unscaled = [
            f"{name}={self.arguments[name]}"
            for name, declared in self.parameters.items()
            if declared.money and name not in self.given and np.any(self.arguments.get(name))
        ]
        if unscaled and not 1 / 8 < earnings < 8:
            notes.append(
                f"earnings are about {earnings:.3g}, but the defaults {' and '.join(unscaled)} are meant for "
                f"earnings of about 1. Set them in your own unit of money"
            )
        return notes

    @cached_property
    def _asset_terms(self) -> dict[str, Any]:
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

    @property
    def _entries(self) -> list[Array]:
        return list(self.states.columns.values())

    def _spendable(self) -> Any:
        """What a household at the borrowing limit can spend in each state."""
        least = self.budget.min_assets
        return self.budget.cash([least] * self.budget.assets, *self._entries) - least

    def _schedule_of(self, government: Government) -> OwnSchedule:
        """A user's tax, on the scale of this economy."""
        return OwnSchedule(
            government, self.demography.payroll_tax, self.unit, self._asset_terms["max_assets"], self.id
        )

    def _rough_revenue(self, aggregates: Aggregates) -> float:
        """Revenue if all households had the same assets and hours, which is exact for flat taxes."""
        holdings = aggregates.capital + aggregates.debt - aggregates.bequests_to_output * aggregates.output
        spending = aggregates.output - aggregates.investment - self.government.outlays(aggregates)["spending"]
        hours = aggregates.labor / self.states.mean_labor
        taxes = self.budget_at(aggregates.z, aggregates).taxes(holdings, self._entries, hours, spending)
        return float(self.states.shares @ taxes)


def economy_of(env: Any) -> Economy:
    """The economy that an environment, however wrapped, simulates now."""
    economy = env if isinstance(env, Economy) else getattr(getattr(env, "unwrapped", None), "economy", None)
    if not isinstance(economy, Economy):
        raise ValueError(
            f'env must be a ham_env environment, such as gym.make("Aiyagari-v0"), got {checks.shown(env)}'
        )
    return economy
