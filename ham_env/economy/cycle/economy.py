"""An economy with aggregate shocks: its own parts, and what they make under one law of motion."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass
from functools import cached_property
from typing import Any, Self, cast

import numpy as np

from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.budget import OneAsset, UnaffordableError
from ham_env.economy.cycle.states import Cycle, CycleBudget, CycleProcess, resting_points
from ham_env.economy.economy import Economy
from ham_env.economy.government import Government
from ham_env.economy.market import Aggregates, CobbDouglas, Market, Totals
from ham_env.economy.parts import POSITIVE, TABLE, Number, parameter
from ham_env.economy.shocks import MarkovLabor, Shocks
from ham_env.economy.states import StateTable

_TIMES = ("bad", "good")
_PROBABILITY = Number(0, 0.999)
_RATE = Number(0, 1, "[)")


@dataclass(frozen=True)
class ScaledAsset(OneAsset):
    """One asset, whose default cap grows with the economy."""

    max_assets: float | None = parameter(  # type: ignore[assignment]
        None,
        "The upper bound on a household's assets. By default, 15 times steady-state capital without risk",
        Number(0, 1e15, "(]"),
        money=True,
    )


@dataclass(frozen=True)
class Spells(Shocks):
    """How long bad times, good times and unemployment last."""

    persistence_bad: float = parameter(0.875, "The probability that bad times continue", _PROBABILITY)
    persistence_good: float = parameter(0.875, "The probability that good times continue", _PROBABILITY)
    stay_unemployed: tuple[tuple[float, ...], ...] = parameter(
        ((0.6, 0.25), (0.75, 1 / 3)),
        "The probability of staying unemployed, by the aggregate state of this period (row) and the next "
        "(column)",
        TABLE,
    )

    @classmethod
    def nearest(cls, counted: Array, unemployment: Array) -> Spells:
        """The spells in a counted chain between the four states.

        Its job losses are left out, because they would not quite leave the firm the labour that it hires.
        """
        flows = counted.reshape(2, 2, 2, 2)  # by today's aggregate state and job, and tomorrow's
        jobless = unemployment[:, None]
        aggregate = jobless * flows[:, 0].sum(axis=2) + (1 - jobless) * flows[:, 1].sum(axis=2)
        stay = flows[:, 0, :, 0] / np.maximum(flows[:, 0].sum(axis=2), 1e-300)
        least, most = ((unemployment - lost) / np.maximum(jobless, 1e-300) for lost in (1 - jobless, 0.0))
        bad, good = np.minimum(np.diag(aggregate), _PROBABILITY.high).tolist()
        return cls(bad, good, tuple(map(tuple, np.clip(np.clip(stay, least, most), 0, 1))))

    def transition(self, unemployment: Array) -> Array:
        """Between the four states, with the job losses that keep unemployment at its rates."""
        stay = np.array(self.stay_unemployed)
        if stay.shape != (2, 2) or stay.min() < 0 or stay.max() > 1:
            raise ValueError(
                f"stay_unemployed must be a 2 by 2 matrix of probabilities, got {checks.shown(stay)}"
            )
        lose = (unemployment - unemployment[:, None] * stay) / (1 - unemployment[:, None])
        for today, tomorrow in np.argwhere((lose < -1e-12) | (lose > 1 + 1e-12)):
            raise ValueError(
                f"stay_unemployed={stay[today, tomorrow]:g} from {_TIMES[today]} to {_TIMES[tomorrow]} times "
                f"cannot take unemployment from {unemployment[today]:g} to {unemployment[tomorrow]:g}: the "
                f"probability of losing a job would be {lose[today, tomorrow]:.3g}"
            )
        bad, good = self.persistence_bad, self.persistence_good
        aggregate = np.array([[bad, 1 - bad], [1 - good, good]])
        # The risk of having no job, by today's aggregate state and job, and tomorrow's aggregate state.
        jobless = np.stack([stay, np.clip(lose, 0, 1)], axis=1)
        return np.asarray(
            (aggregate[:, None, :, None] * np.stack([jobless, 1 - jobless], axis=-1)).reshape(4, 4)
        )


@dataclass(frozen=True)
class Insurance(Government):
    """It also pays the unemployed a benefit, from a tax on the employed that balances in every period."""

    benefit: float = parameter(0.15, "The unemployment benefit, as a share of the wage", Number(0))

    HOOKS = ()

    def check(self) -> None:
        if self.unknowns():
            name = min(self.values().keys() - {"labor_tax", "capital_tax", "benefit"})
            raise ValueError(
                f"with aggregate shocks the government only rebates flat taxes, so it takes no {name}"
            )

    def incomes(self, unemployment: Array, endowment: float) -> Array:
        """In wages, after taxes and the transfer from earnings, in each of the four states."""
        employed = endowment - self.benefit * unemployment / (1 - unemployment)
        if employed.min() <= 0:
            most = endowment * (1 / unemployment.max() - 1)
            raise ValueError(
                f"benefit must be below {most:.4g}, at which its tax takes all earnings, got {self.benefit:g}"
            )
        before = np.column_stack([np.full(2, self.benefit), employed])
        return np.asarray(
            ((1 - self.labor_tax) * before + self.labor_tax * endowment * (1 - unemployment[:, None])).ravel()
        )


@dataclass(frozen=True)
class CyclicalFirm(Market):
    """A Cobb-Douglas firm whose productivity and jobs depend on the aggregate state.

    Its point x holds the two laws' resting points, and then the log of 1 less each slope. So every x is a
    stable law.
    """

    capital_share: float = parameter(
        0.36, CobbDouglas.parameters()["capital_share"].meaning, Number(0, 1, "()")
    )
    productivity: float = parameter(
        1.0,
        "Total factor productivity, which multiplies that of each aggregate state",
        POSITIVE,
        optional=True,
    )
    productivity_bad: float = parameter(0.99, "Productivity in bad times", POSITIVE)
    productivity_good: float = parameter(1.01, "Productivity in good times", POSITIVE)
    unemployment_bad: float = parameter(0.1, "The unemployment rate in bad times", _RATE)
    unemployment_good: float = parameter(0.04, "The unemployment rate in good times", _RATE)
    time_endowment: float = parameter(1 / 0.9, "The labour that an employed household supplies", POSITIVE)

    SETS_SHOCKS = ("unemployment_bad", "unemployment_good")

    @property
    def productivities(self) -> tuple[float, ...]:
        return self.productivity * self.productivity_bad, self.productivity * self.productivity_good

    @property
    def unemployment(self) -> Array:
        return np.array([self.unemployment_bad, self.unemployment_good])

    @property
    def hired(self) -> Array:
        """The labour that the firm employs, in bad and in good times."""
        return np.asarray(self.time_endowment * (1 - self.unemployment))

    @property
    def average(self) -> CobbDouglas:
        """The firm with the mean productivity."""
        return CobbDouglas(self.capital_share, productivity=float(np.mean(self.productivities)))

    def prices_at(self, x: Array) -> tuple[float, ...]:
        pull = np.exp(x[2:])  # 1 less each slope
        return tuple(np.column_stack([pull * x[:2], 1 - pull]).ravel().tolist())

    def residuals(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> Array:
        """The step in x toward the law that households' capital follows, to first order."""
        x = aggregates.x
        error = totals.assets - aggregates.z
        return np.asarray(
            np.append(error[::2] + error[1::2] * x[:2], -error[1::2]) / np.tile(np.exp(x[2:]), 2)
        )

    def answer(self, aggregates: Aggregates, totals: Totals, debt_limit: float) -> tuple[float, ...]:
        return tuple(totals.assets.tolist())

    def point_of(self, z: tuple[float, ...]) -> Array:
        """The coordinates x of a law of motion."""
        return np.append(resting_points(z), np.log(np.subtract(1, z[1::2])))

    def check_prices(self, z: tuple[float, ...], assets: int) -> None:
        if len(z) != 4 or not all(-1 < slope < 1 for slope in z[1::2]):
            raise ValueError(
                "z must be an intercept and a slope for bad times, and the same for good times, with slopes "
                f"between -1 and 1, got {list(z)}"
            )


_ROOM = 15  # the default cap, over the capital without risk


@dataclass(frozen=True)
class CycleEconomy(Economy):
    """Its market condition is a law of motion. What households "supply" is the law that they follow."""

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
        market = self.market
        government = self.government
        return CycleBudget(
            self.z,
            **self._asset_terms,
            capital_tax=government.capital_tax,
            capital_share=market.capital_share,
            productivity=market.productivities,
            hired=tuple(market.hired.tolist()),
            incomes=tuple(government.incomes(market.unemployment, market.time_endowment).tolist()),
        )

    @cached_property
    def unit(self) -> float:
        """From the prices without risk, so that rewards keep their unit as the law moves."""
        return float(1000.0 ** round(math.log(self._riskless_prices[0] * self.market.time_endowment, 1000)))

    @cached_property
    def x(self) -> Array:
        return self.market.point_of(self.z)

    def aggregates_at(self, x: Array, labor: float, *rest: Any, **named: Any) -> Aggregates:
        """Only the law: prices and quantities move with the cycle."""
        z = named.get("z") or self.market.prices_at(x)
        return Aggregates(x, labor, None, 0.0, z, np.zeros(1), math.nan, math.nan, math.nan, 0.0, 0.0)

    def with_arguments(self, arguments: Mapping[str, Any]) -> Self:
        """`z` may also have a row for each aggregate state."""
        z = np.array(arguments.get("z"), object)
        return super().with_arguments({**arguments, "z": list(z.flat)} if z.shape == (2, 2) else arguments)

    def replace(self, **arguments: Any) -> Economy:
        """If `z` is not given, and the new parameters rule the old law out, `rough_law` takes its place."""
        economy = super().replace(**arguments)
        try:
            economy.check_prices()
        except UnaffordableError:
            return economy.under(cast(CycleEconomy, economy).rough_law())
        return economy

    def check_parts(self) -> None:
        self.demography.DISCOUNTS("discount", self.discount)
        refused = {
            "frisch must be 0, and consumption_share 1,": self.chooses_hours,
            "observe_prices must be False, since capital shows them,": self.market.observe_prices,
            "growth must be 0": self.market.growth,
            "discount_types must be 1": self.preferences.discount_types > 1,
            "there can be no life cycle": self.demography.unknowns(),
        }
        for rule, broken in refused.items():
            if broken:
                raise ValueError(
                    f"{rule} in {self.id}, whose households differ only in their jobs and their assets"
                )
        self.market.check_prices(self.z, 1)
        self.utility(
            self.task.unit
        )  # which checks a user's utility. With no benefit, households just save more

    def check_prices(self) -> None:
        if max(self.z[1::2]) > 1 - 1e-5 or min(self.z[1::2]) < 0:
            raise UnaffordableError(f"the slopes in z must lie in [0, 0.99999], got {list(self.z[1::2])}")
        rest = resting_points(self.z)
        cap = self.budget.max_assets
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
        shares = self.income.chain.shares.reshape(2, 2)  # by aggregate state and job
        flows = np.einsum("aj,ajbk->jk", shares, self._transition.reshape(2, 2, 2, 2))
        flows[:, 1] += 1e-12  # so that the row of the unemployed exists, even if there are none
        labor: Any = np.average(np.reshape(self.budget.incomes, (2, 2)), 0, shares + 1e-12)
        shocks = MarkovLabor(labor, flows / flows.sum(axis=1, keepdims=True))
        government = Government(capital_tax=self.government.capital_tax)
        return Economy(
            self.id,
            self.preferences,
            self._capped,
            shocks,
            government,
            self.market.average,
            self._riskless_prices,
        )

    def rough_law(self, capital: float | None = None) -> tuple[float, ...]:
        """A representative household's law of motion, log-linearised at this capital or that without risk."""
        market = self.market
        capital = capital or self._riskless_capital
        share = market.capital_share
        delta = self._asset_terms["depreciation"][0]
        # Output and consumption are per unit of capital.
        output = market.average.produce(np.array([capital]), market.hired.mean()) / capital
        consumption = max(output - delta, 1e-3 * output)
        rent = share * output
        utility = self.preferences.period_utility(self.unit, 3 * capital * (1 + output)).of_spending
        marginal = utility.marginal(consumption * capital * np.array([1, 1.01]))
        risk_aversion = max(math.log(marginal[0] / marginal[1], 1.01), 0.01)
        # The slope is the stable root of the Euler equation and the resource constraint.
        gross = 1 + rent - delta
        curvature = self.discount * rent * (1 - share)
        trace = 1 + gross + curvature * consumption / risk_aversion
        slope = min((trace - math.sqrt(max(trace**2 - 4 * gross, 0.0))) / 2, 0.9999)
        # The intercepts respond to output's deviation in each aggregate state, which fades as states switch.
        switch = np.array([self._transition[1, 2:].sum(), self._transition[3, :2].sum()]) + 1e-9
        fading = risk_aversion * switch.sum() / consumption
        response = (self.discount * rent * (1 - switch.sum()) + fading * output) / (
            risk_aversion * (gross - slope) / consumption + curvature + fading
        )
        shocks = np.log(market.productivities * market.hired ** (1 - share))
        deviations = shocks - np.average(shocks, weights=switch[::-1])
        bad, good = ((1 - slope) * math.log(capital) + response * deviations).tolist()
        return bad, slope, good, slope

    @cached_property
    def _transition(self) -> Array:
        spells = self.shocks
        if not isinstance(spells, Spells):  # a learner's counted chain
            spells = Spells.nearest(spells.process(1.0).chain.transition, self.market.unemployment)
        return spells.transition(self.market.unemployment)

    @cached_property
    def _riskless_prices(self) -> tuple[float, ...]:
        rate = (1 / self.discount - 1) / (1 - self.government.capital_tax)
        firm = self.market.average
        return firm.prices_at(firm.point(rate + np.array(self.budget_set.terms["depreciation"])))

    @property
    def _riskless_capital(self) -> float:
        return float(
            self.market.average.demand(np.array(self._riskless_prices[1:]))[0] * self.market.hired.mean()
        )

    @cached_property
    def _asset_terms(self) -> dict[str, Any]:
        return self._capped.terms

    @cached_property
    def _capped(self) -> OneAsset:
        """The budget set, with its default cap worked out."""
        return self.budget_set.set(
            {"max_assets": self.budget_set.max_assets or float(f"{_ROOM * self._riskless_capital:.2g}")}
        )
