import sys
from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.data.frozen_policies import FAMILIES, family_of, fingerprint

PINS = {
    "aiyagari": "52954b119450439f",
    "aiyagari-hours": "e7f98a6a0e83d17a",
    "life-cycle": "2e8bb21ec2ed47f8",
}


@pytest.mark.parametrize("family", FAMILIES)
def test_the_policies_are_pinned_and_need_no_torch(family, monkeypatch):
    monkeypatch.setitem(sys.modules, "torch", None)
    policies, data = ham_env.load_policies(family), ham_env.load_dataset(f"{family}/uniform-1k-v0")
    assert fingerprint(policies) == PINS[family] and family_of(data) == family
    assert len(policies) >= 20 and 5 < sum(each.stochastic for each in policies.values()) < 15
    for policy in policies.values():
        actions = policy.predict(data.observations)
        assert actions.shape == data.actions.shape and np.abs(actions).max() <= 1
        assert (actions != policy.predict(data.observations)).any() == policy.stochastic
        assert policy.predict(data.observations[0]).shape == data.actions[0].shape


@pytest.mark.parametrize(
    ("family", "name"),
    [("aiyagari", "bc-medium-noise-0.2"), ("aiyagari-hours", "optimal-noise-0.3"), ("life-cycle", "rule-25")],
)
def test_the_exact_value_is_the_mean_return_of_the_environment(family, name):
    policy = replace(ham_env.load_policies(family)[name], seed=0)
    data = ham_env.load_dataset(f"{family}/uniform-1k-v0")
    envs = gym.make_vec(data.env_id, 8000)
    seen, returns, alive = envs.reset(seed=0)[0], np.zeros(8000), np.ones(8000, bool)
    for step in range(data.task.states.lifespan or 199):
        seen, rewards, died, *_ = envs.step(policy.predict(seen))
        returns += alive * data.task.discount**step * rewards
        alive &= ~died
    value = ham_env.solve_policy(policy, data.make_env()).value_at_reset
    assert abs(returns.mean() - value) < 3.5 * returns.std() / np.sqrt(8000)


def test_densities_describe_the_samples():
    policy, seen = ham_env.load_policies("aiyagari")["optimal-noise-0.3"], np.tile([4.0, 1.0], (20_000, 1))
    actions = np.linspace(-1, 1, 20_000)[:, None]
    density = np.exp(policy.action_log_probs(seen, actions)) * 2 / 20_000
    samples = policy.sample(seen, np.random.default_rng(0))
    nodes, weights = policy.action_distribution(seen[:1])
    assert density.sum() == pytest.approx(1, abs=1e-3)
    for power in (1, 2):
        moment = density @ actions[:, 0] ** power
        assert moment == pytest.approx((samples**power).mean(), abs=0.005)
        assert moment == pytest.approx(weights[0] @ nodes[0, :, 0] ** power, abs=1e-3)


def test_an_entry_on_the_edge_has_a_probability():
    policies = ham_env.load_policies("life-cycle")
    policy = policies["optimal-noise-0.15"]
    last_year = [3.0, policy.task.labor[0], 65.0]
    assert policy.predict(last_year).tolist() == [-1, -1]  # it neither saves nor works
    assert policy.action_log_probs([last_year] * 2, [[-1, -1], [0, -1]]).tolist() == [0, -np.inf]
    with pytest.raises(ValueError, match="deterministic"):
        policies["optimal"].action_log_probs(last_year, [-1, -1])


def test_other_families_and_economies_have_none():
    with pytest.raises(ValueError, match="Choose from: aiyagari, aiyagari-hours, life-cycle"):
        ham_env.load_policies("krusell-smith")
    assert family_of(ham_env.collect(gym.make("Aiyagari-v0", risk_aversion=2), 10, seed=0)) is None
    assert family_of(ham_env.collect(gym.make("Aiyagari-v0", temperature=0.5), 10, seed=0)) == "aiyagari"
