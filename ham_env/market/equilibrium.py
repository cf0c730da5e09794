"""What the solvers return: prices, a policy, and the population that follows it."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import KW_ONLY, dataclass
from functools import cached_property
from importlib import import_module
from typing import Any

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Firm, Totals
from ham_env.economy.policies import Policy
from ham_env.household.best_response import Household
from ham_env.market.figures import overview
from ham_env.market.forward import Distribution, share_below
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.history import History
from ham_env.market.population import simulate_panel
from ham_env.market.statistics import (
    EulerTest,
    Table,
    gini,
    household_table,
    means_by_age,
    ranked,
    wealth_inequality,
)


@dataclass(frozen=True, repr=False)
class Outcome:
    """What exact and learned equilibria have in common.

    With several assets, `capital` is their total, `rent` and `interest_rate` are averages weighted by
    capital, and `z` has every price. With aggregate shocks, prices are means over the `history`.

    Attributes:
        economy: The economy at the market condition found.
        supply: Households' assets of each kind. With aggregate shocks, the law of motion that fits them.
        regularizer: The form of the noise in choices, at a temperature above 0.
        determinate: False where supply jumps at these prices, so that many distributions clear the market.
        alternatives: Other economies that could have given a learner's data.
        other_equilibria: The other interest rates at which this economy's market clears.
    """

    economy: Economy
    supply: Array
    distribution: Distribution
    policy: Policy
    _: KW_ONLY
    regularizer: str = "entropy"
    determinate: bool = True
    history: History | None = None
    alternatives: Sequence[Economy] = ()
    other_equilibria: tuple[float, ...] = ()

    @property
    def model(self) -> Economy:
        """The economy whose utility and shocks made the population. A learner's is an estimate."""
        return self.economy

    @property
    def z(self) -> tuple[float, ...]:
        return self.economy.z

    @property
    def wage(self) -> float:
        return self.prices.get("wage", self.z[0])

    @property
    def rent(self) -> float:
        return self.prices.get("rent", self.z[1])

    @property
    def interest_rate(self) -> float:
        return self.prices["interest_rate"]

    @property
    def capital(self) -> float:
        """The capital that the firm hires at these prices. Bonds add up to 0."""
        return self.prices.get("capital", 0.0)

    @property
    def labor(self) -> float:
        return self.prices["labor"]

    @property
    def prices(self) -> dict[str, float]:
        """Prices by name, with capital and labour. A firm's are left out where there is none."""
        if self.history:
            return self.history.prices
        return self.model.market.prices_of(self.model.aggregates, self.model.budget.depreciation)

    @property
    def residual(self) -> float:
        """The excess supply in the market that is furthest from clearing."""
        return float(max(self.model.excess_supply(self.supply).tolist(), key=abs))

    @property
    def residuals(self) -> dict[str, float]:
        """`residual`, by name. Over a cycle markets always clear, and it is the law that can miss."""
        return {"law_residual" if self.history else "market_clearing_residual": self.residual}

    @property
    def share_at_cap(self) -> float:
        return self.distribution.share_at_cap

    def notes(self, regularizer: str) -> list[str]:
        """What a reader of the figures should know."""
        if not self.determinate:
            return [
                "with almost no risk, households keep whatever wealth they have. Prices and capital "
                "are determined, but the wealth distribution is not: the statistics are for one of many "
                "stationary distributions"
            ]
        notes = [self.distribution.cap_note() or (self.history and self.history.cap_note)]
        if self.other_equilibria:
            rates = " and ".join(f"{rate:.2%}" for rate in self.other_equilibria)
            notes.append(
                f"this economy has other equilibria, at interest rates near {rates}. The one reported, at "
                f"{self.interest_rate:.2%}, is the one found by starting from the environment's z"
            )
        if not self.history and (spending := self.model.statistics()["spending"]) < 0:
            notes.append(
                f"the government's purchases are {spending:.4g}: taxes do not cover its transfers and debt"
            )
        if regularizer == "quadratic" and self.economy.temperature and not 1 / 5 < self.economy.unit < 5:
            notes.append(
                "the quadratic regularizer's temperature is in units of utility times money, so with "
                f"earnings of about {self.economy.unit:g} the answer depends on the unit of money"
            )
        return [note for note in notes if note]

    def check_path(self, dates: Iterable[tuple[GridPolicy, Array]]) -> None:
        """Warn or raise if, at some date, choices go beyond what is known of the economy."""

    def warn_if_cap_binds(self) -> None:
        """Warn if a notable share of households, or of their wealth, is at `max_assets`."""
        if note := self.distribution.cap_note():
            warnings.warn(note, stacklevel=2)

    @property
    def firm(self) -> Firm | None:
        return self.economy.market if isinstance(self.economy.market, Firm) else None

    @property
    def method(self) -> str:
        """How it was found, as tables and legends call it."""
        return "Exact"

    @cached_property
    def statistics(self) -> dict[str, float]:
        """Aggregates, the government's accounts, inequality and the solution's errors, by name."""
        errors = EulerTest.of(self.model.task, self.distribution, self.policy).summary(self.model)
        return describe(self, self.policy, self.regularizer) | self.residuals | errors

    @cached_property
    def by_age(self) -> dict[str, Array] | None:
        """With a life cycle, arrays by `age`, which `pandas.DataFrame` takes as they are.

        They are each age's share of the `population`, and its mean `assets`, `consumption`, `hours` and
        `earnings`. Assets are those brought into the period, before bequests. Earnings are before tax. `age`
        counts periods from 0. An economy from a survey adds `age_in_years`.
        """
        if not self.model.states.cohorts:
            return None
        table = household_table(self.model, self.distribution, _acting(self, self.policy, self.regularizer))
        return _with_years(self.model, means_by_age(table))

    def households(self) -> Any:
        """A pandas `DataFrame` of the stationary population, with a row for each state and level of assets.

        Its columns are `mass`, which sums to 1; the state, such as `labor` and `age`; and `assets`,
        `savings`, `consumption`, `hours`, `earnings`, `tax` and `mpc`. Where choices are noisy, there is a
        row for each choice too. `statistics` is computed from this table.

        Example::

            table = solve_equilibrium(gym.make("Aiyagari1994-v0")).households()
            table.query("mpc > 0.5").mass.sum()
        """
        policy = self._stationary_policy("households()")
        return _frame(self.model, household_table(self.model, self.distribution, policy))

    def simulate(self, households: int, periods: int, seed: int = 0) -> Any:
        """A pandas `DataFrame` that follows households drawn from the stationary population.

        It has the columns of `households()`, with `id` and `time` in place of `mass`. In a life cycle the
        dead leave it, newborns enter under new ids, and it grows as the population does.

        Args:
            households: Their number at `time` 0.
            periods: The number of dates.
            seed: The same seed gives the same panel.
        """
        policy = self._stationary_policy("simulate()")
        panel = simulate_panel(self.model, self.distribution, policy, households, periods, seed)
        return _frame(self.model, panel)

    def jacobian(self, horizon: int = 300) -> Any:
        """The households' sequence-space Jacobians at these prices, as a `Jacobian`.

        `J[output][input][t, s]` is the slope of `consumption`, `savings` or `labor` at t in the
        `interest_rate`, `wage` or `transfer` at s, for t and s below `horizon`.
        """
        # Imported here, because that module solves steady states and so imports this one.
        return import_module("ham_env.market.paths.household_block").household_jacobian(self, horizon)

    def _stationary_policy(self, method: str) -> Policy:
        if self.history:
            raise ValueError(
                f"{method} needs a stationary population, but {self.economy.id} has aggregate shocks. "
                "Its `distribution` is the population's mean over the cycle"
            )
        return _acting(self, self.policy, self.regularizer)

    def to_frame(self) -> Any:
        """A pandas `DataFrame` with a row for each price and statistic, and its `value`."""
        values = checks.require("pandas", "pandas").Series(self.prices | self.statistics, name="value")
        return values.rename_axis("statistic").to_frame()

    def plot(self) -> Any:
        """A Matplotlib figure of the savings rule, the wealth distribution and any means by age."""
        return overview({self.method: self})

    def __repr__(self) -> str:
        prices = ", ".join(f"{name}={value:.6g}" for name, value in self.prices.items())
        return f"{type(self).__name__}({prices})"


@dataclass(frozen=True, repr=False)
class Equilibrium(Outcome):
    """What `solve_equilibrium` returns: prices that clear the market, and the optimal `policy` at them."""

    policy: Household
    iterations: int
    totals: Totals

    converged = True  # the solver raises otherwise

    @property
    def excess_supply(self) -> float:
        """The first asset's, relative to what the firm wants beside the labour that households did supply."""
        economy = self.economy
        return float(economy.market.residuals(economy.aggregates, self.totals, economy.borrowing_limit)[0])


def describe(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, float]:
    """The statistics that describe the economy, and not how well it was solved."""
    economy, distribution = outcome.model, outcome.distribution
    policy = _acting(outcome, policy, regularizer)
    table = household_table(economy, distribution, policy)
    found = outcome.history.statistics(policy) if outcome.history else economy.statistics()
    if "capital" in outcome.prices or found["debt"] > 0:  # otherwise assets add up to 0, and have no shares
        found |= wealth_inequality(table)
    if economy.borrowing_limit:
        found["share_in_debt"] = share_below(0.0, distribution.assets, distribution.wealth)
    elif "capital" not in outcome.prices:
        found["share_in_debt"] = 0.0
    found |= {
        "share_at_borrowing_limit": distribution.wealth[0],
        "share_at_cap": distribution.share_at_cap,
        "hours": np.average(table["hours"], weights=table["mass"]),
        "mean_mpc": np.average(table["mpc"], weights=table["mass"]),
        "consumption_gini": gini(*ranked(table, "consumption")),
        "earnings_gini": gini(*ranked(table, "earnings")),
    }
    return {name: float(value) for name, value in found.items()}


def _acting(outcome: Outcome, policy: Policy, regularizer: str) -> Policy:
    """The policy with its noise, wherever that can be integrated."""
    if outcome.model.budget.assets == 1 and hasattr(policy, "regularized_policy"):
        policy = policy.regularized_policy(regularizer=regularizer)
    return policy


def _frame(economy: Economy, table: Table) -> Any:
    frame = checks.require("pandas", "pandas").DataFrame(_with_years(economy, table))
    return frame.astype(dict.fromkeys(table.keys() & {"age", "state"}, int))


def _with_years(economy: Economy, table: Table) -> Table:
    """The table, with a column `age_in_years` if the economy has a survey's ages."""
    if economy.demography.age_unit == "years":
        table["age_in_years"] = economy.demography.ages[table["age"].astype(int)]
    return table
