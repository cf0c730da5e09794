"""A model-based policy in a file: its transition matrix, its solution and its utility, and never code.

    grid, c_endogenous                the solution: each state's consumption at each level of savings
    transition, discount              the estimated chain, and each state's discount
    nodes, log_marginal               the marginal utility of spending, unless it is a power
    toil_nodes, toil_log_marginal     the marginal disutility of work, if utility is separable
    frisch_*                          otherwise, the table from which a household chooses its hours, with
    surface_*                         the estimated utility of consumption and hours, or
    consumption, hours, rewards       the values of a user's own utility

The header holds the scalars, under "utility", "leisure" and "surface".
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import asdict
from functools import partial
from typing import Any

import numpy as np
from scipy.interpolate import RectBivariateSpline

from ham_agents.model_based.nonseparable import RewardSurface
from ham_agents.model_based.tensor_spline import Link, Surface
from ham_env import checks
from ham_env.checks import Array
from ham_env.economy.actions import Period
from ham_env.economy.states import StateTable
from ham_env.economy.tabulation import GeneralUtility, OfTwo, table_nodes
from ham_env.economy.task import Task
from ham_env.economy.utility import (
    CobbDouglasLeisure,
    Disutility,
    FrischTable,
    PeriodUtility,
    Power,
    Separable,
    Tabulated,
    Utility,
)
from ham_env.household.best_response import EulerQ
from ham_env.household.labor_supply import allocate

_LIMITS = ("least", "most_hours", "lowest")  # the scalars of a `GeneralUtility`


def flatten(q: EulerQ) -> tuple[dict[str, Any], dict[str, Array]]:
    """All of the Q-function but its task, as a JSON header and plain arrays."""
    states = q.states.cohorts[0] if q.states.cohorts else q.states
    arrays = {"transition": states.transition, "discount": q.states.discount, "grid": q.grid}
    header, tables = _flatten_utility(q.utility, q.task)
    return header, arrays | {"c_endogenous": q.c_endogenous} | tables


def unflatten(task: Task, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> EulerQ:
    """The inverse of `flatten`."""
    utility = _unflatten_utility(header, arrays, task)
    size = len(task.states.levels)
    grid = checks.array("grid", arrays["grid"], 1)
    transition = checks.array("transition", arrays["transition"], 2)
    discount = checks.array("discount", arrays.get("discount", np.full(size, task.discount)), 1)
    name = "c_endogenous" if "c_endogenous" in arrays else "content"
    c = checks.array(name, arrays[name], 2)
    levels = size // (task.states.lifespan or 1)
    shapes = c.shape, transition.shape, len(discount)
    if shapes != ((size, len(grid)), (levels, levels), size) or len(grid) < 3:
        raise ValueError("its tables do not fit the task's spaces")
    states = task.table(transition, discount)
    if name == "content":
        c = _from_content(task, utility, states, c)
    return EulerQ(task, utility, states, grid, c)


def _from_content(task: Task, utility: PeriodUtility, states: StateTable, content: Array) -> Array:
    """Consumption, from the `content` of earlier files: spending on goods and leisure, plus the shift."""
    budget = task.budget
    of_spending = utility.of_spending
    expenditure = content - of_spending.shift
    if not budget.max_hours:
        return expenditure
    c = allocate(Period(budget, utility), [0.0] * budget.assets, states.entries, expenditure)[0]
    # An expenditure below 0 coded a marginal utility above that of a household that works the most hours and
    # spends nothing. At that corner, the last hour's disutility exceeds its wage's worth by `excess`.
    assert isinstance(utility, Separable) and utility.disutility is not None
    worth = budget.net_wage * states.entries[0] * of_spending.marginal(np.zeros(1))
    excess = np.maximum(
        utility.disutility.marginal(budget.max_hours) / np.where(worth > 0, worth, np.inf), 1.0
    )
    return np.where(expenditure > 0, c, of_spending.spending_at(excess * of_spending.marginal(expenditure)))


def _flatten_utility(utility: PeriodUtility, task: Task) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(utility, CobbDouglasLeisure):
        return {"utility": asdict(utility)}, {}
    header, arrays = _flatten_spending(utility.of_spending)
    if isinstance(utility, GeneralUtility):
        header["leisure"] = {name: getattr(utility, name) for name in _LIMITS}
        if isinstance(utility.u, RewardSurface):
            surface = utility.u.surface
            header["surface"] = {
                "level": surface.level,
                "endowment": utility.u.endowment,
                **asdict(surface.link),
            }
            arrays |= {"surface_box": surface.box, "surface_coefficients": surface.coefficients}
        else:  # a user's own function, of which only values can be stored
            span = task.budget.max_assets - task.budget.min_assets
            consumption, hours = table_nodes(task.unit, 3 * span, task.budget.max_hours)
            rewards = utility(consumption[:, None], hours)
            arrays |= {"consumption": consumption, "hours": hours, "rewards": rewards}
        arrays |= {f"frisch_{name}": table for name, table in utility.frisch_table._asdict().items()}
    elif isinstance(utility, Separable) and (disutility := utility.disutility):
        arrays |= {"toil_nodes": disutility.nodes, "toil_log_marginal": disutility.log_marginal}
    return header, arrays


def _unflatten_utility(header: Mapping[str, Any], arrays: Mapping[str, Array], task: Task) -> PeriodUtility:
    settings = _numbers(header["utility"])
    if "share" in settings:
        return CobbDouglasLeisure(**settings)
    of_spending = (
        Tabulated(*_curve(arrays, "nodes", "log_marginal"), **settings)
        if "nodes" in arrays
        else Power(**settings)
    )
    if "leisure" in header:
        return _general_utility(of_spending, header, arrays)
    disutility = (
        Disutility(*_curve(arrays, "toil_nodes", "toil_log_marginal")) if task.budget.max_hours else None
    )
    return Separable(of_spending, disutility)


def _flatten_spending(utility: Utility) -> tuple[dict[str, Any], dict[str, Array]]:
    if isinstance(utility, Power):
        return {"utility": asdict(utility)}, {}
    assert isinstance(utility, Tabulated)
    settings = {name: getattr(utility, name) for name in ("shift", "offset", "home_production")}
    return {"utility": settings}, {"nodes": utility.nodes, "log_marginal": utility.log_marginal}


def _numbers(stored: Mapping[str, Any]) -> dict[str, Any]:
    """A section of the header, checked to hold only finite numbers."""
    return {name: checks.number(name, value) for name, value in stored.items()}


def _curve(arrays: Mapping[str, Array], *names: str) -> tuple[Array, Array]:
    """The nodes of a tabulated marginal utility and its logs there, from the arrays with these two names."""
    nodes, heights = (checks.array(name, arrays[name], 1) for name in names)
    if not 2 <= len(nodes) == len(heights):
        raise ValueError("its table of marginal utility is cut short")
    return nodes, heights


def _general_utility(
    of_spending: Utility, header: Mapping[str, Any], arrays: Mapping[str, Array]
) -> GeneralUtility:
    table = FrischTable(
        *(
            np.ascontiguousarray(checks.array(name, arrays[f"frisch_{name}"], axes))
            for name, axes in zip(FrischTable._fields, (1, 1, 2, 2), strict=True)
        )
    )
    shape = len(table.log_wealth), len(table.log_hours)
    if min(shape) < 3 or not table.log_disutility.shape == table.log_consumption.shape == shape:
        raise ValueError("its table of marginal utility is cut short")
    u = _surface(header["surface"], arrays) if "surface" in header else _interpolated(arrays)
    return GeneralUtility(u, of_spending, table, **_numbers(header["leisure"]))


def _surface(stored: Mapping[str, Any], arrays: Mapping[str, Array]) -> RewardSurface:
    box, coefficients = (checks.array(name, arrays[f"surface_{name}"], 2) for name in ("box", "coefficients"))
    if box.shape != (2, 2) or min(coefficients.shape) < 4 or np.diff(box).min() <= 0:
        raise ValueError("its surface of rewards is cut short")
    numbers = _numbers(stored)
    level = numbers.pop("level")
    endowment = numbers.pop("endowment")
    return RewardSurface(Surface(box, coefficients, level, Link(**numbers)), endowment)


def _interpolated(arrays: Mapping[str, Array]) -> OfTwo:
    """A user's own utility of consumption and hours, as a spline through its stored values."""
    spline = RectBivariateSpline(np.log(arrays["consumption"]), arrays["hours"], arrays["rewards"])
    return partial(_spline_at, spline)  # unlike a closure, it can be pickled


def _spline_at(spline: RectBivariateSpline, consumption: Array, hours: Array) -> Any:
    return spline.ev(np.log(consumption + 1e-300), hours)
