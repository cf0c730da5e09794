"""Gymnasium's habits: specs, attributes, seeds and partial resets."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env


@pytest.mark.parametrize(
    ("name", "arguments", "action"),
    [
        ("Aiyagari-v0", {"borrowing_limit": 0.3, "labor": [0.3, 1.1]}, [-1]),
        ("Aiyagari-v0", {"max_assets": 0.3}, [1]),
        ("AiyagariContinuous-v0", {"borrowing_limit": 0.1}, [-1]),
        ("MultiAsset-v0", {"max_assets": 0.3, "assets": 3}, [1, 0.1, 0.2]),
    ],
)
def test_reset_takes_the_environments_own_observations(name, arguments, action):
    env = gym.make(name, **arguments)
    env.reset(seed=0)
    for _ in range(20):
        seen = env.step(np.array(action, np.float32))[0]
        again, _ = env.reset(options={"assets": seen[:-1], "labor": seen[-1]})
        np.testing.assert_allclose(again, seen, rtol=1e-6)


def test_setting_a_parameter_shows_the_way(env):
    market, way = (
        ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0")),
        r'gym.make\("Aiyagari-v0", discount=0.9\)',
    )
    for change in (
        lambda: setattr(env.unwrapped, "discount", 0.9),
        lambda: env.set_wrapper_attr("discount", 0.9),
        lambda: setattr(market, "discount", 0.9),
        lambda: setattr(gym.make_vec("Aiyagari-v0", 2), "discount", 0.9),
        lambda: gym.make_vec("Aiyagari-v0", 2, "sync").set_attr("discount", 0.9),
    ):
        with pytest.raises(AttributeError, match=way):
            change()
    with pytest.raises(AttributeError, match="EquilibriumWrapper"):
        env.unwrapped.z = (1.0, 0.1)
    env.set_wrapper_attr("note", 1)
    assert env.get_wrapper_attr("note") == 1
    env.discount = 0.9
    with pytest.raises(ValueError, match=way):
        ham_env.collect(env, 5)


@pytest.mark.parametrize("capital", [None, np.float32(3)])
def test_a_markets_spec_follows_its_prices(env, capital):
    market = ham_env.EquilibriumWrapper(gym.wrappers.RecordEpisodeStatistics(env), capital)
    copy = gym.make(market.spec)
    assert (copy.z, copy.capital) == (market.z, market.capital) and market.spec.to_json()
    for move in (
        lambda: market.update(ham_env.UniformPolicy()),
        lambda: setattr(market, "z", np.array([1, 0.1])),
    ):
        move()
        assert gym.make(market.spec).z == gym.make(env.spec).unwrapped.z == market.z != copy.z
        assert market.spec.to_json()


def test_a_vector_environment_without_a_time_limit():
    vector = gym.make_vec("Aiyagari-v0", 2, max_episode_steps=-1)
    vector.reset(seed=0)
    assert not any(vector.step(np.zeros((2, 1)))[3].any() for _ in range(205))
    assert ham_env.collect(vector, 5, "random").horizon == 200


@pytest.mark.parametrize("name", ["Aiyagari-v0", "AiyagariContinuous-v0", "MultiAsset-v0", "LifeCycle-v0"])
def test_with_a_list_of_seeds_each_household_is_a_single_environment(name):
    vector = gym.make_vec(name, 3, max_episode_steps=4)
    singles = [gym.wrappers.Autoreset(gym.make(name, 4)) for _ in range(3)]
    seen = vector.reset(seed=[5, 9, np.int64(5)])[0]
    np.testing.assert_allclose(
        seen, [env.reset(seed=s)[0] for env, s in zip(singles, (5, 9, 5), strict=True)], 1e-6
    )
    actions = np.full(vector.action_space.shape, 0.4)
    for step in range(20):
        if step in (7, 13):
            mask = np.array([False, True, False])
            seed = 3 if step == 7 else None
            again = vector.reset(seed=[1, seed, None], options={"reset_mask": mask})[0]
            np.testing.assert_allclose(again, [seen[0], singles[1].reset(seed=seed)[0], seen[2]], 1e-6)
        seen, rewards, _, truncated, _ = vector.step(actions)
        expected = list(zip(*(env.step(actions[0]) for env in singles), strict=True))
        np.testing.assert_allclose(seen, expected[0], 1e-6)
        np.testing.assert_allclose(rewards, expected[1], 1e-6)
        assert truncated.tolist() == list(expected[3])


def test_a_reset_mask_across_blocks():
    vector = gym.make_vec("Aiyagari-v0", 10_000, max_episode_steps=2)
    mask = np.arange(10_000) % 3 == 0
    with pytest.raises(gym.error.ResetNeeded):
        vector.reset(options={"reset_mask": mask})
    vector.reset(seed=0)
    before = vector.step(np.zeros((10_000, 1)))[0]
    after = vector.reset(options={"reset_mask": mask, "assets": 19.0})[0]
    assert (after[mask, 0] == 19).all() and (after[~mask] == before[~mask]).all()
    assert (vector.step(np.zeros((10_000, 1)))[3] == ~mask).all()
    _, rewards, _, truncated, _ = vector.step(np.zeros((10_000, 1)))
    assert (truncated == mask).all() and ((rewards == 0) == ~mask).all()
    for bad, message in (({"seed": [1, 2]}, "10000 entries"), ({"options": {"reset_mask": [1]}}, "booleans")):
        with pytest.raises(ValueError, match=message):
            vector.reset(**bad)
