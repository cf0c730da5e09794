"""How supply at each date answers to prices at each date, near an equilibrium.

This is the fake news algorithm of Auclert, Bardóczy, Rognlie and Straub (2021): one pass backward gives the
effect of news on choices, and one more gives the effect of today's population on all later supply.
"""

from __future__ import annotations

import numpy as np

from ham_env.checks import Array
from ham_env.exact.paths.period import Period, Rest

NUDGE = 1e-5
_FADED = 1e-3  # of the first effect of news. Newton's method needs no more digits


def supply_jacobian(rest: Rest, inputs: int, horizon: int) -> Array:
    """`[t, o, s, i]` is the slope of `Plan.supplied` o at t in input i at s.

    Inputs are x, then log labour.
    """
    later = _later_supply(rest, horizon - 1)
    slopes = np.zeros((horizon, later.shape[1], horizon, inputs))
    for index in range(inputs):
        direct, moved = _news(rest, index, horizon)
        slopes[0, :, : len(direct), index] = direct.T
        slopes[1:, :, : len(direct), index] = (later.reshape(-1, later.shape[2]) @ moved.T).reshape(
            horizon - 1, -1, len(moved)
        )
    for t in range(1, horizon):  # news of date s at date t is as news of s - 1 was at t - 1
        slopes[t, :, 1:] += slopes[t - 1, :, :-1]
    return slopes


def _news(rest: Rest, index: int, horizon: int) -> tuple[Array, Array]:
    """Row s has the effect on today's supply, and on tomorrow's population, of a change s periods away."""
    steady, economy = rest.plan.period, rest.equilibrium.economy
    inputs = np.append(economy.x, np.log(economy.labor))
    inputs[index] += NUDGE
    period = Period(steady.setting, inputs[:-1], float(np.exp(inputs[-1])), steady.assets)
    unmoved = steady.plan(rest.marginal)[1]
    supplied, ahead = rest.plan.supplied(rest.mass), rest.plan.motion().forward(rest.mass)
    direct, moved, future, largest = [], [], rest.marginal, 0.0
    for _ in range(horizon):
        plan, marginal = period.plan(future)
        direct.append(plan.supplied(rest.mass) - supplied)
        moved.append((plan.motion().forward(rest.mass) - ahead).ravel())
        size = float(np.vdot(rest.mass, np.abs(marginal / unmoved - 1)))
        if size <= _FADED * (largest := max(largest, size)):
            break
        period, future = steady, rest.marginal + marginal - unmoved
    return np.array(direct) / NUDGE, np.array(moved) / NUDGE


def _later_supply(rest: Rest, periods: int) -> Array:
    """`[t, o, node]` is what a household at that node is expected to supply t periods later."""
    holdings, labor, motion = rest.plan.period.holdings, rest.plan.labor(), rest.plan.motion()
    expected = np.dstack([np.broadcast_to(holdings, (len(labor), *holdings.shape)), labor])
    later = np.empty((periods, expected.shape[2], labor.size))
    for t in range(periods):
        later[t] = expected.reshape(labor.size, -1).T
        expected = motion.backward(expected)
    return later
