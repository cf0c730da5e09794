"""How tables name an economy and its statistics."""

from __future__ import annotations

import textwrap
from collections.abc import Callable, Mapping
from typing import Any

import numpy as np

from ham_agents.text import percent
from ham_env import checks
from ham_env.economy.economy import Economy
from ham_env.economy.specification import MARKET_CONDITION

_SERIES = ("consumption", "investment", "capital")
_FIFTHS = ("Wealth share, poorest quintile", "  second", "  third", "  fourth", "  richest")
_AMOUNTS = ("transfer", "spending", "debt", "pension", "bequests")
# Each statistic's title and format, in the order of the table.
ROWS = {
    "intercept_bad": ("Law of motion, bad times: intercept", "{:.6f}"),
    "slope_bad": ("  slope", "{:.6f}"),
    "r_squared_bad": ("  R²", "{:.7f}"),
    "intercept_good": ("Law of motion, good times: intercept", "{:.6f}"),
    "slope_good": ("  slope", "{:.6f}"),
    "r_squared_good": ("  R²", "{:.7f}"),
    "den_haan_mean": ("Den Haan error, mean", None),
    "den_haan_max": ("Den Haan error, largest", None),
    "wage": ("Wage", "{:.5f}"),
    "rent": ("Rental rate", "{:.3%}"),
    "interest_rate": ("Interest rate", "{:.3%}"),
    "bond_price": ("Bond price", "{:.5f}"),
    "capital": ("Capital", "{:.4f}"),
    "labor": ("Labour", "{:.4f}"),
    "hours": ("Hours", "{:.4f}"),
    "output": ("Output", "{:.4f}"),
    "capital_to_output": ("Capital-output ratio", "{:.4f}"),
    "wealth": ("Households' wealth", "{:z.4f}"),
    "debt": ("Government debt", "{:.4f}"),
    "spending": ("Government purchases", "{:.4f}"),
    "transfer": ("Transfer", "{:.4f}"),
    "income_tax": ("Income tax that balances the budget", "{:z.3%}"),
    "labor_tax": ("Labour tax that balances the budget", "{:z.3%}"),
    "capital_tax": ("Capital tax that balances the budget", "{:z.3%}"),
    "consumption_tax": ("Consumption tax that balances the budget", "{:z.3%}"),
    "pension": ("Pension", "{:.4f}"),
    "payroll_tax": ("Payroll tax", "{:.2%}"),
    "bequests": ("Bequests", "{:.4f}"),
    "share_in_debt": ("In debt", "{:.2%}"),
    "saving_rate": ("Saving rate", "{:.2%}"),
    **{f"{name}_sd": (f"Standard deviation of {name}", "{:.2%}") for name in ("output", *_SERIES)},
    **{f"{name}_output_correlation": (f"Correlation of {name} with output", "{:.3f}") for name in _SERIES},
    "output_autocorrelation": ("Autocorrelation of output", "{:.3f}"),
    "earnings_gini": ("Earnings Gini", "{:z.3f}"),
    "consumption_gini": ("Consumption Gini", "{:z.3f}"),
    "wealth_gini": ("Wealth Gini", "{:.3f}"),
    "top_1_share": ("Top 1% share", "{:.2%}"),
    "top_10_share": ("Top 10% share", "{:.2%}"),
    "bottom_50_share": ("Bottom 50% share", "{:.2%}"),
    **{f"wealth_fifth_{k}": (title, "{:z.2%}") for k, title in enumerate(_FIFTHS, 1)},
    "share_at_borrowing_limit": ("At the borrowing limit", "{:.2%}"),
    "share_at_cap": ("At the asset cap", "{:.2%}"),
    "mean_mpc": ("Mean MPC", "{:.2%}"),
    "market_clearing_residual": ("Market-clearing residual", None),
    "law_residual": ("Law-of-motion residual", None),
    "euler_error_mean": ("Euler error, mean", None),
    "euler_error_max": ("Euler error, largest", None),
}


def informative(statistics: Mapping[str, Any]) -> set[str]:
    """The keys that apply to this economy. Each has one value, or one for each date or equilibrium."""
    size = {key: float(np.abs(values).max()) for key, values in statistics.items()}
    tolerance = 1e-6 * size["labor"] * size.get("wage", 1.0)  # the solvers', in money
    unused = {key for key in _AMOUNTS if size.get(key, 0.0) <= tolerance}
    if not size.get("payroll_tax"):
        unused.add("payroll_tax")
    if np.all(np.equal(statistics.get("hours", 1.0), 1.0)):
        unused.add("hours")
    if "debt" in unused:  # wealth is then capital, or 0
        unused.add("wealth")
    if "income_tax" in statistics:
        unused |= {"labor_tax", "capital_tax"}
    return statistics.keys() - unused


def some_ages(count: int) -> list[int]:
    """The first, the last, and evenly spaced ages between them: a dozen at most."""
    step = next(step for step in (1, 2, 5, 10, 20, 40, 100, 200) if count <= 11 * step)
    return sorted({*range(0, count, step), count - 1})


def economy_heading(economy: Economy, regularizer: str) -> str:
    """Which economy was solved, with the defaults that the user did not set."""
    noise = f" ({regularizer})" if economy.temperature else ""
    others = [
        f"{name}={_brief(value)}"
        for name, value in economy.arguments.items()
        if name not in (*MARKET_CONDITION, "temperature") and (value or name in economy.given)
    ]
    unbroken = (each.replace(", ", ",").replace(" ", "\0") for each in others)
    details = textwrap.fill(", ".join(unbroken), 100, break_on_hyphens=False).replace("\0", " ")
    return f"{economy.id} at temperature {economy.temperature:g}{noise}\n{details}"


def _brief(value: Any) -> str:
    # A chain or an age profile would fill the screen.
    if isinstance(value, list | tuple) and np.size(value) > 6:
        return f"<{'x'.join(map(str, np.shape(value)))} numbers>"
    if isinstance(value, list | tuple):
        return f"[{', '.join(map(_brief, value))}]"
    if isinstance(value, str):
        return value
    return f"{value:g}" if isinstance(value, int | float) else checks.shown(value)


def formatter(form: str | None) -> Callable[[float], str]:
    def show(value: float) -> str:
        if form is None or not np.isfinite(value):
            return percent(value, 2)
        return (
            f"{value:.5g}" if form.endswith(("4f}", "5f}")) and 0 < abs(value) < 0.05 else form.format(value)
        )

    return show
