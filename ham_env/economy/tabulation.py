"""A utility that is given as a function: checked, and tabulated once so that the solvers never call it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.parts import check_hook
from ham_env.economy.utility import LEAST_CONSUMPTION, FrischTable, Tabulated, Utility

OfOne = Callable[[Any], Any]
OfTwo = Callable[[Array, Array], Any]

_NODES = 6000
_STEP = 1e-3  # of finite differences, relative
_ROUNDING = 1e-11  # a smaller relative difference has under five digits, and is not used
_END = 0.3  # the distance, in logs, over which the slope at a table's end is measured
_SLACK = 1e-3  # by which a log marginal may move the wrong way before that counts as convex
_REMEDY = ", or lower max_assets: the range leaves the solvers room above the richest household's cash"


@dataclass(frozen=True, eq=False)
class _Supplied(Tabulated):
    """A user's utility of spending. Rewards come from `u` itself, and the solvers read the table."""

    u: OfOne
    least: float

    def __call__(self, spending: Any) -> Any:
        return self.u(np.maximum(spending, self.least))


def finite_at_zero(function: OfOne) -> bool:
    return bool(np.isfinite(function(np.zeros(1))).all())


def tabulate_spending(name: str, u: OfOne, marginal: OfOne, unit: float, most: float) -> Utility:
    """A utility of spending, for households who earn about `unit` and can spend up to `most`."""
    # Where marginal utility is finite at 0, the solvers ask what a household would like below it.
    shift = unit if finite_at_zero(marginal) else 0.0
    nodes = np.linspace(math.log(shift or 1e-7 * unit), math.log(most + shift), _NODES)
    spending = np.maximum(np.exp(nodes) - shift, 0.0)
    levels, slopes = u(spending), marginal(spending)
    kept = ~((slopes >= 0) & (slopes < 1e-200) | (slopes > 1e200))  # the rest leave the range of floats
    nodes, spending, levels, slopes = np.array([nodes, spending, levels, slopes]).compress(kept, axis=1)
    _check_shape(name, spending, levels, slopes)
    least = 0.0 if finite_at_zero(u) else LEAST_CONSUMPTION * unit
    return _Supplied(nodes, _falling(nodes, np.log(slopes)), shift, float(levels[-1]), u, least)


def _falling(nodes: Array, log_marginal: Array) -> Array:
    """Log marginal utility, made to fall strictly even on a linear stretch, so that it has an inverse."""
    falls = np.minimum(np.diff(log_marginal), -1e-6 * np.diff(nodes))
    return np.asarray(log_marginal[0] + np.append(0.0, np.cumsum(falls)))


def _check_shape(name: str, spending: Array, u: Array, marginal: Array) -> None:
    """Raise unless `u` is increasing and concave, and `marginal` is its derivative, up to rounding."""
    if len(spending) < 2:
        raise ValueError(f"{name}.marginal must be above 0, and within the range of floats")
    width = np.diff(spending)
    chord = np.diff(u) / width
    rounding = 1e-13 * np.maximum(np.abs(u[1:]), np.abs(u).min() + 1e-2 * np.median(np.abs(u))) / width
    error = rounding + 1e-9 * np.abs(marginal[1:])
    faults = {
        "u and marginal must be finite above 0, but are not": ~np.isfinite(u + marginal),
        "u must be increasing, but it falls": (marginal[1:] < 0) | (chord < -rounding),
        "u must be concave, but its slope rises": np.diff(chord) > error[1:] + error[:-1],
        "marginal must be the derivative of u, but is not": (chord > marginal[:-1] + error)
        | (chord < marginal[1:] - error),
    }
    check_hook(name, faults, _REMEDY, spending=spending)


def on_vectors(function: OfTwo, first: Any, second: Any) -> Any:
    """Call a function with two new vectors of one length, whatever the shapes of the arguments."""
    first, second = np.broadcast_arrays(first, second)
    return np.reshape(function(first.astype(float).ravel(), second.astype(float).ravel()), first.shape)[()]


@dataclass(frozen=True, eq=False)
class GeneralUtility:
    """Any concave u(c, h). Rewards come from the function itself, and the solvers read the tables.

    Consumption counts as at least `least`, and hours as at most `most_hours`, where u is still finite. Where
    it is not defined at all, the reward is `lowest`.
    """

    u: OfTwo
    of_spending: Utility
    frisch_table: FrischTable
    least: float
    most_hours: float
    lowest: float

    offset = 0.0

    def __call__(self, spending: Any, hours: Any) -> Any:
        with np.errstate(all="ignore"):
            reward = on_vectors(self.u, np.maximum(spending, self.least), np.minimum(hours, self.most_hours))
        return np.where(reward > -np.inf, reward, self.lowest)

    level = __call__

    def marginal(self, spending: Array, hours: Any) -> Array:
        spending = np.maximum(spending, self.least)
        step = 1e-4 * (spending + 1e-3 * self.of_spending.shift)
        low = np.maximum(spending - step, 0.0)
        return np.asarray((self(spending + step, hours) - self(low, hours)) / (spending + step - low))


def table_nodes(unit: float, most: float, max_hours: float) -> tuple[Array, Array]:
    """The levels of consumption and of hours in a utility's table, densest where households are."""
    top = math.log(max(most / unit, 40.0))
    logs = np.concatenate([np.arange(-16, -4, 0.15), np.arange(-4, 3, 0.0175), np.arange(3, top + 0.2, 0.1)])
    odds = 2 * np.sinh(np.linspace(-2.45, 1.95, 260))
    return unit * np.exp(logs), max_hours / (1 + np.exp(-odds))


def tabulate_leisure(
    name: str, u: OfTwo, marginals: OfTwo | None, unit: float, most: float, max_hours: float
) -> GeneralUtility:
    """A utility of consumption and hours. `marginals` returns its two derivatives, and may be left out."""
    consumption, hours = table_nodes(unit, most, max_hours)
    with np.errstate(all="ignore"):
        c, h = np.meshgrid(consumption, hours)
        level = on_vectors(u, c, h)
        if not (defined := np.isfinite(level).any(axis=1)).all():
            raise ValueError(
                f"{name}.u must be finite for hours between 0 and max_hours={max_hours:g}, but is not at "
                f"hours {hours[defined.argmin()]:.4g}. Set max_hours to the time endowment"
            )
        u_c, u_h = _derivatives(name, u, marginals, c, h, level, max_hours)
        log_uc, log_disutility = np.log(u_c), np.log(-u_h)
        # Marginal utility is finite at 0 if it has levelled off where consumption is tiny.
        bounded = -1 < log_uc[0, 30] - log_uc[0, 40] < 1e-2
        edges = on_vectors(u, np.array([0.0, unit]), np.array([hours[0], max_hours]))
    shift = unit if bounded else 0.0
    usable = np.isfinite(log_uc) & (np.abs(log_uc) < 400) & (consumption > 1e-4 * shift)
    if usable[0].sum() < 20:
        raise ValueError(f"{name}.u must rise with consumption, but is flat")
    nodes = np.log(consumption + shift)
    idle = usable[0]  # the first row has next to no hours
    of_spending = Tabulated(
        nodes[idle], _falling(nodes[idle], log_uc[0, idle]), shift, float(level[0, idle][-1])
    )
    return GeneralUtility(
        u,
        of_spending,
        _frisch_table(name, of_spending, nodes, hours, np.where(usable, log_uc, np.nan), log_disutility),
        least=0.0 if np.isfinite(edges[0]) else LEAST_CONSUMPTION * unit,
        most_hours=max_hours * (1 if np.isfinite(edges[1]) else 1 - LEAST_CONSUMPTION),
        lowest=float(level[np.isfinite(level)].min()),
    )


def _derivatives(
    name: str, u: OfTwo, marginals: OfTwo | None, c: Array, h: Array, level: Array, max_hours: float
) -> tuple[Array, Array]:
    """u_c and u_h, which are NaN where rounding hides them or u is not defined."""
    dc, dh = _STEP * c, _STEP * h * (1 - h / max_hours)
    rise, fall = (on_vectors(u, c + i, h + j) - on_vectors(u, c - i, h - j) for i, j in ((dc, 0), (0, dh)))
    noise = _ROUNDING * (np.abs(level) + 1e-3 * np.nanmedian(np.abs(level[::8, ::8]))) + 1e-290
    u_c = np.where(np.abs(rise) > noise, rise / (2 * dc), np.nan)
    u_h = np.where(np.abs(fall) > noise, fall / (2 * dh), np.nan)
    # Beside the edge of u's domain, or of a floor that stands for it, differences mean nothing.
    inside = np.isfinite(u_c)
    inside[:, 2:] &= inside[:, 1:-1] & inside[:, :-2]
    u_c[~inside] = np.nan
    faults = {
        "u must rise with consumption, but it falls": u_c < 0,
        "u must fall with hours, but it rises": u_h > 0,
        "u must be concave, but its slope in consumption rises": np.diff(np.log(u_c), append=np.nan) > _SLACK,
    }
    if marginals:
        given = np.reshape(marginals(c.ravel(), h.ravel()), (2, *c.shape))
        smooth = np.abs(np.diff(np.log(u_c), prepend=np.nan)) < 1
        wrong = smooth & (np.abs(given / [u_c, u_h] - 1) > 1e-2).any(axis=0)
        faults["marginal must return the derivatives of u, but does not"] = wrong & (wrong.mean() > 0.01)
        u_c, u_h = np.where(np.isfinite(level), given, np.nan)
    check_hook(name, faults, _REMEDY, consumption=c, hours=h)
    return u_c, u_h


def _frisch_table(
    name: str, idle: Tabulated, nodes: Array, hours: Array, log_uc: Array, log_disutility: Array
) -> FrischTable:
    """Turn tables by hours and consumption into tables by marginal utility and hours.

    `idle` is the utility without work. `nodes` are `log(consumption + idle.shift)`. The two tables have shape
    (hours, nodes), and are NaN where they are not known.
    """
    rows = idle.nodes
    if idle.shift:  # below the first node, households would like to spend less than nothing
        rows = np.append(rows[0] - np.geomspace(12, 1e-3, 60), rows)
    log_wealth = -np.interp(rows, *idle.table)

    # For each level of hours, two curves over log wealth: log consumption, and log disutility.
    kept = np.isfinite(log_uc + log_disutility).sum(axis=1) >= 20
    if kept.sum() < 5:
        raise ValueError(f"{name}.u must fall with hours, but is flat. For fixed hours, subclass Preferences")
    consumptions, costs = [], []
    for log_marginal, cost in zip(log_uc[kept], log_disutility[kept], strict=True):
        known = np.isfinite(log_marginal)
        wealth = -_falling(nodes[known], log_marginal[known])
        both = np.isfinite(cost[known])
        consumptions.append((wealth, nodes[known]))
        costs.append((wealth[both], cost[known][both]))

    consumption_slopes, cost_slopes = end_slopes(consumptions), end_slopes(costs)
    columns = []
    for consumption, (wealth, cost) in zip(consumptions, costs, strict=True):
        # Those who spend nothing can spend no less, so their disutility stays as it is there.
        corner = continued(np.log([idle.shift or 1e-300]), *consumption[::-1], 1 / consumption_slopes)
        columns.append(
            (
                continued(np.maximum(log_wealth, corner), wealth, cost, cost_slopes),
                continued(log_wealth, *consumption, consumption_slopes) - rows,
                np.where((log_wealth >= wealth[0]) & (log_wealth <= wealth[-1]), 0, np.nan),
            )
        )
    # Each has shape (log_wealth, hours). The last is 0 where a curve was measured, and NaN beyond its ends.
    disutility, ratio, measured = np.transpose(columns, (1, 2, 0)).copy()

    # Along a constant marginal utility of consumption, concavity means that hours get ever more costly.
    log_hours = np.log(hours[kept])
    convex = (
        np.diff(disutility + measured, append=np.nan) < -_SLACK * np.diff(log_hours, append=np.nan) - 2e-4
    )
    check_hook(
        name,
        {"u must be concave in consumption and hours together, but is not": convex & (convex.mean() > 0.002)},
        consumption=np.exp(rows[:, None] + np.where(convex, ratio, 0)) - idle.shift,
        hours=hours[kept] + 0 * ratio,
    )

    # Remove rounding's dips, outward from the middle. A trace of curvature gives even a linear disutility one
    # best number of hours.
    trace = 1e-4 * log_hours
    disutility = rising_from(len(log_hours) // 2, disutility - trace) + trace
    return FrischTable(log_wealth, log_hours, disutility, ratio)


def rising_from(column: int, table: Array) -> Array:
    """The table, changed in place so that no row falls. It works outward from this column."""
    table[:, column::-1] = np.minimum.accumulate(table[:, column::-1], axis=1)
    table[:, column:] = np.maximum.accumulate(table[:, column:], axis=1)
    return table


def end_slopes(curves: list[tuple[Array, Array]]) -> Array:
    """The median slope at which the curves start, and that at which they end.

    Columns of a table that were continued at their own slopes would cross, and hours would then jump.
    """
    slopes = []
    for nodes, heights in curves:
        reach = min(_END, nodes[-1] - nodes[0])
        inner = np.interp([nodes[0] + reach, nodes[-1] - reach], nodes, heights)
        slopes.append([(inner[0] - heights[0]) / reach, (heights[-1] - inner[1]) / reach])
    return np.median(slopes, axis=0)


def continued(x: Array, nodes: Array, heights: Array, slopes: Array) -> Array:
    """Linear interpolation, continued below the nodes and above them at these two slopes."""
    beyond = slopes[0] * np.minimum(x - nodes[0], 0) + slopes[1] * np.maximum(x - nodes[-1], 0)
    return np.asarray(np.interp(x, nodes, heights) + beyond)
