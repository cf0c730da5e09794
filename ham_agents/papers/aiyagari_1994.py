"""Aiyagari (1994), Table II: the interest rate against income risk and risk aversion.

The published rates are those of `table-ii/aiyagari-1994.json` in the repository econ-ark/Aiyagari1994QJE.
"""

from typing import Any

import gymnasium as gym

import ham_env
from ham_agents.papers import Reproduction, compare

RISK_AVERSIONS = (1, 3, 5)
# By the s.d. and the persistence of log labour: the interest rate at each risk aversion.
TABLE_II = {
    (0.2, 0.0): ("4.1666%", "4.1456%", "4.0858%"),
    (0.2, 0.3): ("4.1365%", "4.0432%", "3.9054%"),
    (0.2, 0.6): ("4.0912%", "3.8767%", "3.5857%"),
    (0.2, 0.9): ("3.9305%", "3.2903%", "2.5260%"),
    (0.4, 0.0): ("4.0649%", "3.7816%", "3.4177%"),
    (0.4, 0.3): ("3.9554%", "3.4188%", "2.8032%"),
    (0.4, 0.6): ("3.7567%", "2.7835%", "1.8070%"),
    (0.4, 0.9): ("3.3054%", "1.2894%", "-0.3456%"),
}
NOTES = [
    "HARK's solution differs from the printed rates in the same way, in the twelve cells where we compare "
    "with it. The paper's saving rates follow from its interest rates."
]


def reproduce(grid_points: int | None = None) -> Reproduction:
    comparisons = []
    rows = []
    for (sd, persistence), rates in TABLE_II.items():
        for aversion, printed in zip(RISK_AVERSIONS, rates, strict=True):
            row: dict[str, Any] = {
                "income_sd": sd,
                "income_persistence": persistence,
                "risk_aversion": aversion,
            }
            result = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", **row), grid_points=grid_points)
            case = f"s.d. {sd:g}, persistence {persistence:g}, risk aversion {aversion}"
            comparisons.append(compare(case, "Interest rate", printed, result.interest_rate))
            ours = result.prices | result.statistics
            rows.append(row | {key: ours[key] for key in ("interest_rate", "saving_rate", "wealth_gini")})
    return Reproduction(comparisons, NOTES, rows)
