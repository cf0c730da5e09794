from dataclasses import replace
from pathlib import Path

import d3rlpy
import gymnasium as gym
import numpy as np
import pytest
import torch

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_agents.bridge.training import train


@pytest.mark.parametrize(("size", "behavior"), [(3, "random"), (3, "uniform"), (450, "expert")])
def test_no_transition_is_lost_or_shifted(env, size, behavior):
    data = ham_env.collect(env, size, behavior, seed=0)
    buffer = data.to_d3rlpy()
    rows = [buffer.transition_picker(e, i) for e in buffer.episodes for i in range(e.transition_count)]
    assert buffer.transition_count == size and not any(row.terminal for row in rows)
    for name in ("observation", "action", "next_observation"):
        np.testing.assert_array_equal([getattr(row, name) for row in rows], getattr(data, f"{name}s"))
    np.testing.assert_allclose([row.reward[0] for row in rows], data.rewards, rtol=1e-6)


def test_a_first_action_of_minus_one_stays_continuous(env):
    buffer = replace(ham_env.collect(env, 3), actions=-np.ones((3, 1))).to_d3rlpy()
    assert buffer.dataset_info.action_space == d3rlpy.ActionSpace.CONTINUOUS


def test_d3rlpys_evaluators_take_cfqi_as_it_is(env):
    metrics = d3rlpy.metrics
    evaluators = {
        "td": metrics.TDErrorEvaluator(),
        "start": metrics.InitialStateValueEstimationEvaluator(),
        "advantage": metrics.DiscountedSumOfAdvantageEvaluator(),
        "distance": metrics.ContinuousActionDiffEvaluator(),
        "return": metrics.EnvironmentEvaluator(env, n_trials=1),
    }
    history = (
        CFQIConfig(evaluate_every=50).create().fit(ham_env.collect(env, 1000, "expert", seed=0), evaluators)
    )
    assert [iteration for iteration, scores in history if "td" in scores] == [50, len(history)]
    assert history[-1][1]["distance"] < 0.01 and 0 < history[-1][1]["start"] < 15


@pytest.mark.filterwarnings("ignore:.*torch.jit")
@pytest.mark.parametrize(
    ("name", "arguments", "head"),
    [
        ("Aiyagari1994-v0", {"borrowing_limit": 1}, "max_affine"),
        ("AiyagariContinuous-v0", {}, "icnn"),
        ("MultiAsset-v0", {"assets": 2}, "max_affine"),
    ],
)
def test_the_export_and_its_torchscript_choose_as_cfqi_does(name, arguments, head):
    data = ham_env.collect(gym.make(name, discount=0.8, **arguments), 1000, seed=0)
    cfqi, states, actions = (
        CFQIConfig(head, tolerance=0.3).train(data, 0),
        data.observations[:50],
        data.actions[:50],
    )
    exported = cfqi.to_d3rlpy()
    assert isinstance(exported, d3rlpy.algos.QLearningAlgoBase)
    np.testing.assert_array_equal(exported.predict(states), cfqi.predict(states))
    np.testing.assert_allclose(
        exported.predict_value(states, actions), cfqi.predict_value(states, actions), rtol=1e-6
    )
    exported.save_policy("policy.pt")
    scripted = torch.jit.load("policy.pt")(torch.tensor(states)).numpy()
    np.testing.assert_allclose(
        scripted[:, 0], cfqi.predict(states)[:, 0], atol=1e-5 if name != "MultiAsset-v0" else 1e-2
    )
    np.testing.assert_allclose(
        cfqi.predict_value(states, scripted), cfqi.predict_value(states, cfqi.predict(states)), atol=1e-5
    )


def test_load_learnable_needs_no_import_of_ours(cfqi, python):
    cfqi.to_d3rlpy().save("model.d3")
    script = "import d3rlpy, numpy; print(d3rlpy.load_learnable('model.d3').predict(numpy.ones((1, 2), 'f')))"
    assert python("-c", script).stdout.endswith(f"{cfqi.predict([[1, 1]])}\n")


def test_training_takes_its_steps_with_the_true_discount_and_leaves_no_trace(env, capsys):
    config, data = d3rlpy.algos.TD3Config(batch_size=8), ham_env.collect(env, 100, seed=0)
    first, again = (train(config, data, seed=3, steps=7) for _ in range(2))
    assert (first.grad_step, first.gamma, config.gamma) == (7, 0.95, 0.99)
    np.testing.assert_array_equal(first.predict(data.observations), again.predict(data.observations))
    assert not list(Path().iterdir()) and not capsys.readouterr().out
    with pytest.raises(ValueError, match="continuous actions"):
        train(d3rlpy.algos.DQNConfig(), data, seed=0, steps=1)


@pytest.mark.filterwarnings("ignore:max_assets")
def test_iql_households_reach_a_market(env):
    config = ConcaveHAMConfig(d3rlpy.algos.IQLConfig(batch_size=16), samples=200, rounds=2, learner_steps=10)
    with pytest.warns(ham_env.ConvergenceWarning, match="too few"):
        result = config.create().fit(env)
    assert isinstance(result.policy, d3rlpy.algos.IQL) and result.rounds[0].z != result.z
