"""The economy around a panel's shocks: annual defaults, converted to the panel's period."""

from __future__ import annotations

import math
from collections import defaultdict
from collections.abc import Collection, Mapping
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ham_agents.panel.life_cycle import FIRST_AGE, PanelLifeCycle
from ham_env import checks
from ham_env.economy import CobbDouglas, LifeCycle, MarkovLabor, OneAsset
from ham_env.economy.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.economy.market import Firm
from ham_env.economy.parts import plain
from ham_env.economy.specification import MARKET_CONDITION
from ham_env.panel.age_profile import AgeProfile
from ham_env.panel.dynamics.markov import MarkovChain

_BASE = "Aiyagari-v0"
_TABLE_II = "Aiyagari1994-v0"  # the economy of Table II in Aiyagari (1994)
_LIFE_CYCLE = "LifeCycle-v0"
_CAP_TO_TOP_LABOR = 45  # Table II's cap on assets, over its highest labour level
_CAP_FACTOR_FOR_TYPES = 30  # times that cap. The most patient type's wealth has a long tail
_MOST_STATES = 30_000  # of income and age together. The solver's memory grows with them


@dataclass(frozen=True)
class PanelEconomy:
    """The user's choice of economy, which `around` completes with a panel's income process.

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
        if not isinstance(self._defaults.market, Firm) or self._defaults.AGGREGATE_SHOCKS:
            raise ValueError(
                f"a panel needs an economy with a firm and no aggregate shocks, which {self.env} is not. "
                "Solve the panel in the default economy, and pass the result's labor, transition and shares "
                "to that one"
            )
        if (self.has_ages or self.first_age is not None) and not self.has_life_cycle:
            raise ValueError(
                f"age (--age) or first_age (--first-age) needs a life cycle, and {self._defaults.id} has "
                "none. Use LifeCycle-v0, or remove the effect of age with control (--control)"
            )
        if self.first_age is not None:
            checks.integer("first_age (--first-age)", self.first_age, 10, 60)
        for name in self.given:
            if name in LifeCycle.parameters() and not self.has_life_cycle:
                raise ValueError(f"{name} needs a life cycle. Name the column of ages with age (--age)")
            if name in self._from_panel:
                raise ValueError(
                    f"{name} cannot be set, because the panel gives the income process and the period. With "
                    "age (--age) it gives the profile too, and estimates it from first_age (--first-age) on"
                )
            checks.choice("parameter", name, self._settable)

    @property
    def has_life_cycle(self) -> bool:
        return isinstance(self._defaults.demography, LifeCycle)

    def life_cycle(self, periods_per_year: float) -> PanelLifeCycle:
        """The environment's life cycle, in the panel's periods."""
        annual = self._defaults.demography
        assert isinstance(annual, LifeCycle)
        stated = FIRST_AGE if self._defaults.id == _LIFE_CYCLE else round(annual.first_age or 0)
        first_age = self.first_age or stated or FIRST_AGE
        # A user's lists that state no first age are taken to start wherever life does.
        return PanelLifeCycle(annual, self.given, periods_per_year, first_age, stated or first_age)

    def around(
        self, shocks: MarkovChain, periods_per_year: float = 1, survey: AgeProfile | None = None
    ) -> Economy:
        """The economy with this income process and, in a life cycle, the `survey`'s age profile."""
        arguments = self._annual(shocks) | self._per_period(shocks, periods_per_year)
        if self.has_life_cycle:
            arguments |= self._life_cycle_arguments(len(shocks.labor), periods_per_year, survey)
        if "discount_spread" in self.calibrated and self._types > 1 and not arguments.get("discount_spread"):
            # The search starts well inside the range in which the most patient type's savings are finite.
            discount = checks.number("discount", self.given.get("discount", arguments["discount"]))
            arguments["discount_spread"] = max(abs(1 - discount), 0.02 / periods_per_year) / 8
        economy = make_economy(self._base.id, {**arguments, **self.given, **vars(shocks)})
        if periods_per_year == 1 or "z" in self.given:
            return economy
        # The search for prices starts from the annual ones, moved to the capital that this period needs.
        capital_factor, _, _ = self._scale_factors(periods_per_year)
        return economy.under(economy.market.prices_at(self._base.x + math.log(capital_factor)))

    def converted(self, shocks: MarkovChain, periods_per_year: float) -> dict[str, Any]:
        """The defaults that differ from their annual values, as far as they matter in the steady state."""
        values = self._per_period(shocks, periods_per_year)
        if not {**values, **self.given}.get("debt_to_output"):
            values.pop("debt_persistence", None)
        return values

    @cached_property
    def _defaults(self) -> Economy:
        """The environment that gives the parameters which the user did not set."""
        return make_economy(self.env or (_LIFE_CYCLE if self.has_ages else _TABLE_II), {})

    @cached_property
    def _base(self) -> Economy:
        """The environment that takes the panel's chain: `_defaults` if it can, or one with the same parts."""
        if type(self._defaults.shocks) is MarkovLabor:
            return self._defaults
        base = make_economy(_LIFE_CYCLE if self.has_life_cycle else _BASE, {})
        for name, part in self._defaults.parts.items():
            if name != "shocks" and type(part) is not type(base.parts[name]):
                raise ValueError(
                    f"{self.env} has its own {type(part).__name__}, and its shocks cannot take a panel's "
                    "chain. Register it with shocks=MarkovLabor()"
                )
        return base

    @cached_property
    def _from_panel(self) -> set[str]:
        """The parameters that the panel determines."""
        names = {*self._base.shocks.parameters(), *self._defaults.shocks.parameters()}
        names |= {"newborn_shares", "first_age", "age_step"}
        return names | {"age_profile"} if self.has_ages else names

    @cached_property
    def _settable(self) -> list[str]:
        return [name for name in self._base.parameters if name not in self._from_panel]

    @property
    def _types(self) -> int:
        """The number of discount types."""
        return self._defaults.preferences.set(self.given).discount_types

    @property
    def _has_user_formulas(self) -> bool:
        """Whether the user wrote the tax or the utility, which may hold amounts that no parameter shows."""
        user_utility = type(self._base.preferences) is not type(make_economy(_BASE, {}).preferences)
        return user_utility or self._base.government.has_own_tax

    def _annual(self, shocks: MarkovChain) -> dict[str, Any]:
        """The default value of each parameter, for a period of one year."""
        values = dict(self._defaults.arguments)
        if self._base is not self._defaults:
            # `arguments` leaves out an optional parameter at its default, where `_base` may have another.
            for part in self._defaults.parts.values():
                values |= {
                    name: getattr(part, name) for name in part.parameters().keys() & self._base.arguments
                }
        values = {
            name: values[name]
            for name in self._settable
            if name not in MARKET_CONDITION and values.get(name) is not None
        }
        if not (self.env or self.has_ages):
            values["risk_aversion"] = 1.0
        if self._base.shocks.follows_wage:
            values["job_loss_elasticity"] = 0.0
        return values | {"max_assets": self._max_assets(shocks)}

    def _max_assets(self, shocks: MarkovChain) -> float:
        """The richest households need as much room to save as Table II's have, unless `env` sets a cap."""
        cap = self._defaults.budget_set.max_assets
        unset = self._has_user_formulas and cap == OneAsset().max_assets
        if self.env and not (self.has_life_cycle or self._types > 1 or unset):
            return cap
        factor = _CAP_FACTOR_FOR_TYPES if self._types > 1 else 1.0
        if self.has_life_cycle:
            factor = max(self._defaults.arguments["age_profile"]) / 2
        return max(cap, float(math.ceil(factor * _CAP_TO_TOP_LABOR * shocks.labor.max())))

    def _life_cycle_arguments(
        self, income_states: int, periods_per_year: float, survey: AgeProfile | None
    ) -> dict[str, Any]:
        life = self.life_cycle(periods_per_year)
        states = income_states * self._types * len(life.survival)
        if states > _MOST_STATES:
            raise ValueError(
                f"{len(life.survival):,} ages make {states:,} states of age and income, and at most "
                f"{_MOST_STATES:,} can be solved. Use longer periods, with periods_per_year "
                "(--periods-per-year), or fewer income states, with levels (--levels)"
            )
        return {
            "age_profile": life.profile(survey) if survey else life.default_profile,
            "survival": life.survival,
            "working_years": life.working_years,
            "newborn_shares": None,  # the environment's are for another chain
            # With these two, figures and tables show ages in years.
            "first_age": life.first_age,
            "age_step": 1 / periods_per_year,
        }

    def _scale_factors(self, periods_per_year: float) -> tuple[float, float, float]:
        """The factors by which the panel's period scales capital, the wage and productivity.

        A shorter period has a lower rent, so the firm uses more capital and pays a higher wage. For a user's
        formulas, productivity undoes that, so that a period's earnings keep the size that they expect.
        """
        market = self._base.market.set(self.given)
        if not isinstance(market, CobbDouglas):
            raise ValueError(
                f"{type(market).__name__} is taken as annual, and cannot be converted to the panel's period. "
                "If it is written for that period, give the periods as wave numbers, with periods_per_year "
                "(--periods-per-year) 1"
            )
        share = market.capital_share
        if self._has_user_formulas and "productivity" not in self.given:
            return periods_per_year, 1.0, periods_per_year**-share
        capital = periods_per_year ** (1 / (1 - share))
        return capital, capital**share, 1.0

    def _per_period(self, shocks: MarkovChain, periods_per_year: float) -> dict[str, Any]:
        """The defaults that depend on the length of a period, converted. Those that are 0 are left out."""
        if periods_per_year == 1:
            return {}
        annual = defaultdict(float, self._annual(shocks))
        years = 1 / periods_per_year
        capital, wage, productivity = self._scale_factors(periods_per_year)
        least, most = self._defaults.preferences.discounts[[0, -1]] ** years
        values = {
            "discount": (least + most) / 2,
            "discount_spread": (most - least) / 2,
            "depreciation": 1 - (1 - np.array(annual["depreciation"])) ** years,
            "max_assets": annual["max_assets"] * capital,
            "borrowing_limit": annual["borrowing_limit"] * capital,
            "cost": np.array(annual["cost"]) * years / capital,
            "home_production": annual["home_production"] * wage,
            "productivity": annual.get("productivity", 1) * productivity if productivity != 1 else 0,
            "growth": (1 + annual["growth"]) ** years - 1,
            "population_growth": (1 + annual["population_growth"]) ** years - 1,
            "debt_to_output": annual["debt_to_output"] * periods_per_year,
            "debt_persistence": self._defaults.government.debt_persistence**years,
        }
        return {
            name: plain(value) for name, value in values.items() if np.any(value) and name not in self.given
        }
