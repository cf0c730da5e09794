"""An equilibrium as a heading, as tables of statistics, and as the JSON of `result.json`."""

from __future__ import annotations

import re
import textwrap
from collections.abc import Callable, Iterable, Mapping
from functools import partial
from typing import Any

import numpy as np

from ham_agents.cli import equilibrium_files
from ham_agents.cli.output import Report, Table
from ham_agents.cli.solving import Comparison, summary
from ham_agents.equilibrium.result import Round
from ham_agents.panel.report import fit_table
from ham_agents.panel.solve import PanelEquilibrium
from ham_agents.text import percent
from ham_env import __version__
from ham_env.economy.catalog import full_id
from ham_env.economy.specification import MARKET_CONDITION
from ham_env.files import FORMAT_VERSION

# The rows of the table, in order.
TITLES = {
    "intercept_bad": "Law of motion, bad times: intercept",
    "slope_bad": "  slope",
    "r_squared_bad": "  R²",
    "intercept_good": "Law of motion, good times: intercept",
    "slope_good": "  slope",
    "r_squared_good": "  R²",
    "den_haan_mean": "Den Haan error, mean",
    "den_haan_max": "Den Haan error, largest",
    "wage": "Wage",
    "rent": "Rental rate",
    "interest_rate": "Interest rate",
    "bond_price": "Bond price",
    "capital": "Capital",
    "labor": "Labour",
    "hours": "Hours",
    "output": "Output",
    "capital_to_output": "Capital-output ratio",
    "wealth": "Households' wealth",
    "debt": "Government debt",
    "spending": "Government purchases",
    "transfer": "Transfer",
    "income_tax": "Income tax that balances the budget",
    "labor_tax": "Labour tax that balances the budget",
    "capital_tax": "Capital tax that balances the budget",
    "consumption_tax": "Consumption tax that balances the budget",
    "benefits_paid": "Benefits paid",
    "pension": "Pension",
    "payroll_tax": "Payroll tax",
    "bequests": "Bequests",
    "share_in_debt": "In debt",
    "saving_rate": "Saving rate",
    "output_sd": "Standard deviation of output",
    "consumption_sd": "  of consumption",
    "investment_sd": "  of investment",
    "capital_sd": "  of capital",
    "consumption_output_correlation": "Correlation of output with consumption",
    "investment_output_correlation": "  with investment",
    "capital_output_correlation": "  with capital",
    "output_autocorrelation": "Autocorrelation of output",
    "earnings_gini": "Earnings Gini",
    "consumption_gini": "Consumption Gini",
    "wealth_gini": "Wealth Gini",
    "top_1_share": "Top 1% share",
    "top_10_share": "Top 10% share",
    "bottom_50_share": "Bottom 50% share",
    "wealth_fifth_1": "Wealth share, poorest quintile",
    "wealth_fifth_2": "  second",
    "wealth_fifth_3": "  third",
    "wealth_fifth_4": "  fourth",
    "wealth_fifth_5": "  richest",
    "share_at_borrowing_limit": "At the borrowing limit",
    "share_at_cap": "At the asset cap",
    "mean_mpc": "Mean MPC",
    "market_clearing_residual": "Market-clearing residual",
    "law_residual": "Law-of-motion residual",
    "euler_error_mean": "Euler error, mean",
    "euler_error_max": "Euler error, largest",
}
# A statistic is written in the form of the first pattern that is found in its key.
FORMS: dict[str, Callable[[float], str]] = {
    "error|residual|den_haan|exploitability": partial(percent, digits=2),
    "intercept|slope|r_squared": "{:.7f}".format,
    "gini|correlation": "{:z.3f}".format,
    "^rent|interest_rate|_tax": "{:z.3%}".format,
    "share|fifth|saving_rate|_sd|mpc": "{:z.2%}".format,
    "": "{:z#.6g}".format,
}


def report(comparison: Comparison) -> Report:
    """What `ham exact` and `ham solve` print and save."""
    columns = {name: summary(each) for name, each in comparison.equilibria.items()}
    columns[comparison.method] = comparison.main_statistics
    result = comparison.main_statistics | provenance(comparison)
    if comparison.exact_exploitability is not None:
        columns["Exact"]["exploitability"] = comparison.exact_exploitability
    if learned := comparison.learned:
        result |= {
            "standard_error": learned.standard_error,
            "standard_errors": learned.standard_errors,
            # They are widened to hold the Euler errors that were measured under the true model.
            "intervals": {
                key: (min(low, result.get(key, low)), max(high, result.get(key, high)))
                for key, (low, high) in learned.intervals.items()
            },
            "share_outside_data": learned.share_outside_data,
            "exploitability": learned.exploitability,
            "trouble": learned.trouble,
            "exact": columns.get("Exact"),
            "rounds": [_round(each) for each in learned.rounds],
        }
    tables = [_table(result, columns), *age_tables(columns)]
    if "panel" in result:
        tables.append(fit_table(result["panel"]))
    return Report(heading(comparison), tables, result, partial(equilibrium_files.save, comparison))


def provenance(comparison: Comparison) -> dict[str, Any]:
    """The keys of `result.json` that say which economy was solved, and how."""
    main = comparison.main
    keys = {
        "method": comparison.method.lower(),
        "assumptions": list(getattr(main, "assumptions", ())),
        "env": full_id(main.economy.id),
        "arguments": main.economy.arguments,
        "regularizer": main.regularizer,
        "settings": comparison.settings,
        "version": __version__,
        "format_version": FORMAT_VERSION,
    }
    if isinstance(main, PanelEquilibrium):
        keys |= {"annual_interest_rate": main.annual_interest_rate, "panel": main.panel}
    return keys


def heading(comparison: Comparison) -> str:
    """The method, the economy with its parameters, and what was assumed of the data."""
    main = comparison.main
    economy = main.economy
    noise = f" ({main.regularizer})" if economy.temperature else ""
    parameters = ", ".join(
        f"{name}={_brief(value)}"
        for name, value in economy.arguments.items()
        if name not in (*MARKET_CONDITION, "temperature") and (value or name in economy.given)
    )
    paragraphs = [
        f"{economy.id} at temperature {economy.temperature:g}{noise}",
        parameters,
        *(f"Note: {assumption}." for assumption in getattr(main, "assumptions", ())),
    ]
    wrapped = (textwrap.fill(each, 100, break_on_hyphens=False) for each in paragraphs)
    # The underscore kept a line from breaking inside a shortened list.
    return "\n".join([_method(comparison.settings), *wrapped]).replace("_numbers>", " numbers>")


def _method(settings: Mapping[str, Any]) -> str:
    """The first line of a result, from its `Comparison.settings`."""
    if "algo" in settings:
        return f"ConcaveHAM's search for prices, with the policies that {settings['algo']} learns"
    if "reward" not in settings:
        return "Exact solution of the true model"
    if settings["head"] and "panel" not in settings:  # a panel has no rewards to train a head on
        variant = "as the paper writes it" if settings["paper"] else "with the factored backup"
        return f"ConcaveHAM {variant}: Concave Fitted Q-Iteration (CFQI), with the {settings['head']} head"
    estimated = "income process is" if "panel" in settings else "utility and the shocks are"
    return f"Model-based estimate: the {estimated} estimated from the data, and that model is solved"


def _brief(value: Any) -> str:
    """A parameter's value, in a few characters."""
    if np.size(value) > 6:  # a chain or an age profile would fill the screen
        return f"<{'x'.join(map(str, np.shape(value)))}_numbers>"
    if np.ndim(value):
        return f"[{','.join(map(_brief, value))}]"
    return f"{value:g}" if isinstance(value, float) else str(value)


def _table(result: Mapping[str, Any], columns: Mapping[str, Mapping[str, Any]]) -> Table:
    """The statistics of the answer and, if that is an estimate, its intervals and the exact ones.

    `columns` holds each equilibrium's statistics by method, with the answer's first.
    """
    intervals = result.get("intervals", {})
    rows = []

    def add(title: str, key: str, values: Iterable[float]) -> None:
        main, *exact = (_cell(key, value) for value in values)
        rows.append([title, main, " to ".join(_cell(key, end) for end in intervals.get(key, ())), *exact])

    shown = informative({key: result[key] for key in TITLES.keys() & result})
    for key in filter(shown.__contains__, TITLES):
        add(TITLES[key], key, [column[key] for column in columns.values()])
        if key == "rent" and result["arguments"].get("assets", 1) > 1:
            for asset in range(1, len(result["z"])):
                add(f"  of asset {asset}", f"rent_{asset}", [each["z"][asset] for each in columns.values()])
    if "panel" in result:
        if result["panel"]["periods_per_year"] != 1:
            add("Annual interest rate", "annual_interest_rate", [result["annual_interest_rate"]])
    elif result["method"] == "model-based":
        add("Spending outside the data's range", "share_outside_data", [result["share_outside_data"]])
    if result.get("exploitability") is not None:
        exact = [each["exploitability"] for each in columns.values() if "exploitability" in each]
        add("Exploitability", "exploitability", [result["exploitability"], *exact])
    for name in result["settings"].get("calibrate", ()):
        add(f"Calibrated {name}", name, [result["arguments"][name]])
    method, *others = columns
    if "intervals" not in result:
        return ["", method], [row[:2] for row in rows]
    return ["", method, "95% interval", *others], rows


def _cell(key: str, value: float) -> str:
    """A statistic's value as text."""
    form = next(form for pattern, form in FORMS.items() if re.search(pattern, key))
    return form(value) if np.isfinite(value) else "n/a"


def informative(statistics: Mapping[str, Any]) -> set[str]:
    """The keys worth showing in this economy. Each has one value, or one for each date of a path."""
    size = {key: np.abs(values).max() for key, values in statistics.items()}
    tolerance = 1e-6 * size["labor"] * size.get("wage", 1.0)  # the solvers', in money
    amounts = ("transfer", "spending", "debt", "pension", "bequests")
    unused = {key for key in amounts if size.get(key, 0.0) <= tolerance}
    if not size.get("payroll_tax"):
        unused.add("payroll_tax")
    if np.all(statistics.get("hours") == 1.0):
        unused.add("hours")
    if "debt" in unused:  # wealth is then capital, or 0
        unused.add("wealth")
    if "income_tax" in statistics:
        unused |= {"labor_tax", "capital_tax"}
    return statistics.keys() - unused


def age_tables(equilibria: Mapping[str, Mapping[str, Any]]) -> list[Table]:
    """With a life cycle, one table of the means at some ages, from each of these equilibria's statistics."""
    means = {name: each["by_age"] for name, each in equilibria.items() if "by_age" in each}
    if not means:
        return []
    first = next(iter(means.values()))
    keys = ["assets", "consumption"] + ([] if np.allclose(first["hours"], 1.0) else ["hours"])
    columns = {f"{key.capitalize()}\n{name}": each[key] for key in keys for name, each in means.items()}
    ages = first.get("age_in_years", first["age"])
    rows = [
        [f"{ages[index]:g}", *(f"{values[index]:z.4f}" for values in columns.values())]
        for index in some_ages(len(ages))
    ]
    return [(["Means by age", *columns], rows)]


def some_ages(count: int) -> list[int]:
    """Of this many ages, the first, the last, and evenly spaced ones between them: a dozen at most."""
    step = next(step for step in (1, 2, 5, 10, 20, 40, 100, 200) if count <= 11 * step)
    return sorted({*range(0, count, step), count - 1})


def _round(outcome: Round) -> dict[str, Any]:
    """One entry of `rounds` in `result.json`."""
    keys: dict[str, Any] = {"z": outcome.z}
    if "capital" in outcome.prices:
        keys["capital"] = outcome.capital
    if not outcome.history:
        keys["supply"] = float(outcome.supply.sum())
    return keys
