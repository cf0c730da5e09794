import gymnasium as gym
import numpy as np
import pytest

import ham_env


def save_half(observations):
    return np.zeros((len(observations), observations.shape[1] - 1))


def test_one_update_by_hand():
    market = ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0", z=(1.0, 0.02)))
    assert (market.capital, market.labor) == pytest.approx((10, 5 / 6))
    intensity = (0.94 * 10 + 5 / 6) / 2 / (5 / 6)
    assert market.update(save_half) == pytest.approx((0.64 * intensity**0.36, 0.36 * intensity**-0.64))


def test_steps_and_data_follow_the_live_z(env):
    market = ham_env.EquilibriumWrapper(env)
    wage, _ = market.update(ham_env.UniformPolicy(), periods=3)
    market.reset(options={"assets": 0.0, "labor": 1.0})
    assert market.step(np.array([-1.0]))[1] == pytest.approx(np.log(wage + 0.1))
    assert ham_env.collect(market, 5).z == market.z


def test_the_exact_equilibrium_is_a_fixed_point(env):
    exact = ham_env.solve_equilibrium(env)
    market = ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0", z=exact.z))
    assert market.update(exact.policy, periods=None) == pytest.approx(exact.z, rel=1e-3)
    with pytest.warns(UserWarning, match="made for z="):
        market.update(exact.policy)


def test_simulated_households_supply_the_exact_capital():
    env = gym.make("MultiAsset-v0", assets=2)
    exact = ham_env.solve_equilibrium(env)
    capital, labor = ham_env.EquilibriumWrapper(env).aggregate(ham_env.solve_household(env), None)
    np.testing.assert_allclose([*capital, labor], [*exact.supply, exact.labor], rtol=0.03)


def test_labour_moves_with_the_wage_when_job_loss_does():
    market = ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0", job_loss_elasticity=1))
    market.z = (2.0, 0.1)
    assert market.aggregate(save_half, 100)[1] == pytest.approx(0.5 / (0.5 + 2 / 11))


def test_a_population_without_capital_is_an_error(env):
    with pytest.raises(ValueError, match="needs capital above 0"):
        ham_env.EquilibriumWrapper(env).update(lambda o: save_half(o) - 1)


def test_damping_is_the_weight_on_the_old_prices():
    plain, damped = (ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0", z=(1.0, 0.02))) for _ in range(2))
    expected = 0.75 * np.array([1.0, 0.02]) + 0.25 * np.array(plain.update(save_half))
    assert damped.update(save_half, damping=0.75) == pytest.approx(expected)
    with pytest.raises(ValueError, match="damping"):
        damped.update(save_half, damping=1.5)
