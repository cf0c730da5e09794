"""What must hold in any valid economy. Each seed draws one."""

import warnings

import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env


@pytest.fixture(params=range(12))
def economy(request):
    rng = np.random.default_rng(request.param)
    levels = rng.integers(1, 6)
    labor, depreciation, rate = rng.uniform(0.2, 3, levels), rng.uniform(0.03, 0.3), rng.uniform(-0.02, 0.15)
    return gym.make(
        "Aiyagari-v0",
        z=(1.0, depreciation + rate),
        labor=labor,
        transition=rng.dirichlet(np.ones(levels), levels),
        discount=rng.uniform(0.6, 0.98),
        capital_share=rng.uniform(0.2, 0.5),
        depreciation=depreciation,
        risk_aversion=rng.choice([0.5, 1, 2, 4]),
        home_production=rng.choice([0, 0.1, 1]),
        max_assets=rng.uniform(5, 60),
        borrowing_limit=rng.choice([0, 0.5]),
        temperature=rng.choice([0, 0.05]),
    )


def test_the_budget_holds_and_files_round_trip(economy):
    given, data = economy.unwrapped.economy.arguments, ham_env.collect(economy, 1000, "random", seed=0)
    (assets, labor), savings = data.observations.T, data.next_observations[:, 0]
    cash = (1 + given["z"][1] - given["depreciation"]) * assets + labor
    assert (savings >= -given["borrowing_limit"]).all()
    assert (savings <= np.minimum(cash, given["max_assets"]) + 1e-5).all()
    data.save("data.h5")
    loaded = ham_env.load_dataset("data.h5")
    assert (loaded.fingerprint(), loaded.arguments) == (data.fingerprint(), given)


def test_mass_is_conserved(economy):
    market = ham_env.EquilibriumWrapper(economy)
    for policy, periods in ((ham_env.UniformPolicy(), 5), (ham_env.solve_household(economy), None)):
        market.aggregate(policy, periods)
        assert market.distribution.mass.min() >= 0 and market.distribution.mass.sum() == pytest.approx(1)
        np.testing.assert_allclose(
            market.distribution.mass.sum(axis=1), market.economy.income.shares, atol=1e-7
        )


def test_no_policy_beats_the_optimum_in_plain_simulation(economy):
    optimum = ham_env.solve_household(economy)

    def returns(shift):
        vector = gym.make_vec(
            "Aiyagari-v0", 1000, "vector_entry_point", max_episode_steps=400, **optimum.economy.arguments
        )
        states, total = vector.reset(seed=0)[0], 0.0
        for period in range(int(-7 / np.log(optimum.task.discount))):
            actions = optimum.predict(states)
            states, rewards, *_ = vector.step(actions + shift * (1 - actions**2))
            total += optimum.task.discount**period * rewards
        return total

    best = returns(0.0)
    for shift in (-0.05, 0.05):
        gain = returns(shift) - best
        assert gain.mean() <= 3 * gain.std() / np.sqrt(1000)


def test_cfqi_is_concave_good_and_survives_a_file(economy):
    data, rng = ham_env.collect(economy, 8000, seed=0), np.random.default_rng(0)
    learner = ham_agents.CFQIConfig().train(data, seed=0)
    assert -1e-9 <= ham_env.evaluate(learner, economy).consumption_loss < 0.01
    ends, savings = rng.uniform(0, 5, (2, 500, 2)), rng.uniform(0, 5, (2, 500, 1, 1))
    ends[:, :, 1] = data.observations[:500, 1]
    q = learner.q_function.q
    chord = (q(ends[0], savings[0]) + q(ends[1], savings[1])) / 2
    assert (q(ends.mean(axis=0), savings.mean(axis=0)) >= chord - 1e-9 * (1 + np.abs(chord))).all()
    learner.save("policy.h5")
    np.testing.assert_array_equal(ham_agents.load("policy.h5").predict(ends[0]), learner.predict(ends[0]))


def test_the_equilibrium_solver_clears_the_market_or_says_why_not(economy):
    try:
        with warnings.catch_warnings(action="ignore"):
            result = ham_env.solve_equilibrium(economy)
    except ValueError as error:
        assert "natural limit" in str(error)
    else:
        assert result.distribution.wealth @ result.distribution.assets == pytest.approx(
            result.capital, rel=3e-4
        )
