"""Aggregate shocks. Reference figures are an independent solver's: see ../reference/README.md."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.market import roots

ID = "KrusellSmith-v0"
SHORT = {"discount": 0.95, "depreciation": 0.08}


def test_the_exact_law_matches_the_reference(ham):
    result = json.loads(ham("exact", "--env", ID, "--json", "--out", "out").out)
    law = np.array(result["law_of_motion"])
    assert law[:, 1] == pytest.approx([0.965311, 0.963244], abs=1e-4)
    assert result["capital"] == pytest.approx(39.39, rel=0.0015)
    assert result["den_haan_mean"] == pytest.approx(0.00049, abs=2e-4) and result["den_haan_max"] < 0.003
    assert (
        result["r_squared_bad"] > 0.99999
        and result["investment_sd"] > result["output_sd"] > result["consumption_sd"]
    )
    assert gym.make(ID).unwrapped.z == pytest.approx(law.ravel(), abs=1e-5)
    assert gym.make(ID, z=law.tolist()).unwrapped.z == tuple(law.ravel())
    assert Path("out/cycle.png").exists() and not Path("out/market.png").exists()


@pytest.mark.parametrize("aversion", [1, 5])
def test_without_aggregate_risk_it_is_the_stationary_economy(aversion):
    same = {
        "productivity_bad": 1,
        "productivity_good": 1,
        "unemployment_good": 0.1,
        "stay_unemployed": [[0.6] * 2] * 2,
    }
    jobs = {"labor": [0.15, 1 / 0.9 - 0.15 / 9], "transition": [[0.6, 0.4], [0.04 / 0.9, 0.86 / 0.9]]}
    rest = {
        "discount": 0.99,
        "depreciation": 0.025,
        "home_production": 0,
        "temperature": 0,
        "max_assets": 600,
    }
    twin = ham_env.solve_equilibrium(gym.make("Aiyagari-v0", risk_aversion=aversion, **jobs, **rest))
    assert ham_env.solve_equilibrium(gym.make(ID, risk_aversion=aversion, **same)).capital == pytest.approx(
        twin.capital, rel=5e-4
    )


def test_with_full_depreciation_and_no_unemployment_the_law_has_a_closed_form():
    env = gym.make(
        ID, depreciation=1, discount=0.9, unemployment_bad=0, unemployment_good=0, time_endowment=1
    )
    law = np.reshape(ham_env.solve_equilibrium(env).z, (2, 2))
    np.testing.assert_allclose(
        law, np.column_stack([np.log(0.36 * 0.9 * np.array([0.99, 1.01])), [0.36] * 2]), atol=1e-3
    )


@pytest.mark.parametrize(
    "arguments",
    [{"benefit": 0}, {"benefit": 0, "risk_aversion": 10}, {"borrowing_limit": 2, "capital_tax": 0.3}],
)
def test_units_do_not_matter_in_other_calibrations(arguments):
    plain = ham_env.solve_equilibrium(gym.make(ID, **SHORT, **arguments), grid_points=200)
    money = {"time_endowment": 1 / 0.9, "benefit": 0.15, "borrowing_limit": 0} | arguments
    scaled = money | {name: 1e4 * money[name] for name in ("time_endowment", "benefit", "borrowing_limit")}
    large = ham_env.solve_equilibrium(gym.make(ID, **SHORT, **scaled), grid_points=200)
    assert (large.capital / 1e4, *large.z[1::2]) == pytest.approx((plain.capital, *plain.z[1::2]), rel=1e-3)
    assert plain.statistics["euler_error_mean"] < 1e-3


@pytest.mark.parametrize(("labor", "productivity", "jobless"), [(1, 0.99, 0.1), (0, 1.01, 0.04)])
def test_one_step_by_hand(labor, productivity, jobless):
    env = gym.make(ID, z=[[0.12, 0.967], [0.14, 0.963]])
    env.reset(options={"assets": 30.0, "labor": labor, "productivity": productivity, "capital": 40.0})
    observation, reward, *_ = env.step(np.array([0.8]))
    intensity = 40 * 0.9 / (1 - jobless)
    wage, rent = 0.64 * productivity * intensity**0.36, 0.36 * productivity * intensity**-0.64
    cash = (0.975 + rent) * 30 + wage * (1 / 0.9 - 0.15 * jobless / (1 - jobless) if labor else 0.15)
    ahead = np.exp(0.12) * 40**0.967 if labor else np.exp(0.14) * 40**0.963
    assert (observation[0], observation[3], reward) == pytest.approx(
        (0.9 * cash, ahead, np.log(0.1 * cash)), rel=1e-6
    )


def test_unemployment_is_at_its_rate_in_each_of_the_times():
    seen = ham_env.collect(gym.make(ID), 400_000, "random", seed=0).observations
    bad = seen[:, 2] < 1
    assert (bad.mean(), 1 - seen[bad, 1].mean(), 1 - seen[~bad, 1].mean()) == pytest.approx(
        (0.5, 0.1, 0.04), abs=0.006
    )


@pytest.mark.slow
def test_scores_agree_with_plain_simulation():
    env = gym.make(ID, **SHORT)
    optimum, values = ham_env.solve_household(env), []
    policies = optimum.predict, lambda seen: 0.7 + 0 * seen[:, :1]
    for policy in policies:
        households = gym.make_vec(ID, 3000, **SHORT)
        seen, total = households.reset(seed=0)[0], 0.0
        for period in range(180):
            seen, rewards, *_ = households.step(policy(seen))
            total += 0.95**period * rewards.mean()
        values.append(total)
    best, constant = (ham_env.evaluate(policy, env, households=3000) for policy in policies)
    assert best.value == pytest.approx(values[0], rel=0.02) and abs(best.consumption_loss) < 1e-7
    assert best.value - constant.value == pytest.approx(values[0] - values[1], rel=0.05)


def test_the_wrapper_fits_the_next_law():
    env = gym.make(ID)
    market, start = ham_env.EquilibriumWrapper(env), env.unwrapped.z
    assert market.update(ham_env.solve_household(env)) == pytest.approx(start, abs=1e-3)
    assert (
        market.z != start and env.unwrapped.z == market.z and market.capital == pytest.approx(39.4, rel=0.003)
    )
    market.update(lambda seen: 0.7 + 0 * seen[:, :1], periods=2000)
    assert market.capital < 20


def test_a_law_that_does_not_settle_exits_3(ham, monkeypatch):
    monkeypatch.setattr(roots, "MAX_BROYDEN_STEPS", 1)
    assert "did not converge" in ham("solve", "--env", ID, "--rounds", 1, status=3).err


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("exact --set unemployment_good=0.01", "of losing a job would be"),
        ("exact --set benefit=20", "benefit must be below"),
        ("exact --set frisch=1", "frisch must be 0"),
        ("exact --set z=[0.1,1.2,0.1,0.9]", "slopes"),
        ("transition --change benefit=0.3", "aggregate shocks"),
    ],
)
def test_bad_input_is_named(ham, words, message):
    assert message in ham(*words.split(), "--env", ID, status=2).err
