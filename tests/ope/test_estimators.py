from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest
from scipy.stats import spearmanr

import ham_env
from ham_agents.ope import doubly_robust, fqe, model, model_based, start_observations, wis
from ham_agents.ope.scoring import measures
from ham_env import access


def value(policy, data):
    return ham_env.solve_policy(policy, data.make_env()).value_at_reset


@pytest.fixture(scope="module")
def impatient():
    """A horizon short enough for importance sampling to be accurate, and a policy that its data cover."""
    env = gym.make("Aiyagari-v0", discount=0.5, max_episode_steps=8)
    policy = replace(ham_env.load_policies("aiyagari")["optimal"], noise=0.5)
    return ham_env.collect(env, 80_000, "random", seed=0), policy


def test_measures_against_a_worked_example():
    estimates, values = np.array([1.0, 5, 5, 2]), np.array([0.0, 4, 2, 6])
    assert measures(estimates, values) == pytest.approx(
        {"error": 9 / 4, "rank_correlation": spearmanr(estimates, values).statistic, "regret": 3}
    )


def test_importance_sampling_recovers_a_covered_policys_value(impatient):
    data, policy = impatient
    exact = value(policy, data)
    assert abs(value(ham_env.UniformPolicy(), data) - exact) > 0.5  # so the weights have work to do
    assert wis(data, policy, min_ratio=1e-9) == pytest.approx(exact, abs=0.06)
    # A deterministic policy is given noise. Near an action of 0, that is the same as squashed noise.
    half = ham_env.load_policies("aiyagari")["rule-50"]
    noisy = value(replace(half, noise=0.25), data)
    assert wis(data, half, bandwidth=0.25, min_ratio=1e-9) == pytest.approx(noisy, abs=0.06)


def test_the_doubly_robust_estimate_corrects_a_wrong_model(impatient, monkeypatch):
    data, policy = impatient
    wrong = model._model_of(replace(data, rewards=2 * data.rewards + 1))
    monkeypatch.setattr(model, "_model_of", lambda _: wrong)
    assert model_based(data, policy) > value(policy, data) + 1
    assert doubly_robust(data, policy, min_ratio=1e-9) == pytest.approx(value(policy, data), abs=0.06)


def test_on_its_own_data_importance_sampling_is_the_mean_return_of_whole_lives():
    class Logger(ham_env.UniformPolicy):
        def action_log_probs(self, observations, actions):
            return np.full(len(actions), np.log(1 / 4))

    data = ham_env.load_dataset("life-cycle/random-1k-v0")
    data = data[: np.flatnonzero(data.terminals)[-1] + 1]
    returns = data.task.discount ** data.observations[:, 2].astype(float) @ data.rewards
    assert wis(data, Logger()) == pytest.approx(returns / data.terminals.sum())


@pytest.mark.parametrize("family", ["aiyagari", "aiyagari-hours", "life-cycle"])
def test_the_model_based_estimate_is_accurate_and_offline(family):
    data, policy = ham_env.load_dataset(f"{family}/medium-10k-v0"), ham_env.load_policies(family)["saver"]
    with access.recording() as uses:
        estimate = model_based(data, policy)
    assert estimate == pytest.approx(value(policy, data), abs=0.5) and not uses
    # It reads the utility from the rewards, and not from the economy.
    assert model_based(replace(data, rewards=2 * data.rewards), policy) == pytest.approx(
        2 * estimate, rel=1e-2
    )


def test_fqe_finds_the_value_and_repeats_with_its_seed(impatient):
    data, policy = impatient
    assert fqe(data, policy, steps=400, iterations=20) == pytest.approx(value(policy, data), abs=0.15)
    with pytest.warns(ham_env.ConvergenceWarning, match="looks 3 periods ahead"):
        first, again, other = (fqe(data, policy, seed, steps=3) for seed in (1, 1, 2))
    assert first == again != other


def test_start_observations_average_to_the_value():
    data, policy = ham_env.load_dataset("aiyagari/expert-1k-v0"), ham_env.load_policies("aiyagari")["saver"]
    values = ham_env.solve_policy(policy, data.make_env())
    assert values.value(start_observations(data)).mean() == pytest.approx(values.value_at_reset, abs=0.005)


@pytest.mark.parametrize(
    ("name", "rows", "message"),
    [
        ("aiyagari/rule-of-thumb", slice(None), "needs the data's action probabilities"),
        ("aiyagari/uniform", slice(None), "independent rows"),
        ("life-cycle/uniform", slice(None), "independent rows"),
        ("aiyagari/medium", slice(30), "30 of the 77 steps"),
        ("life-cycle/medium", slice(5, None), "do not start at birth"),
        ("aiyagari/medium", slice(5, None), "at a reset"),
    ],
)
def test_importance_sampling_refuses_data_that_it_cannot_weight(name, rows, message):
    data, policy = (
        ham_env.load_dataset(f"{name}-1k-v0")[rows],
        ham_env.load_policies(name.split("/")[0])["saver"],
    )
    for estimator in (wis, doubly_robust):
        with pytest.raises(ValueError, match=message):
            estimator(data, policy)


def test_importance_sampling_refuses_parts_of_episodes_however_they_were_cut():
    policy = ham_env.load_policies("aiyagari")["spender"]
    whole = ham_env.load_dataset("aiyagari/medium-10k-v0")
    walks = ham_env.collect(gym.make("Aiyagari-v0", max_episode_steps=2000), 10_000, "medium", seed=1)
    pieces = replace(walks, timeouts=np.arange(len(walks)) % 200 == 199, horizon=200)
    step = np.arange(len(whole)) % 200
    lives = ham_env.collect(gym.make("LifeCycle-v0", max_episode_steps=10), 1000, "expert", seed=1)
    for data in (
        pieces,
        pieces[np.arange(len(pieces)) // 200 % 2 == 1],  # none resumes another, but they start too poor
        whole[step >= 100],
        whole.split(0.8, whole_episodes=False)[0],
        whole.split(0.999, whole_episodes=False)[0],
        lives,
        lives + ham_env.load_dataset("life-cycle/expert-1k-v0"),
    ):
        with pytest.raises(ValueError, match="needs whole episodes"):
            wis(data, policy)
    # Whole episodes stay whole when they are picked, joined, or all given an earlier time limit.
    for data in (whole.split(0.5)[1], whole[:4010] + whole[5000:], whole[step < 150]):
        assert wis(data, policy, min_ratio=1, bandwidth=10) == pytest.approx(4.1, abs=1.5)
