import json
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_env.economy.actions import Period


def learn(data, **keywords):
    return ConcaveHAMConfig().create().fit(data, **keywords)


def counted(data):
    counts = np.zeros((2, 2))
    np.add.at(counts, (data.observations[:, 1].astype(int), data.next_observations[:, 1].astype(int)), 1)
    return counts / counts.sum(axis=1, keepdims=True)


def test_one_log_reaches_the_limit_whatever_its_header_says(monkeypatch):
    true = {"risk_aversion": 4, "transition": [[0.7, 0.3], [0.2, 0.8]], "temperature": 0, "max_assets": 60}
    data = ham_env.collect(gym.make("Aiyagari-v0", z=(1.0, 0.16), **true), 20_000, seed=0)
    limit = ham_env.solve_equilibrium(gym.make("Aiyagari-v0", **true | {"transition": counted(data)}))
    lies = {"risk_aversion": 1, "home_production": 0.5, "transition": [[0.5, 0.5], [0.1, 0.9]]}
    replace(data, arguments=data.arguments | lies).save("lying.h5")
    monkeypatch.delattr(Period, "live")  # no household can be stepped
    result = learn(ham_env.load_dataset("lying.h5"))
    assert result.converged and result.capital == pytest.approx(limit.capital, rel=5e-4)
    assert result.intervals.keys() >= result.statistics.keys() | result.prices.keys()
    assert all(
        low <= (result.prices | result.statistics)[key] <= high
        for key, (low, high) in result.intervals.items()
    )


@pytest.mark.slow
def test_standard_files_and_minari_ids_give_one_answer(ham):
    data = ham_env.load_dataset("aiyagari/medium-1k-v0")
    data.save("log.h5")
    data.to_minari("test/log-v0")
    names = ("aiyagari/medium-1k-v0", "log.h5", "minari:test/log-v0")
    results = [json.loads(ham("solve", "--data", name, "--temperature", 0, "--json").out) for name in names]
    assert [each["capital"] for each in results] == pytest.approx([results[0]["capital"]] * 3, rel=1e-5)
    assert abs(results[0]["capital"] - results[0]["exact"]["capital"]) < 4 * results[0]["standard_error"]


def test_a_log_serves_an_economy_with_other_institutions():
    data = ham_env.load_dataset("aiyagari/uniform-10k-v0")
    other = {"labor_tax": 0.3, "depreciation": 0.1, "temperature": 0}
    limit = ham_env.solve_equilibrium(gym.make("Aiyagari-v0", transition=counted(data), **other))
    assert learn(data, economy=other).capital == pytest.approx(limit.capital, rel=5e-4)
    with pytest.raises(ValueError, match="risk_aversion is determined by the dataset"):
        learn(data, economy={"risk_aversion": 2})


def test_what_one_log_cannot_tell_is_said():
    with pytest.raises(ValueError, match="shocks depend on prices"):
        learn(ham_env.collect(gym.make("Aiyagari-v0", job_loss_elasticity=2), 1000, seed=0))
    data = ham_env.collect(gym.make("Aiyagari1994-v0", income_states=3), 3000, seed=0)
    stuck = data[(data.observations[:, 1] < 3) | (data.next_observations[:, 1] > 3)]
    with pytest.warns(ham_env.ConvergenceWarning, match="never left"):
        assert not learn(stuck).converged


@pytest.mark.slow
def test_rare_moves_widen_the_interval():
    env = gym.make("Aiyagari-v0", temperature=0, transition=[[0.9, 0.1], [0.002, 0.998]], max_assets=60)
    data = ham_env.collect(env, 600, seed=0)
    data = data[(data.observations[:, 1] == 0) | (data.next_observations[:, 1] == 1)]
    with pytest.warns(UserWarning):
        low, high = learn(data).intervals["interest_rate"]
    assert low < ham_env.solve_equilibrium(env).interest_rate < high


@pytest.mark.slow
def test_noisy_rewards_widen_the_interval_and_keep_the_truth_inside():
    env = gym.make("Aiyagari-v0", temperature=0, risk_aversion=2)
    data = ham_env.collect(env, 20_000, seed=0)
    noisy = learn(replace(data, rewards=data.rewards + np.random.default_rng(0).normal(0, 0.5, len(data))))
    assert noisy.standard_error > learn(data).standard_error
    assert abs(noisy.capital - ham_env.solve_equilibrium(env).capital) < 3 * noisy.standard_error


def test_rewards_that_depend_on_more_than_spending_fail_the_run():
    data = ham_env.load_dataset("aiyagari/uniform-10k-v0")
    with pytest.warns(ham_env.ConvergenceWarning, match="depend on assets"):
        learn(replace(data, rewards=data.rewards + 0.02 * data.observations[:, 0]))


def test_spending_outside_the_log_is_reported():
    data = ham_env.load_dataset("aiyagari/uniform-10k-v0")
    with pytest.warns(UserWarning, match="outside the logged range"):
        history = CFQIConfig(reward="spending").create().fit(data[data.rewards > 0.4])
    assert history[-1][1]["share_outside_data"] > 0.5


@pytest.mark.slow
def test_a_function_of_the_population_is_calibrated_from_a_log():
    def median_assets(households):
        ordered = households.sort_values("assets")
        return np.interp(0.5, ordered["mass"].cumsum(), ordered["assets"])

    data = ham_env.load_dataset("aiyagari/uniform-10k-v0")
    result = learn(data, economy={"temperature": 0}, calibrate={"discount": (median_assets, 3.5)})
    low, high = result.intervals["discount"]
    assert median_assets(result.households()) == pytest.approx(3.5, rel=1e-3)
    assert result.converged and low < result.economy.discount < high < low + 0.01
