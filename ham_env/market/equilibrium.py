"""Prices and the population that lives under them: what exact and learned equilibria have in common."""

from __future__ import annotations

import warnings
from collections.abc import Iterable, Sequence
from dataclasses import dataclass, field
from functools import cached_property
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
from ham_env.market.statistics import EulerTest, acting_policy, choice_statistics, wealth_inequality


@dataclass(frozen=True, repr=False)
class Outcome:
    """`economy` holds the prices, and `supply` the households' capital of each kind.

    With several assets, `capital` is their total, and `rent` and `interest_rate` are averages weighted by
    capital. `z` has every price. `determinate` is False where supply jumps at these prices, so that many
    wealth distributions would clear the market. `alternatives` are other economies that could have given a
    learner's data. `other_equilibria` are the interest rates at which this economy's market also clears.

    With aggregate shocks, `supply` is the law that fits the `history`, and prices are means over that.
    """

    economy: Economy
    supply: Array
    distribution: Distribution
    policy: Policy
    regularizer: str = field(default="entropy", kw_only=True)
    determinate: bool = field(default=True, kw_only=True)
    history: History | None = field(default=None, kw_only=True)
    alternatives: Sequence[Economy] = field(default=(), kw_only=True)
    other_equilibria: tuple[float, ...] = field(default=(), kw_only=True)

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
        """With the quantities that go with them. Those of a firm are left out where there is none."""
        model = self.model
        return (
            self.history.prices
            if self.history
            else model.market.prices_of(model.aggregates, model.budget.depreciation)
        )

    @property
    def residual(self) -> float:
        """The excess supply in the market that is furthest from clearing."""
        return float(max(self.model.excess_supply(self.supply).tolist(), key=abs))

    @property
    def residuals(self) -> dict[str, float]:
        """The same, by name. Over a cycle markets always clear, and it is the law that can miss."""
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
        if note := self.distribution.cap_note():
            warnings.warn(note, stacklevel=3)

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
        return statistics(self, self.policy, self.regularizer)

    @cached_property
    def by_age(self) -> dict[str, Array] | None:
        """With a life cycle, arrays by `age`, which `pandas.DataFrame` takes as they are.

        They are each age's share of the `population`, and its mean `assets`, `consumption`, `hours` and
        `earnings`. Assets are those brought into the period, before bequests. Earnings are before tax.
        """
        return means_by_age(self, self.policy, self.regularizer) if self.model.states.cohorts else None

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
    converged: bool = field(default=True, init=False)  # the solver raises otherwise
    totals: Totals = field(kw_only=True)

    @property
    def excess_supply(self) -> float:
        """Of the first asset, over what the firm wants beside the labour that households did supply."""
        return float(
            self.economy.market.residuals(self.economy.aggregates, self.totals, self.economy.borrowing_limit)[
                0
            ]
        )


def statistics(outcome: Outcome, policy: Policy, regularizer: str = "entropy") -> dict[str, float]:
    errors = EulerTest.of(outcome.model.task, outcome.distribution, policy).summary(outcome.model)
    return describe(outcome, policy, regularizer) | outcome.residuals | errors


def describe(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, float]:
    """The statistics that describe the economy, and not how well it was solved."""
    economy, distribution = outcome.model, outcome.distribution
    policy = acting_policy(economy, policy, regularizer)
    found = outcome.history.statistics(policy) if outcome.history else economy.statistics()
    if "capital" in outcome.prices or found["debt"] > 0:  # otherwise assets add up to 0, and have no shares
        found |= wealth_inequality(distribution)
    if economy.borrowing_limit or "capital" not in outcome.prices:
        found["share_in_debt"] = share_below(0.0, distribution.assets, distribution.wealth) * bool(
            economy.borrowing_limit
        )
    found |= {"share_at_borrowing_limit": float(distribution.wealth[0]), "share_at_cap": outcome.share_at_cap}
    return found | choice_statistics(economy, distribution, policy)


def means_by_age(outcome: Outcome, policy: Policy, regularizer: str) -> dict[str, Array]:
    economy, distribution = outcome.model, outcome.distribution
    chosen = GridPolicy.of(economy, distribution.assets, acting_policy(economy, policy, regularizer))
    ages, weights = economy.states.columns["age"].astype(int), chosen.weights(distribution.mass)
    population = np.bincount(ages, weights.sum(axis=(1, 2)))
    values = {
        "assets": distribution.assets[:, None],
        "consumption": chosen.spending + economy.utility.home_production,
        "hours": chosen.hours,
        "earnings": chosen.earnings,
    }
    return {"age": np.arange(len(population)), "population": population} | {
        name: np.bincount(ages, (weights * each).sum(axis=(1, 2))) / population
        for name, each in values.items()
    }
