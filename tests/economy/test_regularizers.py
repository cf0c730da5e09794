import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import brentq

import ham_env

STATE = np.array([[4.0, 1.0]])
ACTIONS = np.linspace(-1, 1, 20_001)[:, None]


@pytest.mark.parametrize("temperature", [0.001, 0.1, 3.0])
@pytest.mark.parametrize("regularizer", ["entropy", "quadratic"])
@pytest.mark.parametrize("learned", [False, True])
def test_the_policy_matches_brute_force(env, cfqi, learned, regularizer, temperature):
    model = cfqi if learned else ham_env.solve_household(env)
    q = model.predict_value(STATE.repeat(len(ACTIONS), axis=0), ACTIONS)
    cell = env.unwrapped.economy.budget.cash_of(STATE)[0] / len(ACTIONS)
    if regularizer == "entropy":
        density = np.exp((q - q.max()) / temperature)
    else:
        density = np.maximum(
            q - brentq(lambda x: np.maximum(q - x, 0).sum() * cell - temperature, -99, q.max()), 0
        )
    mean = np.average(ACTIONS[:, 0], weights=density)
    sd = np.sqrt(np.average((ACTIONS[:, 0] - mean) ** 2, weights=density))

    policy = model.regularized_policy(temperature, regularizer)
    actions, probabilities = policy.action_distribution(STATE)
    assert probabilities[0] @ actions[0, :, 0] == pytest.approx(mean, abs=0.01 * sd)
    draws = policy.sample(STATE.repeat(3000, axis=0), np.random.default_rng(0))
    assert (draws.mean(), draws.std()) == pytest.approx((mean, sd), abs=0.07 * sd)
    if regularizer == "quadratic":
        assert (
            ACTIONS[density > 0].min() - 0.1 * sd
            <= draws.min()
            < draws.max()
            <= ACTIONS[density > 0].max() + 0.1 * sd
        )


def test_both_regularizers_tend_to_the_greedy_equilibrium(env):
    greedy = ham_env.solve_equilibrium(env, 0).capital
    for regularizer in ("entropy", "quadratic"):
        warm, cold = (ham_env.solve_equilibrium(env, t, regularizer, 500).capital for t in (0.1, 1e-6))
        assert warm < 0.98 * greedy and cold == pytest.approx(greedy, rel=2e-4)


@pytest.mark.parametrize("temperature", [0.01, 0.5])
def test_the_sampler_for_two_assets_matches_brute_force(temperature):
    env = gym.make("MultiAsset-v0", assets=2)
    optimum, budget, state = (
        ham_env.solve_household(env),
        env.unwrapped.economy.budget,
        np.array([[3.0, 1.0, 1.0]]),
    )
    cash = budget.cash_of(state)
    axis = (np.arange(400) + 0.5) / 400 * cash
    grid = np.stack(np.meshgrid(axis, axis), axis=-1).reshape(-1, 2)
    grid = grid[grid.sum(axis=1) < cash]
    q = optimum.q(state, grid[None])[0]
    density = np.exp((q - q.max()) / temperature)
    actions = optimum.regularized_policy(temperature).sample(
        state.repeat(4000, axis=0), np.random.default_rng(0)
    )
    draws = env.unwrapped.economy.task.actions.choice(state, actions).savings
    np.testing.assert_allclose(draws.mean(axis=0), np.average(grid, axis=0, weights=density), atol=0.05)
    np.testing.assert_allclose(np.cov(draws.T), np.cov(grid.T, aweights=density), rtol=0.1)
