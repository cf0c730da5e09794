"""Random valid economies that nobody chose: python benchmarks/sweep.py [COUNT] [FIRST_SEED] [KIND ...]

Each answer is judged by something that its solver did not use: the goods market, the government's budget as
written out here, or a finer grid. A run may decline, by raising an error or a `ConvergenceWarning`. It may
never be wrong in silence, or stall.
"""

import json
import sys
import time
import warnings
from collections import Counter

import numpy as np
import random_economies as draw

import ham_env
from ham_agents import ConcaveHAMConfig
from ham_env.economy.catalog import make_economy
from ham_env.economy.policies import choices

# The most that each check may miss by. Rates are fractions, and the two budgets are shares of output.
WITHIN = {
    "finer_rate": 1e-4,
    "goods_market": 2e-4,
    "budget": 2e-4,
    "path_goods_market": 5e-4,
    "path_arrival": 1e-3,
    "finer_gain": 2e-4,
    "target": 2e-3,
    "finer_capital": 1e-3,
    "learned": 1,  # the error over four standard errors, or over 0.05 points if that is more
}
STALL = 120  # processor seconds, for all of a draw's work


def finer(result, factor):
    points = min(factor * len(result.policy.grid), 20_000)
    return ham_env.solve_equilibrium(result.economy, grid_points=points)


def output_of(economy, capital, labor, productivity):
    share = economy.arguments.get("capital_share", 0.0)
    return productivity * capital**share * labor ** (1 - share)


def trend_of(economy):
    return (1 + economy.arguments.get("growth", 0)) * (1 + economy.arguments.get("population_growth", 0))


def accounts(result):
    """The residuals of the goods market and the government's budget, from households' choices."""
    economy, figures, mass = result.economy, result.statistics, result.distribution.mass.ravel()
    states = result.distribution.states[mass > 0]
    choice, probabilities = choices(result.policy.regularized_policy(), economy.task, states)
    weights = mass[mass > 0, None] * probabilities
    given = dict.fromkeys(
        ["labor_tax", "capital_tax", "consumption_tax", "progressivity", "depreciation"], 0.0
    )
    given |= {name: value for name, value in (economy.arguments | figures).items() if name in given}
    profile = np.array(economy.arguments.get("age_profile", [1.0]))
    efficiency = states[:, 1] * profile[states[:, -1].astype(int) if len(profile) > 1 else 0]
    earnings = result.wage * efficiency[:, None] * choice.hours
    consumption, mean = np.vdot(weights, choice.spending), np.vdot(weights, earnings)
    capital, trend, rate = result.capital, trend_of(economy), result.interest_rate
    output = output_of(economy, capital, mean / result.wage, economy.arguments.get("productivity", 1))
    goods = consumption + (trend - 1 + given["depreciation"]) * capital + figures["spending"] - output

    p, kept = given["progressivity"], 1 - given["labor_tax"] - figures.get("payroll_tax", 0)
    revenue = (
        mean - kept * mean**p * np.vdot(weights, earnings ** (1 - p)) - figures.get("payroll_tax", 0) * mean
    )
    revenue += (
        given["capital_tax"] * rate * (capital + figures["debt"]) + given["consumption_tax"] * consumption
    )
    outlays = figures["spending"] + figures["transfer"] + (1 + rate - trend) * figures["debt"]
    return {"goods_market": goods / output, "budget": (revenue - outlays) / output}


def steady_state(rng, economy):
    result = ham_env.solve_equilibrium(economy)
    return {"finer_rate": result.interest_rate - finer(result, 3).interest_rate} | accounts(result)


def learned(rng, economy, seed):
    exact = ham_env.solve_equilibrium(economy)
    rate = finer(exact, 4).interest_rate
    estimate = ConcaveHAMConfig(seed=seed).create().fit(economy)
    low, high = estimate.intervals["interest_rate"]
    error = estimate.interest_rate - rate
    return accounts(exact) | {
        "finer_rate": exact.interest_rate - rate,
        "learned": error / max(5e-4, 4 * estimate.standard_errors["interest_rate"]),
        "learned_error": error,
        "covered": bool(low <= exact.interest_rate <= high),
    }


def path(rng, economy):
    reform = draw.reform(rng, economy)
    result = ham_env.solve_transition(economy, **reform)
    series, arguments = result.path, economy.arguments
    dates = len(series["consumption"])
    capital = series.get("capital", np.zeros(dates))
    productivity = result.reform.values(economy, dates).get("productivity", arguments.get("productivity", 1))
    output = output_of(economy, capital, series["labor"], productivity)
    investment = trend_of(economy) * capital[1:] - (1 - arguments.get("depreciation", 0)) * capital[:-1]
    goods = (series["consumption"] + series["spending"] - output)[:-1] + investment
    again = ham_env.solve_transition(economy, **reform, grid_points=2 * len(result.before.policy.grid))
    return {
        "reform": reform,
        "path_goods_market": np.abs(goods / output[:-1]).max(),
        "path_arrival": series["interest_rate"][-1] - result.after.interest_rate,
        "finer_gain": result.welfare.gain - again.welfare.gain,
    }


def calibration(rng, economy):
    """The targets are one economy's statistics, and the search starts from other parameters."""
    truth, arguments = ham_env.solve_equilibrium(economy), economy.arguments
    statistics = {"discount": "capital_to_output" if truth.capital else "interest_rate"}
    if arguments.get("discount_spread"):
        statistics["discount_spread"] = "wealth_gini"
    elif arguments.get("consumption_share", 1) < 1:
        statistics["consumption_share"] = "hours"
    elif arguments.get("frisch"):
        statistics["work_disutility"] = "hours"
    elif not truth.capital:
        statistics["borrowing_limit"] = "share_in_debt"
    start = {name: arguments[name] * rng.uniform(0.7, 1) for name in statistics}
    start["discount"] = arguments["discount"] * (1 - rng.uniform(0, 0.5) * abs(1 - arguments["discount"]))
    targets = [(name, (truth.prices | truth.statistics)[name]) for name in statistics.values()]
    pairs = dict(zip(start, [targets[k] for k in rng.permutation(len(targets))], strict=True))
    found = finer(ham_env.solve_equilibrium(economy.replace(**start), calibrate=pairs), 2)
    figures = found.prices | found.statistics
    return {"target": max(abs(figures[name] - value) / max(abs(value), 1) for name, value in targets)}


def cycle(rng, economy):
    result = ham_env.solve_equilibrium(economy)
    return {"finer_capital": result.capital / finer(result, 2).capital - 1}


def with_one_discount(rng):
    env_id, arguments = draw.with_parts(rng)
    return env_id, {name: value for name, value in arguments.items() if not name.startswith("discount_")}


def stationary(rng):
    return rng.choice([draw.with_parts, draw.bonds, draw.life_cycle], p=[0.65, 0.2, 0.15])(rng)


# How each kind of trial draws its economy and checks it, and how many of twenty trials it gets.
KINDS = {
    "plain": (draw.plain, learned, 2),
    "parts": (draw.with_parts, steady_state, 5),
    "learned": (with_one_discount, learned, 1),
    "bonds": (draw.bonds, steady_state, 2),
    "life-cycle": (draw.life_cycle, steady_state, 3),
    "calibration": (stationary, calibration, 2),
    "path": (stationary, path, 4),
    "cycle": (draw.cycle, cycle, 1),
}


def trial(seed, kind="plain"):
    rng, (economy_of, check, _) = np.random.default_rng(seed), KINDS[kind]
    row, began = {"seed": seed, "kind": kind}, time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ham_env.ConvergenceWarning)
        try:
            row |= check(rng, make_economy(*economy_of(rng)), *[seed] * (check is learned))
            right = all(abs(row[name]) <= most for name, most in WITHIN.items() if name in row)
            row["verdict"] = "right" if right else "silent miss"
        except (ham_env.ConvergenceError, ham_env.ConvergenceWarning, ValueError) as error:
            row |= {"verdict": "declined", "why": str(error)}
    row["seconds"] = round(time.process_time() - began, 1)
    return row | ({"verdict": "stalled"} if row["seconds"] > STALL else {})


def summarize(rows):
    print(f"{len(rows)} economies: {dict(Counter(row['verdict'] for row in rows))}")
    print(f"The slowest took {max(row['seconds'] for row in rows)} s")
    for name in [*WITHIN, "learned_error"]:
        if errors := [abs(row[name]) for row in rows if name in row]:
            print(f"{name}, in {len(errors)}: median {np.median(errors):.2g}, largest {max(errors):.2g}")
    if covered := [row["covered"] for row in rows if "covered" in row]:
        print(f"95% intervals of the rate held the exact one in {sum(covered)} of {len(covered)}")
    for row in rows:
        if row["verdict"] != "right":
            print(row)


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:3], *["300", "20000"][len(sys.argv) - 1 :]])
    kinds = sys.argv[3:] or [kind for kind, (*_, number) in KINDS.items() for _ in range(number)]
    rows = []
    for seed in range(first, first + count):
        rows.append(trial(seed, kinds[seed % len(kinds)]))
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    summarize(rows)
