"""Aiyagari (1994), Table II: the interest rate against income risk and risk aversion.

The published rates are those of `table-ii/aiyagari-1994.json` in the repository econ-ark/Aiyagari1994QJE.
"""

from itertools import product
from typing import Any

import gymnasium as gym

import ham_env
from ham_agents.reproduce import Reproduction, Statistic

RATE = Statistic("Interest rate", 0.0005, ".4%")
RISK_AVERSIONS = (1, 3, 5)
# By the s.d. and the persistence of log labour: the rate in per cent, at each risk aversion.
TABLE_II = {
    (0.2, 0.0): (4.1666, 4.1456, 4.0858),
    (0.2, 0.3): (4.1365, 4.0432, 3.9054),
    (0.2, 0.6): (4.0912, 3.8767, 3.5857),
    (0.2, 0.9): (3.9305, 3.2903, 2.5260),
    (0.4, 0.0): (4.0649, 3.7816, 3.4177),
    (0.4, 0.3): (3.9554, 3.4188, 2.8032),
    (0.4, 0.6): (3.7567, 2.7835, 1.8070),
    (0.4, 0.9): (3.3054, 1.2894, -0.3456),
}
NOTES = [
    "HARK's solution differs from the printed rates in the same way, in the twelve cells where we compare "
    "with it. The paper's saving rates follow from its interest rates."
]


def reproduce(grid_points: int | None = None) -> Reproduction:
    comparisons, rows = [], []
    for (sd, persistence), (column, aversion) in product(TABLE_II, enumerate(RISK_AVERSIONS)):
        cell: dict[str, Any] = {"income_sd": sd, "income_persistence": persistence, "risk_aversion": aversion}
        env = gym.make("Aiyagari1994-v0", **cell)
        result = ham_env.solve_equilibrium(env, grid_points=grid_points)
        case = f"s.d. {sd:g}, persistence {persistence:g}, risk aversion {aversion}"
        comparisons.append(RATE.compare(case, TABLE_II[sd, persistence][column] / 100, result.interest_rate))
        statistics = {name: result.statistics[name] for name in ("saving_rate", "wealth_gini")}
        rows.append(cell | {"interest_rate": result.interest_rate} | statistics)
    return Reproduction(comparisons, NOTES, rows)
