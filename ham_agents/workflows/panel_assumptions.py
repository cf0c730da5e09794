"""What a run from a panel assumes, in sentences for its report."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np

from ham_agents.workflows.panel_life_cycle import PanelLifeCycle
from ham_env.economy.economy import Economy
from ham_env.market.calibration import Pairs
from ham_env.panel import Panel
from ham_env.panel.reading.table import option

_EARLY_RETIREMENT = 50


def assumptions(panel: Panel, economy: Economy, given: Mapping[str, Any], calibrate: Pairs) -> list[str]:
    """What the run assumes about hours, and about values that were set per period."""
    sentences = []
    if economy.chooses_hours:
        sentences.append(
            "Households choose their hours, so the survey's incomes are taken as hourly wages. If they are "
            "earnings, the variation in hours is counted twice: use wages, or fix hours"
            + " with consumption_share=1" * (economy.arguments.get("consumption_share", 1) < 1)
            + "."
        )
    periods = panel.periods_per_year
    values = {**given, **dict(calibrate.values())}
    annual = {
        "capital_to_output": lambda value: value / periods,
        "debt_to_output": lambda value: value / periods,
        "discount": lambda value: value**periods,
        "discount_spread": lambda value: value * periods,
        "depreciation": lambda value: 1 - (1 - value) ** periods,
    } | dict.fromkeys(("growth", "population_growth", "interest_rate"), lambda r: (1 + r) ** periods - 1)
    listed = [
        f"{name}={value:g} is {annual[name](value):.3g}"
        for name, value in values.items()
        if name in annual and isinstance(value, int | float) and value
    ]
    if listed and periods != 1:
        sentences.append(
            f"Values and targets that you set are per period. In annual terms, {', '.join(listed)}."
        )
    return sentences


def life_cycle_assumptions(panel: Panel, life: PanelLifeCycle) -> list[str]:
    sentences = [
        f"The life cycle has {len(life.survival)} ages. Its age 0 is {life.first_age} years old, and the "
        f"pension starts at {life.retirement_age:g}."
    ]
    if not panel.age_profile:
        return sentences
    age = panel.report["age"]
    specification = (
        "The regression has period effects, which absorb growth and inflation, and no cohort effects."
        if panel.report["detrended"]
        else "Incomes were not detrended, so the profile includes any growth or inflation."
    )
    sentences.append(f"The age profile is estimated at {_spans(age['ages'])}. {specification}")
    return sentences


def life_cycle_warnings(panel: Panel, life: PanelLifeCycle) -> list[str]:
    notes = []
    if panel.age_profile and (missing := life.uncovered_ages(panel.age_profile)):
        notes.append(
            f"The survey does not cover {_spans(missing)}, where the default profile's shape is kept."
        )
    if not (panel.age_profile or panel.report["controls"]):
        notes.append(
            f"The life cycle keeps its own age profile, so the survey's age effects count as risk. Name the "
            f"column of ages with {option('age')} to estimate the profile, or with {option('control')} to "
            "remove them."
        )
    if panel.age_profile and (kept := panel.age_profile.working_ages) != life.working_ages:
        notes.append(
            f"The panel was read for ages {kept[0]} to {kept[1]}, which are not the economy's working ages. "
            f"Give read_panel working_ages={life.working_ages}."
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
    """Such as "ages 20 to 24, 31 and 60 to 64"."""
    runs = np.split(np.array(ages), np.flatnonzero(np.diff(ages) > 1) + 1)
    *first, last = (f"{run[0]} to {run[-1]}" if len(run) > 1 else f"{run[0]}" for run in runs)
    return f"age{'s' * (len(ages) > 1)} {', '.join(first)}{' and ' * bool(first)}{last}"
