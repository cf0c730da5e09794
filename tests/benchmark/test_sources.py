from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import run_benchmark
from ham_agents.benchmark.sources import has_other_rewards, sources_of
from ham_env.economy import CRRA, DiscreteAR1, LifeCycle, MarkovLabor
from ham_env.economy.catalog import CATALOG


@pytest.mark.parametrize(
    "name", ["aiyagari/expert", "aiyagari-hours/uniform", "life-cycle/medium", "aiyagari-prices/uniform"]
)
def test_other_rewards_are_told_from_noise_and_other_units(name):
    data = ham_env.load_dataset(f"{name}-1k-v0")
    true, rng = data.rewards, np.random.default_rng(0)
    low, middle, high = np.percentile(true, [10, 50, 90])
    noise = (high - low) * rng.normal(size=len(data))
    spending = data.task.decode(data.observations, data.actions)[1].spending
    rich = data.observations[:, 0] > np.median(data.observations[:, 0])

    def differ(rewards, any_units=True):
        return has_other_rewards(replace(data, rewards=rewards), any_units)

    assert not any(
        map(differ, (true, true + noise, true + 20 * noise, 1e6 * true - 5, 1e-3 * (true + noise)))
    )
    assert all(map(differ, (-((spending - 1.1) ** 2), -true, 0 * true + 3, true + (high - low) * rich)))
    assert differ(np.minimum(true, middle))
    assert differ(true + 1, any_units=False) and not differ(true + noise, any_units=False)


def test_a_run_on_other_rewards_keeps_a_warning():
    data = ham_env.load_dataset("aiyagari/uniform-1k-v0")
    data.rewards = -((data.task.decode(data.observations, data.actions)[1].spending - 1.1) ** 2)
    data.save("log.h5")
    with pytest.warns(UserWarning, match="on log.h5: the logged rewards are not the economy's"):
        (row,) = run_benchmark("permanent-income", "log.h5", "out", seeds=1)
    assert row["status"] == "ok" and "not the economy's" in row["warning"]


def test_a_registered_economy_keeps_the_key_that_stored_runs_have():
    """A new field of a part belongs in `ADDED_FIELDS`."""
    shocks = {
        "Plain-v0": {"shocks": MarkovLabor()},
        "Life-v0": {"shocks": DiscreteAR1(), "demography": LifeCycle()},
    }
    keys = []
    for name, parts in shocks.items():
        ham_env.register(name, preferences=CRRA(home_production=0.1), z=(1.15, 0.125), **parts)
        try:
            keys.append(sources_of(ham_env.collect(gym.make(name), 5, seed=0), 1)[0].columns["economy"])
        finally:
            del CATALOG[name], gym.registry[name]
    assert keys == ["6e330e794a3385cd", "3755b7f12fb477c0"]
