"""What an economist reads off a path, date by date."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ham_env.checks import Array
from ham_env.economy.market import Firm
from ham_env.exact.paths.period import Plan
from ham_env.population.histogram import share_below
from ham_env.population.statistics import gini

PERCENTILES = (10, 25, 50, 75, 90, 99)


def series(plans: Sequence[Plan], masses: Sequence[Array], supplied: Array) -> dict[str, Array]:
    """Capital and wealth are those that households bring into each period."""
    periods, pairs = [plan.period for plan in plans], list(zip(plans, masses, strict=True))
    z, capital, labor = np.array([period.z for period in periods]), supplied[:, :-1], supplied[:, -1]
    rates = z[:, 1:] - [period.budget.depreciation for period in periods]
    assets, wealth = (
        np.array([period.assets for period in periods]),
        np.array([np.ones(len(mass)) @ mass for mass in masses]),
    )
    figures = {
        "interest_rate": np.average(rates, 1, capital) if rates.shape[1] > 1 else rates[:, 0],
        "transfer": [period.budget.transfer for period in periods],
        "consumption": [
            np.vdot(mass, plan.mean(plan.living[0])) + plan.period.setting.utility.home_production
            for plan, mass in pairs
        ],
        "labor": labor,
        "hours": [
            1.0 if plan.living[1] is None else np.vdot(mass, plan.mean(plan.living[1]))
            for plan, mass in pairs
        ],
    }
    if isinstance(periods[0].setting.economy.market, Firm):
        output = z[:, 0] * labor + (z[:, 1:] * capital).sum(
            axis=1
        )  # which a competitive firm pays out in full
        own = {"capital": capital.sum(axis=1), "wage": z[:, 0], "output": output}
        figures = own | figures | {"wealth_gini": gini(assets, wealth)}
    else:
        figures["share_in_debt"] = [share_below(0.0, *each) for each in zip(assets, wealth, strict=True)]
    # The first node is a true atom. Any other's mass counts as spread halfway to its neighbours.
    edges = np.hstack([assets[:, :1], (assets[:, 2:] + assets[:, 1:-1]) / 2, assets[:, -1:]])
    shares = np.array(PERCENTILES) / 100
    levels = np.transpose(
        [np.interp(shares, *each) for each in zip(wealth.cumsum(axis=1), edges, strict=True)]
    )
    figures |= {f"wealth_p{share}": level for share, level in zip(PERCENTILES, levels, strict=True)}
    return {name: np.asarray(values) for name, values in figures.items()}
