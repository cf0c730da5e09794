"""An economy with aggregate shocks, and what its parts make under one law of motion."""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Any, cast

import numpy as np

from ham_env.checks import Array
from ham_env.economy.aggregates import Aggregates
from ham_env.economy.budget import UnaffordableError
from ham_env.economy.budget_sets import OneAsset
from ham_env.economy.cycle.budget import CycleBudget
from ham_env.economy.cycle.parts import CyclicalFirm, Insurance, ScaledAsset, Spells
from ham_env.economy.cycle.states import Cycle, CycleProcess, resting_points
from ham_env.economy.economy import Economy
from ham_env.economy.government import Government
from ham_env.economy.shocks import MarkovLabor
from ham_env.economy.state_table import StateTable

_ROOM = 15  # the default cap, over the capital without risk


@dataclass(frozen=True)
class CycleEconomy(Economy):
    """What households supply here, the answer of Ψ, is the law that fits their capital."""

    budget_set: ScaledAsset
    government: Insurance
    market: CyclicalFirm

    AGGREGATE_SHOCKS = True
    OPTIMUM_POINTS = 1600  # a reset reaches the cap, far above where the equilibrium needs nodes
    RATE_RANGE = 0.05

    @cached_property
    def population_states(self) -> StateTable:
        return self.income.chain.table(self.preferences.discounts)

    @cached_property
    def income(self) -> CycleProcess:
        return CycleProcess(self._transition, Cycle(self.market.productivities, self.z))

    @cached_property
    def budget(self) -> CycleBudget:
        market, government = self.market, self.government
        return CycleBudget(
            self.z,
            **self._assets,
            capital_tax=government.capital_tax,
            capital_share=market.capital_share,
            productivity=market.productivities,
            hired=tuple(market.hired.tolist()),
            incomes=tuple(government.incomes(market.unemployment, market.time_endowment).tolist()),
        )

    @cached_property
    def unit(self) -> float:
        """As the law moves, rewards keep their unit."""
        return float(1000.0 ** round(math.log(self._calm_prices[0] * self.market.time_endowment, 1000)))

    @cached_property
    def x(self) -> Array:
        return self.market.point_of(self.z)

    def aggregates_at(self, x: Array, labor: float, *rest: Any, **named: Any) -> Aggregates:
        """Only the law: prices and quantities move with the cycle."""
        z = named.get("z") or self.market.prices_at(x)
        return Aggregates(x, labor, None, 0.0, z, np.zeros(1), math.nan, math.nan, math.nan, 0.0, 0.0)

    def replace(self, **arguments: Any) -> Economy:
        """`z` may also be a row for each aggregate state.

        A law that the new scale rules out gives way to a rough one.
        """
        if np.iterable(z := arguments.get("z")) and np.shape(np.array(z, object)) == (2, 2):
            arguments["z"] = [number for row in z for number in row]
        economy = super().replace(**arguments)
        try:
            economy.check_prices()
        except UnaffordableError:
            return economy.under(cast(CycleEconomy, economy).rough_law())
        return economy

    def check_parts(self) -> None:
        for part in self.parts.values():
            part.check_overrides()
            part.check()
        self.demography.DISCOUNTS("discount", self.discount)
        refused = {
            "frisch must be 0, and consumption_share 1,": self.chooses_hours,
            "growth must be 0": self.market.growth,
            "discount_types must be 1": self.preferences.discount_types > 1,
            "there can be no life cycle": self.demography.unknowns(),
        }
        for rule in (rule for rule, broken in refused.items() if broken):
            raise ValueError(
                f"{rule} in {self.id}, whose households differ only in their jobs and their assets"
            )
        self.market.check_prices(self.z, 1)
        self.utility(self.task.unit)  # a benefit of 0 passes: households then always keep something back

    def check_prices(self) -> None:
        if max(self.z[1::2]) > 1 - 1e-5 or min(self.z[1::2]) < 0:
            raise UnaffordableError(f"the slopes in z must lie in [0, 0.99999], got {list(self.z[1::2])}")
        rest, cap = resting_points(self.z), self.budget.max_assets
        if rest.max() > math.log(cap) or rest.min() < math.log(1e-6 * cap) or np.ptp(rest) > 3:
            raise UnaffordableError(
                f"under z={self.z}, the laws of motion have fixed points at log capital {rest[0]:.4g} and "
                f"{rest[1]:.4g}. Those must be within 3 of each other, with capital above 0 and below "
                f"max_assets={cap:g}"
            )
        if self.poorest < 0:
            raise UnaffordableError(
                f"borrowing_limit={-self.budget.min_assets:g} exceeds the natural limit: the benefit would "
                "not cover the interest on it"
            )

    @cached_property
    def without_cycle(self) -> Economy:
        """The stationary economy with the average productivity, incomes and moves between jobs."""
        shares, market = self.income.chain.shares.reshape(2, 2), self.market
        flows = (shares.reshape(4, 1) * self._transition).reshape(2, 2, 2, 2).sum(axis=(0, 2)) + np.array(
            [0, 1e-12]
        )
        labor = (shares + 1e-12) * np.reshape(self.budget.incomes, (2, 2))
        shocks = MarkovLabor(
            labor.sum(axis=0) / (shares + 1e-12).sum(axis=0), flows / flows.sum(axis=1, keepdims=True)
        )
        government = Government(capital_tax=self.government.capital_tax)
        return Economy(
            self.id, self.preferences, self._capped, shocks, government, market.average, self._calm_prices
        )

    def rough_law(self, capital: float | None = None) -> tuple[float, ...]:
        """That of a representative household, to first order: around this capital, or that without risk."""
        market, capital = self.market, capital or self._calm_capital
        share, delta = market.capital_share, self._assets["depreciation"][0]
        output = market.average.produce(np.array([capital]), market.hired.mean())
        rent, spent = share * output / capital, max(output / capital - delta, 1e-3 * output / capital)
        marginal = self.preferences.period_utility(self.unit, 3 * (capital + output)).of_spending.marginal(
            spent * capital * np.array([1, 1.01])
        )
        aversion = max(math.log(marginal[0] / marginal[1], 1.01), 0.01)
        gross, bend = 1 + rent - delta, self.discount * rent * (1 - share)
        trace = 1 + gross + bend * spent / aversion
        slope = min((trace - math.sqrt(max(trace**2 - 4 * gross, 0.0))) / 2, 0.9999)
        leave = self._transition[[1, 3], :].reshape(2, 2, 2).sum(axis=2)[[0, 1], [1, 0]] + 1e-9
        fading = aversion * leave.sum() / spent
        response = (self.discount * rent * (1 - leave.sum()) + fading * output / capital) / (
            aversion * (gross - slope) / spent + bend + fading
        )
        shocks = np.log(market.productivities * market.hired ** (1 - share))
        intercepts = (1 - slope) * math.log(capital) + response * (
            shocks - np.average(shocks, weights=leave[::-1])
        )
        return float(intercepts[0]), slope, float(intercepts[1]), slope

    @cached_property
    def _transition(self) -> Array:
        own, unemployment = self.shocks, self.market.unemployment
        if not isinstance(own, Spells):  # a learner's counted chain
            own = Spells.nearest(own.process(1.0).chain.transition, unemployment)
        return own.transition(unemployment)

    @cached_property
    def _calm_prices(self) -> tuple[float, ...]:
        rate = (1 / self.discount - 1) / (1 - self.government.capital_tax)
        firm = self.market.average
        return firm.prices_at(firm.point(rate + np.array(self.budget_set.terms["depreciation"])))

    @property
    def _calm_capital(self) -> float:
        return float(
            self.market.average.demand(np.array(self._calm_prices[1:]))[0] * self.market.hired.mean()
        )

    @cached_property
    def _assets(self) -> dict[str, Any]:
        return self._capped.terms

    @cached_property
    def _capped(self) -> OneAsset:
        own = self.budget_set
        cap = own.max_assets or float(f"{_ROOM * self._calm_capital:.2g}")
        return OneAsset(max_assets=cap, depreciation=own.depreciation, borrowing_limit=own.borrowing_limit)
