"""What an economist reads off a path, date by date."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ham_env.checks import Array
from ham_env.economy.market import Firm
from ham_env.exact.paths.period import Plan
from ham_env.population.histogram import Distribution
from ham_env.population.statistics import gini

PERCENTILES = (10, 25, 50, 75, 90, 99)


def series(plans: Sequence[Plan], masses: Sequence[Array]) -> dict[str, Array]:
    """Capital and wealth are those that households bring into each period."""
    rows = [_figures(*each) for each in zip(plans, masses, strict=True)]
    return {name: np.array([row[name] for row in rows]) for name in rows[0]}


def _figures(plan: Plan, mass: Array) -> dict[str, float]:
    period, supplied, (spending, hours) = plan.period, plan.supplied(mass), plan.living
    market, capital, labor = period.setting.economy.market, supplied[:-1], float(supplied[-1])
    rates = np.subtract(period.z[1:], period.budget.depreciation)
    population = Distribution(period.assets, period.chain.levels, mass.sum(axis=0, keepdims=True))
    figures = {
        "interest_rate": float(rates @ capital / capital.sum() if len(rates) > 1 else rates[0]),
        "transfer": period.budget.transfer,
        "consumption": float(np.vdot(mass, plan.mean(spending))) + period.setting.utility.home_production,
        "labor": labor,
        "hours": 1.0 if hours is None else float(np.vdot(mass, plan.mean(hours))),
    }
    if isinstance(market, Firm):
        own = {"capital": float(capital.sum()), "wage": period.z[0], "output": market.produce(capital, labor)}
        figures = own | figures | {"wealth_gini": gini(population)}
    else:
        figures["share_in_debt"] = population.share_below(0.0)
    levels = population.percentiles(np.array(PERCENTILES) / 100).tolist()
    return figures | {f"wealth_p{share}": level for share, level in zip(PERCENTILES, levels, strict=True)}
