"""The maximum of a concave Q-function over the budget set.

Q is a sum of terms. A term is a head and, for each state, its inputs other than the savings, which come last.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from typing import Protocol, cast

import numpy as np

from ham_agents.cfqi.known_reward import KnownReward
from ham_agents.heads.base import Head
from ham_agents.heads.planes import Planes
from ham_env.checks import Array, ConvergenceWarning
from ham_env.jit import kernel


class Concave(Protocol):
    def value(self, X: Array) -> Array: ...

    def slope(self, X: Array) -> Array:
        """A supergradient in the last input."""


Term = tuple[Concave, Array]

_BARRIERS = (1e-2, 3e-4, 1e-5, 3e-7)
_GOLDEN = (5**0.5 - 1) / 2
_FLAT = (np.array([-np.inf]), np.zeros(1), np.zeros(1))


def maximize(
    terms: Sequence[Term], low: Array, high: Array, assets: int, start: Array | None = None
) -> tuple[Array, Array]:
    """The best savings whose total lies in [low, high], and their value. `start` is a guess at them."""
    (first, context), rest = terms[0], [head for head, _ in terms[1:]]
    if assets > 1:
        savings = _interior_point(terms, low, high, assets, start)
    elif isinstance(first, Planes | KnownReward) and all(
        isinstance(h, Planes) and h.inputs == 1 for h in rest
    ):
        curve = cast(Planes, rest[0]).envelope if rest else _FLAT
        if isinstance(first, Planes):
            return _cutting_planes(first, context, curve, low, high, start)
        savings = np.clip(first.best_savings(context, curve), low, high)[:, None]
    else:
        savings = _bisect(terms, low, high)
    return savings, np.sum([head.value(np.hstack([context, savings])) for head, context in terms], axis=0)


def golden_section(function: Callable[[Array], Array], low: Array, high: Array) -> Array:
    """Where each row's concave function is highest, to a thousandth of its range."""
    best = low + _GOLDEN * (high - low)
    value = function(best)
    for _ in range(14):
        trial = low + high - best
        found = function(trial)
        best, worse = np.where(found > value, [trial, best], [best, trial])
        low, high = np.where(worse < best, [worse, high], [low, worse])
        value = np.maximum(found, value)
    return np.asarray(best)


def _cutting_planes(
    planes: Planes,
    context: Array,
    curve: tuple[Array, Array, Array],
    low: Array,
    high: Array,
    start: Array | None,
) -> tuple[Array, Array]:
    """The exact maximum of planes plus a piecewise-linear curve in savings, by cutting planes."""
    knots, curve_slopes, heights = curve
    slopes = np.ascontiguousarray(planes.slopes.T)
    optimum = np.append(knots, np.inf)[np.searchsorted(-curve_slopes, slopes[-1])]  # under each plane alone
    savings, values = (low + high) / 2 if start is None else start[:, 0].copy(), np.empty(len(context))
    _cutting_planes_kernel(
        np.ascontiguousarray(context),
        slopes,
        planes.intercepts,
        optimum,
        low,
        high,
        savings,
        values,
        np.empty(len(optimum)),
    )
    segment = np.searchsorted(knots, savings, side="right") - 1
    return savings[:, None], values + heights[segment] + curve_slopes[segment] * savings


@kernel
def _cutting_planes_kernel(
    context: Array,
    slopes: Array,
    intercepts: Array,
    optimum: Array,
    low: Array,
    high: Array,
    savings: Array,
    values: Array,
    levels: Array,
) -> None:
    """Keep one plane whose optimum is at more savings and one at less. Maximise under those two, and
    swap in the plane that is lowest there, until it is one of them."""
    savings_slopes = slopes[len(slopes) - 1]
    for i in range(len(context)):
        for k in range(len(savings_slopes)):
            levels[k] = intercepts[k]
        for j in range(context.shape[1]):
            for k in range(len(savings_slopes)):
                levels[k] += slopes[j, k] * context[i, j]
        best, more, less, above, below = savings[i], -1, -1, np.inf, np.inf
        for k in range(len(savings_slopes)):
            height = levels[k] + savings_slopes[k] * best
            if optimum[k] > best and height < above:
                more, above = k, height
            elif optimum[k] <= best and height < below:
                less, below = k, height
        for _ in range(len(savings_slopes) + 1):
            if more < 0 or less < 0 or savings_slopes[more] == savings_slopes[less]:
                best = optimum[max(more, less)]
            else:
                crossing = (levels[less] - levels[more]) / (savings_slopes[more] - savings_slopes[less])
                best = min(max(crossing, optimum[less]), optimum[more])
            best = min(max(best, low[i]), high[i])
            lowest, value = 0, np.inf
            for k in range(len(savings_slopes)):
                if levels[k] + savings_slopes[k] * best < value:
                    lowest, value = k, levels[k] + savings_slopes[k] * best
            if lowest == more or lowest == less or optimum[lowest] == best:  # noqa: SIM109
                break
            more, less = (lowest, less) if optimum[lowest] > best else (more, lowest)
        savings[i], values[i] = best, value


def _bisect(terms: Sequence[Term], low: Array, high: Array) -> Array:
    """Bisection on the slope. An end that it never leaves is the maximum, so corners are exact."""
    left, right = low, high
    for _ in range(24):
        middle = (left + right) / 2
        rising = sum(head.slope(np.column_stack([context, middle])) for head, context in terms) > 0
        left, right = np.where(rising, middle, left), np.where(rising, right, middle)
    return np.where(left == low, low, right)[:, None]


def _interior_point(
    terms: Sequence[Term], low: Array, high: Array, assets: int, start: Array | None
) -> Array:
    """Newton's method on Q plus a decreasing log barrier for `savings > 0` and `low < total < high`.

    The barrier's weight also rounds off the kinks between planes.
    """
    savings = np.repeat((low + 0.8 * (high - low))[:, None] / assets, assets, axis=1)
    rows = np.flatnonzero(high - low > 1e-9)
    unsettled = rows
    if start is not None:  # planes need a smoother barrier, or Newton steps stall at their kinks
        cold, savings = savings, 0.999 * start + 0.001 * savings
        for barrier in _BARRIERS[1 if isinstance(terms[0][0], Planes) else 2 :]:
            unsettled = _newton(terms, savings, rows, low, high, barrier)
        savings[unsettled] = cold[unsettled]
    restarted = unsettled
    for barrier in _BARRIERS if len(restarted) else ():
        unsettled = _newton(terms, savings, restarted, low, high, barrier)
    if len(unsettled) > 0.01 * len(rows):
        message = f"the maximum over savings did not converge in {len(unsettled)} of {len(rows)} states"
        warnings.warn(message, ConvergenceWarning, stacklevel=2)
    return savings


def _newton(
    terms: Sequence[Term], savings: Array, rows: Array, low: Array, high: Array, barrier: float
) -> Array:
    """Improve `savings[rows]` in place, and return the rows that did not converge."""
    assets = savings.shape[1]
    normals = np.vstack([np.eye(assets), np.ones(assets), -np.ones(assets)])
    offsets = np.column_stack([np.zeros_like(savings), -low, high])

    def expand(rows: Array, point: Array) -> tuple[Array, Array, Array]:
        slack = point @ normals.T + offsets[rows]
        value, gradient = barrier * np.log(slack).sum(axis=1), barrier / slack @ normals
        hessian = -(normals.T * (barrier / slack**2)[:, None, :]) @ normals
        for head, context in terms:
            more = cast(Head, head).expand(np.hstack([context[rows], point]), assets, barrier)
            value, gradient, hessian = value + more[0], gradient + more[1], hessian + more[2]
        return value, gradient, hessian

    value, gradient, hessian = expand(rows, savings[rows])
    trust = np.ones(len(rows))
    for _ in range(60):
        ridge = 1e-13 * np.trace(hessian, axis1=1, axis2=2)[:, None, None] * np.eye(assets)
        step = np.linalg.solve(-hessian - ridge, gradient[..., None])[..., 0]
        active = (gradient * step).sum(axis=1) > 0.5 * barrier
        rows, step, trust, value, gradient, hessian = (
            a[active] for a in (rows, step, trust, value, gradient, hessian)
        )
        if not len(rows):
            break
        approach = -(step @ normals.T) / (savings[rows] @ normals.T + offsets[rows])
        trial = savings[rows] + (trust * 0.9 / np.maximum(approach.max(axis=1), 0.9))[:, None] * step
        found = expand(rows, trial)
        better = found[0] > value
        savings[rows[better]] = trial[better]
        for old, new in zip((value, gradient, hessian), found, strict=True):
            old[better] = new[better]
        trust = np.where(better, np.minimum(4 * trust, 1.0), trust / 4)
    return rows
