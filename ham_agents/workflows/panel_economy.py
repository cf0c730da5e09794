"""The economy around a panel's shocks: annual defaults, converted to the panel's period."""

from __future__ import annotations

import math
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ham_agents.workflows.panel_life_cycle import FIRST_AGE, PanelLifeCycle
from ham_env import checks
from ham_env.economy import CobbDouglas, LifeCycle, MarkovLabor, OneAsset
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Firm
from ham_env.economy.specification import MARKET_CONDITION
from ham_env.panel.age_profile import AgeProfile
from ham_env.panel.dynamics.markov import MarkovChain
from ham_env.panel.reading.table import option

_BASE, _TABLE_II, _LIFE_CYCLE = "Aiyagari-v0", "Aiyagari1994-v0", "LifeCycle-v0"
_CAP_TO_TOP_LABOR = 45  # Table II's cap on assets, over its highest labour level
_CAP_FACTOR_FOR_TYPES = 30  # times that cap. The most patient type's wealth has a long tail
_MOST_STATES = 30_000  # of income and age together. The solver's memory grows with them


@dataclass(frozen=True)
class PanelEconomy:
    """
    Attributes:
        given: The parameters that the user set, which are per period.
        env: The environment whose parts and parameters are the defaults. By default Table II's, with log
            utility, or LifeCycle-v0 if the panel `has_ages`.
        first_age: How old a life cycle's newborns are, in years.
        calibrated: The parameters that will be calibrated.
    """

    given: Mapping[str, Any] = field(default_factory=dict)
    env: str | None = None
    has_ages: bool = False
    first_age: int | None = None
    calibrated: Collection[str] = ()

    def __post_init__(self) -> None:
        named = self._named
        if not isinstance(named.market, Firm) or named.AGGREGATE_SHOCKS:
            raise ValueError(
                f"a panel needs an economy with a firm and no aggregate shocks, which {self.env} is not. "
                "Solve the panel in the default economy, and pass the result's labor, transition and shares "
                f"to {self.env}"
            )
        if (self.has_ages or self.first_age is not None) and not self.has_life_cycle:
            raise ValueError(
                f"{option('age' if self.has_ages else 'first_age')} needs a life cycle, and {named.id} has "
                f"none. Use {_LIFE_CYCLE}, or remove the effect of age with {option('control')}"
            )
        if self.first_age is not None:
            checks.integer(option("first_age"), self.first_age, 10, 60)
        for name in self.given:
            if name == "age_profile" and self.has_ages:
                raise ValueError(f"age_profile cannot be set, because {option('age')} estimates it")
            if name in LifeCycle.parameters() and not self.has_life_cycle:
                raise ValueError(f"{name} needs a life cycle. Name the column of ages with {option('age')}")
            if name not in self._names and name in {*self._base.parameters, *self._named.parameters}:
                raise ValueError(f"{name} cannot be set, because the panel gives the income process")
            checks.choice("parameter", name, self._names)

    @property
    def has_life_cycle(self) -> bool:
        return isinstance(self._named.demography, LifeCycle)

    def life_cycle(self, periods_per_year: float) -> PanelLifeCycle:
        annual, first = self._named.demography, self.first_age or FIRST_AGE
        assert isinstance(annual, LifeCycle)
        # The default lists belong to known ages. A user's own start wherever life does.
        listed_from = FIRST_AGE if self._named.id == _LIFE_CYCLE else first
        life = PanelLifeCycle(annual, self.given, periods_per_year, first, listed_from)
        life.check()
        return life

    def around(
        self, shocks: MarkovChain, periods_per_year: float = 1, survey: AgeProfile | None = None
    ) -> Economy:
        defaults = self._annual(shocks) | self._per_period(shocks, periods_per_year)
        if self.has_life_cycle:
            defaults |= self._life_cycle_arguments(len(shocks.labor), periods_per_year, survey)
        if "discount_spread" in self.calibrated and self._types > 1 and not defaults.get("discount_spread"):
            # The search starts well inside the range in which the most patient type's savings are finite.
            discount = checks.number("discount", {**defaults, **self.given}["discount"])
            defaults["discount_spread"] = max(abs(1 - discount), 0.02 / periods_per_year) / 8
        economy = make_economy(self._base.id, {**defaults, **self.given, **vars(shocks)})
        if periods_per_year == 1 or "z" in self.given:
            return economy
        x = self._base.x + math.log(
            self._scale_factors(periods_per_year)[0]
        )  # annual prices would be a far start
        return economy.under(economy.market.prices_at(x))

    def converted(self, shocks: MarkovChain, periods_per_year: float) -> dict[str, Any]:
        """The defaults that differ from their annual values, as far as they matter in the steady state."""
        values = self._per_period(shocks, periods_per_year)
        if not {**values, **self.given}.get("debt_to_output"):
            values.pop("debt_persistence", None)
        return values

    @cached_property
    def _named(self) -> Economy:
        return make_economy(self.env or (_LIFE_CYCLE if self.has_ages else _TABLE_II), {})

    @cached_property
    def _base(self) -> Economy:
        """The economy that is given the panel's chain: the named one, or else one with the same parts."""
        named = self._named
        if type(named.shocks) is MarkovLabor:
            return named
        base = make_economy(_LIFE_CYCLE if self.has_life_cycle else _BASE, {})
        for name, part in named.parts.items():
            if name != "shocks" and type(part) is not type(base.parts[name]):
                raise ValueError(
                    f"{named.id} has its own {type(part).__name__}, and its shocks cannot take a panel's "
                    "chain. Register it with shocks=MarkovLabor()"
                )
        return base

    @cached_property
    def _names(self) -> list[str]:
        """The parameters that a panel leaves to the user: all but those of the income process."""
        taken = {*self._base.shocks.parameters(), "newborn_shares"}
        return [name for name in self._base.parameters if name not in taken]

    @property
    def _types(self) -> int:
        return self._named.preferences.set(self.given).discount_types

    @property
    def _has_own_formulas(self) -> bool:
        """Whether a tax or a utility may hold amounts of money that no parameter shows."""
        own_utility = type(self._base.preferences) is not type(make_economy(_BASE, {}).preferences)
        return own_utility or self._base.government.has_own_tax

    def _annual(self, shocks: MarkovChain) -> dict[str, Any]:
        named = self._named
        values = {name: named.arguments.get(name) for name in self._names if name not in MARKET_CONDITION}
        if self._base is not named:  # an optional parameter is left out of `arguments` at its default
            own = {name: getattr(part, name) for part in named.parts.values() for name in part.parameters()}
            values |= {name: own[name] for name in self._base.arguments.keys() & values.keys()}
        values = {name: value for name, value in values.items() if value is not None}
        if not (self.env or self.has_ages):
            values["risk_aversion"] = 1.0
        if self._base.shocks.follows_wage:
            values["job_loss_elasticity"] = 0.0
        return values | {"max_assets": self._max_assets(shocks)}

    def _max_assets(self, shocks: MarkovChain) -> float:
        """The richest households need as much room to save as Table II's have, unless `env` sets a cap."""
        cap = self._named.budget_set.max_assets
        unset = self._has_own_formulas and cap == OneAsset().max_assets
        if self.env and not (self.has_life_cycle or self._types > 1 or unset):
            return cap
        factor = _CAP_FACTOR_FOR_TYPES if self._types > 1 else 1.0
        if isinstance(life := self._named.demography, LifeCycle):
            factor = max(life.age_profile) / 2
        return max(cap, float(math.ceil(factor * _CAP_TO_TOP_LABOR * shocks.labor.max())))

    def _life_cycle_arguments(
        self, states: int, periods_per_year: float, survey: AgeProfile | None
    ) -> dict[str, Any]:
        life = self.life_cycle(periods_per_year)
        if states * self._types * len(life.survival) > _MOST_STATES:
            raise ValueError(
                f"{len(life.survival):,} ages with {states * self._types} states each are more than the "
                f"{_MOST_STATES:,} that can be solved. Use longer periods, with {option('periods_per_year')},"
                f" or fewer states, with {option('levels')}"
            )
        return {
            "age_profile": life.profile(survey) if survey else life.default_profile,
            "survival": life.survival,
            "working_years": life.working_years,
            "newborn_shares": None,  # the environment's are of another chain
        }

    def _scale_factors(self, periods_per_year: float) -> tuple[float, float, float]:
        """The factors by which the panel's period scales capital, the wage and productivity.

        A shorter period has a lower rent, so the firm uses more capital and pays a higher wage. For a user's
        own formulas, productivity undoes that, so that a period's earnings keep the size that they expect.
        """
        market = self._base.market.set(self.given)
        if not isinstance(market, CobbDouglas):
            raise ValueError(
                f"{type(market).__name__} is taken as annual, and cannot be converted to "
                f"{periods_per_year:.3g} periods a year. If it is written for the panel's period, give the "
                f"periods as wave numbers, with {option('periods_per_year')} 1"
            )
        share = market.capital_share
        if self._has_own_formulas and "productivity" not in self.given:
            return periods_per_year, 1.0, periods_per_year**-share
        capital = periods_per_year ** (1 / (1 - share))
        return capital, capital**share, 1.0

    def _per_period(self, shocks: MarkovChain, periods_per_year: float) -> dict[str, Any]:
        if periods_per_year == 1:
            return {}
        annual, years, named = self._annual(shocks), 1 / periods_per_year, self._named
        capital, wage, productivity = self._scale_factors(periods_per_year)
        least, most = named.preferences.discounts[[0, -1]] ** years
        values = {
            "discount": (least + most) / 2,
            "discount_spread": (most - least) / 2,
            "depreciation": 1 - (1 - np.array(annual["depreciation"])) ** years,
            "max_assets": annual["max_assets"] * capital,
            "borrowing_limit": annual.get("borrowing_limit", 0) * capital,
            "cost": np.array(annual.get("cost", 0)) * years / capital,
            "home_production": annual.get("home_production", 0) * wage,
            "productivity": annual.get("productivity", 1) * productivity * (productivity != 1),
            "growth": (1 + annual.get("growth", 0)) ** years - 1,
            "population_growth": (1 + annual.get("population_growth", 0)) ** years - 1,
            "debt_to_output": annual.get("debt_to_output", 0) * periods_per_year,
            "debt_persistence": named.government.debt_persistence**years,
        }
        return {
            name: np.asarray(value).tolist()
            for name, value in values.items()
            if np.any(value) and name not in self.given
        }
