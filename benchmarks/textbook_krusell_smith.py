"""Krusell and Smith's (1998) algorithm in plain Numba, as the peer of `make race`. It uses none of our code.

1. Given a law of motion for capital, solve the household by the endogenous grid method (Carroll, 2006).
2. Simulate the wealth distribution as a histogram (Young, 2010) through one history of aggregate shocks.
3. Regress log capital on its lag in each aggregate state, move the law part of the way there, and repeat.

The calibration is that of Den Haan, Judd and Juillard (2010), with log utility. Arrays are indexed by the
aggregate state (bad, good), aggregate capital, employment (unemployed, employed) and assets, in that order.
"""

import numpy as np
from numba import njit

DISCOUNT, CAPITAL_SHARE, DEPRECIATION, BENEFIT, HOURS = 0.99, 0.36, 0.025, 0.15, 1 / 0.9
PRODUCTIVITY, UNEMPLOYMENT = np.array([0.99, 1.01]), np.array([0.10, 0.04])
AGGREGATE_CHAIN = np.array([[0.875, 0.125], [0.125, 0.875]])
STAY_UNEMPLOYED = np.array([[0.6, 0.25], [0.75, 1 / 3]])  # by today's aggregate state and tomorrow's
LOSE_JOB = (UNEMPLOYMENT - UNEMPLOYMENT[:, None] * STAY_UNEMPLOYED) / (1 - UNEMPLOYMENT[:, None])
_UNEMPLOYED_NEXT = np.stack([STAY_UNEMPLOYED, LOSE_JOB], axis=-1)
EMPLOYMENT_CHAIN = np.stack([_UNEMPLOYED_NEXT, 1 - _UNEMPLOYED_NEXT], axis=-1)  # [s, s', e, e']
PERIODS, BURN_IN, MAX_ASSETS = 10_000, 1000, 600.0

kernel = njit(error_model="numpy")  # with no check for division by zero, loops are vectorized


@kernel
def budget(state, capital):
    """The gross return on assets, and the incomes of the unemployed and the employed."""
    unemployment = UNEMPLOYMENT[state]
    ratio = capital / (HOURS * (1 - unemployment))
    gross_return = 1 - DEPRECIATION + CAPITAL_SHARE * PRODUCTIVITY[state] * ratio ** (CAPITAL_SHARE - 1)
    wage = (1 - CAPITAL_SHARE) * PRODUCTIVITY[state] * ratio**CAPITAL_SHARE
    return gross_return, (wage * BENEFIT, wage * (HOURS - BENEFIT * unemployment / (1 - unemployment)))


@kernel
def interpolate(savings, capitals, capital, out):
    """Savings at this capital, by the polynomial through the nodes of capital."""
    out[:] = 0.0
    for k, node in enumerate(capitals):
        weight = 1.0
        for other in capitals:
            if other != node:
                weight *= (capital - other) / (node - other)
        for e in range(2):
            for a in range(out.shape[1]):
                out[e, a] += weight * savings[k, e, a]


@kernel
def solve_household(savings, law, assets, capitals, tolerance):
    """Iterate on the Euler equation, from the guess in `savings`, which is overwritten."""
    size = len(assets)
    marginal_value, next_savings, endogenous_cash = np.empty((2, size)), np.empty((2, size)), np.empty(size)
    for _ in range(100_000):
        change = 0.0
        for s in range(2):
            for k, capital in enumerate(capitals):
                next_capital = np.exp(law[s, 0] + law[s, 1] * np.log(capital))
                marginal_value[:] = 0.0
                for s2 in range(2):
                    gross_return, incomes = budget(s2, next_capital)
                    interpolate(savings[s2], capitals, next_capital, next_savings)
                    for e2 in range(2):
                        unemployed = AGGREGATE_CHAIN[s, s2] * EMPLOYMENT_CHAIN[s, s2, 0, e2]
                        employed = AGGREGATE_CHAIN[s, s2] * EMPLOYMENT_CHAIN[s, s2, 1, e2]
                        for a in range(size):
                            consumption = gross_return * assets[a] + incomes[e2] - next_savings[e2, a]
                            marginal = gross_return / consumption
                            marginal_value[0, a] += unemployed * marginal
                            marginal_value[1, a] += employed * marginal
                gross_return, incomes = budget(s, capital)
                for e in range(2):
                    for a in range(size):
                        endogenous_cash[a] = assets[a] + 1 / (DISCOUNT * marginal_value[e, a])
                    j = 0
                    for a in range(size):  # both grids are sorted, so one pass interpolates
                        cash = gross_return * assets[a] + incomes[e]
                        while j < size - 2 and endogenous_cash[j + 1] < cash:
                            j += 1
                        slope = (assets[j + 1] - assets[j]) / (endogenous_cash[j + 1] - endogenous_cash[j])
                        saved = min(max(assets[j] + slope * (cash - endogenous_cash[j]), 0.0), MAX_ASSETS)
                        change = max(change, abs(saved - savings[s, k, e, a]))
                        savings[s, k, e, a] = saved
        if change < tolerance:
            return
    raise RuntimeError("the household's problem did not converge")


@kernel
def simulate(savings, mass, states, assets, capitals):
    """Aggregate capital at each date. `mass` starts as the first distribution, and ends as the last."""
    size, path = len(assets), np.empty(len(states) - 1)
    policy, moved = np.empty_like(mass), np.empty_like(mass)
    for t in range(len(path)):
        s, capital = states[t], 0.0
        for a in range(size):
            capital += (mass[0, a] + mass[1, a]) * assets[a]
        path[t] = capital
        interpolate(savings[s], capitals, capital, policy)
        moved[:] = 0.0
        for e in range(2):
            j = 0
            for a in range(size):
                if mass[e, a] < 1e-30:  # denormal numbers are slow
                    continue
                saved = min(max(policy[e, a], 0.0), MAX_ASSETS)
                while j < size - 2 and assets[j + 1] < saved:
                    j += 1
                up = (saved - assets[j]) / (assets[j + 1] - assets[j])
                moved[e, j] += (1 - up) * mass[e, a]
                moved[e, j + 1] += up * mass[e, a]
        chain = EMPLOYMENT_CHAIN[s, states[t + 1]]
        for e in range(2):
            for a in range(size):
                mass[e, a] = chain[0, e] * moved[0, a] + chain[1, e] * moved[1, a]
    return path


def draw_states(seed):
    """A history that ends in the state in which it starts, so that each simulation can continue the last."""
    switches = np.random.default_rng(seed).random(BURN_IN + PERIODS) > AGGREGATE_CHAIN[0, 0]
    return np.concatenate([[0], np.cumsum(switches) % 2, [0]])


def representative_capital():
    """The steady state of one household with no risk, at mean productivity and employment."""
    rent = 1 / DISCOUNT - 1 + DEPRECIATION
    labor = HOURS * (1 - UNEMPLOYMENT.mean())
    return labor * (CAPITAL_SHARE * PRODUCTIVITY.mean() / rent) ** (1 / (1 - CAPITAL_SHARE))


def solve(states, asset_points, capital_points, tolerance, damping=0.5):
    """The law of motion, as an intercept and a slope for each aggregate state, and mean capital."""
    center = representative_capital()
    assets = np.expm1(np.linspace(0, np.log1p(MAX_ASSETS), asset_points))
    capitals = center * np.linspace(0.9, 1.1, capital_points)
    law = np.tile([0.04 * np.log(center), 0.96], (2, 1))
    savings = np.tile(0.9 * assets, (2, capital_points, 2, 1))
    mass = np.zeros((2, asset_points))
    mass[:, np.abs(assets - center).argmin()] = UNEMPLOYMENT[0], 1 - UNEMPLOYMENT[0]
    for _ in range(500):
        solve_household(savings, law, assets, capitals, tolerance)
        logs = np.log(simulate(savings, mass, states, assets, capitals)[BURN_IN:])
        dates = [np.flatnonzero(states[BURN_IN:-2] == state) for state in range(2)]
        fitted = np.array([np.polyfit(logs[each], logs[each + 1], 1)[::-1] for each in dates])
        if np.abs(fitted - law).max() < tolerance:
            return fitted, np.exp(logs).mean()
        law += damping * (fitted - law)
    raise RuntimeError("the law of motion did not converge")
