"""The economy around a panel's shocks: annual defaults, converted to the panel's period."""

from __future__ import annotations

import math
from collections.abc import Mapping
from dataclasses import dataclass, field
from typing import Any

from ham_env import checks
from ham_env.catalog import make_economy
from ham_env.economy.economy import Economy
from ham_env.panel.dynamics.markov import MarkovChain

_BASE, _TABLE_II = "Aiyagari-v0", "Aiyagari1994-v0"
_CAP_TO_TOP_LABOR = 45  # Table II's cap on assets, over its highest labour level


@dataclass(frozen=True)
class PanelEconomy:
    """
    Attributes:
        given: The parameters that the user set, which are per period.
        env: The environment whose parameters are the defaults. By default Table II's, with log utility.
    """

    given: Mapping[str, Any] = field(default_factory=dict)
    env: str | None = None

    def __post_init__(self) -> None:
        base = make_economy(_BASE, {})
        for name in self.given:
            checks.choice(
                "parameter for a panel, which itself gives the income process,", name, _settable(base)
            )
        if self.env and type(make_economy(self.env, {}).market) is not type(base.market):
            raise ValueError(
                f"a panel's economy has a Cobb-Douglas firm, and {self.env} has another market. Solve the "
                "panel without it, and give it the result's labor, transition and shares"
            )

    def around(self, shocks: MarkovChain, periods_per_year: float = 1) -> Economy:
        defaults = self._annual(shocks) | self.converted(shocks, periods_per_year)
        return make_economy(_BASE, {**defaults, **self.given, **vars(shocks)})

    def converted(self, shocks: MarkovChain, periods_per_year: float) -> dict[str, float]:
        """The defaults that differ from their annual values."""
        annual, years = self._annual(shocks), 1 / periods_per_year
        if years == 1:
            return {}
        share = checks.number("capital_share", {**annual, **self.given}["capital_share"], 0, 1, "()")
        # A shorter period has a lower rent, so the firm uses more capital and pays a higher wage.
        capital = periods_per_year ** (1 / (1 - share))
        values = {
            "discount": annual["discount"] ** years,
            "depreciation": 1 - (1 - annual["depreciation"]) ** years,
            "max_assets": annual["max_assets"] * capital,
            "borrowing_limit": annual["borrowing_limit"] * capital,
            "home_production": annual["home_production"] * capital**share,
        }
        return {name: value for name, value in values.items() if value and name not in self.given}

    def _annual(self, shocks: MarkovChain) -> dict[str, Any]:
        names = [name for name in _settable(make_economy(_BASE, {})) if name != "z"]
        table_ii = make_economy(_TABLE_II, {}).arguments
        # The richest households must have as much room to save as Table II's have.
        cap = max(table_ii["max_assets"], float(math.ceil(_CAP_TO_TOP_LABOR * shocks.labor.max())))
        named = make_economy(self.env, {}).arguments if self.env else {}
        values = {**table_ii, "risk_aversion": 1.0, "max_assets": cap, **named}
        return {name: values[name] for name in names if name in values}


def _settable(economy: Economy) -> list[str]:
    """The parameters that a panel leaves to the user: all but those of the income process."""
    return [
        "z",
        *(name for name in economy.parameters if name not in economy.shocks.parameters() and name != "z"),
    ]
