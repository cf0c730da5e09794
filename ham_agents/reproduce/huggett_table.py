"""Tables 1 and 2 of Huggett (1993), solved exactly."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

from ham_env.catalog import make_economy
from ham_env.checks import ConvergenceError
from ham_env.exact.equilibrium import solve_equilibrium

_PERIODS_A_YEAR = 6


def solve_cells() -> list[dict[str, Any]]:
    return [_solve(aversion, limit) for aversion, limit in product((1.5, 3.0), (2, 4, 6, 8))]


def _solve(risk_aversion: float, face_value: float) -> dict[str, Any]:
    """Huggett limits what is repaid. The limit on what is borrowed is that times the bond's price."""
    price = 1.0
    for _ in range(20):
        cell = {"risk_aversion": risk_aversion, "borrowing_limit": face_value * price}
        rate = solve_equilibrium(make_economy("Huggett-v0", cell)).interest_rate
        price, before = 1 / (1 + rate), price
        if abs(price - before) < 1e-7:
            annual = (1 + rate) ** _PERIODS_A_YEAR - 1
            return cell | {
                "credit_limit": -face_value,
                "bond_price": price,
                "interest_rate": rate,
                "annual_interest_rate": annual,
            }
    raise ConvergenceError(f"the bond's price did not settle at the credit limit {-face_value}")


def table(rows: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    columns = {
        "risk_aversion": ("Risk aversion", "{:g}"),
        "credit_limit": ("Credit limit", "{:g}"),
        "bond_price": ("Bond price", "{:.4f}"),
        "interest_rate": ("Interest rate", "{:.4%}"),
        "annual_interest_rate": ("A year", "{:.2%}"),
    }
    cells = [[form.format(row[name]) for name, (_, form) in columns.items()] for row in rows]
    return [title for title, _ in columns.values()], cells
