"""A policy's own Q-function, against rollouts of the environment, a finer grid and a case worked by hand."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.data.behaviors import behavior_policy

SHORT = {"age_profile": [1, 1.5, 1, 0, 0], "survival": [0.9, 0.8, 0.7, 0.6, 0], "working_years": 3}


def constant(*action):
    return lambda seen: np.tile(action, (len(seen), 1))


def returns(name, arguments, policy, start, action, size=4000):
    """Discounted returns from one state and action, from the vector environment alone."""
    envs = gym.make_vec(name, size, max_episode_steps=-1, **arguments)
    discount = envs.unwrapped.economy.task.discount
    envs.reset(seed=5, options=start)
    actions, total, weight = np.tile(action, (size, 1)), 0.0, np.ones(size)
    while weight.max() > 1e-5:
        seen, rewards, died, _, _ = envs.step(actions)
        total, weight, actions = total + weight * rewards, weight * discount * ~died, policy(seen)
    return total


def wavy(seen):
    """It depends on aggregate capital through a kink, which no polynomial follows."""
    return 0.75 + 0.1 * seen[:, 1:2] + 0.1 * np.abs(seen[:, 3:4] - 39.5).clip(0, 1)


CASES = {
    "constant": ("Aiyagari-v0", {}, constant(0.7), {"assets": 0.3, "labor": 0}),
    "uniform": ("Aiyagari-v0", {}, ham_env.UniformPolicy(), {"assets": 4, "labor": 1}),
    "continuous": ("AiyagariContinuous-v0", {"discount": 0.9}, constant(0.5), {"assets": 2, "labor": 0.77}),
    "hours": ("AiyagariHours-v0", {"discount": 0.9}, constant(0.6, -0.2), {"assets": 3, "labor": 1}),
    "bonds": ("Huggett-v0", {"discount": 0.9}, constant(0.6), {"assets": -2, "labor": 1}),
    "life": (
        "LifeCycle-v0",
        SHORT | {"discount": 1.1},
        constant(0, 0),
        {"assets": 1, "labor": 1.27, "age": 1},
    ),
    "cycle": ("KrusellSmith-v0", {}, wavy, {"assets": 8, "labor": 1, "times": 0, "capital": 40}),
    "portfolio": ("MultiAsset-v0", {"assets": 2}, constant(0.6, 0.3), {"assets": [1, 2], "labor": 0}),
}


@pytest.mark.filterwarnings("ignore:.*max_assets")
@pytest.mark.parametrize(
    "case", [pytest.param(case, marks=[pytest.mark.slow] * (case == "cycle")) for case in CASES]
)
def test_q_is_the_mean_return_of_long_rollouts(case):
    name, arguments, policy, start = CASES[case]
    env = gym.make(name, **arguments)
    seen, action = env.reset(options=start)[0], [-0.2, 0.1][: env.action_space.shape[0]]
    values, rng = ham_env.solve_policy(policy, env, rollouts=500), np.random.default_rng(1)
    acting = (lambda seen: rng.uniform(-1, 1, (len(seen), 1))) if case == "uniform" else policy
    lives = returns(name, arguments, acting, start, action, 1000 if case == "cycle" else 4000)
    error = values.standard_error(seen, action)
    assert (error > 0) == (case == "portfolio") == (not values.exact)
    noise = np.hypot(lives.std() / len(lives) ** 0.5, error)
    assert values.predict_value(seen, action) == pytest.approx(lives.mean(), abs=4 * noise)
    assert ham_env.solve_household(env).predict_value(seen, action) - lives.mean() > 8 * noise
    if case != "uniform":
        own = values.predict_value(seen, values.predict(seen))
        assert values.value(seen) == pytest.approx(own, abs=1e-6 + 6 * error)
    score = ham_env.evaluate(policy, env)
    assert values.consumption_loss == pytest.approx(
        score.consumption_loss, abs=1e-6 + 4 * score.standard_error
    )


def test_two_ages_by_hand():
    ages = {"age_profile": [1, 0], "survival": [0.5, 0], "working_years": 1, "replacement_rate": 0}
    market = {"z": (2.0, 0.56), "bequests_to_output": 0, "labor": [1], "transition": [[1]]}
    env = gym.make("LifeCycle-v0", **ages, **market, consumption_share=1, risk_aversion=1, discount=1.2)
    values = ham_env.solve_policy(constant(0.0), env)  # it saves half, even in old age
    assert values.predict_value([0, 1, 0], [0.5]) == pytest.approx(
        np.log(0.5) + 0.6 * np.log(1.125), abs=1e-5
    )
    assert values.predict_value([2, 1, 1], [-0.5]) == pytest.approx(np.log(0.75 * 3), abs=1e-6)
    assert values.value_at_reset == pytest.approx(0.6 * np.log(0.75), abs=1e-5)
    occupancy = values.occupancy
    assert occupancy.periods == pytest.approx(1.6)
    assert occupancy.weights @ occupancy.observations == pytest.approx([0.375, 1, 0.375])


@pytest.mark.parametrize("tier", ["random", "medium", "rule-of-thumb"])
def test_random_policies_against_a_finer_grid(env, tier):
    policy, data = behavior_policy(tier, env.unwrapped.economy), ham_env.collect(env, 500, "medium", seed=0)
    values, finer = (ham_env.solve_policy(policy, env, grid_points=points) for points in (None, 6000))
    q, better = (each.predict_value(data.observations, data.actions) for each in (values, finer))
    assert 0 < np.abs(q - better).max() < 1e-3 * better.std()
    assert values.value_at_reset == pytest.approx(ham_env.evaluate(policy, env).value, abs=1e-5)
    starts = gym.make_vec("Aiyagari-v0", 4000).reset(seed=0)[0]
    assert values.value(starts).mean() == pytest.approx(values.value_at_reset, abs=0.2)


def test_the_occupancy_is_the_discounted_distribution_of_logged_states(env):
    occupancy = ham_env.solve_policy(constant(0.7), env).occupancy
    seen = ham_env.collect(env, 400_000, constant(0.7), seed=0).observations.reshape(-1, 200, 2)
    means = 0.05 * 0.95 ** np.arange(200) @ seen
    assert occupancy.periods == pytest.approx(20)
    assert (
        abs(occupancy.weights @ occupancy.observations - means.mean(0)) < 4 * means.std(0) / 2000**0.5
    ).all()


@pytest.mark.filterwarnings("ignore:.*max_assets")
def test_a_policy_with_its_own_noise_gets_standard_errors(env):
    rng, seen, action = np.random.default_rng(0), [3.0, 1.0], [0.5]
    values = ham_env.solve_policy(lambda rows: rng.uniform(-1, 1, (len(rows), 1)), env, grid_points=200)
    exact = ham_env.solve_policy(ham_env.UniformPolicy(), env, grid_points=200)
    error = values.standard_error(seen, action)
    assert abs(values.predict_value(seen, action) - exact.predict_value(seen, action)) < 4 * error < 0.2
    assert abs(values.consumption_loss - exact.consumption_loss) < 4 * values.loss_standard_error
    assert ham_env.evaluate(values, env).standard_error > 0


def test_wrappers_refusals_and_display(env):
    values = ham_env.solve_policy(
        constant(0.85), gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))
    )
    assert values.predict([1, 1]) == pytest.approx([0.7]) and "consumption_loss=1.91%" in repr(values)
    assert list(values.to_frame()) == ["assets", "labor", "weight", "regret"] and len(values.plot().axes) == 2
    with pytest.raises(ValueError, match="actions must have shape"):
        values.predict_value([[1, 1]], [[0, 0]])
    with pytest.raises(ValueError, match="no finite value"):
        ham_env.solve_policy(ham_env.UniformPolicy(), gym.make("Aiyagari1994-v0"))
    with pytest.raises(ValueError, match="no Q-function"), pytest.warns(UserWarning, match="position"):
        ham_env.solve_policy(lambda seen: np.resize([0.3, 0.8], (len(seen), 1)), env)
