"""Learning a life cycle, with its survival."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_agents.model_based.survival import Lives

SURVIVAL = [0.99, 0.9, 0.99, 0.98, 0.95, 0.9, 0.7, 0]  # with a jump, which a smooth curve would miss
SHORT = {
    "age_profile": [0.6, 1, 1.2, 1.2, 1, 0, 0, 0],
    "survival": SURVIVAL,
    "working_years": 5,
    "replacement_rate": 0.3,
    "consumption_share": 1,
    "discount": 0.9,
    "depreciation": 0.3,
    "max_assets": 6,
    "z": (0.7, 0.6),
}
# Then logged budgets do not depend on the population, so that a header can misstate it.
NO_TRANSFERS = SHORT | {"replacement_rate": 0, "bequests_to_output": 0}


@pytest.fixture
def short():
    return gym.make("LifeCycle-v0", **SHORT)


def learn(source, **settings):
    return ConcaveHAMConfig(**settings).create().fit(source)


def near(result, env):
    error = result.interest_rate - ham_env.solve_equilibrium(env).interest_rate
    return abs(error) < 4 * result.standard_errors["interest_rate"] < 0.02


def test_survival_comes_from_the_rows_whatever_the_header_says():
    short = gym.make("LifeCycle-v0", **NO_TRANSFERS)
    data = ham_env.collect(short, 50_000, "random", seed=0)
    lies = {"survival": [0.9] * 7 + [0], "risk_aversion": 5, "transition": [[0.5, 0.5], [0.5, 0.5]]}
    result = learn(replace(data, arguments=data.arguments | lies))
    assert result.model.demography.survival == pytest.approx(SURVIVAL, abs=0.02)
    assert result.converged and near(result, short)
    with pytest.raises(ValueError, match="survival is determined by the dataset"):
        ConcaveHAMConfig().create().fit(data, economy={"survival": lies["survival"]})


@pytest.mark.slow
def test_the_simulator_gives_the_equilibrium_and_the_gains_by_age(short):
    result = learn(short, rounds=5)
    assert result.converged and near(result, short)
    found, exact = (ham_env.solve_transition(each, {"replacement_rate": 0.1}) for each in (result, short))
    low, high = found.intervals["gain_by_age"]
    assert (np.abs(found.welfare.by_age - exact.welfare.by_age) < high - low + 1e-4).all()


def test_a_policy_from_one_log_is_near_optimal_and_survives_a_file():
    env = gym.make("LifeCycle-v0")
    data = ham_env.collect(env, 100_000, seed=0)
    learner, seen = CFQIConfig(reward="spending").train(data, 0), data.observations[:200]
    assert -1e-6 < ham_env.evaluate(learner, env).consumption_loss < 5e-4
    learner.save("policy.h5")
    np.testing.assert_array_equal(ham_agents.load("policy.h5").predict(seen), learner.predict(seen))


def test_ages_that_the_log_lacks_are_named(short):
    data = ham_env.collect(short, 10_000, seed=0)
    with pytest.warns(ham_env.ConvergenceWarning, match="no rows at age 5 to 6.*too many"):
        assert not learn(data[data.observations[:, 2] < 5]).converged


def test_deaths_that_depend_on_assets_fail_the_run(short):
    data = ham_env.collect(short, 30_000, seed=0)
    spared = data.terminals & (data.observations[:, 0] > 3) & (data.observations[:, 2] < 7)
    with pytest.warns(ham_env.ConvergenceWarning, match="deaths depend on assets"):
        assert not learn(data[~spared]).converged


def test_newborns_who_start_elsewhere_fail_the_run():
    env = gym.make("LifeCycle-v0", **NO_TRANSFERS, newborn_shares=[0.9, 0.1])
    data = ham_env.collect(env, 10_000, "random", seed=0)
    with pytest.warns(ham_env.ConvergenceWarning, match="Set newborn_shares"):
        assert not learn(replace(data, arguments=data.arguments | {"newborn_shares": [0.5, 0.5]})).converged


def test_smoothing_beats_frequencies_and_its_draws_show_its_error():
    rng, mortality = np.random.default_rng(0), 1e-3 * np.exp(np.arange(60) / 14)
    errors, raw, spreads = [], [], []
    for died in rng.binomial(500, mortality, (30, 60)):
        lives = Lives(500.0 - died, died.astype(float))
        errors.append(1 - lives.survival[:-1] - mortality)
        raw.append(died / 500 - mortality)
        spreads.append(np.sum(lives.draw(rng) - lives.survival))
    assert np.mean(np.square(errors)) < 0.3 * np.mean(np.square(raw))
    assert 0.6 < np.std(spreads) / np.std(np.sum(errors, axis=1)) < 1.6
