"""ConcaveHAM with a head that is shared across states."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_agents.equilibrium.concave_ham import price_iteration
from ham_agents.equilibrium.search import LawSecant
from ham_agents.equilibrium.sources import Simulator

CYCLE = "KrusellSmith-v0", {"discount": 0.9, "depreciation": 0.1, "risk_aversion": 2}
GOVERNMENT = {"spending_to_output": 0.15, "debt_to_output": 0.3, "balance": "labor_tax"}


def solved(env_id, arguments, rounds):
    env = gym.make(env_id, **arguments)
    result = ConcaveHAMConfig(CFQIConfig(), samples=4000, rounds=rounds).create().fit(env)
    return result, ham_env.solve_equilibrium(env)


@pytest.mark.slow
def test_a_law_of_motion():
    result, exact = solved(*CYCLE, rounds=12)
    # The search starts 10% away. It ends within the noise of its rounds, and says so if that is large.
    assert result.capital == pytest.approx(exact.capital, rel=0.005 if result.converged else 0.015)
    assert result.z[1::2] == pytest.approx(exact.z[1::2], abs=0.01)


def test_a_round_under_the_exact_law_nearly_reproduces_it():
    exact, config = ham_env.solve_equilibrium(gym.make(CYCLE[0], **CYCLE[1])), ConcaveHAMConfig(CFQIConfig())
    first = next(price_iteration(Simulator(exact.economy, config), config, LawSecant(0.03, 0.0)))
    assert first.capital == pytest.approx(exact.capital, rel=0.02)
    np.testing.assert_allclose(first.supply, exact.z, atol=0.02)


@pytest.mark.slow
def test_hours_and_a_government():
    arguments = GOVERNMENT | {"income_states": 3, "discount": 0.9, "max_assets": 40}
    result, exact = solved("AiyagariHours-v0", arguments, rounds=10)
    assert result.converged
    assert result.interest_rate == pytest.approx(exact.interest_rate, abs=2e-3)
    assert result.economy.instrument == pytest.approx(exact.economy.instrument, abs=5e-3)


@pytest.mark.parametrize("config", [ConcaveHAMConfig.paper(), ConcaveHAMConfig(CFQIConfig(planes=50))])
def test_heads_that_ignore_capital_are_refused_over_a_cycle(config):
    with pytest.raises(ValueError, match="without planes"):
        config.create().fit(gym.make("KrusellSmith-v0"))


def test_the_search_for_a_law_finds_a_root_whose_level_is_steep():
    slope = np.array([[-8, -7, 0, 0], [-7, -8, 0, 0], [2, 2, -1.5, -0.2], [1.5, 1.5, -0.4, -1.3]])
    rng, search, x = np.random.default_rng(0), LawSecant(0.03, 0.0), np.array([0.03, 0.04, 0.05, -0.06])
    for _ in range(15):
        search.observe(x, slope @ x + 0.005 * rng.normal(size=4))
        x = search.propose()
    assert search.trouble() is None and np.abs(x).max() < 0.01
