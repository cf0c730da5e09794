from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env import Transitions


@pytest.fixture
def data():
    return ham_env.collect(gym.make("Aiyagari-v0", 10), 95, "random", seed=0)


@pytest.mark.parametrize(
    "rows", [slice(3, 27), slice(None, None, -2), [4, 5, 5, 90], np.arange(95) % 7 < 4, -1, slice(0, 1)]
)
def test_a_selection_is_a_copy_in_which_no_episode_jumps(data, rows):
    before, part = data.fingerprint(), data[rows]
    np.testing.assert_array_equal(part.rewards, np.atleast_1d(data.rewards[rows]))
    goes_on = (part.next_observations[:-1] == part.observations[1:]).all(axis=1)
    assert [*goes_on, False] == (~part.timeouts).tolist()
    part.rewards += 1
    assert data.fingerprint() == before and part.z == data.z


def test_joining(data, env):
    assert (
        (data[:40] + data[40:]).fingerprint()
        == sum([data[:10], data[10:]]).fingerprint()
        == data.fingerprint()
    )
    both = Transitions.concatenate([data[:15], ham_env.collect(env, 5, seed=1)])
    assert (len(both), both.behavior, both.seed, both.timeouts.sum()) == (20, "random+uniform", None, 7)
    for other, name in (({"z": (1.0, 0.1)}, "z="), ({"discount": 0.9}, "discount=")):
        with pytest.raises(ValueError, match=name):
            data + ham_env.collect(gym.make("Aiyagari-v0", **other), 5)


def test_splitting(data):
    for whole, slack in ((True, 5), (False, 0.5)):
        train, test = data.split(0.7, whole_episodes=whole)
        assert abs(len(train) - 0.7 * 95) <= slack
        assert sorted([*train.rewards, *test.rewards]) == sorted(data.rewards)
        assert (train.timeouts.sum() + test.timeouts.sum() == 10) == whole
    assert (
        data.split(seed=1)[0].fingerprint()
        == data.split(seed=1)[0].fingerprint()
        != data.split()[0].fingerprint()
    )
    assert [len(part) for part in data[:20].split(0.999)] == [10, 10]


def test_mistakes_are_named(data):
    with pytest.raises(ValueError, match="whole_episodes=False"):
        data[:10].split()
    with pytest.raises(ValueError, match="no transitions"):
        data[5:5]
    with pytest.raises(TypeError, match=r"data\.rewards"):
        data["rewards"]
    with pytest.warns(UserWarning, match="^20% of the dataset's actions are outside"):
        replace(data, actions=np.where(np.arange(95) < 19, 4.0, 1.0)[:, None])
