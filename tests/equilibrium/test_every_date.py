"""What is checked in a steady state is checked at every date of a path, and over the cycle."""

import gymnasium as gym
import pytest

import ham_env
from ham_agents import ConcaveHAMConfig


@pytest.fixture(scope="module")
def narrow():
    """Learned from rows that spend no more than the steady state's households do."""
    data = ham_env.collect(gym.make("Aiyagari-v0", temperature=0, max_assets=40), 20_000, seed=0)
    spending = data.task.decode(data.observations, data.actions)[1].spending
    result = ConcaveHAMConfig().create().fit(data[spending < 1.6])
    assert result.converged and result.share_outside_data < 0.01
    return result


def test_a_boom_that_takes_most_spending_outside_the_data_has_no_answer(narrow):
    with pytest.raises(
        ham_env.ConvergenceError, match=r"on the path, at t = \d+, .* outside the logged range"
    ):
        ham_env.solve_transition(narrow, {"productivity": 2.5}, decay=0.8)


def test_a_levy_that_the_poorest_cannot_pay_is_refused_at_its_date(narrow):
    with pytest.raises(ValueError, match="there is no path: at t = 0"):
        ham_env.solve_transition(narrow, {"spending_to_output": [0.2, 0]})


def test_a_cap_that_binds_only_at_the_peak_of_the_cycle_is_named():
    shocks = {"discount": 0.9, "depreciation": 0.1, "productivity_bad": 0.9, "productivity_good": 1.1}
    env = gym.make("KrusellSmith-v0", max_assets=5.5, **shocks)
    with pytest.warns(UserWarning, match="max_assets=5.5 binds at the peak of the cycle"):
        assert ham_env.solve_equilibrium(env, grid_points=60).distribution.cap_note() is None
