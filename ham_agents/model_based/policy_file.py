"""A model-based policy in a file: its transition matrix, its solution and its utility, and never code."""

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

_LIMITS = ("least", "most_hours", "lowest")


def flatten(q: EulerQ) -> tuple[dict[str, Any], dict[str, Array]]:
    """All of the Q-function but its task, as a JSON header and plain arrays."""
    states = q.states.cohorts[0] if q.states.cohorts else q.states
    arrays = {"transition": states.transition, "discount": q.states.discount, "grid": q.grid}
    header, tables = _flatten_utility(q.utility, q.task)
    return header, arrays | {"c_endogenous": q.c_endogenous} | tables


def unflatten(task: Task, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> EulerQ:
    """The inverse of `flatten`."""
    utility, size = _unflatten_utility(header, arrays, task), len(task.states.levels)
    grid = checks.array("grid", arrays["grid"], 1)
    transition = checks.array("transition", arrays["transition"], 2)
    discount = checks.array("discount", arrays.get("discount", np.full(size, task.discount)), 1)
    name = "c_endogenous" if "c_endogenous" in arrays else "content"
    c = checks.array(name, arrays[name], 2)
    levels = size // (task.states.lifespan or 1)
    if (c.shape, transition.shape, len(discount)) != ((size, len(grid)), (levels, levels), size) or len(
        grid
    ) < 3:
        raise ValueError("its tables do not fit the task's spaces")
    states = task.table(transition, discount)
    if name == "content":
        c = _from_content(task, utility, states, c)
    return EulerQ(task, utility, states, grid, c)


def _from_content(task: Task, utility: PeriodUtility, states: StateTable, content: Array) -> Array:
    """Earlier releases stored the expenditure on goods and leisure, plus the utility's shift."""
    expenditure, budget, of_spending = content - utility.of_spending.shift, task.budget, utility.of_spending
    if not budget.max_hours:
        return expenditure
    c = allocate(Period(budget, utility), [0.0] * budget.assets, states.entries, expenditure)[0]
    # Below 0 it stood for a marginal utility that rose on from that of working the most and spending nothing.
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
    settings: dict[str, Any] = {name: checks.number(name, value) for name, value in header["utility"].items()}
    if "share" in settings:
        return CobbDouglasLeisure(**settings)
    of_spending = (
        Tabulated(*_curve(arrays, "nodes", "log_marginal"), **settings)
        if "nodes" in arrays
        else Power(**settings)
    )
    if "leisure" in header:
        return _general(of_spending, header, arrays)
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


def _curve(arrays: Mapping[str, Array], *names: str) -> tuple[Array, Array]:
    nodes, heights = (checks.array(name, arrays[name], 1) for name in names)
    if not 2 <= len(nodes) == len(heights):
        raise ValueError("its table of marginal utility is cut short")
    return nodes, heights


def _general(of_spending: Utility, header: Mapping[str, Any], arrays: Mapping[str, Array]) -> GeneralUtility:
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
    limits = (checks.number(name, header["leisure"][name]) for name in _LIMITS)
    return GeneralUtility(u, of_spending, table, *limits)


def _surface(stored: Mapping[str, Any], arrays: Mapping[str, Array]) -> RewardSurface:
    box, coefficients = (checks.array(name, arrays[f"surface_{name}"], 2) for name in ("box", "coefficients"))
    if box.shape != (2, 2) or min(coefficients.shape) < 4 or np.diff(box).min() <= 0:
        raise ValueError("its surface of rewards is cut short")
    numbers = {name: checks.number(name, value) for name, value in stored.items()}
    level, endowment = numbers.pop("level"), numbers.pop("endowment")
    return RewardSurface(Surface(box, coefficients, level, Link(**numbers)), endowment)


def _interpolated(arrays: Mapping[str, Array]) -> OfTwo:
    spline = RectBivariateSpline(np.log(arrays["consumption"]), arrays["hours"], arrays["rewards"])
    return partial(_spline_at, spline)  # unlike a closure, it can be pickled


def _spline_at(spline: RectBivariateSpline, consumption: Array, hours: Array) -> Any:
    return spline.ev(np.log(consumption + 1e-300), hours)
