"""Conesa and Krueger (1999), Tables V and VI: who gains if pensions are abolished.

`LifeCycle-v0` is their economy with symmetric risk, and the other two change its chain for labour. The
figures and the age profiles are from the repository vfitoolkit/vfitoolkit-matlab-replication at 06ff8a6.
"""

from typing import Any

import gymnasium as gym

import ham_env
from ham_agents.papers import Reproduction, compare

ECONOMIES: dict[str, dict[str, Any]] = {
    "No risk": {"labor": [1.0], "transition": [[1.0]]},
    "Symmetric risk": {},
    "Asymmetric risk": {
        "labor": [0.5, 3.0],
        "transition": [[0.9811, 0.0189], [0.0739, 0.9261]],
        "max_assets": 150.0,
    },
}
LABELS = ("Interest rate", "Mean hours", "Capital over output")
# With pensions, and without.
TABLE_V = {
    "No risk": (("6.0%", "32.8%", "2.98"), ("4.9%", "34.5%", "3.30")),
    "Symmetric risk": (("5.5%", "31.3%", "3.12"), ("4.3%", "33.2%", "3.51")),
    "Asymmetric risk": (("3.4%", "29.4%", "3.84"), ("2.0%", "31.0%", "4.49")),
}
# A newborn's gain from abolition, and, from Table VI, the share of the living who gain.
GAINS = {"No risk": ("12.7%",), "Symmetric risk": ("12.8%", "36.4%"), "Asymmetric risk": ("11.2%", "21.3%")}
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
        ends = {"pensions": reform.before, "no pensions": reform.after}
        for (end, result), printed in zip(ends.items(), TABLE_V[risk], strict=True):
            ours = (result.interest_rate, result.statistics["hours"], result.statistics["capital_to_output"])
            comparisons += [
                compare(f"{risk}, {end}", *row) for row in zip(LABELS, printed, ours, strict=True)
            ]
        gains = (reform.figures["newborn_gain"], reform.figures["share_gaining"])
        for row in zip(("Newborn's gain", "Share who gain"), GAINS[risk], gains, strict=False):
            comparisons.append(compare(f"{risk}, abolition", *row))
    return Reproduction(comparisons, NOTES)
