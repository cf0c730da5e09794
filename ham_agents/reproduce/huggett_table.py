"""Our own figures for Tables 1 and 2 of Huggett (1993), as `ham reproduce --huggett` prints them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ham_agents.reproduce import huggett_1993


def solve_cells() -> list[dict[str, Any]]:
    return [dict(row) for row in huggett_1993.reproduce().rows]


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
