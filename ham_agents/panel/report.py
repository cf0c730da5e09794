"""What a run from a panel says: what was read and fitted, what it assumes, and how well the dynamics fit."""

from __future__ import annotations

import textwrap
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ham_agents.panel.life_cycle import PanelLifeCycle
from ham_env.economy.economy import Economy
from ham_env.panel import Panel
from ham_env.panel.dynamics.fit import MOMENTS

_EARLY_RETIREMENT = 50  # years. An earlier one suggests that `working_years` was given in years, not periods
_COMPONENTS = {
    "types": "permanent types",
    "level": "persistent component",
    "shock": "transitory shock",
    "measurement_error": "measurement error",
}


def describe(report: Mapping[str, Any]) -> str:
    """The rows used, the period, the dynamics and the assumptions. `report` is `PanelEquilibrium.panel`."""
    lines = [
        "Panel: {rows_used:,} of {rows_read:,} rows used, from {households:,} households, with {moves:,} "
        "transitions.".format_map(report),
        *(f"  {count:,} dropped: {reason}" for reason, count in report["dropped"].items()),
        "  Incomes raised to the floor ({floor:.1%} of the mean): {rows_floored:,}.".format_map(report),
    ]
    regressors = report["controls"]
    if "age" in report:
        regressors = [report["age"]["column"], *regressors]
    if regressors:
        lines.append(
            f"  The regression on {', '.join(regressors)} explains {report['variance_explained']:.1%} of the "
            "variance of log income."
        )
    if report["periods_per_year"] != 1:
        lines.append(
            "  A year has {periods_per_year:.3g} periods. The results, and any value that you set, are per "
            "period.".format_map(report)
        )
    if converted := [f"{name} {_numbers(value)}" for name, value in report["converted"].items()]:
        lines.append(f"  Defaults were converted: {', '.join(converted)}.")
    lines += _describe_dynamics(report["dynamics"])
    if report["assumptions"]:
        lines += ["Assumptions:", *(f"  {sentence}" for sentence in report["assumptions"])]
    return "\n".join(textwrap.fill(line, 100, subsequent_indent="    ") for line in lines)


def _describe_dynamics(dynamics: Mapping[str, Any]) -> list[str]:
    lines = ["Dynamics: {model}, {reason}."]
    if variances := dynamics.get("variances"):
        parts = (f"{_COMPONENTS[name]} {size:.3f}" for name, size in variances.items() if size > 0)
        lines.append(f"  Variance of log income: {', '.join(parts)}.")
    if dynamics.get("types_range"):
        lines.append(
            "  The variance of permanent types has a 95% interval of {types_range[0]:.3f} to "
            "{types_range[1]:.3f}."
        )
    if dynamics.get("persistence"):
        lines.append("  The persistent component's autocorrelation is {persistence:.3f} a period.")
    lines.append("  The economy has {states} income states.")
    return [line.format_map(dynamics) for line in lines]


def _numbers(value: float | list[float]) -> str:
    return ", ".join(map("{:.6g}".format, np.ravel(value)))


def fit_table(report: Mapping[str, Any]) -> tuple[list[str], list[list[str]]]:
    """The header and the rows: autocorrelations at up to six lags, and growth over the shortest lag."""
    observed = [index for index, value in enumerate(report["autocorrelations"]["data"]) if value is not None]
    del observed[5:-1]
    rows = []
    for key, moment in MOMENTS.items():
        for index in observed if key == "autocorrelations" else observed[:1]:
            *values, differs = (column[index] for column in report[key].values())
            cells = ("n/a" if value is None else f"{value:z.3f}" for value in values)
            rows.append([f"{moment.title}, lag {index + 1}", *cells, "differs" if differs else ""])
    return ["Log income", "Data", "Std. error", "Model", ""], rows


def assumptions(periods_per_year: float, economy: Economy, values: Mapping[str, Any]) -> list[str]:
    """What the run assumes about hours, and what the parameters and targets in `values` are a year."""
    sentences = []
    if economy.chooses_hours:
        how = " with consumption_share=1" if "consumption_share" in economy.arguments else ""
        sentences.append(
            "Households choose their hours, so the survey's incomes are taken as hourly wages. If they are "
            f"earnings, the variation in hours is counted twice: use wages, or fix hours{how}."
        )
    annual = [
        f"{name}={value:g} is {converted:.3g}"
        for name, value in values.items()
        if isinstance(value, int | float) and (converted := _annual(name, value, periods_per_year))
    ]
    if annual and periods_per_year != 1:
        sentences.append(
            f"Values and targets that you set are per period. In annual terms, {', '.join(annual)}."
        )
    return sentences


def _annual(name: str, value: float, periods: float) -> Any:
    """The annual equivalent of a value per period, or None if it does not depend on the period."""
    if name in ("capital_to_output", "debt_to_output"):
        return value / periods
    if name in ("growth", "population_growth", "interest_rate"):
        return (1 + value) ** periods - 1
    if name == "depreciation":
        return 1 - (1 - value) ** periods
    if name == "discount":
        return value**periods
    return value * periods if name == "discount_spread" else None


def life_cycle_assumptions(panel: Panel, life: PanelLifeCycle) -> list[str]:
    """The ages of the life cycle, and how its profile was estimated."""
    sentences = [
        f"The life cycle has {len(life.survival)} periods. It starts at age {life.first_age}, and the "
        f"pension at {life.retirement_age:g}."
    ]
    if panel.age_profile:
        regression = (
            "The regression has period effects, which absorb growth and inflation, and no cohort effects."
            if panel.report["detrended"]
            else "Incomes were not detrended, so the profile includes any growth or inflation."
        )
        sentences.append(
            f"The age profile is estimated at {_spans(panel.report['age']['ages'])}. {regression}"
        )
    return sentences


def life_cycle_warnings(panel: Panel, life: PanelLifeCycle) -> list[str]:
    """Where the survey's ages and the life cycle's do not match."""
    notes = []
    if survey := panel.age_profile:
        if missing := life.uncovered_ages(survey):
            notes.append(
                f"The survey does not cover {_spans(missing)}, where the default profile's shape is kept."
            )
        if survey.working_ages != life.working_ages:
            notes.append(
                f"The panel was read for the ages {survey.working_ages}, which are not the economy's working "
                f"ages. Give read_panel working_ages={life.working_ages}."
            )
    elif not panel.report["controls"]:
        notes.append(
            "The life cycle keeps its own age profile, so the survey's age effects count as risk. Name the "
            "column of ages with age (--age) to estimate the profile, or with control (--control) to remove "
            "them."
        )
    if (
        "working_years" in life.given
        and life.periods_per_year > 1
        and life.retirement_age < _EARLY_RETIREMENT
    ):
        notes.append(
            f"working_years counts periods, of which a year has {life.periods_per_year:g}, so households "
            f"retire at {life.retirement_age:g}."
        )
    return notes


def _spans(ages: Sequence[int]) -> str:
    """Sorted ages in words, such as "ages 20 to 24, 31 and 60 to 64"."""
    runs = np.split(np.array(ages), np.flatnonzero(np.diff(ages) > 1) + 1)
    spans = ", ".join(f"{run[0]} to {run[-1]}" if len(run) > 1 else str(run[0]) for run in runs)
    return ("ages " if len(ages) > 1 else "age ") + " and ".join(spans.rsplit(", ", 1))
