"""Each autoreset mode of the vector environment, against Gymnasium's own `SyncVectorEnv`."""

import gymnasium as gym
import numpy as np
import pytest
from gymnasium.utils.env_checker import data_equivalence

import ham_env

HAS_MODES = hasattr(gym.vector, "AutoresetMode")
needs_modes = pytest.mark.skipif(not HAS_MODES, reason="Gymnasium 1.0 has one autoreset mode")
MODES = ["NextStep", "SameStep", "Disabled"]


def both(mode):
    mode, shared = gym.vector.AutoresetMode(mode), {"num_envs": 3, "max_episode_steps": 4}
    return (
        gym.make_vec("Aiyagari-v0", autoreset_mode=mode, **shared),
        gym.make_vec(
            "Aiyagari-v0", vectorization_mode="sync", vector_kwargs={"autoreset_mode": mode}, **shared
        ),
    )


@needs_modes
@pytest.mark.parametrize("staggered", [False, True])
@pytest.mark.parametrize("mode", MODES)
def test_each_mode_steps_as_gymnasiums_own(mode, staggered):
    def trace(envs):
        rng, steps = np.random.default_rng(0), [envs.reset(seed=[1, 2, 3])]
        for step in range(14):
            steps.append(envs.step(rng.uniform(-1.3, 1.3, (3, 1))))
            if mode == "Disabled" and (truncated := steps[-1][3]).any():
                steps.append(envs.reset(options={"reset_mask": truncated}))
            if staggered and step == 1:
                steps.append(envs.reset(options={"reset_mask": np.array([True, False, False])}))
        return steps

    ours, theirs = both(mode)
    assert ours.metadata["autoreset_mode"] == theirs.metadata["autoreset_mode"]
    for one, other in zip(trace(ours), trace(theirs), strict=True):
        assert data_equivalence(one, other), (one, other)


@needs_modes
@pytest.mark.parametrize("mode", MODES)
def test_data_scores_and_specs_hold_in_each_mode(mode):
    single = gym.make("Aiyagari-v0", max_episode_steps=4)
    policy = ham_env.UniformPolicy()
    for envs in both(mode):
        logs = [ham_env.collect(each, 30, "medium", seed=0) for each in (envs, single)]
        assert logs[0].fingerprint() == logs[1].fingerprint()
        assert ham_env.evaluate(policy, envs) == ham_env.evaluate(policy, single)
    spec = gym.envs.registration.EnvSpec.from_json(both(mode)[0].spec.to_json())
    assert gym.make_vec(spec).metadata["autoreset_mode"].value == mode


@needs_modes
def test_without_autoreset_a_truncated_household_cannot_step():
    envs = gym.make_vec("Aiyagari-v0", 2, max_episode_steps=1, autoreset_mode="Disabled")
    envs.reset(seed=0)
    envs.step(np.zeros((2, 1)))
    with pytest.raises(gym.error.ResetNeeded, match="reset_mask"):
        envs.step(np.zeros((2, 1)))


def test_a_mode_that_cannot_apply_is_named():
    with pytest.raises(ValueError, match="unknown autoreset_mode"):
        gym.make_vec("Aiyagari-v0", autoreset_mode="never")
    with pytest.raises(ValueError, match="vector_kwargs"):
        gym.make_vec("Aiyagari-v0", vectorization_mode="sync", autoreset_mode="SameStep")
    if not HAS_MODES:
        with pytest.raises(ValueError, match=r"Gymnasium 1\.1"):
            gym.make_vec("Aiyagari-v0", autoreset_mode="SameStep")
