"""Our own figures for Table II of Aiyagari (1994), as `ham reproduce --table-ii` prints them."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from ham_agents.reproduce import aiyagari_1994


def solve_cells() -> list[dict[str, Any]]:
    return [dict(row) for row in aiyagari_1994.reproduce().rows]


def table(rows: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    forms = ("{:g}", "{:g}", "{:g}", "{:.4%}", "{:.2%}", "{:.4f}")
    header = ["Income sd", "Persistence", "Risk aversion", "Interest rate", "Saving rate", "Wealth Gini"]
    return header, [
        [form.format(value) for form, value in zip(forms, row.values(), strict=True)] for row in rows
    ]
