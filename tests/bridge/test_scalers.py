import numpy as np
import pytest

import ham_env
from ham_agents.benchmark.baselines import baseline_config
from ham_agents.bridge import training

MEDIUM = "aiyagari/medium-1k-v0"


def trained(data, **settings):
    return training.train(baseline_config("td3+bc", settings), data, seed=0, steps=4)


def test_without_outliers_training_is_that_of_d3rlpys_own_scalers():
    data = ham_env.load_dataset(MEDIUM)
    ours, theirs = trained(data), trained(data, reward_scaler="standard", observation_scaler="standard")
    far = 1000 * data.observations
    assert ours.predict_value(far, data.actions).tolist() == theirs.predict_value(far, data.actions).tolist()


@pytest.mark.parametrize("outlier", [1e3, -1e30])
def test_one_outlier_leaves_the_other_rows_their_spread(outlier):
    import d3rlpy

    data = ham_env.load_dataset(MEDIUM)
    data.rewards[500], data.observations[200, 0] = outlier, outlier
    algorithm = trained(data)
    rewards = algorithm.reward_scaler.transform_numpy(data.rewards)
    seen = algorithm.observation_scaler.transform_numpy(data.observations)
    assert np.delete(rewards, 500).std() > 0.9 and np.delete(seen, 200, axis=0).std(axis=0).min() > 0.4
    assert max(np.abs(rewards).max(), np.abs(seen).max()) < 32
    algorithm.save("model.d3")
    again = d3rlpy.load_learnable("model.d3")
    assert again.predict(data.observations).tolist() == algorithm.predict(data.observations).tolist()


def test_diagnose_undoes_a_scaler_that_clipped(env):
    from ham_env.scores.critic import critic_of

    data = ham_env.load_dataset(MEDIUM)
    data.rewards[500] = -1e9
    algorithm = trained(data)
    kept = np.maximum(data.rewards, algorithm.reward_scaler.bounds[0][0])
    expected = (kept.std() + 1e-3) * algorithm.predict_value(
        data.observations, data.actions
    ) + 20 * kept.mean()
    critic = critic_of(algorithm, env.unwrapped.economy)
    assert critic(data.observations, data.actions) == pytest.approx(expected, abs=1e-3)


def test_a_tail_of_the_rewards_can_be_clipped_too():
    data = ham_env.load_dataset("aiyagari-hours/medium-1k-v0")
    scaled = trained(data, **{"reward_scaler.tail": 0.05}).reward_scaler.transform_numpy(data.rewards)
    assert (scaled == scaled.min()).sum() == 50 and scaled.std() == pytest.approx(1, abs=0.01)


def test_the_stretching_scalers_are_undone_and_saved():
    import d3rlpy

    data = ham_env.load_dataset("life-cycle/uniform-1k-v0")
    algorithm = trained(data, observation_scaler="log", action_scaler="atanh")
    algorithm.save("model.d3")
    again = d3rlpy.load_learnable("model.d3")
    assert again.predict(data.observations).tolist() == algorithm.predict(data.observations).tolist()
    for scaler, rows in ((again.observation_scaler, data.observations), (again.action_scaler, data.actions)):
        assert scaler.reverse_transform_numpy(scaler.transform_numpy(rows)) == pytest.approx(rows, abs=1e-4)
    assert again.action_scaler.transform_numpy(np.array([-1.0, 0, 1])) == pytest.approx([-1, 0, 1])
    seen = again.observation_scaler.transform_numpy(data.observations)
    assets, _, age = (np.corrcoef(*pair)[0, 1] for pair in zip(seen.T, data.observations.T, strict=True))
    assert assets < 0.95 and age == pytest.approx(1) and seen.std(axis=0) == pytest.approx(1, abs=0.01)


def test_a_decaying_learning_rate_ends_with_the_training():
    config = baseline_config("td3+bc", {"lr_scheduler_factory": "linear_decay", "learning_rate": 0.01})
    modules = training.train(config, ham_env.load_dataset(MEDIUM), seed=0, steps=7).impl.modules
    for optimizer, updates in ((modules.actor_optim, 4), (modules.critic_optim, 7)):
        schedule = optimizer.state_dict()["lr_scheduler"]
        assert (schedule["last_epoch"], schedule["_last_lr"]) == (updates, [0.0])
    assert modules.actor_optim._lr_scheduler.lr_lambdas[0](3) == 0.25


@pytest.mark.parametrize("family", ["aiyagari", "life-cycle"])
def test_a_transformer_gets_the_same_scalers_as_other_algorithms(family):
    from ham_agents.bridge import scalers, stretching

    data = ham_env.load_dataset(f"{family}/medium-1k-v0")
    data.rewards[5] = -1e6
    buffer = data.to_d3rlpy()
    for kind, values in (
        (scalers.RobustRewardScaler, data.rewards[:, None]),
        (scalers.RobustObservationScaler, data.observations),
        (stretching.LogObservationScaler, data.observations),
    ):
        by_trajectory, by_transition = kind(), kind()
        by_trajectory.fit_with_trajectory_slicer(buffer.episodes, buffer.trajectory_slicer)
        by_transition.fit_with_transition_picker(buffer.episodes, buffer.transition_picker)
        scaled = by_trajectory.transform_numpy(values)
        assert scaled.tolist() == by_transition.transform_numpy(values).tolist()
        assert scaled[6:].std(axis=0) == pytest.approx(1, abs=0.1)
