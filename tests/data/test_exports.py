import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.data.exports import rows_of

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is set to None")


def logged_by_minari(env, steps=12):
    import minari

    actions = np.full((steps, 1), 0.3, np.float32)
    first, _ = env.reset(seed=0)
    seen, rewards, terminations, truncations, _ = zip(*map(env.step, actions), strict=True)
    episode = minari.data_collector.EpisodeBuffer(
        observations=np.array([first, *seen]),
        actions=actions,
        rewards=list(rewards),
        terminations=list(terminations),
        truncations=[*truncations[:-1], True],
    )
    minari.create_dataset_from_buffers("ham/logged-v0", [episode], env=env)
    return ham_env.load_dataset("minari:ham/logged-v0")


@pytest.mark.parametrize("behavior", ["uniform", "random"])
def test_d3rlpy_counts_each_reward_once(behavior):
    data = ham_env.collect(gym.make("Aiyagari-v0", 5), 12, behavior, seed=0)
    returns = [part.sum() for part in np.split(data.rewards, np.flatnonzero(data.timeouts)[:-1] + 1)]
    np.testing.assert_allclose([e.compute_return() for e in data.to_d3rlpy().episodes], returns, rtol=1e-5)


def test_rewards_that_float32_cannot_hold_are_named(env):
    data = ham_env.collect(env, 20, seed=0)
    with pytest.raises(ValueError, match=r"-2.5e\+39 in row 7"):
        replace(data, rewards=np.where(np.arange(20) == 7, -2.5e39, 1.0)).to_d3rlpy()
    for flat in (0.5 + 1e-7 * data.rewards, 1e-50 * data.rewards):
        with pytest.warns(UserWarning, match="loses the differences"):
            replace(data, rewards=flat).to_d3rlpy()
    with warnings.catch_warnings(action="error", category=UserWarning):
        replace(data, rewards=np.ones(20)).to_d3rlpy()
        ham_env.collect(gym.make("Aiyagari1994-v0"), 200, seed=0).to_d3rlpy()


def test_minari_data_keeps_the_prices_of_its_market(env):
    market = ham_env.EquilibriumWrapper(gym.wrappers.RecordEpisodeStatistics(env), capital=3)
    with warnings.catch_warnings():
        warnings.filterwarnings("error", ".*logged through")
        data = logged_by_minari(market)
    intensity = 3 / (5 / 6)
    assert data.z == pytest.approx((0.64 * intensity**0.36, 0.36 * intensity**-0.64))


class TimeLimit(gym.Wrapper):
    """Home-made, under a harmless wrapper's name."""


@pytest.mark.parametrize(
    "wrap",
    [
        lambda env: gym.wrappers.ClipReward(env, 0.0, 0.5),
        lambda env: gym.wrappers.RescaleAction(env, 0.0, 1.0),
        TimeLimit,
    ],
)
def test_minari_data_logged_through_other_wrappers_warns(env, wrap):
    with pytest.warns(UserWarning, match=f"logged through {type(wrap(env)).__name__},"):
        logged_by_minari(wrap(env))


def test_minari_data_needs_no_time_limit():
    data = logged_by_minari(gym.make("Aiyagari-v0", max_episode_steps=-1), steps=230)
    assert (len(data), data.horizon, data.timeouts.sum()) == (230, 230, 1)


def test_minari_normalizes_returns_between_the_uniform_and_the_optimal_policy():
    import minari

    env = gym.make("Aiyagari-v0", 30, discount=0.9)
    ham_env.collect(env, 60, "random", seed=0).to_minari("ham/scored-v0")
    for policy, expected in (("random", 0), (ham_env.solve_household(env), 1)):
        returns = ham_env.collect(env, 30 * 4000, policy, seed=1).rewards.reshape(-1, 30).sum(axis=1)
        scores = minari.get_normalized_score(minari.load_dataset("ham/scored-v0"), returns)
        assert scores.mean() == pytest.approx(expected, abs=0.06)


@pytest.mark.parametrize("data_format", ["hdf5", "arrow"])
def test_part_of_a_minari_dataset_is_read_in_either_format(data_format):
    import minari

    data = ham_env.collect(gym.make("MultiAsset-v0", 5), 15, "random", seed=0)
    fields = ("observations", "actions", "rewards", "terminations", "truncations")
    buffers = [
        minari.data_collector.EpisodeBuffer(**{name: getattr(episode, name) for name in fields})
        for episode in data.to_minari("ham/first-v0")
    ]
    stored = minari.create_dataset_from_buffers(
        "ham/copy-v0", buffers, data.make_env(), data_format=data_format
    )
    part = ham_env.Transitions.from_minari(stored.filter_episodes(lambda episode: episode.id > 0))
    assert part.fingerprint() == data[5:].fingerprint()


def test_rows_are_read_back_from_both_libraries():
    data = ham_env.collect(gym.make("MultiAsset-v0", 5), 13, "random", seed=0)
    for dataset in (data.to_d3rlpy(), data.to_minari("ham/rows-v0")):
        for name, values in rows_of(dataset).items():
            np.testing.assert_allclose(values, getattr(data, name), rtol=1e-6)


@pytest.mark.parametrize(
    ("observations", "actions", "named"),
    [
        (np.zeros((6, 2)), np.arange(6) % 3, "discrete"),
        (np.zeros((6, 3, 4, 4)), np.full((6, 1), 0.5), "images"),
        ([np.zeros((6, 2))] * 2, np.full((6, 1), 0.5), "tuples"),
    ],
)
def test_buffers_of_other_spaces_are_refused_by_name(observations, actions, named):
    from d3rlpy.dataset import MDPDataset

    with pytest.raises(ValueError, match=named):
        rows_of(MDPDataset(observations, actions, np.zeros(6), np.arange(6) == 5))
