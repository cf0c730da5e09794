"""Conesa and Krueger (1999), Tables V and VI: who gains if pensions are abolished.

`LifeCycle-v0` is their economy with symmetric risk, and the other two change its chain for labour. The
figures and the age profiles are from the repository vfitoolkit/vfitoolkit-matlab-replication at 06ff8a6.
"""

from typing import Any

import gymnasium as gym

import ham_env
from ham_agents.reproduce import Reproduction, Statistic

ECONOMIES: dict[str, dict[str, Any]] = {
    "No risk": {"labor": [1.0], "transition": [[1.0]]},
    "Symmetric risk": {},
    "Asymmetric risk": {
        "labor": [0.5, 3.0],
        "transition": [[0.9811, 0.0189], [0.0739, 0.9261]],
        "max_assets": 150.0,
    },
}
RATE, HOURS = Statistic("Interest rate", 0.0006, ".2%"), Statistic("Mean hours", 0.001, ".2%")
CAPITAL = Statistic("Capital over output", 0.025)
GAIN, SHARE = Statistic("Newborn's gain", 0.002, ".2%"), Statistic("Share who gain", 0.01, ".1%")
# The interest rate, hours and capital over output, with pensions and without.
TABLE_V = {
    "No risk": ((0.060, 0.328, 2.98), (0.049, 0.345, 3.30)),
    "Symmetric risk": ((0.055, 0.313, 3.12), (0.043, 0.332, 3.51)),
    "Asymmetric risk": ((0.034, 0.294, 3.84), (0.020, 0.310, 4.49)),
}
NEWBORN_GAINS = {"No risk": 0.127, "Symmetric risk": 0.128, "Asymmetric risk": 0.112}
TABLE_VI = {"Symmetric risk": 0.364, "Asymmetric risk": 0.213}
NOTES = [
    "A newborn's gain compares the two steady states. The share who gain is of those alive when pensions are "
    "abolished without warning, and counts the transition.",
    "With asymmetric risk, 1.4% of households lose between 0.2% and 0.3% of consumption, so a small error in "
    "their gain moves the share who gain by as much as it differs.",
]


def reproduce(grid_points: int | None = 300) -> Reproduction:
    """A third of the usual grid is enough for the tables' digits, and saves time and memory on the paths."""
    comparisons = []
    for risk, arguments in ECONOMIES.items():
        env = gym.make("LifeCycle-v0", **arguments)
        reform = ham_env.solve_transition(env, {"replacement_rate": 0.0}, grid_points=grid_points)
        ends = {f"{risk}, pensions": reform.before, f"{risk}, no pensions": reform.after}
        for (case, result), (rate, hours, capital) in zip(ends.items(), TABLE_V[risk], strict=True):
            comparisons += [
                RATE.compare(case, rate, result.interest_rate),
                HOURS.compare(case, hours, result.statistics["hours"]),
                CAPITAL.compare(case, capital, result.statistics["capital_to_output"]),
            ]
        comparisons += [
            GAIN.compare(f"{risk}, abolition", NEWBORN_GAINS[risk], reform.figures["newborn_gain"]),
            SHARE.compare(f"{risk}, abolition", TABLE_VI.get(risk), reform.figures["share_gaining"]),
        ]
    return Reproduction(comparisons, NOTES)
