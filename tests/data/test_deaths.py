"""Terminal rows in datasets, in files, and in d3rlpy and Minari."""

from dataclasses import replace

import gymnasium as gym
import minari
import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig
from ham_env.data.behaviors import TIERS
from ham_env.data.exports import rows_of
from ham_env.data.validation import with_final_observations

pytestmark = pytest.mark.filterwarnings("ignore:`.*` is set to None")

SURVIVAL = [0.9, 0.8, 0.7, 0.6, 0.0]
SHORT = {"age_profile": [1, 1.5, 1, 0, 0], "survival": SURVIVAL, "working_years": 3, "replacement_rate": 0.3}


def short_lives(limit=None, size=201, behavior="random"):
    return ham_env.collect(gym.make("LifeCycle-v0", limit, **SHORT), size, behavior, seed=0)


@pytest.mark.parametrize("behavior", ["uniform", "random"])
def test_rows_end_in_death_as_often_as_survival_says(behavior):
    data = short_lives(size=100_000, behavior=behavior)
    age = data.observations[:, 2].astype(int)
    np.testing.assert_allclose(1 - np.bincount(age, data.terminals) / np.bincount(age), SURVIVAL, atol=0.015)
    shares = np.ones(5) if behavior == "uniform" else np.cumprod([1, *SURVIVAL[:-1]])
    np.testing.assert_allclose(np.bincount(age) / len(age), shares / shares.sum(), atol=0.005)
    assert not (data.terminals & data.timeouts).any()
    assert (data.timeouts[:-1] == ((behavior == "uniform") & ~data.terminals[:-1])).all()


def test_a_time_limit_truncates_only_the_living():
    data = short_lives(limit=3)[:-1]
    at_limit = data.observations[:-1, 2] == 2
    assert (data.timeouts[:-1] == (at_limit & ~data.terminals[:-1])).all()
    assert data.terminals[:-1][at_limit].any() and data.make_env().spec.max_episode_steps == 3


@pytest.mark.parametrize("tier", TIERS)
def test_standard_datasets_cover_every_age_and_follow_the_environment(tier):
    data = ham_env.load_dataset(f"life-cycle/{tier}-10k-v0")
    assert set(data.observations[:, 2]) == set(range(66))
    env = data.make_env()
    for row in range(0, 10_000, 251):
        env.reset(options=dict(zip(("assets", "labor", "age"), data.observations[row], strict=True)))
        seen, reward, *_ = env.step(data.actions[row])
        assert (seen[0], reward) == pytest.approx(
            (data.next_observations[row, 0], data.rewards[row]), 1e-4, 1e-5
        )


def test_files_slices_and_joins_keep_deaths_apart_from_timeouts():
    data = short_lives(limit=4)
    data.save("lives.h5")
    loaded = ham_env.load_dataset("lives.h5")
    assert (loaded.fingerprint(), loaded.horizon, loaded.task) == (data.fingerprint(), 4, data.task)
    joined = sum(loaded.split(0.5, whole_episodes=False))
    assert joined.terminals.sum() == data.terminals.sum() and not (joined.terminals & joined.timeouts).any()


def test_mismarked_deaths_are_refused():
    data = short_lives(limit=4)
    with pytest.raises(ValueError, match="Mark a death in terminals"):
        replace(data, terminals=np.zeros(len(data), bool), timeouts=data.terminals | data.timeouts)
    with pytest.raises(ValueError, match="Mark a truncation in timeouts"):
        replace(data, terminals=data.terminals | data.timeouts)


@pytest.mark.parametrize("placeholder", [0.0, 1.0, -7.0, np.nan, np.inf, "the next episode's first"])
def test_what_follows_a_death_is_never_read(placeholder):
    data = short_lives(size=600)
    filler = np.roll(data.observations, -1, axis=0) if isinstance(placeholder, str) else placeholder
    given = np.where(data.terminals[:, None], filler, data.next_observations).astype(np.float32)
    padded = replace(data, next_observations=given)
    np.testing.assert_allclose(padded.next_observations, data.next_observations, rtol=1e-5, atol=1e-6)
    assert not np.allclose(given, padded.next_observations)  # the caller's array is left alone
    padded.next_observations[:] = given  # and a later change in place is undone before use
    padded.save("padded.h5")
    assert (
        ham_env.load_dataset("padded.h5").fingerprint()
        == replace(data, next_observations=given).fingerprint()
    )
    with pytest.raises(ValueError, match="next_observations"):
        replace(data, next_observations=np.where([True, False, False], np.nan, given))


@pytest.mark.parametrize("lost", ["every death", "deaths before the last age"])
def test_deaths_that_a_buffer_marks_as_timeouts_are_warned_of(lost):
    import d3rlpy

    data = short_lives(size=2000)
    kept = data.terminals & (data.observations[:, 2] == 4) & (lost != "every death")
    timeouts = (data.terminals | data.timeouts) & ~kept
    buffer = d3rlpy.dataset.MDPDataset(data.observations, data.actions, data.rewards, kept, timeouts)
    learner = CFQIConfig(reward="spending").create()
    learner.build_with_env(data.make_env())
    with pytest.warns(UserWarning, match="If deaths are marked as timeouts"):
        learner.fit(buffer)


@pytest.mark.parametrize("behavior", ["uniform", "random"])
def test_d3rlpy_gets_every_death_and_gives_it_back(behavior):
    data = short_lives(limit=4, behavior=behavior)
    buffer = data.to_d3rlpy()
    rows = [buffer.transition_picker(e, i) for e in buffer.episodes for i in range(e.transition_count)]
    assert [bool(row.terminal) for row in rows] == data.terminals.tolist()
    np.testing.assert_allclose([row.reward[0] for row in rows], data.rewards, rtol=1e-6)
    following = np.array([row.next_observation for row in rows])
    np.testing.assert_array_equal(following[~data.terminals], data.next_observations[~data.terminals])
    back = rows_of(buffer)
    np.testing.assert_array_equal(back["terminals"], data.terminals)
    np.testing.assert_allclose(with_final_observations(data.task, back), data.next_observations, atol=1e-5)


@pytest.mark.parametrize("limit", [None, 3])
def test_minari_round_trip(limit):
    data = short_lives(limit)
    stored = data.to_minari("ham/lives-v0")
    assert all(episode.terminations[-1] != episode.truncations[-1] for episode in stored)
    assert stored.recover_environment().unwrapped.economy.task == data.task
    back = ham_env.load_dataset("minari:ham/lives-v0")
    assert (back.fingerprint(), back.horizon) == (data.fingerprint(), data.horizon)
    best = short_lives(limit, 30_000, ham_env.solve_household(data.make_env()))
    mean_return = best.rewards.sum() / (best.observations[:, 2] == 0).sum()
    assert stored.storage.metadata["ref_max_score"] == pytest.approx(mean_return, rel=0.05)
    with pytest.raises(ValueError, match="independent"):
        short_lives(behavior="uniform").to_minari("ham/uniform-v0")


@pytest.mark.parametrize("limit", [None, 2])
def test_lives_logged_from_the_environment_into_minari(limit):
    env, action = gym.make("LifeCycle-v0", limit, **SHORT), np.zeros(2, np.float32)
    episodes, deaths, both = [], [], 0
    for seed in range(30):
        first, steps = env.reset(seed=seed)[0], [env.step(action)]
        while not any(steps[-1][2:4]):
            steps.append(env.step(action))
        seen, rewards, terminations, truncations, _ = map(list, zip(*steps, strict=True))
        episodes.append(
            minari.data_collector.EpisodeBuffer(
                observations=np.array([first, *seen]),
                actions=np.tile(action, (len(steps), 1)),
                rewards=rewards,
                terminations=terminations,
                truncations=truncations,
            )
        )
        deaths, both = deaths + terminations, both + (terminations[-1] and truncations[-1])
    minari.create_dataset_from_buffers("ham/logged-v0", episodes, env=env)
    data = ham_env.load_dataset("minari:ham/logged-v0")
    assert bool(both) == bool(limit)
    assert data.terminals.tolist() == deaths and data.timeouts.sum() == 30 - sum(deaths)
    assert data.horizon == (limit or 5)
