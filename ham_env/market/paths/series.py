"""What an economist reads off a path, date by date."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ham_env.checks import Array
from ham_env.economy.economy import Economy
from ham_env.economy.market import Aggregates
from ham_env.market.forward import share_below
from ham_env.market.grid_policy import GridPolicy
from ham_env.market.statistics import gini

PERCENTILES = (10, 25, 50, 75, 90, 99)


def series(
    economies: Sequence[Economy],
    aggregates: Sequence[Aggregates],
    policies: Sequence[GridPolicy],
    masses: Sequence[Array],
    sums: Array,
) -> dict[str, Array]:
    """Capital, debt and wealth are those that are brought into each period."""
    economy, budgets = economies[0], [policy.problem.budget for policy in policies]
    z, debt, labor = (
        np.array([each.z for each in aggregates]),
        np.array([each.debt for each in aggregates]),
        sums[:, -3],
    )
    capital = sums[:, :-3] + (sums[:, -1] - debt)[:, None]
    rates = z[:, 1:] - [budget.depreciation for budget in budgets]
    assets, mass = (
        np.array([policy.problem.assets for policy in policies]),
        np.array([each.sum(axis=0) for each in masses]),
    )
    weights = [policy.weights(each) for policy, each in zip(policies, masses, strict=True)]
    found = {
        "interest_rate": np.average(rates, 1, capital) if rates.shape[1] > 1 else rates[:, 0],
        "transfer": [budget.transfer for budget in budgets],
        "consumption": [
            np.vdot(weight, policy.spending) + policy.problem.period.utility.of_spending.home_production
            for policy, weight in zip(policies, weights, strict=True)
        ],
        "labor": labor,
        "hours": [
            np.vdot(weight, policy.hours) if economy.chooses_hours else 1.0
            for policy, weight in zip(policies, weights, strict=True)
        ],
        "wealth": capital.sum(axis=1) + debt,
    }
    rows = [each.policy_statistics(given) for each, given in zip(economies, aggregates, strict=True)]
    found |= {name: [row[name] for row in rows] for name in rows[0]}
    if aggregates[0].capital.any():
        output = z[:, 0] * labor + (z[:, 1:] * capital).sum(
            axis=1
        )  # which a competitive firm pays out in full
        found = {"capital": capital.sum(axis=1), "wage": z[:, 0], "output": output} | found
        found["wealth_gini"] = gini(assets, mass)
    else:
        found["share_in_debt"] = [
            share_below(0.0, *each) * (each[0][0] < 0) for each in zip(assets, mass, strict=True)
        ]
    # The first node is a true atom. Any other's mass counts as spread halfway to its neighbours.
    edges = np.hstack([assets[:, :1], (assets[:, 2:] + assets[:, 1:-1]) / 2, assets[:, -1:]])
    shares = np.array(PERCENTILES) / 100
    levels = np.transpose([np.interp(shares, *each) for each in zip(mass.cumsum(axis=1), edges, strict=True)])
    found |= {f"wealth_p{share}": level for share, level in zip(PERCENTILES, levels, strict=True)}
    return {name: np.asarray(values) for name, values in found.items()}
