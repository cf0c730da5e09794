"""Logs whose rows are not independent, or that contradict what the model-based estimate assumes."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import ConcaveHAMConfig
from ham_agents.equilibrium.model import ModelEstimator


def learn(data):
    return ConcaveHAMConfig().create().fit(data)


def estimator_of(data):
    return ModelEstimator.from_log(data.make_env().unwrapped.economy, data)


def review(data):
    return estimator_of(data).review


def misspecification(data):
    estimator = estimator_of(data)
    estimator.estimate()
    return estimator.fit.misspecification()


def with_next_labor(data, labor):
    after = data.next_observations.copy()
    after[:, 1] = labor
    return replace(data, next_observations=after)


@pytest.mark.parametrize(
    "env_id",
    ["Aiyagari-v0", "Aiyagari1994-v0", "AiyagariContinuous-v0", "AiyagariHours-v0", "KrusellSmith-v0"],
)
@pytest.mark.parametrize("behavior", ["uniform", "random", "optimal"])
def test_correct_logs_pass_whole(env_id, behavior):
    env = gym.make(env_id)
    behavior = ham_env.solve_household(env, 100) if behavior == "optimal" else behavior
    for size in (300, 20_000):
        found = review(ham_env.collect(env, size, behavior, seed=size))
        assert len(found.rows) == size and found.dates is found.rejection is None and not found.warnings


@pytest.mark.slow
def test_a_log_joined_to_itself_gives_the_same_intervals(env):
    data = ham_env.collect(env, 2000, seed=0)
    data = replace(data, rewards=data.rewards + np.random.default_rng(0).normal(0, 0.1, len(data)))
    with pytest.warns(UserWarning, match="Only 2,000 of its 8,000 transitions"):
        repeated = learn(data + data + data + data)
    assert repeated.converged and repeated.intervals == learn(data).intervals


@pytest.mark.parametrize("env_id", ["Aiyagari-v0", "AiyagariContinuous-v0", "KrusellSmith-v0"])
def test_rows_that_are_repeated_unevenly_count_once(env_id):
    data = ham_env.collect(gym.make(env_id), 3000, seed=0)
    resample = np.random.default_rng(0).integers(3000, size=6000)
    assert len(review(data[resample]).rows) == len(set(resample))
    assert len(review(data + data[:1000]).rows) == len(review(data + data[[5] * 500]).rows) == 3000


def test_equal_rows_at_the_borrowing_limit_are_not_copies(env):
    data = ham_env.collect(env, 10_000, lambda seen: -1 + 0 * seen[:, :1], seed=0)
    assert len(np.unique(data.observations, axis=0)) < 100
    assert len(review(data).rows) == 10_000 and len(review(data + data).rows) == 10_000


@pytest.mark.parametrize("env_id", ["Aiyagari-v0", "AiyagariContinuous-v0"])
def test_episodes_that_share_a_seed_count_once(env_id):
    env = gym.make(env_id)
    size = env.action_space.shape[0]
    logs = [
        ham_env.collect(env, 2000, lambda seen, a=a: np.full((len(seen), size), a), seed=0)
        for a in (0.2, 0.5, 0.7)
    ]
    by_date = np.arange(6000).reshape(30, 200).T.ravel()  # as a vector environment logs them
    for data in (sum(logs), sum(logs)[by_date]):
        assert len(review(data).rows) == 2000 and review(data).rejection is None


def test_job_loss_that_depends_on_assets_fails_the_run(env):
    data = ham_env.collect(env, 10_000, seed=0)
    safe = (data.observations[:, 0] > 10) & (data.observations[:, 1] == 1)
    with pytest.warns(ham_env.ConvergenceWarning, match="transitions of labour depend on assets"):
        assert not learn(with_next_labor(data, np.where(safe, 1, data.next_observations[:, 1]))).converged
    thrifty = data.actions[:, 0] > 0.5
    data = with_next_labor(data, np.where(thrifty, 1, data.next_observations[:, 1]))
    assert "depend on the share of cash that is spent" in review(data).rejection


def test_a_chain_of_second_order_is_rejected(env):
    """Nobody saves, so assets tell nothing. A job that was just found is never lost."""
    data, rng, labor = ham_env.collect(env, 5000, seed=0), np.random.default_rng(0), [1, 1]
    for draw in rng.random(5000):
        labor.append(1 if labor[-2:] == [0, 1] else int(draw > 0.3))
    states = np.column_stack([np.zeros(5001), labor[1:]])
    data = replace(data, observations=states[:-1], next_observations=states[1:], actions=-np.ones((5000, 1)))
    assert "depend on the previous period's" in review(data).rejection


def test_continuous_labour_beyond_the_economys_range_is_rejected():
    data = ham_env.collect(gym.make("AiyagariContinuous-v0", income_sd=0.5), 3000, seed=0)
    narrow = replace(data, arguments=data.arguments | {"income_sd": 0.1})
    assert "outside the economy's range" in review(narrow).rejection


def test_rewards_are_still_checked_in_a_log_joined_to_itself(env):
    data = ham_env.collect(env, 3000, seed=0)
    data = replace(data, rewards=data.rewards + 0.02 * data.observations[:, 0])
    assert "depend on assets" in misspecification(data + data)


def test_rewards_that_rise_with_hours_are_noticed():
    data = ham_env.collect(gym.make("AiyagariHours-v0"), 10_000, seed=0)
    choice = data.task.decode(data.observations, data.actions)[1]
    assert misspecification(data) is None
    interaction = 0.02 * choice.hours * np.log(choice.spending + 0.1)  # it outweighs the first hours' cost
    assert "do not fall with hours" in misspecification(replace(data, rewards=data.rewards + interaction))


def test_a_result_names_spending_outside_its_data_at_any_date(env):
    result = learn(ham_env.collect(env, 2000, seed=0))
    least, most = result.data_range.spending
    spending = np.array([least, 2 * most])
    assert result.data_range.note(result.data_range.share_outside(spending, np.array([0.995, 0.005]))) is None
    assert result.data_range.note(result.data_range.share_outside(spending, np.array([0.8, 0.2]))).startswith(
        "20.0% of households spend outside"
    )
