"""Chosen hours, folded into the utility, so that saving is the same problem as with fixed hours.

A household's cash counts its earnings at the most hours. What it does not save is its outlay, which buys
spending and leisure. If it is split between the two in the best way, the outlay has one concave utility.
"""

from __future__ import annotations

import math
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ham_env.checks import Array
from ham_env.economy.budget import Budget
from ham_env.economy.toil import Toil
from ham_env.economy.utility import Utility
from ham_env.jit import kernel


class OutlayUtility(Protocol):
    """With fixed hours the outlay is spending, and this is its `Utility`."""

    @property
    def shift(self) -> float: ...

    def level(self, outlay: Array, /) -> Array: ...

    def marginal(self, outlay: Array, /) -> Array: ...

    def spending_at(self, marginal: Array, /) -> Array: ...


def outlay_utility(utility: Utility, toil: Toil | None, budget: Budget, labor: Array) -> OutlayUtility:
    """For households with this labour, which broadcasts against their outlays."""
    return utility if toil is None else WithLeisure(utility, toil, budget.pay * labor, budget.max_hours)


@dataclass(frozen=True)
class WithLeisure:
    """`pay` is what an hour earns.

    Below an outlay of 0, it says what a household would like but cannot have.
    """

    utility: Utility
    toil: Toil
    pay: Array
    max_hours: float

    @property
    def shift(self) -> float:
        return self.utility.shift

    def split(self, outlay: Array) -> tuple[Array, Array]:
        """Spending and hours, at which an hour's toil costs what its pay is worth."""
        outlay, pay = (np.array(each, order="C") for each in np.broadcast_arrays(outlay, self.pay))
        hours, tables = np.empty(outlay.shape), (*self.utility.table, self.toil.nodes, self.toil.log_marginal)
        _best_hours(outlay.ravel(), pay.ravel(), self.shift, self.max_hours, *tables, hours.ravel())
        return outlay - pay * (self.max_hours - hours), hours

    def level(self, outlay: Array) -> Array:
        spending, hours = self.split(outlay)
        level = self.utility.level(spending)
        if self.shift:
            below = level - self.utility.level(np.zeros(1))
            level = np.where(outlay < 0, level + (self._squeeze(self.max_hours) - 1) * below, level)
        return np.asarray(level - self.toil(hours))

    def marginal(self, outlay: Array) -> Array:
        spending, hours = self.split(outlay)
        marginal = self.utility.marginal(spending)
        return np.asarray(marginal * self._squeeze(hours)) if self.shift else marginal

    def spending_at(self, marginal: Array) -> Array:
        """The outlay that has this marginal utility."""
        hours = np.minimum(self.toil.hours_at(self.pay * marginal), self.max_hours)
        spending = self.utility.spending_at(marginal)
        if self.shift:
            eased = self.utility.spending_at(marginal / self._squeeze(self.max_hours))
            spending = np.where(spending > 0, spending, np.minimum(eased, 0.0))
        return np.asarray(spending + self.pay * (self.max_hours - hours))

    def _squeeze(self, hours: Array | float) -> Array:
        """Above 1 where a household spends nothing and works to save: money is then worth its toil."""
        return np.asarray(np.maximum(self.toil.marginal(hours) / self._worth_at_nothing, 1.0))

    @cached_property
    def _worth_at_nothing(self) -> Array:
        return np.where(self.pay > 0, self.pay * self.utility.marginal(np.zeros(1)), np.inf)


@kernel
def _line(x: float, nodes: Array, heights: Array) -> tuple[float, float]:
    """The height and the slope at x of a piecewise-linear function, which goes on beyond its ends."""
    low, high = 0, len(nodes) - 1
    while high - low > 1:
        middle = (low + high) // 2
        low, high = (middle, high) if nodes[middle] < x else (low, middle)
    slope = (heights[high] - heights[low]) / (nodes[high] - nodes[low])
    return heights[low] + slope * (x - nodes[low]), slope


@kernel
def _best_hours(
    outlay: Array,
    pay: Array,
    shift: float,
    most: float,
    u_nodes: Array,
    u_slopes: Array,
    v_nodes: Array,
    v_slopes: Array,
    result: Array,
) -> None:
    """Newton's method on log v'(h) - log(pay u'(c)), in t, the log of the hours beyond those that c > 0
    needs.
    """
    for row in range(len(outlay)):
        p, idle = pay[row], outlay[row] + shift - pay[row] * most
        if p == 0 or outlay[row] <= 0:
            result[row] = most if p else 0.0
            continue
        least, spare, log_pay = max(-idle / p, 0.0), max(idle, 0.0), math.log(p)
        t = high = math.log(min(most, (outlay[row] + shift) / p))
        low = t - 700.0
        for _ in range(100):
            extra = math.exp(t)
            hours, consumption = least + extra, spare + p * extra
            cost, rise = _line(math.log(hours), v_nodes, v_slopes)
            worth, fall = _line(math.log(consumption), u_nodes, u_slopes)
            miss = cost - log_pay - worth
            low, high = (low, t) if miss > 0 else (t, high)
            step = -miss / (extra * (rise / hours - fall * p / consumption))
            if low >= high or abs(step) < 1e-7:
                t = min(t + step, high)
                break
            t = t + step if low < t + step < high else (low + high) / 2
        result[row] = min(max(least + math.exp(t), most - outlay[row] / p), most)
