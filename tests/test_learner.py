"""d3rlpy's calling style, which CFQI and the model-based estimate share."""

from pathlib import Path

import d3rlpy
import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env
from ham_agents import CFQI, CFQIConfig, ModelBasedConfig


def script(config, data, env):
    """What a user of d3rlpy would write. It returns all that such a user would read."""
    buffer, steps, epochs = data.to_d3rlpy(), [], []
    algorithm = config.create(device="cpu:0")
    algorithm.build_with_env(env)
    algorithm.build_with_dataset(buffer)
    history = algorithm.fit(
        buffer,
        120,
        n_steps_per_epoch=60,
        experiment_name="run",
        with_timestamp=False,
        logger_adapter=d3rlpy.logging.FileAdapterFactory(type(config).__name__),
        show_progress=True,
        evaluators={"td": d3rlpy.metrics.TDErrorEvaluator()},
        callback=lambda _, epoch, step: steps.append((epoch, step)),
        epoch_callback=lambda _, epoch, step: epochs.append((epoch, step)),
    )
    folder, states = Path(type(config).__name__, "run"), data.observations[:5]
    actions = algorithm.predict(states)
    np.testing.assert_array_equal(d3rlpy.load_learnable(folder / "model_120.d3").predict(states), actions)
    algorithm.save_model("weights.pt")
    again = config.create()
    again.build_with_dataset(buffer)
    again.load_model("weights.pt")
    np.testing.assert_array_equal(again.predict(states), actions)
    files = {"params.json", "td.csv", "model_60.d3"} & {each.name for each in folder.iterdir()}
    return [epoch for epoch, metrics in history if metrics["td"] > 0], steps, epochs, files, actions.shape


def test_a_script_for_td3_plus_bc_runs_with_only_its_config_changed(env):
    data = ham_env.collect(env, 400, "random", seed=0)
    theirs = script(d3rlpy.algos.TD3PlusBCConfig(batch_size=8), data, env)
    assert script(CFQIConfig(), data, env) == theirs and len(theirs[3]) == 3


def test_steps_after_convergence_change_nothing_and_too_few_warn(env):
    data, learner = ham_env.collect(env, 500, seed=0), CFQIConfig().create()
    assert len(learner.fit(data, n_steps=1000)) == 1 and not list(Path().glob("d3rlpy_logs"))
    expected = CFQIConfig().train(data, 0).predict(data.observations)
    np.testing.assert_array_equal(learner.predict(data.observations), expected)
    with pytest.warns(ham_env.ConvergenceWarning, match="n_steps=3"):
        learner.fit(data, n_steps=3)
    with pytest.raises(NotImplementedError, match="batch method"):
        learner.fit_online(env)


@pytest.mark.parametrize("config", [CFQIConfig(), ModelBasedConfig()])
def test_d3rlpy_may_ask_about_the_zeros_after_a_death(config):
    life = {"age_profile": [1.0, 1.2, 0], "survival": [0.9, 0.8, 0], "working_years": 2, "max_assets": 5}
    data = ham_env.collect(gym.make("LifeCycle-v0", **life), 1500, seed=0)
    learner, buffer = config.train(data, 0), data[:30].to_d3rlpy()
    assert np.isfinite(d3rlpy.metrics.TDErrorEvaluator()(learner, buffer))
    assert learner.predict_value(np.zeros((1, 3)), data.actions[:1]) == 0
    fqe = d3rlpy.ope.FQE(learner, d3rlpy.ope.FQEConfig(batch_size=30))
    fqe.fit(buffer, 1, 1, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)


def test_the_model_based_estimate_has_two_names(env):
    data = ham_env.collect(env, 500, seed=0)
    named, released = (
        config.train(data, 0) for config in (ModelBasedConfig(), CFQIConfig(reward="spending"))
    )
    assert isinstance(released, CFQI) and not isinstance(named, CFQI)
    named.save("policy.h5")
    again = ham_agents.load("policy.h5")
    assert again.config == ModelBasedConfig()
    np.testing.assert_array_equal(again.predict(data.observations), released.predict(data.observations))


def test_a_model_based_policy_follows_the_prices_that_it_observes():
    data = ham_env.load_dataset("aiyagari-prices/uniform-10k-v0")
    ModelBasedConfig().train(data, 0).save("policy.h5")
    elsewhere = gym.make("Aiyagari-v0", observe_prices=True, z=(1.0, 0.2))
    assert ham_env.evaluate(ham_agents.load("policy.h5"), elsewhere).consumption_loss < 2e-4
