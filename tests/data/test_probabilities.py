"""The behaviour policies' action probabilities, against the frequencies of their actions."""

from dataclasses import replace

import numpy as np
import pytest

import ham_env
from ham_env.data.behaviors import behavior_policy


def at_one_state(name, state, actions):
    """Independent rows of one state with these actions."""
    data = ham_env.load_dataset(f"{name}-1k-v0")
    row = data[np.flatnonzero((data.observations[:, 2:] == state[2:]).all(axis=1) | ("life" not in name))[:1]]
    return replace(
        row[np.zeros(len(actions), int)], observations=np.tile(state, (len(actions), 1)), actions=actions
    )


@pytest.mark.parametrize(
    ("name", "state"),
    [
        ("aiyagari/random", [3, 1]),
        ("aiyagari/medium", [3, 1]),
        ("aiyagari/medium", [0.5, 0]),  # which often saves nothing
        ("aiyagari/expert", [20, 1]),
        ("aiyagari-hours/medium", [2, 1]),
        ("life-cycle/medium", [2, 1.27, 10]),
        ("life-cycle/expert", [4, 1.27, 50]),  # which never works
        ("multi-asset-2/medium", [2, 1, 1]),
        ("multi-asset-4/expert", [2, 1, 1, 1, 1]),
    ],
)
def test_densities_give_the_frequency_of_small_boxes(name, state):
    economy = ham_env.load_dataset(f"{name}-1k-v0").make_env().unwrapped.economy
    policy = behavior_policy(name.partition("/")[2], economy).for_task(economy.task)
    actions = policy.sample(np.tile(state, (100_000, 1)).astype(float), np.random.default_rng(0))
    density = np.exp(at_one_state(name, state, actions).action_log_probs())
    # The mean of 1 / density over a set is its measure: a length inside the box, and 1 at an edge.
    centre, half = np.median(actions, axis=0), 0.35 * actions.std(axis=0)
    at_edge = np.abs(centre) == 1
    inside = np.where(at_edge, actions == centre, np.abs(actions - centre) < half).all(axis=1)
    weights = inside / density
    assert weights.mean() == pytest.approx(np.prod(2 * half[~at_edge]), rel=4 / inside.sum() ** 0.5)
    if actions.shape[1] == 1 and (clipped := actions[:, 0] == -1).any():
        assert density[clipped] == pytest.approx(clipped.mean(), abs=0.01)


@pytest.mark.parametrize("name", [n for n in ham_env.list_datasets() if "-1k-" in n and "thumb" not in n])
def test_every_logged_action_has_a_probability(name):
    data = ham_env.load_dataset(name)
    logs = data.action_log_probs()
    assert logs.shape == (1000,) and logs.min() > -15
    np.testing.assert_allclose(data[:300].action_log_probs(), logs[:300])


def test_a_mixture_learns_each_episodes_policy():
    data = ham_env.load_dataset("aiyagari/medium-expert-1k-v0")
    logs = data.action_log_probs()
    medium = replace(data, behavior="medium").action_log_probs()
    expert = replace(data[200:400], behavior="expert").action_log_probs()
    assert logs[200] == pytest.approx(np.logaddexp(medium[200], expert[0]) - np.log(2))
    np.testing.assert_allclose(logs[20:200], medium[20:200], atol=1e-6)
    np.testing.assert_allclose(logs[220:400], expert[20:], atol=1e-6)


def test_rows_with_no_known_density_are_refused():
    medium = ham_env.load_dataset("aiyagari/medium-1k-v0")
    for data, message in (
        (ham_env.load_dataset("aiyagari/rule-of-thumb-1k-v0"), "deterministically"),
        (medium + ham_env.load_dataset("aiyagari/expert-1k-v0"), "only for one of the tiers"),
        (replace(medium, behavior="expert"), "never takes"),
    ):
        with pytest.raises(ValueError, match=message):
            data.action_log_probs()
