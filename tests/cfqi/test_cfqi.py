from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env
from ham_agents import CFQIConfig


def loss(env, size, behavior="uniform", **settings):
    learner = CFQIConfig(**settings).train(ham_env.collect(env, size, behavior, seed=1), seed=1)
    return ham_env.evaluate(learner, env, households=50).consumption_loss


def test_the_default_is_near_optimal(env, cfqi):
    assert ham_env.evaluate(cfqi, env).consumption_loss < 2e-4
    data = ham_env.collect(env, 500, "expert", seed=5)
    exact = ham_env.solve_household(env).predict_value(data.observations, data.actions)
    np.testing.assert_allclose(cfqi.predict_value(data.observations, data.actions), exact, atol=0.25)


def test_it_learns_the_datas_economy_not_the_environments(env):
    other = gym.make(
        "Aiyagari-v0", transition=[[0.9, 0.1], [0.2, 0.8]], risk_aversion=2.5, home_production=0.4
    )
    data = ham_env.collect(other, 10_000, seed=0)
    for dataset in (replace(data, arguments=env.unwrapped.economy.arguments), data.to_d3rlpy()):
        learner = CFQIConfig().create()
        learner.build_with_env(env)
        learner.fit(dataset)
        assert ham_env.evaluate(learner, other).consumption_loss < 5e-4
    assert ham_env.evaluate(ham_env.solve_household(env), other).consumption_loss > 0.02


@pytest.mark.parametrize(
    ("head", "backup", "size", "most"),
    [
        ("icnn", "factored", 3000, 5e-4),
        ("convex", "factored", 1000, 2e-3),
        ("max_affine", "sampled", 50_000, 0.015),
        ("icnn", "sampled", 15_000, 0.01),
    ],
)
def test_every_head_beats_the_best_constant_action(env, head, backup, size, most):
    """That action loses 1.9%. With the sampled backup, "convex" is tried in `test_problems.py`."""
    assert loss(env, size, head=head, backup=backup, tolerance=0.1 if backup == "sampled" else 0.01) < most


@pytest.mark.parametrize(
    ("name", "arguments", "size", "head", "most"),
    [
        ("Aiyagari1994-v0", {"borrowing_limit": 2}, 50_000, "max_affine", 3e-3),
        ("Aiyagari1994-v0", {"risk_aversion": 5}, 50_000, "max_affine", 1e-2),
        ("AiyagariContinuous-v0", {}, 20_000, "max_affine", 1e-3),
        ("AiyagariContinuous-v0", {}, 20_000, "icnn", 5e-4),
    ],
)
def test_other_economies(name, arguments, size, head, most):
    assert loss(gym.make(name, **arguments), size, head=head) < most


@pytest.mark.parametrize(("head", "most"), [("icnn", 2e-3), ("max_affine", 0.03)])
def test_two_assets_and_their_maximum_against_brute_force(head, most):
    env = gym.make("MultiAsset-v0", assets=2)
    data = ham_env.collect(env, 4000, seed=0)
    learner = CFQIConfig(head, tolerance=0.1, stay_in_support=False).train(data, seed=0)
    assert ham_env.evaluate(learner, env, households=20).consumption_loss < most
    grid = np.stack(np.meshgrid(*[np.linspace(-1, 1, 120)] * 2), axis=-1).reshape(-1, 2)
    states = np.vstack([data.observations[:8], [[0, 0, 0], [0.01, 0, 0], [20, 0, 1]]])
    for state, found in zip(states, learner.predict_value(states, learner.predict(states)), strict=True):
        assert found >= learner.predict_value(np.tile(state, (len(grid), 1)), grid).max() - 1e-5


@pytest.mark.filterwarnings("error")
def test_the_maximum_of_planes_settles_from_a_warm_start_with_four_assets():
    data = ham_env.collect(gym.make("MultiAsset-v0"), 3000, seed=0)
    q = CFQIConfig(planes=100, tolerance=0.8).train(data, seed=0).q_function.fitted
    cold, warm = q.states(data.observations[:300]), q.states(data.observations[:300])
    best = q.maximum(cold)
    warm.best = cold.best[:, ::-1]  # the right totals, in the wrong assets
    assert np.abs(q.maximum(warm) - best).max() < 1e-3


@pytest.mark.parametrize("backup", ["factored", "sampled"])
def test_the_maximum_over_one_asset_against_brute_force(env, backup):
    data = ham_env.collect(env, 2000, seed=0)
    learner, grid = (
        CFQIConfig(backup=backup, stay_in_support=False).train(data, 0),
        np.linspace(-1, 1, 4001)[:, None],
    )
    states = data.observations[:30]
    for state, found in zip(states, learner.predict_value(states, learner.predict(states)), strict=True):
        assert found >= learner.predict_value(np.tile(state, (len(grid), 1)), grid).max() - 1e-5


@pytest.mark.parametrize("tier", ["medium", "expert", "rule-of-thumb"])
def test_narrow_data_near_the_optimum(env, tier):
    learner = CFQIConfig().train(ham_env.load_dataset(f"aiyagari/{tier}-10k-v0"), seed=0)
    assert ham_env.evaluate(learner, env).consumption_loss < 5e-4


def test_the_policy_stays_with_data_that_cover_no_better_action(env):
    def habit(states):
        return np.full((len(states), 1), 0.7)

    assert loss(env, 10_000, habit) < 0.0191 < 0.1 < loss(env, 10_000, habit, stay_in_support=False)


@pytest.mark.parametrize("backup", ["factored", "sampled"])
@pytest.mark.parametrize("head", ["max_affine", "icnn"])
def test_truncation_is_not_termination(head, backup):
    data = ham_env.collect(gym.make("Aiyagari-v0", 2), 400, "random", seed=0)
    learner = CFQIConfig(head, backup).train(replace(data, rewards=np.ones(400)), seed=0)
    np.testing.assert_allclose(learner.predict_value(data.observations, data.actions), 20, rtol=1e-6)


def test_actions_are_in_the_box_at_and_beyond_the_edges(cfqi):
    states = np.array([[0, 0], [0, 1], [20, 1], [1e6, 0], [1e30, 1], [-5, 0]], np.float32)
    for actions in (cfqi.predict(states), cfqi.sample_action(states)):
        assert actions.shape == (6, 1) and actions.dtype == np.float32 and (np.abs(actions) <= 1).all()
    assert cfqi.predict(states[:0]).shape == (0, 1)


@pytest.mark.parametrize("head", ["max_affine", "icnn", "convex"])
def test_saved_settings_and_predictions_survive_a_new_process(python, head):
    data = ham_env.collect(gym.make("Aiyagari-v0", z=(1.0, 0.1), discount=0.7, temperature=0.3), 200, seed=0)
    learner = CFQIConfig(head, planes=9, regularizer="quadratic").train(data, np.int64(7))
    learner.save("policy.h5")
    script = "import ham_agents; p = ham_agents.load('policy.h5'); x = [[3, 1], [9, 0]]\n"
    script += "print(p.config, p.z, p.predict(x), p.sample_action(x))"
    x = [[3, 1], [9, 0]]
    assert (
        python("-c", script).stdout
        == f"{learner.config} {learner.z} {learner.predict(x)} {learner.sample_action(x)}\n"
    )


def test_a_policy_warns_under_another_z(cfqi):
    with pytest.warns(UserWarning, match="made for z="):
        ham_env.evaluate(cfqi, gym.make("Aiyagari-v0", z=(1.0, 0.1)))


def test_stopping_early_is_never_silent(env):
    with pytest.warns(ham_env.ConvergenceWarning, match="iterations=3"):
        assert len(CFQIConfig(iterations=3).create().fit(ham_env.collect(env, 500, seed=0))) == 3


def test_rewards_that_are_not_concave_warn(env):
    data = ham_env.collect(env, 500, seed=0)
    with pytest.warns(UserWarning, match="do not seem concave"):
        CFQIConfig().train(replace(data, rewards=-data.rewards), seed=0)


def test_bad_data_is_named(env):
    data, learner = ham_env.collect(env, 200, seed=0), CFQIConfig().create()
    with pytest.raises(ValueError, match="build_with_env first"):
        learner.fit(data.to_d3rlpy())
    with pytest.raises(ValueError, match="never terminate"):
        learner.fit(replace(data, terminals=data.timeouts))
    employed = {
        k: v[data.observations[:, 1] == 1] for k, v in vars(data).items() if isinstance(v, np.ndarray)
    }
    with pytest.raises(ValueError, match="no samples at the labor level 0"):
        learner.fit(replace(data, **employed))
    learner.build_with_env(gym.make("Aiyagari-v0", z=(1.0, 0.1)))
    with pytest.raises(ValueError, match=r"disagree.*z="):
        learner.fit(data)
    with pytest.raises(ValueError, match="another z"):
        learner.fit(data.to_d3rlpy())
    data.rewards[4] = np.nan
    with pytest.raises(ValueError, match="NaN in row 4"):
        CFQIConfig().create().fit(data)


def test_bad_settings_are_named(cfqi):
    with pytest.raises(ValueError, match="Did you mean 'max_affine'"):
        CFQIConfig(head="maxaffine")
    with pytest.raises(ValueError, match="Did you mean 'backup'"):
        CFQIConfig(bakup="sampled")
    with pytest.raises(RuntimeError, match="call fit"):
        ham_agents.CFQIConfig().create().predict([[1, 1]])
    with pytest.raises(ValueError, match=r"shape \(n, 2\)"):
        cfqi.predict(np.zeros((3, 3)))
