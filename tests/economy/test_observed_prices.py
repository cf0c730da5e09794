"""Economies whose observations end with the prices."""

import json

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.economy.catalog.registry import defaults_of
from ham_env.economy.task import Task

SHORT_LIFE = {"age_profile": [1, 1.5, 0], "survival": [0.95, 0.8, 0], "working_years": 2, "max_assets": 5}
ECONOMIES = [
    ("Aiyagari-v0", {}),
    ("Aiyagari-v0", {"labor": [1, 0.2, 1], "transition": np.full((3, 3), 1 / 3), "capital_tax": 0.3}),
    ("AiyagariContinuous-v0", {}),
    ("AiyagariHours-v0", {"progressivity": 0.1, "spending_to_output": 0.1, "balance": "labor_tax"}),
    ("AiyagariHours-v0", {"borrowing_limit": 1}),
    ("Huggett-v0", {}),
    ("MultiAsset-v0", {"assets": 2}),
    ("LifeCycle-v0", SHORT_LIFE),
]


def steps(env_id, **arguments):
    """Observations, actions and next observations of fifty households."""
    envs = gym.make_vec(env_id, 50, **arguments)
    actions = np.random.default_rng(0).uniform(-1, 1, envs.action_space.shape)
    return envs.reset(seed=0)[0], actions, envs.step(actions)[0]


@pytest.mark.parametrize(("env_id", "arguments"), ECONOMIES)
def test_one_task_decodes_rows_from_other_prices(env_id, arguments):
    economy = gym.make(env_id, observe_prices=True, **arguments).unwrapped.economy
    stored = Task.from_json(json.loads(json.dumps(economy.task.to_json())), defaults_of)
    assert stored == economy.task
    wage, *rents = economy.z
    logs = []
    for factor in (0.8, 1.0, 1.3):
        z = [wage if env_id == "Huggett-v0" else wage / factor, *(factor * rent for rent in rents)]
        logs.append(steps(env_id, observe_prices=True, z=z, **arguments))
        for shown, plain in zip(logs[-1][::2], steps(env_id, z=z, **arguments)[::2], strict=True):
            np.testing.assert_array_equal(shown, np.hstack([plain, np.tile(np.float32(z), (50, 1))]))
    observations, actions, following = map(np.vstack, zip(*logs, strict=True))
    for task in (economy.task, stored):
        savings = task.decode(observations, actions)[1].savings
        np.testing.assert_allclose(savings, following[:, : len(rents)], rtol=1e-5, atol=1e-6)


@pytest.mark.parametrize(("env_id", "arguments"), [ECONOMIES[k] for k in (1, 2, 3, 7)])
def test_the_exact_solution_and_its_scores_ignore_the_columns(env_id, arguments):
    plain, shown = (gym.make(env_id, observe_prices=flag, **arguments) for flag in (False, True))
    values = [
        ham_env.solve_household(env, grid_points=100).value(env.reset(seed=1)[0].astype(float))
        for env in (plain, shown)
    ]
    assert values[0] == pytest.approx(values[1], rel=1e-6)
    action = np.full(plain.action_space.shape, 0.3)
    losses = [
        ham_env.evaluate(lambda seen: np.tile(action, (len(seen), 1)), env).consumption_loss
        for env in (plain, shown)
    ]
    assert losses[0] == pytest.approx(losses[1], rel=1e-6)


def test_equilibria_and_paths_are_those_of_the_plain_economy():
    plain, shown = (
        ham_env.solve_transition(
            gym.make("Aiyagari1994-v0", income_states=3, observe_prices=flag, income_method="rouwenhorst"),
            {"labor_tax": 0.1},
            grid_points=100,
        )
        for flag in (False, True)
    )
    np.testing.assert_allclose(shown.path["capital"], plain.path["capital"], rtol=1e-9)
    # A policy sees prices as float32, which shows in the Euler errors.
    assert shown.before.statistics == pytest.approx(plain.before.statistics, rel=1e-6, abs=2.0**-23)
    assert shown.welfare.gain == pytest.approx(plain.welfare.gain, rel=1e-8)


def test_prices_can_change_under_a_running_environment():
    envs = gym.make_vec("Aiyagari-v0", 2, observe_prices=True).unwrapped
    envs.reset(seed=0, options={"assets": 2.0, "labor": 1.0})
    envs.economy = envs.economy.replace(z=[1.5, 0.1])
    observations = envs.step(np.zeros((2, 1)))[0]
    np.testing.assert_allclose(observations[:, [0, 2, 3]], [[(1.5 + 1.02 * 2) / 2, 1.5, 0.1]] * 2, rtol=1e-6)


def test_it_is_refused_by_name_and_unrecorded_by_default():
    assert "observe_prices" not in gym.make("Aiyagari-v0").unwrapped.economy.arguments
    for env_id, arguments in (("KrusellSmith-v0", {}), ("Aiyagari-v0", {"balance": "consumption_tax"})):
        with pytest.raises(ValueError, match="observe_prices"):
            gym.make(env_id, observe_prices=True, **arguments)
    with pytest.raises(ValueError, match="observe_prices must be True or False"):
        gym.make("Aiyagari-v0", observe_prices="no")
    with pytest.raises(ValueError, match="unknown reset option 'wage'"):
        gym.make("Aiyagari-v0", observe_prices=True).reset(options={"wage": 1.0})
