"""Huggett (1993), Tables 1 and 2: the price of a bond against the credit limit. A year has six periods."""

import gymnasium as gym

import ham_env
from ham_agents.papers import Reproduction, compare

CREDIT_LIMITS = (-2, -4, -6, -8)
# By risk aversion: the price at each credit limit.
TABLES = {1.5: ("1.0124", "0.9962", "0.9944", "0.9935"), 3.0: ("1.0448", "1.0045", "0.9970", "0.9940")}
NOTES = [
    "The published prices are second-hand, from a public replication. At a risk aversion of 1.5, "
    "sequence-jacobian gives our prices to five decimals."
]


def solve(risk_aversion: float, credit_limit: float, grid_points: int | None) -> dict[str, float]:
    """The equilibrium at one credit limit.

    Huggett limits what is repaid. The limit on what is borrowed is that times the bond's price, which
    depends on it in turn, so the two are iterated until they agree.
    """
    price = 1.0
    for _ in range(20):
        limit = -credit_limit * price
        env = gym.make("Huggett-v0", risk_aversion=risk_aversion, borrowing_limit=limit)
        rate = ham_env.solve_equilibrium(env, grid_points=grid_points).interest_rate
        guess = price
        price = 1 / (1 + rate)
        if abs(price - guess) < 1e-7:
            return {
                "risk_aversion": risk_aversion,
                "borrowing_limit": limit,
                "credit_limit": credit_limit,
                "bond_price": price,
                "interest_rate": rate,
                "annual_interest_rate": (1 + rate) ** 6 - 1,
            }
    raise ham_env.ConvergenceError(f"the bond's price did not settle at the credit limit {credit_limit}")


def reproduce(grid_points: int | None = None) -> Reproduction:
    comparisons = []
    rows = []
    for aversion, prices in TABLES.items():
        for limit, printed in zip(CREDIT_LIMITS, prices, strict=True):
            rows.append(solve(aversion, limit, grid_points))
            case = f"Risk aversion {aversion:g}, credit limit {limit}"
            comparisons.append(compare(case, "Bond price", printed, rows[-1]["bond_price"]))
    return Reproduction(comparisons, NOTES, rows)
