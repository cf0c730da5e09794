"""The household's budget constraint, and the parts that say what households can save in."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import Number, Part, parameter, whole_number
from ham_env.economy.states import Levels
from ham_env.economy.taxes import Schedule

# A column for each asset, or for each entry of an observation after the assets. A column is a float for one
# household or an array for many, so that the environments and the solvers share each formula.
Columns = Sequence[Any] | Array


def columns(batch: Array) -> Array:
    """A batch as float64 columns: its last axis comes first."""
    return np.moveaxis(np.asarray(batch, dtype=float), -1, 0)


@dataclass(frozen=True)
class Budget:
    """What a household can afford under the market condition `z = (wage, *rents)`:

        (1 + consumption_tax) spending + (1 + growth) savings
            = assets + interest - holding costs + earnings - taxes + transfer + benefit.

    Divided by 1 + growth, that reads `price * spending + savings = cash`. Where `max_hours` is 0, hours are
    1. Otherwise `cash` counts the most hours, and a household buys its leisure back out of it.

    The formulas skip the terms that are 0, because an environment runs them at every step.

    Attributes:
        depreciation, cost: For each asset. Holding b of it costs `cost * b² / 2`.
        min_assets, max_assets: The bounds on total savings.
        labor_tax, capital_tax, consumption_tax: Flat rates.
        schedule: A tax on top of the flat rates.
        benefits, benefit_labor: For each income state, its benefit in wages, and its labour.
    """

    z: tuple[float, ...]
    depreciation: tuple[float, ...]
    cost: tuple[float, ...]
    min_assets: float
    max_assets: float
    labor_tax: float = 0.0
    capital_tax: float = 0.0
    transfer: float = 0.0
    max_hours: float = 0.0
    consumption_tax: float = 0.0
    growth: float = 0.0
    schedule: Schedule | None = None
    benefits: tuple[float, ...] = ()
    benefit_labor: tuple[float, ...] = ()

    def cash(self, holdings: Columns, labor: Any, *rest: Any) -> Any:
        """Cash on hand, at the most hours. Labour and the `rest` are an observation's entries."""
        cash = self._market_cash(holdings, labor)
        return cash + self.benefit([labor, *rest]) / (1 + self.growth) if self.benefits else cash

    def cash_of(self, observations: Array) -> Array:
        """`cash`, for an array whose last axis holds an observation."""
        state = columns(observations)
        return np.asarray(self.cash(state, *state[self.assets :]))

    def benefit(self, entries: Columns) -> Any:
        """The untaxed payment in the income state that these entries show."""
        if not self.benefits:
            return 0.0
        return self.z[0] * np.take(self.benefits, self._benefit_states.nearest(entries))

    def leisure(self, holdings: Columns, entries: Columns, hours: Any) -> Any:
        """The cash that is given up by working these hours, and not the most."""
        efficiency = self.efficiency(entries)
        forgone = self.net_wage * efficiency * (self.max_hours - hours)
        if schedule := self.schedule:
            interest = self.interest(holdings) if schedule.reads_interest else 0.0
            hourly = self.z[0] * efficiency
            forgone = (
                forgone - schedule(hourly * self.max_hours, interest) + schedule(hourly * hours, interest)
            )
        return forgone / (1 + self.growth) if self.growth else forgone

    def taxes(self, holdings: Columns, entries: Columns, hours: Any, spending: Any) -> Any:
        """What a household pays the government, less its benefit."""
        earnings = self.earnings(entries, hours)
        interest = self.interest(holdings)
        flat = self.labor_tax * earnings + self.capital_tax * interest + self.consumption_tax * spending
        return flat + (self.schedule(earnings, interest) if self.schedule else 0.0) - self.benefit(entries)

    def efficiency(self, entries: Columns) -> Any:
        """The units of labour that an hour supplies."""
        return entries[0]

    def earnings(self, entries: Columns, hours: Any) -> Any:
        """Pay before tax."""
        return self.z[0] * self.efficiency(entries) * hours

    def interest(self, holdings: Columns) -> Any:
        """Capital income, net of depreciation, and before tax and holding costs."""
        return sum((self.z[1 + k] - delta) * holdings[k] for k, delta in enumerate(self.depreciation))

    def marginal_return(self, holdings: Array, entries: Columns, marginal_tax: Any = 0.0) -> Any:
        """The cash that one more unit of assets brings, in the asset where it brings most.

        The last axis of `holdings` runs over assets. `marginal_tax` is the schedule's rate on interest.
        """
        gross = (self.returns - holdings * self.cost).max(axis=-1) if any(self.cost) else self.returns[0]
        return (gross - marginal_tax * (self.z[1] - self.depreciation[0])) / (1 + self.growth)

    def ceiling(self, cash: Any) -> Any:
        """The most that can be saved in total. The least is `min_assets`."""
        if isinstance(cash, float):
            return cash if cash < self.max_assets else self.max_assets
        return np.minimum(cash, self.max_assets)

    def bounds(self, cash: Array) -> tuple[Array, Array]:
        """The least and the most total savings."""
        return self.min_assets + 0 * cash, np.clip(cash, self.min_assets, self.max_assets)

    @property
    def assets(self) -> int:
        """The number of kinds of capital."""
        return len(self.depreciation)

    @property
    def wage(self) -> float:
        """What a unit of labour typically earns."""
        return self.z[0]

    @property
    def net_wage(self) -> float:
        """The wage after the flat tax."""
        return self.z[0] * (1 - self.labor_tax)

    @cached_property
    def price(self) -> float:
        """The savings that a unit of spending costs."""
        return (1 + self.consumption_tax) / (1 + self.growth)

    @cached_property
    def returns(self) -> tuple[float, ...]:
        """The gross return on each asset, after the flat tax and before holding costs."""
        pairs = zip(self.z[1:], self.depreciation, strict=True)
        return tuple(1 + rent - delta - self.capital_tax * (rent - delta) for rent, delta in pairs)

    def _market_cash(self, holdings: Columns, efficiency: Any) -> Any:
        """Cash without what depends on the state in other ways than through labour: benefits and pensions."""
        full_time_wage, assets = self._cash_terms
        cash = full_time_wage * efficiency + self.transfer if self.transfer else full_time_wage * efficiency
        for k, gross, cost in assets:
            held = holdings[k]
            cash = cash + (held * (gross - 0.5 * cost * held) if cost else gross * held)
        if self.schedule:
            # Not `self.interest`, because a life cycle has already added bequests to these holdings.
            interest = Budget.interest(self, holdings) if self.schedule.reads_interest else 0.0
            cash = cash - self.schedule(self.z[0] * efficiency * (self.max_hours or 1.0), interest)
        return cash / (1 + self.growth) if self.growth else cash

    @cached_property
    def _cash_terms(self) -> tuple[float, list[tuple[int, float, float]]]:
        """Net pay for the most hours, and each asset's index, return and holding cost."""
        assets = list(zip(range(self.assets), self.returns, self.cost, strict=True))
        return self.net_wage * (self.max_hours or 1.0), assets

    @cached_property
    def _benefit_states(self) -> Levels:
        return Levels(self.benefit_labor)


class UnaffordableError(ValueError):
    """At these prices, some household has no feasible choice."""


def check_affordable(budget: Budget, poorest: float, where: str = "") -> None:
    """Raise if some household could not live on this budget.

    `poorest` is the most that the worst-off can spend at the borrowing limit, and `where` ends the message.
    """
    debt = -budget.min_assets
    rate = budget.marginal_return(np.zeros(budget.assets), ()) - 1
    earnings = poorest + debt * rate
    if poorest < -1e-12 * debt:
        if earnings < 0 and budget.transfer < 0:
            raise UnaffordableError(
                f"at a wage of {budget.wage:.4g}, the taxes raise {budget.transfer:.4g} a household for the "
                f"transfer, a lump-sum tax that the poorest cannot pay{where}. To raise the revenue with a "
                'tax rate instead, set balance to one, such as "labor_tax"'
            )
        if earnings < 0:
            raise UnaffordableError(f"the poorest owe {-earnings:.6g} more in tax than their income{where}")
        raise UnaffordableError(
            f"borrowing_limit must not exceed the natural limit {earnings / rate:.6g}, the most that the "
            f"poorest could ever repay (lowest earnings {earnings:.6g} over the interest rate {rate:.6g}), "
            f"got {debt:g}{where}"
        )
    for index, gross, cost in budget._cash_terms[1]:
        if cost * budget.max_assets >= gross:
            raise UnaffordableError(
                f"cost of asset {index} must be below {gross / budget.max_assets:.4g}, so that cash "
                f"rises with it up to max_assets={budget.max_assets:g}, got {cost:g}"
            )


def best_portfolio(budget: Budget, total: Array) -> Array:
    """Each total, split on a new last axis so that the assets held have equal marginal returns."""
    if budget.assets == 1:
        return total[..., None]
    returns = np.array(budget.returns)

    def holdings(margin: Array) -> Array:
        return np.asarray(np.maximum(returns - margin[..., None], 0.0) / budget.cost)

    # The total is piecewise linear in the common margin, with a kink where each asset comes in.
    kinks = np.append(np.sort(returns)[::-1], returns.min() - max(budget.cost) * budget.max_assets)
    return holdings(np.interp(total, holdings(kinks).sum(axis=-1), kinks))


def equivalent_total(budget: Budget, holdings: Array, grid: Array) -> Array:
    """What a portfolio is worth: the smallest total that, split in the best way, brings the same cash."""
    if budget.assets == 1:
        return holdings[..., 0]

    def proceeds(held: Array) -> Any:
        return (held * (budget.returns - 0.5 * held * budget.cost)).sum(axis=-1)

    return np.asarray(np.interp(proceeds(holdings), proceeds(best_portfolio(budget, grid)), grid))


_LARGEST = 1e15


@dataclass(frozen=True)
class PerAsset:
    """The check of a parameter that is one number for all assets, or a list with one for each."""

    each: Number

    def __call__(self, name: str, value: Any) -> float | tuple[float, ...]:
        if np.iterable(value) and not isinstance(value, str):
            return tuple(self.each(name, entry) for entry in value)
        return self.each(name, value)

    def __str__(self) -> str:
        return str(self.each)


def _for_each(name: str, value: float | tuple[float, ...], assets: int) -> tuple[float, ...]:
    if not isinstance(value, tuple):
        return (value,) * assets
    if len(value) != assets:
        raise ValueError(f"{name} must be a number or a list of {assets}, got {list(value)}")
    return value


@dataclass(frozen=True)
class BudgetSet(Part):
    """The part that says what households can save in, and between which limits."""

    max_assets: float = parameter(
        20.0, "The upper bound on a household's total assets", Number(0, _LARGEST, "(]"), money=True
    )

    @property
    def terms(self) -> dict[str, Any]:
        """Its terms in a household's `Budget`."""
        return {"depreciation": (0.0,), "cost": (0.0,), "min_assets": 0.0, "max_assets": self.max_assets}


@dataclass(frozen=True)
class Bond(BudgetSet):
    """One asset that does not depreciate, so that its rent is the interest rate: b' ≥ -borrowing_limit."""

    borrowing_limit: float = parameter(
        0.0, "The most that a household may borrow", Number(0, _LARGEST), money=True
    )

    @property
    def terms(self) -> dict[str, Any]:
        return super().terms | {"min_assets": 0.0 - self.borrowing_limit}


@dataclass(frozen=True)
class _Capital(BudgetSet):
    depreciation: float | tuple[float, ...] = parameter(
        0.08, "The depreciation rate of capital per period, δ", PerAsset(Number(0, 1))
    )


@dataclass(frozen=True)
class OneAsset(Bond, _Capital):
    """One kind of capital, which returns `1 + rent - depreciation`, and which households may also borrow.

    The budget is `spending + a' = wage * labor + (1 + rent - depreciation) a`, before taxes, with a' between
    `-borrowing_limit` and `max_assets`.

    Example::

        OneAsset(max_assets=100, depreciation=0.08, borrowing_limit=1)
    """

    @property
    def terms(self) -> dict[str, Any]:
        return super().terms | {"depreciation": _for_each("depreciation", self.depreciation, 1)}


@dataclass(frozen=True)
class SeveralAssets(_Capital):
    """Kinds of capital with holding costs, which make households spread their wealth. Nobody may borrow.

    Holding b of an asset returns `(1 + rent - depreciation) b - cost b² / 2`.
    """

    assets: int = parameter(4, "The number of kinds of capital, d", whole_number(1, 16))
    cost: float | tuple[float, ...] | None = parameter(
        None,
        "Holding b of an asset costs cost × b² / 2. By default, 0.03 k / d for asset k",
        PerAsset(Number(0)),
        money=True,
    )

    def values(self) -> dict[str, Any]:
        return super().values() | ({"cost": list(self._costs)} if self.cost is None else {})

    @property
    def terms(self) -> dict[str, Any]:
        if self.assets > 1 and min(self._costs) == 0:
            raise ValueError(f"cost must be above 0 when there are several assets, got {list(self._costs)}")
        return super().terms | {
            "depreciation": _for_each("depreciation", self.depreciation, self.assets),
            "cost": self._costs,
        }

    @property
    def _costs(self) -> tuple[float, ...]:
        if self.cost is None:
            return tuple(round(0.03 * k / self.assets, 10) for k in range(1, self.assets + 1))
        return _for_each("cost", self.cost, self.assets)
