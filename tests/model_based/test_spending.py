from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env
from ham_agents import CFQIConfig
from ham_agents.model_based.power_spline import PowerSpline
from ham_agents.model_based.spending import second_term

SPENDING = CFQIConfig(reward="spending")


@pytest.mark.parametrize(
    ("name", "arguments", "most"),
    [
        ("Aiyagari-v0", {"risk_aversion": 10}, 5e-4),
        ("Aiyagari1994-v0", {"borrowing_limit": 2, "capital_tax": 0.3}, 3e-4),
        ("AiyagariContinuous-v0", {}, 1e-4),
        ("MultiAsset-v0", {"assets": 16}, 2e-4),
        ("AiyagariHours-v0", {"labor_tax": 0.2}, 3e-4),
        ("Aiyagari-v0", {"frisch": 2, "max_hours": 1}, 2e-4),
        ("MultiAsset-v0", {"assets": 2, "frisch": 0.3}, 2e-4),
        ("Huggett-v0", {}, 2e-4),
    ],
)
def test_it_is_near_optimal_and_survives_files_and_exports(name, arguments, most):
    import torch

    env = gym.make(name, **arguments)
    data = ham_env.collect(env, 10_000, seed=0)
    learner, seen = SPENDING.train(data, 0), data.observations[:200]
    assert -1e-6 < ham_env.evaluate(learner, env, households=100).consumption_loss < most
    actions = learner.predict(seen)
    learner.save("policy.h5")
    np.testing.assert_array_equal(ham_agents.load("policy.h5").predict(seen), actions)
    learner.to_d3rlpy().save_policy("policy.pt")
    scripted = torch.jit.load("policy.pt")(torch.tensor(seen)).numpy()
    np.testing.assert_allclose(
        learner.predict_value(seen, scripted), learner.predict_value(seen, actions), rtol=1e-5, atol=1e-4
    )
    true = ham_env.solve_household(env).predict_value(seen, actions)
    assert np.median(np.abs(learner.predict_value(seen, actions) - true)) < 0.03 * np.abs(true).mean() + 0.3


def test_raw_heads_learn_hours_too():
    env = gym.make("Aiyagari-v0", frisch=1.0, discount=0.8, z=(1.15, 0.3))
    learner = CFQIConfig().train(ham_env.collect(env, 10_000, seed=0), 0)
    assert ham_env.evaluate(learner, env).consumption_loss < 0.01
    learner.save("policy.h5")
    states = np.array([[1.0, 1.0], [12.0, 1.0]])
    poor, rich = ham_agents.load("policy.h5").predict(states)[:, 1]
    assert poor > rich and poor == learner.predict(states)[0, 1]


def test_a_disutility_of_work_that_is_no_power_is_learned():
    data = ham_env.collect(gym.make("AiyagariHours-v0"), 20_000, seed=0)
    hours = data.actions[:, 1].astype(float) + 1
    toil = SPENDING.train(
        replace(data, rewards=data.rewards + hours**3 / 3 - np.cosh(hours)), 0
    ).q_function.utility.disutility
    points = np.array([0.3, 0.8, 1.5])
    np.testing.assert_allclose(toil.marginal(points), np.sinh(points), rtol=2e-3)


@pytest.mark.parametrize(
    ("function", "slope"),
    [
        (lambda x: -((x + 0.1) ** -4), lambda x: 4 * (x + 0.1) ** -5),
        (lambda x: -np.exp(-x), lambda x: np.exp(-x)),
        (lambda x: np.log(x) + np.sqrt(x), lambda x: 1 / x + 0.5 / np.sqrt(x)),
        (lambda x: 12 * x - x**2, lambda x: 12 - 2 * x),
    ],
)
def test_the_spline_finds_the_slope_of_any_concave_curve(function, slope):
    x = np.random.default_rng(0).uniform(0.02, 5, 10_000)
    curve, points = PowerSpline(x, function(x)).curve.thinned(), np.array([0.2, 1, 3])
    found = np.interp(np.log(points + curve.shift), curve.nodes, curve.log_slope)
    np.testing.assert_allclose(found, np.log(slope(points)), atol=2e-3)


def test_one_term_of_a_sum_is_found_without_the_other():
    rng = np.random.default_rng(0)
    x = rng.uniform(0.01, 3, 5000)
    t = x + rng.uniform(0, 0.5, 5000)
    assert np.std(second_term(x, t, np.sin(t) - x**-3) - np.sin(t)) < 1e-3


def test_rewards_that_fall_with_spending_are_refused(env):
    data = ham_env.collect(env, 1000, seed=0)
    with pytest.raises(ValueError, match="cannot be learned as a function of spending"):
        SPENDING.train(replace(data, rewards=-data.rewards), 0)
