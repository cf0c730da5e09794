"""Scores of policies that need their history."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env

SHORT = {"age_profile": [1, 1.5, 1, 0, 0], "survival": [0.9, 0.8, 0.7, 0.6, 0], "working_years": 3}


class CountsItsAge:
    """It could read its age from the observation, so it has a Markov twin with an exact score."""

    def __init__(self):
        self.episodes = []

    def reset(self):
        self.episodes.append([])

    def predict(self, observation, reward):
        self.episodes[-1].append((observation, reward))
        return twin(np.array([[0, 0, len(self.episodes[-1]) - 1]]))[0]


def twin(seen):
    return np.column_stack([0.2 - 0.2 * seen[:, 2], np.full(len(seen), -0.2)])


def test_it_is_reset_gets_its_rewards_and_scores_as_its_markov_twin():
    env, policy = gym.make("LifeCycle-v0", **SHORT), CountsItsAge()
    score, exact = ham_env.evaluate(policy, env, households=600), ham_env.evaluate(twin, env)
    assert abs(score.consumption_loss - exact.consumption_loss) < 4 * score.standard_error < 0.03
    assert len(policy.episodes) == 600 and {len(episode) for episode in policy.episodes} == {1, 2, 3, 4, 5}
    (first, nothing), (_, reward), *_ = max(policy.episodes, key=len)
    env.reset(options={"labor": first[1]})
    assert (nothing, reward) == pytest.approx((0, env.step(twin(first[None])[0])[1]))


def test_only_evaluate_takes_it():
    env = gym.make("LifeCycle-v0", **SHORT)
    for use in (ham_env.solve_policy, ham_env.diagnose, lambda policy, env: ham_env.collect(env, 5, policy)):
        with pytest.raises(ValueError, match="needs its history"):
            use(CountsItsAge(), env)
    with pytest.raises(ValueError, match="reads its rewards"):
        ham_env.evaluate(CountsItsAge(), gym.wrappers.ClipReward(env, -1, 1))


@pytest.mark.filterwarnings("ignore:.*outside the box")
def test_a_decision_transformer_scores_as_when_it_is_stepped():
    import d3rlpy

    env = gym.make("LifeCycle-v0", **SHORT)
    d3rlpy.seed(0)
    transformer = d3rlpy.algos.DecisionTransformerConfig(context_size=3, num_layers=1).create()
    transformer.build_with_env(env)
    with pytest.raises(ValueError, match="as_stateful_wrapper"):
        ham_env.evaluate(transformer, env)
    policy, returns = transformer.as_stateful_wrapper(-3.0), np.zeros(100)
    for episode in range(100):
        (seen, _), reward, died = env.reset(seed=episode), 0.0, policy.reset()
        while not died:
            weight = 0.97 ** seen[2]
            seen, reward, died, _, _ = env.step(policy.predict(seen, reward))
            returns[episode] += weight * reward
    assert ham_env.evaluate(policy, env).value == pytest.approx(returns.mean(), abs=4 * returns.std() / 10)
