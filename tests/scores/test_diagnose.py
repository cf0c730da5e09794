"""`diagnose`, on critics and actors whose faults are known."""

from types import SimpleNamespace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import run_benchmark
from ham_agents.benchmark.baselines import baseline_config
from ham_agents.bridge.training import train

SHORT = {"age_profile": [1, 1.5, 1, 0, 0], "survival": [0.9, 0.8, 0.7, 0.6, 0], "working_years": 3}
ECONOMIES = {
    "Aiyagari-v0": {},
    "LifeCycle-v0": SHORT,
    "MultiAsset-v0": {"assets": 2},
}


def thrifty(seen, size=1):
    return np.tile([0.7, 0.0][:size], (len(seen), 1))


@pytest.mark.parametrize("name", ECONOMIES)
def test_a_good_critic_with_a_bad_actor(name):
    env = gym.make(name, **ECONOMIES[name])
    optimum, size = ham_env.solve_household(env), env.action_space.shape[0]
    algorithm = SimpleNamespace(predict=lambda seen: thrifty(seen, size), predict_value=optimum.predict_value)
    result, score = ham_env.diagnose(algorithm, env), ham_env.evaluate(algorithm, env)
    assert result.consumption_loss == pytest.approx(score.consumption_loss, rel=1e-4)
    assert abs(result.greedy_loss) < 1e-4 < 0.01 * score.consumption_loss
    assert result.overestimation > 0 and np.isnan([result.error_on_data, result.uncovered]).all()
    for columns in result.by_state.values():
        assert [columns[key].sum() for key in ("loss", "policy", "optimal")] == pytest.approx(
            [result.consumption_loss, 1, 1]
        )


def test_a_good_actor_with_a_critic_that_is_wrong_off_the_data(env):
    optimum = ham_env.solve_household(env)

    def critic(seen, actions):
        distance = np.abs(actions - optimum.predict(seen))[:, 0]
        return optimum.predict_value(seen, actions) + 2 + 50 * np.maximum(distance - 0.2, 0)

    algorithm = SimpleNamespace(predict=optimum.predict, predict_value=critic)
    result = ham_env.diagnose(algorithm, env, "aiyagari/expert-10k-v0")
    assert (result.overestimation, result.error_on_data) == pytest.approx((2, 2), abs=1e-3)
    assert abs(result.consumption_loss) < 1e-6 and result.greedy_loss > 0.3 and result.error_off_data > 10
    assert str(result).splitlines()[2].endswith("  2") and "overestimation=2," in repr(result)
    assert result.to_frame().to_dict("records") == [result.measures] and len(result.plot().axes) == 4


@pytest.mark.parametrize("observe_prices", [False, True])
def test_the_error_in_advantages_ignores_an_offset_and_is_not_hidden_by_one(observe_prices):
    env = gym.make("Aiyagari-v0", observe_prices=observe_prices)
    exact, data = ham_env.solve_policy(thrifty, env), ham_env.collect(env, 501, seed=0)
    for slope in (0, 3):

        def critic(seen, actions, slope=slope):
            return exact.predict_value(seen, actions) + 100 + seen[:, 0] + slope * actions[:, 0]

        result = ham_env.diagnose(SimpleNamespace(predict=thrifty, predict_value=critic), env, data)
        assert result.advantage_error == pytest.approx(slope * np.median(abs(data.actions - 0.7)), abs=1e-4)
        assert result.error_on_data > 100


def test_exact_values_hold_at_the_environments_prices_alone():
    env, other = (gym.make("Aiyagari-v0", observe_prices=True, z=(1.0, rent)) for rent in (0.1, 0.12))
    exact, data = ham_env.solve_policy(thrifty, env), ham_env.collect(other, 100, seed=0)
    with pytest.raises(ValueError, match="other prices"):
        exact.value(data.observations)
    with pytest.warns(UserWarning, match="another z"):
        assert ham_env.diagnose(exact, env, data).error_on_data < 1e-4


def test_overestimation_is_the_mean_over_the_policys_own_occupancy(env):
    exact = ham_env.solve_policy(thrifty, env)
    algorithm = SimpleNamespace(
        predict=thrifty, predict_value=lambda s, a: exact.predict_value(s, a) + s[:, 0]
    )
    assets = ham_env.collect(env, 400_000, thrifty, seed=0).observations[:, 0].reshape(-1, 200)
    means = assets @ (0.05 * 0.95 ** np.arange(200))
    result = ham_env.diagnose(algorithm, env)
    assert result.overestimation == pytest.approx(means.mean(), abs=4 * means.std() / 2000**0.5)
    assert 0 < result.greedy_loss < result.consumption_loss  # one step of policy iteration


def test_coverage_and_the_loss_by_state(env):
    optimum, data = ham_env.solve_household(env), ham_env.load_dataset("aiyagari/expert-10k-v0")

    def careless_without_a_job(seen):
        return np.where(seen[:, 1:] > 0, optimum.predict(seen), 0.0)

    result = ham_env.diagnose(careless_without_a_job, env, data[data.observations[:, 1] > 0])
    assert result.by_state["labor"]["loss"] == pytest.approx([result.consumption_loss, 0], abs=1e-7)
    assert result.by_state["labor"]["data"] == pytest.approx([0, 1])
    assert (result.uncovered, result.uncovered_states) == pytest.approx((1 / 6, 1 / 6), abs=0.005)
    assert np.isnan(result.overestimation) and result.plot()
    spendthrifts = ham_env.diagnose(thrifty, env, ham_env.collect(env, 2000)[:].to_d3rlpy())
    assert spendthrifts.uncovered > spendthrifts.uncovered_states


@pytest.mark.parametrize("name", ["Aiyagari-v0", "LifeCycle-v0"])
@pytest.mark.parametrize("scaler", ["StandardRewardScaler", "MinMaxRewardScaler"])
def test_reward_scalers_are_undone(name, scaler):
    import d3rlpy

    env = gym.make(name, **ECONOMIES[name])
    optimum, scaler = ham_env.solve_household(env), getattr(d3rlpy.preprocessing, scaler)(multiplier=3.0)
    buffer = ham_env.collect(env, 200, "random", seed=0).to_d3rlpy()
    scaler.fit_with_transition_picker(buffer.episodes, buffer.transition_picker)
    shift, one = scaler.transform_numpy(np.array([0.0, 1.0]))
    periods = [1.0]
    for survival in SHORT["survival"][-2::-1]:
        periods.insert(0, 1 + 0.97 * survival * periods[0])

    def scaled(seen, actions):
        left = 20 if name == "Aiyagari-v0" else np.take(periods, seen[:, 2].astype(int))
        return (one - shift) * optimum.predict_value(seen, actions) + shift * left

    algorithm = SimpleNamespace(predict=optimum.predict, predict_value=scaled, reward_scaler=scaler)
    assert ham_env.exact_evaluators(env)["overestimation"](algorithm, buffer) == pytest.approx(0, abs=1e-3)


def test_d3rlpy_logs_the_measures_while_it_trains(env):
    import d3rlpy

    data, algorithm = (
        ham_env.load_dataset("aiyagari/expert-1k-v0"),
        baseline_config("iql", {"gamma": 0.95}).create(),
    )
    log = algorithm.fit(
        data.to_d3rlpy(),
        n_steps=20,
        n_steps_per_epoch=10,
        evaluators=ham_env.exact_evaluators(env),
        logger_adapter=d3rlpy.logging.NoopAdapterFactory(),
        show_progress=False,
    )
    result = ham_env.diagnose(algorithm, env, data)
    for name in ("consumption_loss", "overestimation"):
        assert log[0][1][name] != log[1][1][name] == pytest.approx(getattr(result, name))
    cloned = ham_env.diagnose(train(baseline_config("bc", {}), data, 0, 5), env, data)
    assert np.isnan(cloned.greedy_loss) and cloned.uncovered == result.uncovered


def test_cfqi_is_greedy_on_an_accurate_critic(env, cfqi):
    result = ham_env.diagnose(cfqi, env, "aiyagari/uniform-10k-v0")
    assert (
        result.greedy_loss == pytest.approx(result.consumption_loss, rel=0.2) and result.error_on_data < 0.5
    )


def test_bad_input_is_named(env):
    import d3rlpy

    def algorithm(critic=lambda seen, actions: actions, **more):
        return SimpleNamespace(predict=thrifty, predict_value=critic, **more)

    for message, arguments in {
        "one value for each": (algorithm(lambda seen, actions: seen), env),
        "critic's values": (algorithm(lambda seen, actions: actions * np.nan), env),
        "cannot apply ClipReward": (algorithm(), gym.wrappers.ClipReward(env, -1, 1)),
        "dataset must be": (algorithm(), env, [1, 2]),
    }.items():
        with pytest.raises(ValueError, match=message):
            ham_env.diagnose(*arguments)
    for message, arguments in {
        "gamma is 0.99": (algorithm(gamma=0.99), env),
        "not affine": (algorithm(reward_scaler=d3rlpy.preprocessing.ClipRewardScaler(-1, 1)), env),
        "another economy": (thrifty, env, ham_env.collect(gym.make("Aiyagari-v0", discount=0.9), 10)),
    }.items():
        with pytest.warns(UserWarning, match=message):
            ham_env.diagnose(*arguments)


def test_the_runner_records_a_critic_and_survives_a_broken_one():
    def with_critic(dataset, seed, level=100.0):
        return SimpleNamespace(predict=thrifty, predict_value=lambda seen, actions: level + 0 * actions)

    algorithms = {
        "critic": with_critic,
        "broken": lambda dataset, seed: with_critic(dataset, seed, np.nan),
        "none": lambda dataset, seed: thrifty,
    }
    with pytest.warns(UserWarning, match="could not be diagnosed"):
        critic, *others = run_benchmark(algorithms, "aiyagari/expert-1k-v0", "out", seeds=1)
    assert 85 < critic["overestimation"] < 100 and not critic["used_simulator"] and not critic["warning"]
    assert all(row["status"] == "ok" and "overestimation" not in row for row in others)
