"""Table II of Aiyagari (1994), solved exactly."""

from __future__ import annotations

from collections.abc import Sequence
from itertools import product
from typing import Any

from ham_env.catalog import make_economy
from ham_env.exact.equilibrium import solve_equilibrium

_PARAMETERS = {
    "income_sd": (0.2, 0.4),
    "income_persistence": (0.0, 0.3, 0.6, 0.9),
    "risk_aversion": (1, 3, 5),
}


def solve_cells() -> list[dict[str, Any]]:
    rows = []
    for values in product(*_PARAMETERS.values()):
        cell = dict(zip(_PARAMETERS, values, strict=True))
        result = solve_equilibrium(make_economy("Aiyagari1994-v0", cell))
        figures = {name: result.statistics[name] for name in ("saving_rate", "wealth_gini")}
        rows.append({**cell, "interest_rate": result.interest_rate, **figures})
    return rows


def table(rows: Sequence[dict[str, Any]]) -> tuple[list[str], list[list[str]]]:
    forms = ("{:g}", "{:g}", "{:g}", "{:.4%}", "{:.2%}", "{:.4f}")
    header = ["Income sd", "Persistence", "Risk aversion", "Interest rate", "Saving rate", "Wealth Gini"]
    return header, [
        [form.format(value) for form, value in zip(forms, row.values(), strict=True)] for row in rows
    ]
