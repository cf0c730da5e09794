from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.data.behaviors import TIERS, behavior_policy, frozen_tables
from ham_env.economy.catalog import CATALOG, full_id


@pytest.mark.parametrize("behavior", ["uniform", "rule-of-thumb"])
@pytest.mark.parametrize("name", ["Aiyagari-v0", "AiyagariContinuous-v0", "MultiAsset-v0"])
def test_every_row_is_what_the_environment_would_do(name, behavior):
    env = gym.make(name, max_assets=30)
    data = ham_env.collect(env, 30, behavior, seed=0)
    for state, action, reward, following in zip(
        data.observations, data.actions, data.rewards, data.next_observations, strict=True
    ):
        env.reset(options={"assets": state[:-1], "labor": state[-1]})
        observation, expected, *_ = env.step(action)
        np.testing.assert_allclose(following[:-1], observation[:-1], atol=1e-5)
        assert reward == pytest.approx(expected, abs=1e-4)


def test_the_uniform_sample_is_uniform_and_independent(env):
    data = ham_env.collect(env, 100_000, seed=0)
    np.testing.assert_allclose(data.observations.mean(axis=0), [10, 0.5], rtol=0.01)
    assert data.actions.std() == pytest.approx(3**-0.5, rel=0.01)
    assert data.timeouts.all() and not data.terminals.any()


@pytest.mark.parametrize("mode", ["vector_entry_point", None])
def test_no_row_crosses_a_reset_and_the_unfinished_episode_is_kept(mode):
    env = gym.make_vec("Aiyagari-v0", 2, mode, max_episode_steps=3) if mode else gym.make("Aiyagari-v0", 3)
    data = ham_env.collect(env, 7, "random", seed=0)
    assert np.flatnonzero(data.timeouts).tolist() == [2, 5, 6]
    continues = (data.next_observations[:-1] == data.observations[1:]).all(axis=1)
    assert continues.tolist() == (~data.timeouts[:-1]).tolist()


def test_seeds(env):
    first, again, other = (ham_env.collect(env, 50, "medium", seed) for seed in np.array([1, 1, 2]))
    assert first.fingerprint() == again.fingerprint() != other.fingerprint()
    unseeded = ham_env.collect(env, 50)
    assert ham_env.collect(env, 50, seed=unseeded.seed).fingerprint() == unseeded.fingerprint()


def test_any_function_is_a_behaviour(env):
    assert (ham_env.collect(env, 10, lambda o: np.full((len(o), 1), 0.25)).actions == 0.25).all()
    with pytest.raises(ValueError, match="NaN"):
        ham_env.collect(env, 10, lambda o: np.full((len(o), 1), np.nan))


def test_what_cannot_be_logged_truthfully_is_refused(env):
    with pytest.raises(ValueError, match="TransformReward"):
        ham_env.collect(gym.wrappers.TransformReward(env, abs), 10)
    with pytest.raises(ValueError, match="this economy differs"):
        ham_env.collect(gym.make("Aiyagari-v0", discount=0.9), 10, "expert")
    with pytest.raises(ValueError, match="ham_env environment"):
        ham_env.collect(gym.make("Pendulum-v1"), 10)


def test_transitions_check_their_arrays(env):
    data = ham_env.collect(env, 5, seed=0)
    with pytest.raises(ValueError, match="rewards must be finite, got NaN in row 3"):
        replace(data, rewards=[0, 0, 0, np.nan, 0])
    with pytest.raises(ValueError, match=r"actions must have shape \(5, 1\)"):
        replace(data, actions=np.zeros(5))


@pytest.mark.parametrize("env_id", [name for name in CATALOG if full_id(name) == name])
def test_every_tier_works_in_every_economy(env_id):
    env = gym.make(env_id)
    for tier in TIERS:
        assert len(ham_env.collect(env, 200, tier, seed=0)) == 200
    if any(family["env_id"] == env_id for family in frozen_tables().values()):
        return  # the standard datasets' own tests cover its table
    medium, expert = (
        ham_env.evaluate(behavior_policy(tier, env.unwrapped.economy), env).consumption_loss
        for tier in ("medium", "expert")
    )
    assert 0 < expert < min(0.02, medium / 3)


def test_an_economy_is_the_same_however_its_arguments_are_written():
    spellings = [{}, {"depreciation": [0.08] * 4}, {"cost": [0.0075, 0.015, 0.0225, 0.03]}]
    logs = [ham_env.collect(gym.make("MultiAsset-v0", **each), 200, "medium", seed=0) for each in spellings]
    assert len({data.fingerprint() for data in logs}) == 1 and len(sum(logs)) == 600
    assert len(ham_env.collect(gym.make("MultiAsset-v0", assets=3), 200, "expert")) == 200
    with pytest.raises(ValueError, match="this economy differs"):
        ham_env.collect(gym.make("MultiAsset-v0", depreciation=0.09), 200, "medium")
