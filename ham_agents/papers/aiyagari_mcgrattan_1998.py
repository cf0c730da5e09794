"""Aiyagari and McGrattan (1998), Figure 2: prices, taxes and welfare against government debt.

One tax rate on wages and interest balances the budget, in a growing economy with Cobb-Douglas leisure. The
parameters are second-hand, from the repository connortwiegand/comp-replication-OQoD. Flodén (2001) confirms
all but the discount and the consumption share.

The article gives these results only as a graph, so ours are compared with those of a second solver, which
was written apart from this library.
"""

from typing import Any

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents.papers import Reproduction, compare
from ham_env.economy import CRRA, CobbDouglas, Government, MarkovLabor, OneAsset

DISCOUNT = 0.991
RISK_AVERSION = 1.5
CONSUMPTION_SHARE = 0.328
GROWTH = 0.0185
labor, transition = ham_env.tauchen(7, sd=0.3, persistence=0.6)
shares = np.linalg.matrix_power(transition, 1000)[0]  # the stationary distribution

ham_env.register(
    "AiyagariMcGrattan1998-v0",
    preferences=CRRA(discount=DISCOUNT, risk_aversion=RISK_AVERSION, consumption_share=CONSUMPTION_SHARE),
    budget_set=OneAsset(max_assets=30.0, depreciation=0.075),
    shocks=MarkovLabor(tuple(labor / (shares @ labor)), tuple(transition)),
    government=Government(
        spending_to_output=0.217, transfer_to_output=0.082, debt_to_output=2 / 3, balance="income_tax"
    ),
    market=CobbDouglas(capital_share=0.3, growth=GROWTH),
    z=(1.03675, 0.11953),
    effective_hours=0.28228,
)

LABELS = ("Interest rate", "Income tax", "Labour", "Steady-state gain")
# By debt over output. Gains are over the benchmark, a debt of 2/3, which therefore has none.
SECOND_SOLVER = {
    -1.0: ("3.628%", "36.928%", "0.29013", "-0.600%"),
    -0.5: ("3.963%", "36.795%", "0.28803", "-0.238%"),
    0.0: ("4.210%", "37.012%", "0.28565", "-0.058%"),
    0.5: ("4.399%", "37.429%", "0.28313", "0.000%"),
    2 / 3: ("4.453%", "37.596%", "0.28228"),
    1.0: ("4.550%", "37.961%", "0.28055", "-0.025%"),
}
NOTES = [
    "The article shows its results only as a graph, so these are not its figures, but those of a second "
    "solver. Gains compare steady states with that at a debt of 2/3, and leave out the transition. Welfare "
    "is flat between debts of 0.5 and 2/3."
]


def welfare(result: Any) -> float:
    """Households' mean lifetime utility, less the constant in CRRA's formula, in units of consumption."""
    degree = CONSUMPTION_SHARE * (1 - RISK_AVERSION)
    constant = 1 / (RISK_AVERSION - 1) / (1 - DISCOUNT * (1 + GROWTH) ** degree)
    mean = result.distribution.mass.ravel() @ result.policy.value(result.distribution.states)
    return float((constant - mean) ** (1 / degree))


def reproduce(grid_points: int | None = None) -> Reproduction:
    results = {
        debt: ham_env.solve_equilibrium(
            gym.make("AiyagariMcGrattan1998-v0", debt_to_output=debt), grid_points=grid_points
        )
        for debt in SECOND_SOLVER
    }
    comparisons = []
    for debt, result in results.items():
        gain = welfare(result) / welfare(results[2 / 3]) - 1
        ours = (result.interest_rate, result.statistics["income_tax"], result.labor, gain)
        for row in zip(LABELS, SECOND_SOLVER[debt], ours, strict=False):
            comparisons.append(compare(f"Debt {debt:.3g}", *row))
    return Reproduction(comparisons, NOTES, source="second solver")
