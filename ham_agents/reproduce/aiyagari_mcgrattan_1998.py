"""Aiyagari and McGrattan (1998), Figure 2: prices, taxes and welfare against government debt.

One tax rate on wages and interest balances the budget, in a growing economy with Cobb-Douglas leisure. The
parameters are second-hand, from the repository connortwiegand/comp-replication-OQoD. Flodén (2001) confirms
all but the discount and the consumption share.
"""

from typing import Any

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents.reproduce import Reproduction, Statistic
from ham_env.economy import CRRA, CobbDouglas, Government, MarkovLabor, OneAsset

DISCOUNT, RISK_AVERSION, CONSUMPTION_SHARE, GROWTH = 0.991, 1.5, 0.328, 0.0185
labor, transition = ham_env.tauchen(7, sd=0.3, persistence=0.6)
shares = np.linalg.matrix_power(transition, 1000)[0]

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

RATE, TAX = Statistic("Interest rate", 0.0002, ".3%"), Statistic("Income tax", 0.0002, ".3%")
LABOR, GAIN = Statistic("Labour", 0.0002, ".4f"), Statistic("Steady-state gain", 0.0003, ".3%")
# By debt over output: the interest rate, the tax, labour, and the gain over a debt of 2/3.
FIGURE_2 = {
    -1.0: (0.0363, 0.3693, 0.2901, -0.0060),
    -0.5: (0.0396, 0.3680, 0.2880, -0.0025),
    0.0: (0.0421, 0.3701, 0.2857, -0.0008),
    0.5: (0.0439, 0.3743, 0.2831, 0.0),
    2 / 3: (0.0445, 0.3760, 0.2823, None),
    1.0: (0.0454, 0.3796, 0.2805, -0.0002),
}
NOTES = [
    "The published figures are read off a graph, to about 0.02 points. Gains compare steady states with that "
    "at a debt of 2/3, and leave out the transition. Welfare is flat between debts of 0.5 and 2/3."
]


def welfare(result: Any) -> float:
    """Households' mean lifetime utility, less the constant in CRRA's formula, in units of consumption."""
    degree = CONSUMPTION_SHARE * (1 - RISK_AVERSION)
    constant = 1 / (RISK_AVERSION - 1) / (1 - DISCOUNT * (1 + GROWTH) ** degree)
    mean = result.distribution.mass.ravel() @ result.policy.value(result.distribution.states)
    return float((constant - mean) ** (1 / degree))


def reproduce(grid_points: int | None = None) -> Reproduction:
    envs = {debt: gym.make("AiyagariMcGrattan1998-v0", debt_to_output=debt) for debt in FIGURE_2}
    results = {debt: ham_env.solve_equilibrium(env, grid_points=grid_points) for debt, env in envs.items()}
    comparisons = []
    for debt, (rate, tax, labor, gain) in FIGURE_2.items():
        case, result = f"Debt {debt:.3g}", results[debt]
        comparisons += [
            RATE.compare(case, rate, result.interest_rate),
            TAX.compare(case, tax, result.statistics["income_tax"]),
            LABOR.compare(case, labor, result.labor),
        ]
        if gain is not None:
            comparisons.append(GAIN.compare(case, gain, welfare(result) / welfare(results[2 / 3]) - 1))
    return Reproduction(comparisons, NOTES)
