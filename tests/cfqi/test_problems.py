"""CFQI on problems that are not households, and on imperfect data."""

import functools
from dataclasses import replace

import d3rlpy
import gymnasium as gym
import numpy as np
import pytest
import torch
from problems import LostSales, Regulator

import ham_agents
import ham_env
from ham_agents import CFQIConfig
from ham_env.data.exports import rows_of, to_d3rlpy

REGULATOR = Regulator()


@functools.cache
def regulator():
    log = REGULATOR.log(4000, 0)
    return log, CFQIConfig(gamma=REGULATOR.gamma).train(log, 0)


def idle(states):
    return np.zeros((len(states), 2))


def countdown(rows=1500):
    """The reward is 1 - (a - s)², and s moves to a / 2. The second column counts the three steps down."""
    rng = np.random.default_rng(0)
    actions = rng.uniform(-1, 1, (rows // 3, 3))
    states = np.column_stack([rng.uniform(-1, 1, rows // 3), actions[:, :2] / 2])
    left = np.tile([3.0, 2.0, 1.0], rows // 3)
    return d3rlpy.dataset.MDPDataset(
        np.column_stack([states.ravel(), left]).astype("f"),
        actions.reshape(-1, 1).astype("f"),
        (1 - (actions - states).ravel() ** 2).astype("f"),
        left == 1,
        action_space=d3rlpy.ActionSpace.CONTINUOUS,
    )


def test_a_regulator_with_four_states_and_two_actions_is_near_optimal():
    assert REGULATOR.regret(regulator()[1].predict, 30) < 0.02 * REGULATOR.regret(idle, 30)


def test_units_do_not_matter():
    rows, states, actions = rows_of(regulator()[0]), np.array([1e5, 1, 1e-4, 30]), np.array([1e-3, 1e4])
    for name in ("observations", "next_observations"):
        rows[name] = (rows[name] + 3) * states
    rows |= {"actions": (rows["actions"] + 9) * actions, "rewards": 1e6 * rows["rewards"] + 3e7}
    learner = CFQIConfig(gamma=REGULATOR.gamma).train(to_d3rlpy(rows), 0)
    regret = REGULATOR.regret(lambda x: learner.predict((x + 3) * states) / actions - 9, 30)
    assert regret < 0.02 * REGULATOR.regret(idle, 30)


@pytest.mark.slow
def test_an_inventory_whose_continuation_value_is_not_concave():
    problem = LostSales()
    learner = CFQIConfig(gamma=problem.gamma).train(problem.log(10_000, 0), 0)
    assert problem.relative_regret(learner) < 0.03


@pytest.mark.parametrize("gamma", [0.9, 1.0])
def test_terminal_states_end_the_rewards(gamma):
    learner = CFQIConfig(gamma=gamma, context=[1]).train(countdown(), 0)
    states = np.array([[0.4, 1], [-0.3, 2], [0.2, 3]])
    np.testing.assert_allclose(learner.predict(states)[:, 0], states[:, 0], atol=0.03)
    values = learner.predict_value(states, learner.predict(states))
    np.testing.assert_allclose(values, np.cumsum(gamma ** np.arange(3)), atol=0.03)


@pytest.mark.parametrize("settings", [{"planes": 40}, {"head": "convex"}])
def test_the_papers_heads_learn_a_box(settings):
    rng = np.random.default_rng(0)
    states, actions = rng.uniform(-50, 50, (2, 150, 1))
    rows = {"observations": states, "actions": actions, "rewards": -((actions - states / 2)[:, 0] ** 2)}
    rows |= {"next_observations": states, "terminals": np.zeros(150, bool), "timeouts": np.ones(150, bool)}
    learner = CFQIConfig(gamma=0.5, tolerance=0.1, **settings).train(to_d3rlpy(rows), 0)
    learner.save("policy.h5")
    seen = np.linspace(-40, 40, 9)[:, None]
    assert np.abs(ham_agents.load("policy.h5").predict(seen) - seen / 2).mean() < 4  # a constant's is 11


@pytest.mark.filterwarnings("ignore:.*torch.jit")
def test_it_saves_loads_and_exports():
    log, learner = regulator()
    states = log.episodes[0].observations
    actions = learner.predict(states)
    learner.save("policy.h5")
    learner.save("policy.d3")
    learner.save_policy("policy.pt")
    np.testing.assert_array_equal(ham_agents.load("policy.h5").predict(states), actions)
    np.testing.assert_array_equal(d3rlpy.load_learnable("policy.d3").predict(states), actions)
    with torch.jit.optimized_execution(False):
        np.testing.assert_allclose(torch.jit.load("policy.pt")(torch.tensor(states)), actions, atol=5e-3)


def test_actions_stay_near_narrow_data_and_within_the_bounds():
    def habit(states, rng):
        return 1 + states[:, :2] + rng.uniform(-0.1, 0.1, (len(states), 2))

    log = REGULATOR.log(1000, 0, habit)
    states, learner = rows_of(log)["observations"], CFQIConfig(gamma=0.5).train(log, 0)
    assert np.abs(learner.predict(states) - np.clip(1 + states[:, :2], -4, 4)).max() < 0.15
    assert np.abs(learner.predict(1e6 * states)).max() <= np.abs(rows_of(log)["actions"]).max()


def test_a_minari_dataset_of_any_box_environment():
    import minari
    from minari.data_collector import EpisodeBuffer

    episodes = [
        EpisodeBuffer(
            observations=each.observations,
            actions=each.actions[:-1],
            rewards=each.rewards[:-1, 0],
            terminations=np.zeros(20, bool),
            truncations=np.arange(20) == 19,
        )
        for each in regulator()[0].episodes[:60]
    ]
    spaces = {"observation_space": gym.spaces.Box(-99, 99, (4,)), "action_space": gym.spaces.Box(-4, 4, (2,))}
    with pytest.warns(UserWarning):  # Minari's, about missing metadata
        dataset = minari.create_dataset_from_buffers("tests/regulator-v0", episodes, **spaces)
    learner = CFQIConfig(gamma=REGULATOR.gamma).create()
    history = learner.fit(dataset, evaluators={"td": d3rlpy.metrics.TDErrorEvaluator()})
    assert history[-1][1]["td"] > 0
    assert REGULATOR.regret(learner.predict, 30) < 0.1 * REGULATOR.regret(idle, 30)


def test_what_it_cannot_learn_is_refused_by_name():
    with pytest.raises(ValueError, match="Set gamma"):
        CFQIConfig().create().fit(countdown(30))
    with pytest.raises(ValueError, match="no episode terminates"):
        CFQIConfig(gamma=1).create().fit(regulator()[0])
    with pytest.raises(ValueError, match="context lists column 2"):
        CFQIConfig(gamma=0.9, context=[2]).create().fit(countdown(30))
    with pytest.raises(ValueError, match="discrete actions"):
        CFQIConfig(gamma=0.9).create().build_with_env(gym.make("CartPole-v1"))
    ones, ends = np.ones(6, "f"), np.arange(6) == 5
    for observations, actions, cause in [
        (np.ones((6, 2), "f"), np.arange(6)[:, None] % 2, "(?i)discrete"),
        (np.ones((6, 1, 8, 8), np.uint8), ones[:, None] / 2, "image"),
    ]:
        with pytest.raises(ValueError, match=cause):
            CFQIConfig(gamma=0.9).create().fit(d3rlpy.dataset.MDPDataset(observations, actions, ones, ends))


def test_the_bounds_come_from_an_environment():
    learner = CFQIConfig(gamma=0.9, context=[1], stay_in_support=False).create()
    learner.build_with_env(gym.make("Pendulum-v1"))  # whose actions reach 2, where the logged ones reach 1
    learner.fit(countdown(600))
    assert learner.predict([[30.0, 1.0]])[0, 0] == 2


def test_a_household_can_be_learned_without_its_budget(env):
    data = ham_env.collect(env, 500, seed=0)
    learner = CFQIConfig(context=[0, 1], tolerance=0.5).train(data, 0)
    assert learner.z is None and learner.gamma == 0.95 and not hasattr(learner.q_function, "task")
    assert np.abs(learner.predict(data.observations)).max() <= 1


@pytest.mark.filterwarnings("error")
def test_the_mean_of_noisy_rewards_is_fitted(env):
    data = ham_env.collect(env, 10_000, seed=3)
    noisy = replace(data, rewards=data.rewards + np.random.default_rng(3).normal(0, 0.2, len(data)))
    assert ham_env.evaluate(CFQIConfig().train(noisy, 0), env).consumption_loss < 2e-3


@pytest.mark.parametrize(("backup", "noise"), [("factored", 0), ("factored", 8), ("sampled", 0)])
def test_convex_rewards_warn(env, backup, noise):
    data = ham_env.collect(env, 4000, seed=0)
    spending = data.task.decode(data.observations, data.actions)[1].spending
    rewards = spending**1.5 + np.random.default_rng(0).normal(0, noise, len(data))
    with pytest.warns(UserWarning, match="do not seem concave"):
        CFQIConfig(backup=backup, tolerance=0.5).train(replace(data, rewards=rewards), 0)


@pytest.mark.parametrize("settings", [{}, {"planes": 8}])
def test_a_fit_that_diverges_warns(settings):
    """Every next state lies beyond the data, where a line that rises with the reward has no bound."""
    states, actions = np.random.default_rng(0).uniform(0, 1, (2, 300, 1))
    rows = {"observations": states, "actions": actions, "rewards": (states - actions**2)[:, 0]}
    rows |= {"next_observations": 1 + 2 * states, "terminals": np.zeros(300, bool)}
    with pytest.warns(ham_env.ConvergenceWarning, match="diverged"):
        CFQIConfig(gamma=0.8, **settings).train(to_d3rlpy(rows | {"timeouts": np.ones(300, bool)}), 0)


def test_planes_stay_near_an_expert_who_chooses_hours():
    data = ham_env.load_dataset("aiyagari-hours/expert-10k-v0")
    assert ham_env.evaluate(CFQIConfig().train(data, 0), data.make_env()).consumption_loss < 0.01
