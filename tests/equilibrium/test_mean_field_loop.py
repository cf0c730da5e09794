"""ConcaveHAM on the wrapper, its exploitability, and an equilibrium from logs that show their prices."""

import json
from dataclasses import replace
from functools import cache

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig, ModelBasedConfig
from ham_agents.equilibrium import result as results
from ham_env.economy.actions import Period

pytestmark = pytest.mark.filterwarnings("ignore:.*without bound")


def perfect(data, seed):
    """The optimal policy at whatever prices it is shown, so that only the loop can be wrong."""

    @cache
    def optimum(*z):
        return ham_env.solve_household(gym.make(data.env_id, **data.arguments | {"z": z}), 200)

    return lambda observations: optimum(*observations[0, -2:].tolist()).predict(observations)


@pytest.fixture(scope="module")
def logs():
    prices = [(1.2, 0.117), (1.08, 0.141)]
    envs = [gym.make("Aiyagari-v0", z=z, observe_prices=True, temperature=0) for z in prices]
    return [ham_env.collect(env, 2000, seed=seed) for seed, env in enumerate(envs)]


@pytest.mark.filterwarnings("ignore::ham_env.ConvergenceWarning")
def test_each_round_is_scored_only_on_request_and_is_drawn(env, monkeypatch):
    def constant(data, seed):
        return lambda seen: np.full((len(seen), 1), 0.7)

    with monkeypatch.context() as patch:
        patch.delattr(results, "exploitability")  # so the run cannot have read it
        result = ConcaveHAMConfig(constant, samples=1000, rounds=2).create().fit(env)
    expected = ham_env.exploitability(result.policy, env).consumption_loss
    assert expected > 0.01 and result.exploitability == pytest.approx(expected, rel=1e-3)
    assert result.to_frame().loc["exploitability", "value"] == result.exploitability
    panel = result.plot().axes[-1]
    assert panel.get_title() == "Exploitability by round"
    np.testing.assert_allclose(panel.lines[0].get_ydata(), [100 * expected] * 2, rtol=1e-3)


def test_a_log_from_elsewhere_has_no_exploitability(logs):
    result = ConcaveHAMConfig(ModelBasedConfig()).create().fit(replace(sum(logs), behavior="unknown"))
    assert (
        result.converged and result.exploitability is None and "exploitability" not in result.to_frame().index
    )


def test_one_policy_and_the_logged_shocks_clear_the_market_with_no_simulator(logs, monkeypatch):
    data, trained = sum(logs), []
    counts = np.zeros((2, 2))
    np.add.at(counts, (data.observations[:, 1].astype(int), data.next_observations[:, 1].astype(int)), 1)
    transition = counts / counts.sum(axis=1, keepdims=True)
    limit = ham_env.solve_equilibrium(gym.make("Aiyagari-v0", transition=transition, temperature=0))

    def learner(data, seed):
        trained.append(seed)
        return perfect(replace(data, arguments=data.arguments | {"transition": transition}), seed)

    monkeypatch.delattr(Period, "live")  # no household can be stepped
    lying = replace(data, arguments=data.arguments | {"transition": [[0.9, 0.1], [0.5, 0.5]]})
    result = ConcaveHAMConfig(learner).create().fit(lying)
    assert result.converged and len(trained) == 1 and result.capital == pytest.approx(limit.capital, rel=1e-3)


@pytest.mark.filterwarnings("ignore::ham_env.ConvergenceWarning")
def test_an_equilibrium_beyond_the_logged_prices_is_warned_of(logs):
    with pytest.warns(UserWarning, match="outside the logged prices"):
        ConcaveHAMConfig(perfect, rounds=4).create().fit(logs[0])


def test_what_a_learners_policy_cannot_answer_is_refused(logs, env):
    solver = ConcaveHAMConfig(CFQIConfig()).create()
    with pytest.raises(ValueError, match="observe_prices"):
        solver.fit(ham_env.collect(env, 500, seed=0))
    with pytest.raises(ValueError, match="only under the budget constraint of its data"):
        solver.fit(sum(logs), economy={"labor_tax": 0.2})


@pytest.mark.slow
def test_the_icnn_finds_the_equilibrium_between_the_logged_prices(ham):
    result = json.loads(
        ham("solve", "--data", "aiyagari-prices/uniform-10k-v0", "--head", "icnn", "--json").out
    )
    assert result["capital"] == pytest.approx(4.2636, rel=0.015) and 0 < result["exploitability"] < 5e-4


@pytest.mark.filterwarnings("ignore::ham_env.ConvergenceWarning")
def test_cfqi_that_is_told_no_budget_acts_greedily(env):
    learner = CFQIConfig(context=(0, 1), iterations=2)
    result = ConcaveHAMConfig(learner, samples=500, rounds=1).create().fit(env)
    assert result.economy.temperature == 0 and result.distribution.mass.sum() == pytest.approx(1)
