"""A utility that is given as a function: checked, and tabulated once so that the solvers never call it."""

from __future__ import annotations

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from ham_env.checks import Array
from ham_env.economy.utility import LEAST_CONSUMPTION, FrischTable, Tabulated, Utility

OfOne = Callable[[Any], Any]
OfTwo = Callable[[Array, Array], Any]

_NODES = 6000
_STEP = 1e-3  # of finite differences, relative
_ROUNDING = 1e-11  # a smaller relative difference has under five digits, and is not used
_END = 0.3  # the distance, in logs, over which the slope at a table's end is measured
_SLACK = 1e-3  # by which a log marginal may move the wrong way before that counts as convex


@dataclass(frozen=True, eq=False)
class _Supplied(Tabulated):
    """Rewards come from the function itself, and the solvers read the table."""

    u: OfOne
    least: float

    def __call__(self, spending: Any) -> Any:
        return self.u(np.maximum(spending, self.least))


def finite_at_zero(function: OfOne) -> bool:
    with np.errstate(all="ignore"):
        return bool(np.isfinite(function(np.zeros(1))).all())


def tabulate_spending(name: str, u: OfOne, marginal: OfOne, unit: float, most: float) -> Utility:
    """A utility of spending, for households who earn about `unit` and can spend up to `most`."""
    # Where marginal utility is finite at 0, the solvers ask what a household would like below it.
    shift = unit if finite_at_zero(marginal) else 0.0
    nodes = np.linspace(math.log(shift or 1e-7 * unit), math.log(most + shift), _NODES)
    spending = np.maximum(np.exp(nodes) - shift, 0.0)
    with np.errstate(all="ignore"):
        levels, slopes = (f(spending) + 0 * spending for f in (u, marginal))
    kept = ~((slopes >= 0) & (slopes < 1e-200) | (slopes > 1e200))  # the rest leave the range of floats
    nodes, spending, levels, slopes = nodes[kept], spending[kept], levels[kept], slopes[kept]
    _check_shape(name, spending, levels, slopes)
    least = 0.0 if finite_at_zero(u) else LEAST_CONSUMPTION * unit
    return _Supplied(nodes, _falling(nodes, np.log(slopes)), shift, float(levels[-1]), u, least)


def _falling(nodes: Array, log_marginal: Array) -> Array:
    """A linear stretch gets a trace of curvature, so that marginal utility has an inverse."""
    falls = np.minimum(np.diff(log_marginal), -1e-6 * np.diff(nodes))
    return np.asarray(log_marginal[0] + np.append(0.0, np.cumsum(falls)))


def _check_shape(name: str, spending: Array, u: Array, marginal: Array) -> None:
    if len(spending) < 2:
        raise ValueError(f"{name}.marginal must be above 0, and within the range of floats")
    width, rise = np.diff(spending), np.diff(u)
    rounding = 1e-13 * np.maximum(np.abs(u[1:]), np.abs(u).min() + 1e-2 * np.median(np.abs(u)))
    chord, error = rise / width, rounding / width + 1e-9 * np.abs(marginal[1:])
    faults = {
        "u and marginal must be finite above 0, but are not": ~np.isfinite(u + marginal),
        "u must be increasing, but it falls": (marginal[1:] < 0) | (rise < -rounding),
        "u must be concave, but its slope rises": np.diff(chord) > error[1:] + error[:-1],
        "marginal must be the derivative of u, but is not": (chord > marginal[:-1] + error)
        | (chord < marginal[1:] - error),
    }
    for fault, where in faults.items():
        if where.any():
            raise ValueError(f"{name}.{fault} at spending {spending[where.argmax()]:.4g}{_tried(spending)}")


def _tried(consumption: Array) -> str:
    """The end of a refusal: the range on which a utility must hold, and the remedy."""
    return (
        f". It is tried for consumption up to {consumption.max():.4g}, which leaves the solvers room above "
        "the richest household's cash. Mend the formula on that range, or lower max_assets to shorten it"
    )


def on_vectors(function: OfTwo, first: Any, second: Any) -> Any:
    """Call a user's function with two vectors of one length, whatever the shapes of the arguments."""
    if isinstance(first, float) and isinstance(second, float):
        return float(np.asarray(function(np.array([first]), np.array([second]))).item())
    zeros = np.zeros(np.broadcast(first, second).shape)
    result = function((first + zeros).ravel(), (second + zeros).ravel())
    return (result + zeros.ravel()).reshape(zeros.shape)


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
    """Consumption and hours, densest where households live."""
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
        bounded = bool(log_uc[0, 30] > log_uc[0, 40] - 1 and log_uc[0, 30] < log_uc[0, 40] + 1e-2)
        edges = on_vectors(u, np.array([0.0, unit]), np.array([hours[0], max_hours]))
    shift = unit * bounded
    usable = np.isfinite(log_uc) & (np.abs(log_uc) < 400) & (consumption > 1e-4 * shift)
    if usable[0].sum() < 20:
        raise ValueError(f"{name}.u must rise with consumption, but is flat")
    nodes = np.log(consumption + shift)
    idle = nodes[usable[0]], _falling(nodes[usable[0]], log_uc[0, usable[0]])
    of_spending = Tabulated(*idle, shift, float(level[0, usable[0]][-1]))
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
        given = [np.broadcast_to(each, c.size).reshape(c.shape) for each in marginals(c.ravel(), h.ravel())]
        smooth = np.abs(np.diff(np.log(u_c), prepend=np.nan)) < 1
        wrong = smooth & ((np.abs(given[0] / u_c - 1) > 1e-2) | (np.abs(given[1] / u_h - 1) > 1e-2))
        faults["marginal must return the derivatives of u, but does not"] = wrong & (wrong.mean() > 0.01)
        u_c, u_h = (np.where(np.isfinite(level), each, np.nan) for each in given)
    for fault, where in faults.items():
        if where.any():
            place = np.flatnonzero(where)[where.sum() // 2]
            raise ValueError(
                f"{name}.{fault} at consumption {c.flat[place]:.4g} and hours {h.flat[place]:.4g}{_tried(c)}"
            )
    return u_c, u_h


def _frisch_table(
    name: str, idle: Tabulated, nodes: Array, hours: Array, log_uc: Array, log_disutility: Array
) -> FrischTable:
    """From tables by hours and consumption to tables by marginal utility and hours."""
    rows = idle.nodes
    if idle.shift:  # below the first node, households would like to spend less than nothing
        rows = np.append(rows[0] - np.geomspace(12, 1e-3, 60), rows)
    log_wealth, kept, spent, costs = -np.interp(rows, *idle.table), [], [], []
    for index, (log_marginal, cost) in enumerate(zip(log_uc, log_disutility, strict=True)):
        known = np.isfinite(log_marginal)
        both = np.isfinite(cost[known])
        if both.sum() >= 20:
            own = -_falling(nodes[known], log_marginal[known])
            kept.append(index)
            spent.append((own, nodes[known]))
            costs.append((own[both], cost[known][both]))
    if len(kept) < 5:
        raise ValueError(f"{name}.u must fall with hours, but is flat. For fixed hours, subclass Preferences")
    spent_slopes, cost_slopes, columns = end_slopes(spent), end_slopes(costs), []
    for consumption, (own, cost) in zip(spent, costs, strict=True):
        # Those who spend nothing can spend no less, so their disutility stays as it is there.
        corner = continued(np.log([idle.shift or 1e-300]), *consumption[::-1], 1 / spent_slopes)
        columns.append(
            (
                continued(np.maximum(log_wealth, corner), own, cost, cost_slopes),
                continued(log_wealth, *consumption, spent_slopes) - rows,
                (log_wealth >= own[0]) & (log_wealth <= own[-1]),
            )
        )
    disutility, ratio, measured = (np.array(each).T for each in zip(*columns, strict=True))
    # Along a constant marginal utility of consumption, concavity means that hours get ever more costly.
    rises, log_hours = np.diff(disutility), np.log(hours[kept])
    if (
        convex := (rises < -_SLACK * np.diff(log_hours) - 2e-4) & measured[:, 1:] & measured[:, :-1]
    ).mean() > 0.002:
        row, column = np.argwhere(convex)[convex.sum() // 2]
        spending = math.exp(rows[row] + ratio[row, column]) - idle.shift
        raise ValueError(
            f"{name}.u must be concave in consumption and hours together, but is not at consumption "
            f"{spending:.4g} and hours {hours[kept][column]:.4g}"
        )
    trace = 1e-4 * log_hours  # of curvature, so that a linear disutility has one best number of hours
    middle = len(kept) // 2
    rising = np.hstack(
        [
            np.minimum.accumulate((disutility - trace)[:, middle::-1], axis=1)[:, :0:-1],
            np.maximum.accumulate((disutility - trace)[:, middle:], axis=1),
        ]
    )
    return FrischTable(log_wealth, log_hours, *map(np.ascontiguousarray, (rising + trace, ratio)))


def end_slopes(curves: list[tuple[Array, Array]]) -> Array:
    """The median slope at which the curves start, and that at which they end.

    Columns of a table that were continued at their own slopes would cross, and hours would then jump.
    """
    slopes = []
    for nodes, heights in curves:
        reach = min(_END, nodes[-1] - nodes[0])
        inner = np.interp([nodes[0] + reach, nodes[-1] - reach], nodes, heights)
        slopes.append([(inner[0] - heights[0]) / reach, (heights[-1] - inner[1]) / reach])
    return np.asarray(np.median(slopes, axis=0))


def continued(x: Array, nodes: Array, heights: Array, slopes: Array) -> Array:
    """Linear interpolation, continued below the nodes and above them at these two slopes."""
    beyond = slopes[0] * np.minimum(x - nodes[0], 0) + slopes[1] * np.maximum(x - nodes[-1], 0)
    return np.asarray(np.interp(x, nodes, heights) + beyond)
