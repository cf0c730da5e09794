"""Logs that show their prices, joined across prices."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents.sample import read_sample

pytestmark = pytest.mark.filterwarnings("ignore:no row of the dataset is a death", "ignore:.*without bound")


def log_at(z, env_id="Aiyagari-v0", **arguments):
    return ham_env.collect(gym.make(env_id, 10, z=z, observe_prices=True, **arguments), 40, "random", seed=0)


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [("Aiyagari-v0", {}), ("AiyagariHours-v0", {"labor_tax": 0.2}), ("LifeCycle-v0", {})],
)
def test_joined_logs_keep_each_rows_prices_through_files_splits_and_exports(env_id, arguments):
    parts = [log_at(z, env_id, **arguments) for z in ((1.2, 0.11), (1.0, 0.15))]
    data = ham_env.Transitions.concatenate(parts)
    np.testing.assert_allclose(data.observations[:, -2:], np.repeat([[1.2, 0.11], [1.0, 0.15]], 40, axis=0))
    spending = np.concatenate([read_sample(part, None).choice.spending for part in parts])
    data.save("joined.h5")
    data.to_minari("ham/joined-v0")
    for name in ("joined.h5", "minari:ham/joined-v0"):
        assert ham_env.load_dataset(name).fingerprint() == data.fingerprint()
    for dataset, task in ((data, None), (data.to_d3rlpy(), parts[1].task)):
        np.testing.assert_allclose(read_sample(dataset, task).choice.spending, spending, rtol=1e-5, atol=1e-5)
    halves = [read_sample(half, None).choice.spending for half in data.split(0.5)]
    np.testing.assert_allclose(np.sort(np.concatenate(halves)), np.sort(spending), rtol=1e-5, atol=1e-5)


def test_only_prices_may_differ():
    with pytest.raises(ValueError, match=r"discount=0\.9"):
        log_at((1.2, 0.11)) + log_at((1.0, 0.15), discount=0.9)
    with pytest.raises(ValueError, match="observe_prices="):
        log_at((1.2, 0.11)) + ham_env.collect(gym.make("Aiyagari-v0"), 10)


@pytest.mark.parametrize("tier", ["uniform", "medium", "expert", "noisy"])
def test_standard_logs_lie_on_both_sides_of_the_equilibrium_and_none_near_it(tier):
    data = ham_env.load_dataset(f"aiyagari-prices/{tier}-10k-v0")
    rents, counts = np.unique(data.observations[:, -1], return_counts=True)
    apart = rents - 0.12664  # the rent in equilibrium
    assert counts.tolist() == [2000] * 5 and apart.min() < 0 < apart.max() and np.abs(apart).min() > 0.009
    noise = data.rewards - np.log(read_sample(data, None).choice.spending + 0.1)
    assert noise.std() == pytest.approx(0.2 * (tier == "noisy"), abs=0.005)


def test_the_expert_follows_the_optimum_at_each_rows_own_prices():
    data = ham_env.load_dataset("aiyagari-prices/expert-1k-v0")
    for rows in np.split(np.arange(1000), 5):
        part = data[rows]
        env = gym.make(data.env_id, **data.arguments | {"z": part.observations[0, -2:].tolist()})
        best = ham_env.solve_household(env, 200).predict(part.observations)
        logged, optimal = (
            data.task.decode(part.observations, each)[1].spending for each in (part.actions, best)
        )
        assert np.quantile(np.abs(np.log((logged + 1e-3) / (optimal + 1e-3))), 0.9) < 0.11
