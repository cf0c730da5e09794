"""Learning Krusell and Smith's economy."""

import json
from dataclasses import replace

import gymnasium as gym
import pytest

import ham_agents
import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig

ID = "KrusellSmith-v0"
SHORT = {"discount": 0.95, "depreciation": 0.08}


def test_the_law_is_learned_from_one_log_whatever_its_header_says():
    true = SHORT | {"risk_aversion": 3, "persistence_bad": 0.7}
    data = ham_env.collect(gym.make(ID, **true), 100_000, seed=0)
    lying = replace(data, arguments=data.arguments | {"risk_aversion": 1, "persistence_bad": 0.95})
    result, exact = ConcaveHAMConfig().create().fit(lying), ham_env.solve_equilibrium(data.make_env())
    assert result.converged and abs(result.capital - exact.capital) < min(
        4 * result.standard_error, 0.005 * exact.capital
    )
    assert abs(result.z[1] - exact.z[1]) < 4 * result.standard_errors["slope_bad"] < 0.01
    result.policy.save("policy.h5")
    score = ham_env.evaluate(ham_agents.load("policy.h5"), gym.make(ID, z=result.z, **true), households=100)
    assert score.consumption_loss < 2e-4


def test_ham_solve_learns_it(ham):
    words = [word for name, value in SHORT.items() for word in ("--set", f"{name}={value}")]
    result = json.loads(ham("solve", "--env", ID, *words, "--rounds", 4, "--json").out)
    assert result["capital"] == pytest.approx(result["exact"]["capital"], rel=0.005)
    assert (
        result["intervals"]["slope_good"][0]
        <= result["law_of_motion"][1][1]
        <= result["intervals"]["slope_good"][1]
    )


def test_raw_heads_run_on_its_standard_datasets():
    data = ham_env.load_dataset("krusell-smith/medium-10k-v0")
    assert (
        ham_env.evaluate(CFQIConfig().train(data, 0), data.make_env(), households=50).consumption_loss < 0.02
    )
