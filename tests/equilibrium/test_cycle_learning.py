"""Learning Krusell and Smith's economy."""

import json
from dataclasses import replace

import gymnasium as gym
import intervals
import numpy as np
import pytest

import ham_agents
import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_agents.equilibrium.model import ModelEstimator

ID = "KrusellSmith-v0"
SHORT = {"discount": 0.95, "depreciation": 0.08}
LONG_SPELLS = [[0.9, 0.38], [0.95, 0.85]]  # far from the default, so that a learner cannot assume it


def panel(households, periods, seed=0):
    return intervals.cycle_panel(gym.make(ID, **SHORT), households, periods, seed)


def learn(data, **keywords):
    return ConcaveHAMConfig().create().fit(data, **keywords)


def estimator_of(data):
    return ModelEstimator.from_log(data.make_env().unwrapped.economy, data)


def aggregate_counts(data):
    good = [(rows[:, 2] > 1).astype(int) for rows in (data.observations, data.next_observations)]
    return np.bincount(2 * good[0] + good[1], minlength=4).reshape(2, 2)


def frequencies_of_staying_unemployed(data):
    unemployed = data[data.observations[:, 1] == 0]
    return aggregate_counts(unemployed[unemployed.next_observations[:, 1] == 0]) / aggregate_counts(
        unemployed
    )


def estimated_spells(result):
    unemployed = result.model.income.chain.transition.reshape(2, 2, 2, 2)[:, 0]
    return unemployed[:, :, 0] / unemployed.sum(axis=2)


def shuffled(data):
    return data[np.random.default_rng(0).permutation(len(data))]


def with_capital(data, change):
    """The same choices at other levels of capital."""
    before, after = data.observations.copy(), data.next_observations.copy()
    before[:, 3], after[:, 3] = change(before[:, 3]), change(after[:, 3])
    choice = data.task.decode(before, data.actions)[1]
    after[:, 0] = choice.total
    rewards = np.log(np.maximum(choice.spending, 1e-10))
    return replace(data, observations=before, next_observations=after, rewards=rewards)


@pytest.mark.slow
def test_the_law_is_learned_from_one_log_whatever_its_header_says():
    true = SHORT | {"risk_aversion": 3, "persistence_bad": 0.7, "stay_unemployed": LONG_SPELLS}
    data = ham_env.collect(gym.make(ID, **true), 100_000, seed=0)
    lies = {"risk_aversion": 1, "persistence_bad": 0.95, "stay_unemployed": [[0.3, 0.1], [0.3, 0.1]]}
    lying = replace(data, arguments=data.arguments | lies)
    result, exact = ConcaveHAMConfig().create().fit(lying), ham_env.solve_equilibrium(data.make_env())
    assert result.converged and abs(result.capital - exact.capital) < min(
        4 * result.standard_error, 0.005 * exact.capital
    )
    assert estimated_spells(result) == pytest.approx(frequencies_of_staying_unemployed(data))
    assert len(result.assumptions) == 1 and "its own aggregate shock" in result.assumptions[0]
    assert abs(result.z[1] - exact.z[1]) < 4 * result.standard_errors["slope_bad"] < 0.01
    result.policy.save("policy.h5")
    score = ham_env.evaluate(ham_agents.load("policy.h5"), gym.make(ID, z=result.z, **true), households=100)
    assert score.consumption_loss < 2e-4


@pytest.mark.slow
def test_ham_solve_learns_it(ham):
    arguments = SHORT | {"stay_unemployed": LONG_SPELLS}
    words = [word for name, value in arguments.items() for word in ("--set", f"{name}={value}")]
    result = json.loads(ham("solve", "--env", ID, *words, "--rounds", 4, "--json").out)
    assert result["capital"] == pytest.approx(result["exact"]["capital"], rel=0.005)
    low, high = result["intervals"]["capital"]
    assert abs(result["capital"] - result["exact"]["capital"]) < high - low
    assert (
        result["intervals"]["slope_good"][0]
        <= result["law_of_motion"][1][1]
        <= result["intervals"]["slope_good"][1]
    )


@pytest.mark.slow
def test_raw_heads_run_on_its_standard_datasets():
    data = ham_env.load_dataset("krusell-smith/medium-10k-v0")
    score = ham_env.evaluate(CFQIConfig().train(data, 0), data.make_env(), households=50)
    assert score.consumption_loss < 0.004  # the best constant action loses 2.3%


@pytest.mark.slow
def test_one_history_gives_the_intervals_of_its_dates():
    data = panel(300, 100)
    with pytest.warns(UserWarning, match="shock once.*100 distinct dates"):
        result = learn(data)
    exact = ham_env.solve_equilibrium(data.make_env())
    assert result.converged and abs(result.capital - exact.capital) < 3 * result.standard_error
    # Capital follows the share of good times, which 100 dates of this chain show only to about 0.13.
    assert 0.003 < result.standard_error / exact.capital < 0.03


def test_dates_are_found_in_any_order_and_in_panels_of_any_size():
    parts = [panel(200, 60, seed=1), panel(7, 90, seed=2), panel(33, 40, seed=3)]
    dates = sum(aggregate_counts(part) / size for part, size in zip(parts, (200, 7, 33), strict=True))
    for data in (sum(parts), shuffled(sum(parts))):
        estimator = estimator_of(data)
        assert estimator.review.rejection is None and len(estimator.review.rows) == len(data)
        # Histories that start alike cannot be told apart until they part.
        assert np.abs(estimator.review.dates - dates).sum() <= 8
        estimate = estimator.estimate().income.chain.transition.reshape(2, 2, 2, 2)[:, 1].sum(axis=2)
        assert estimate == pytest.approx(dates / dates.sum(axis=1, keepdims=True), abs=0.015)


@pytest.mark.parametrize("decimals", [0, 1, 3])
def test_rounded_capital_never_adds_dates(decimals):
    exact = panel(100, 100)
    data = shuffled(with_capital(exact, lambda capital: capital.round(decimals)))
    dates = estimator_of(data).review.dates
    assert 50 <= dates.sum() <= 100 and dates / dates.sum() == pytest.approx(
        aggregate_counts(exact) / len(exact)
    )
    unbalanced = estimator_of(data[:9000]).review
    if decimals:
        assert 10 <= unbalanced.dates.sum() <= 100
    else:
        assert "too few to identify dates" in unbalanced.warnings[0]


def test_dates_are_found_where_each_household_sees_its_own_capital():
    noise = np.random.default_rng(0).normal(1, 0.01, 100)
    data = intervals.cycle_panel(gym.make(ID, **SHORT), 100, 100, seed=0, capital_error=noise)
    for rows in (data[:-50], shuffled(data)):
        assert 50 <= estimator_of(rows).review.dates.sum() <= 150


def test_a_log_that_cannot_show_its_dates_says_what_is_assumed():
    data = ham_env.collect(gym.make(ID, **SHORT), 20_000, seed=0)
    assert not estimator_of(data).review.warnings
    for log in (with_capital(data, lambda capital: capital.round(1)), replace(data, behavior="unknown")):
        review = estimator_of(log).review
        assert review.dates is None and "every row has its own aggregate shock" in review.warnings[0]


def with_next_job(data, job):
    after = data.next_observations.copy()
    after[:, 1] = job
    return replace(data, next_observations=after)


@pytest.mark.slow
def test_job_losses_that_do_not_fit_the_unemployment_rates_exit_3(ham):
    data = ham_env.collect(gym.make(ID, **SHORT), 10_000, seed=0)
    employed, coin = data.observations[:, 1] == 1, np.random.default_rng(0).random(len(data)) < 0.5
    with_next_job(data, np.where(employed, coin, data.next_observations[:, 1])).save("log.h5")
    assert "job losses do not fit the unemployment rates" in ham("solve", "--data", "log.h5", status=3).err
    secure = with_next_job(data, np.where(employed, 1, data.next_observations[:, 1]))
    assert "job losses do not fit" in estimator_of(secure).review.rejection


def test_an_aggregate_state_that_follows_a_households_job_is_rejected():
    data = ham_env.collect(gym.make(ID, **SHORT), 20_000, seed=0)
    switched = data.observations[:, 2] != data.next_observations[:, 2]
    dropped = switched & (data.observations[:, 1] == 0) & (np.arange(len(data)) % 2 == 0)
    assert (
        "aggregate state depend on the household's own job" in estimator_of(data[~dropped]).review.rejection
    )


def test_rewards_that_depend_on_the_aggregate_state_are_noticed():
    data = ham_env.collect(gym.make(ID, **SHORT), 5000, seed=0)
    estimator = estimator_of(replace(data, rewards=data.rewards + 0.1 * (data.observations[:, 2] > 1)))
    estimator.estimate()
    assert "depend on productivity" in estimator.fit.misspecification()


@pytest.mark.slow
def test_spending_outside_the_data_is_checked_at_the_peak_of_the_cycle():
    large_shocks = {"discount": 0.9, "depreciation": 0.1, "productivity_bad": 0.9, "productivity_good": 1.1}
    data = ham_env.collect(gym.make(ID, max_assets=8, **large_shocks), 20_000, seed=0)
    # Mean spending is 1.17, and 1.42 at the peak.
    with pytest.warns(ham_env.ConvergenceWarning, match="outside the logged range"):
        result = learn(data[data.rewards < np.log(1.35)])
    assert result.share_outside_data > 0.5
