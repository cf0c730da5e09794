"""Ordinary inputs that once got a wrong number or a refusal. Right rates come from an independent solver."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import sweep

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig

BASE = {"discount": 0.96, "risk_aversion": 3, "home_production": 0, "max_assets": 150, "temperature": 0}
JOBS = [[0.5, 0.5], [0.05, 0.95]]
PAIRS = [[0.9, 0.1, 0, 0], [0.1, 0.9, 0, 0], [0, 0, 0.9, 0.1], [0, 0, 0.1, 0.9]]
RATES = {
    "dollars": (1.493, {"labor": [5000, 50000], "transition": JOBS, "risk_aversion": 5, "max_assets": 7.5e6}),
    "near the natural limit": (3.535, {"labor": [0.1, 1], "transition": JOBS, "borrowing_limit": 3}),
    "no risk": (4.167, {"labor": [1], "transition": [[1]]}),
    "rounded": (3.798, {"labor": [0.5, 1, 1.5], "transition": [[0.3333] * 3] * 3}),
    "a shared level": (
        2.816,
        {"labor": [0.3, 0.3, 1], "transition": [[0.2, 0.3, 0.5], [0, 0.8, 0.2], [0.05, 0, 0.95]]},
    ),
    "permanent types": (2.960, {"labor": [0.5, 1, 1.5, 3], "transition": PAIRS, "shares": [0.25] * 4}),
}
QUICK = ("dollars", "no risk", "permanent types")


def learn(env, **settings):
    return ConcaveHAMConfig(**settings).create().fit(env)


def near(result, rate):
    return abs(result.interest_rate - rate) < max(5e-4, 4 * result.standard_errors["interest_rate"])


@pytest.mark.filterwarnings("ignore:with no risk", "ignore:the rows of transition")
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=() if case in QUICK else pytest.mark.slow) for case in RATES]
)
def test_both_solvers_give_the_right_rate(case):
    rate, arguments = RATES[case]
    env = gym.make("Aiyagari-v0", **BASE | arguments)
    assert 100 * ham_env.solve_equilibrium(env).interest_rate == pytest.approx(rate, abs=0.003)
    learned = learn(env, rounds=6)
    assert learned.converged and near(learned, rate / 100)


@pytest.mark.slow
def test_a_cap_that_nobody_reaches_changes_nothing_or_fails_the_run(ham):
    words = "solve", "--env", "Aiyagari1994-v0", "--set", "max_assets=10000", "--json"
    assert json.loads(ham(*words).out)["interest_rate"] == pytest.approx(0.02916, abs=5e-4)
    raw = json.loads(ham(*words, "--reward", "raw", "--samples", 3000, "--rounds", 8, status=3).out)
    assert not raw["converged"] and raw["trouble"]


@pytest.mark.parametrize("unit", [pytest.param(1e-3, marks=pytest.mark.slow), 1e7])
def test_units_never_matter(unit):
    def figures(unit):
        money = {
            "labor": [0.3 * unit, unit],
            "borrowing_limit": unit,
            "max_assets": 40 * unit,
            "z": (1.2, 0.115),
        }
        env = gym.make("Aiyagari-v0", **BASE | money, transition=JOBS)
        data, exact = ham_env.collect(env, 5000, seed=0), ham_env.solve_equilibrium(env)
        policies = [CFQIConfig(reward=reward).train(data, 0) for reward in ("raw", "spending")]
        losses = [
            ham_env.evaluate(each, env).consumption_loss for each in (lambda x: 0.6 + 0 * x[:, :1], *policies)
        ]
        return exact.interest_rate, exact.statistics["wealth_gini"], learn(data).interest_rate, *losses

    assert figures(unit) == pytest.approx(figures(1.0), rel=0.01, abs=1e-4)


def test_risk_aversion_next_to_1_is_log_utility():
    env = gym.make("Aiyagari-v0", risk_aversion=0.9999999999999999)
    assert ham_env.evaluate(lambda x: 0.7 + 0 * x[:, :1], env).consumption_loss == pytest.approx(
        0.01906, abs=2e-5
    )


def test_a_chain_that_is_not_the_process_asked_for_is_named():
    with pytest.warns(UserWarning, match=r"persistence is 0\.9998.*income_method"):
        gym.make("Aiyagari1994-v0", income_persistence=0.99)
    env = gym.make("Aiyagari1994-v0", income_persistence=0.99, income_method="rouwenhorst", max_assets=1000)
    assert ham_env.solve_equilibrium(env).interest_rate == pytest.approx(0.0303, abs=3e-4)


@pytest.mark.slow
def test_twenty_levels_some_of_them_rare():
    env = gym.make(
        "Aiyagari1994-v0",
        income_states=20,
        income_persistence=0.9,
        income_method="rouwenhorst",
        max_assets=400,
    )
    learned = learn(env, rounds=5)
    assert learned.converged and near(learned, ham_env.solve_equilibrium(env).interest_rate)


def test_types_need_shares():
    with pytest.raises(ValueError, match=r"permanent types.*Set shares"):
        gym.make("Aiyagari-v0", labor=[0.5, 1, 1.5, 3], transition=PAIRS)


def test_a_row_far_from_1_is_still_refused():
    with pytest.raises(ValueError, match=r"sums to 1\.8"):
        gym.make("Aiyagari-v0", transition=[[0.9, 0.9], [0.1, 0.9]])


def test_the_table_says_what_it_solved(ham):
    assert "Aiyagari-v0 at temperature 0.1" in ham("exact").out
    Path("empty.toml").touch()
    assert "sets nothing" in ham("exact", "--config", "empty.toml", status=2).err


def test_assets_that_would_grow_for_ever_are_named():
    env = gym.make("Aiyagari1994-v0", z=(1.2, 0.13))
    with pytest.warns(UserWarning, match="grow without bound"):
        ham_env.solve_household(env)


def test_reset_takes_its_own_float32_observation():
    env = gym.make("Aiyagari1994-v0", borrowing_limit=0.3)
    env.reset(seed=0)
    assets, labor = env.step(np.array([-1.0]))[0]
    assert env.reset(options={"assets": assets, "labor": labor})[0][0] == assets


@pytest.mark.parametrize(
    "seed", [5, *(pytest.param(seed, marks=pytest.mark.slow) for seed in (1, 7, 11, 12))]
)
def test_economies_that_nobody_chose(seed):
    assert sweep.trial(seed)["verdict"] == "right"
