"""CFQI with one smooth head for all states: hours, taxes, several assets, aggregate shocks and ages."""

import functools
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env
from ham_agents import CFQIConfig

SHORT_LIFE = {
    "age_profile": [1.0, 1.3, 1.5, 1.4, 1.1, 0, 0, 0],
    "survival": [0.99, 0.98, 0.97, 0.95, 0.9, 0.8, 0.6, 0],
    "working_years": 5,
    "max_assets": 8,
}
SMALL = {"income_states": 3, "max_assets": 30, "discount": 0.9}
FISCAL = {"progressivity": 0.15, "labor_tax": 0.2, "consumption_tax": 0.05, "growth": 0.02}
# The economy, the head, and the most that it may lose on 3,000 rows.
CASES = {
    "hours": ("AiyagariHours-v0", SMALL | {"borrowing_limit": 0.5}, "icnn", 1e-3),
    "leisure": (
        "AiyagariHours-v0",
        SMALL | FISCAL | {"frisch": 0, "consumption_share": 0.4},
        "max_affine",
        8e-3,
    ),
    "assets": ("MultiAsset-v0", {"assets": 2, "discount": 0.9}, "max_affine", 2e-3),
    "cycle": ("KrusellSmith-v0", {"discount": 0.9, "depreciation": 0.1}, "max_affine", 2e-3),
    "life": ("LifeCycle-v0", SHORT_LIFE, "icnn", 2e-3),
}


@functools.cache
def fitted(name):
    env_id, arguments, head, _ = CASES[name]
    env = gym.make(env_id, **arguments)
    data = ham_env.collect(env, 3000, seed=0)
    return env, data, CFQIConfig(head).train(data, 0)


@pytest.mark.parametrize("name", CASES)
def test_the_policy_is_near_optimal_and_q_has_the_right_level(name):
    env, data, learner = fitted(name)
    assert ham_env.evaluate(learner, env, households=30).consumption_loss < CASES[name][3]
    states, optimum = data.observations[:200], ham_env.solve_household(env)
    exact = optimum.predict_value(states, optimum.predict(states))
    found = learner.predict_value(states, optimum.predict(states))
    assert np.median(np.abs(found - exact)) < 0.1 * exact.std() + 0.01 * np.abs(exact).mean()


@pytest.mark.parametrize("name", CASES)
def test_no_action_in_the_support_beats_the_maximum(name):
    _, data, learner = fitted(name)
    q, rng = learner.q_function.fitted, np.random.default_rng(0)
    states = data.observations[:60].astype(float)
    states[:20, : data.task.budget.assets] = data.task.budget.min_assets  # where the constraints bind
    best = q.maximum(batch := q.states(states))
    for spread in np.geomspace(1e-4, 3, 60):
        others = batch.best + spread * rng.normal(size=batch.best.shape)
        others = batch.feasible.project(np.arange(len(states)), others)
        values = q.value(states, others)
        assert (values <= best + 1e-7 * (1 + np.abs(best))).all()


@pytest.mark.parametrize("name", CASES)
def test_a_saved_policy_is_the_same_and_stays_in_the_box(name):
    _, data, learner = fitted(name)
    learner.save("policy.h5")
    again, states = ham_agents.load("policy.h5"), data.observations[:40].copy()
    states[:3, 0] = [0, 1e6, 1e30]
    np.testing.assert_array_equal(again.predict(states), learner.predict(states))
    assert (np.abs(again.sample_action(states)) <= 1).all() and again.predict(states[:0]).shape[0] == 0
    pairs = data.observations[:40], data.actions[:40]
    np.testing.assert_array_equal(again.predict_value(*pairs), learner.predict_value(*pairs))


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize("name", CASES)
def test_the_export_and_its_torchscript_choose_as_cfqi_does(name):
    import torch

    _, data, learner = fitted(name)
    states, exported = data.observations[:40].copy(), learner.to_d3rlpy()
    states[:8, 0] = data.task.budget.min_assets
    np.testing.assert_array_equal(exported.predict(states), learner.predict(states))
    exported.save_policy("policy.pt")
    with torch.jit.optimized_execution(False):
        scripted = torch.jit.load("policy.pt")(torch.tensor(states)).numpy()
    ours, theirs = (data.task.decode(states, each)[1] for each in (learner.predict(states), scripted))
    np.testing.assert_allclose(theirs.savings, ours.savings, atol=2e-3)
    np.testing.assert_allclose(theirs.hours, ours.hours, atol=2e-3)


def test_the_policy_follows_aggregate_capital():
    env, data, learner = fitted("cycle")
    poor, rich = data.observations[:300].copy(), data.observations[:300].copy()
    poor[:, 3], rich[:, 3] = data.observations[:, 3].min(), data.observations[:, 3].max()

    def response(policy):
        low, high = (data.task.decode(each, policy.predict(each))[1].total for each in (poor, rich))
        return np.mean(high - low)

    assert response(learner) == pytest.approx(response(ham_env.solve_household(env)), rel=0.1)


def test_the_sampled_backup_ends_rewards_at_death():
    _, data, _ = fitted("life")
    learner = CFQIConfig("max_affine", "sampled").train(replace(data, rewards=np.ones(len(data))), 0)
    values, age = learner.predict_value(data.observations, data.actions), data.observations[:, 2]
    expected = 1.0
    for each in range(7, -1, -1):
        assert values[age == each].mean() == pytest.approx(expected, rel=0.08)
        expected = 1 + data.task.discount * SHORT_LIFE["survival"][each - 1] * expected


def test_the_units_of_rewards_do_not_matter():
    env, data, _ = fitted("hours")
    learner = CFQIConfig("icnn").train(replace(data, rewards=1e6 * data.rewards + 1e5), 0)
    assert ham_env.evaluate(learner, env).consumption_loss < CASES["hours"][3]


def test_a_state_that_does_not_exist_is_named():
    with pytest.raises(ValueError, match="labor must be one of"):
        fitted("hours")[2].predict([[1.0, 77.0]])


@pytest.mark.filterwarnings("error")
@pytest.mark.slow
def test_the_sampled_backup_survives_a_few_rich_households():
    """The best constant action loses 1.9%."""
    data = ham_env.load_dataset("aiyagari/random-100k-v0")[:40_000]
    learner = CFQIConfig("icnn", "sampled", tolerance=0.3).train(data, 0)
    assert ham_env.evaluate(learner, data.make_env()).consumption_loss < 0.015
