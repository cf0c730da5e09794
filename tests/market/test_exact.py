from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.data.behaviors import behavior_policy
from ham_env.economy.budget import best_portfolio


def reference(name):
    return np.loadtxt(Path(__file__).parent.parent / "reference" / f"{name}.csv", delimiter=",", skiprows=1)


def constant(action):
    return lambda observations: np.full((len(observations), observations.shape[1] - 1), action)


def simulated_value(name, policy, households=20_000, **arguments):
    vector = gym.make_vec(name, households, **arguments)
    states, total = vector.reset(seed=0)[0], 0.0
    for period in range(200):
        states, rewards, *_ = vector.step(policy(states))
        total += vector.economy.discount**period * rewards
    return total.mean(), total.std() / np.sqrt(households)


def test_the_household_matches_an_independent_solver(env):
    rows, optimum = reference("aiyagari_v0_household"), ham_env.solve_household(env)
    np.testing.assert_allclose(optimum.best_savings(rows[:, :2])[:, 0], rows[:, 2], atol=1e-4)
    np.testing.assert_allclose(optimum.value(rows[:, :2]), rows[:, 3], atol=1e-4)


@pytest.mark.parametrize("row", reference("aiyagari_v0_equilibria"))
def test_equilibria_match_an_independent_solver(env, row):
    result = ham_env.solve_equilibrium(env, temperature=row[0])
    assert (result.capital, result.wage, result.rent) == pytest.approx(row[1:], rel=2e-4)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("row", reference("aiyagari_1994_table_ii"))
def test_table_ii_matches_hark(row):
    """The last cell's interest rate is below 0."""
    env = gym.make("Aiyagari1994-v0", income_sd=row[0], income_persistence=row[1], risk_aversion=row[2])
    result = ham_env.solve_equilibrium(env)
    assert 100 * result.interest_rate == pytest.approx(row[4], abs=0.003)
    assert result.statistics["wealth_gini"] == pytest.approx(row[5], abs=0.002)
    assert result.share_at_cap < 1e-9


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Aiyagari1994-v0", {}),
        ("AiyagariContinuous-v0", {}),
        *(("MultiAsset-v0", {"assets": d}) for d in (1, 2, 4, 16)),
    ],
)
def test_the_default_z_is_the_equilibrium_at_temperature_0(name, arguments):
    env = gym.make(name, **arguments)
    assert ham_env.solve_equilibrium(env, 0).z == pytest.approx(env.unwrapped.z, abs=5e-5)


@pytest.mark.parametrize(("action", "loss"), [(0.0, 0.1486), (0.7, 0.01906)])
def test_constant_actions_lose_what_the_prototype_measured(env, action, loss):
    assert ham_env.evaluate(constant(action), env).consumption_loss == pytest.approx(loss, rel=5e-4)


def test_the_scale_runs_from_uniform_to_optimal(env):
    best = ham_env.evaluate(ham_env.solve_household(env), env)
    assert (best.normalized, best.consumption_loss, best.capital_gap) == pytest.approx((100, 0, 0), abs=1e-4)
    assert ham_env.evaluate(ham_env.UniformPolicy(), env).normalized == pytest.approx(0, abs=1e-6)


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("AiyagariContinuous-v0", {}),
        ("Aiyagari1994-v0", {"borrowing_limit": 1, "max_assets": 30}),
        ("MultiAsset-v0", {}),
    ],
)
def test_values_agree_with_plain_simulation(name, arguments):
    score = ham_env.evaluate(constant(0.5), gym.make(name, **arguments))
    mean, error = simulated_value(name, constant(0.5), **arguments)
    assert score.value == pytest.approx(mean, abs=4 * error + 80 * score.standard_error)
    assert (score.standard_error > 0) == (name == "MultiAsset-v0")


def test_consumption_loss_under_crra_meets_its_definition():
    env = gym.make("Aiyagari1994-v0", max_assets=30)
    score, best = (
        ham_env.evaluate(constant(0.7), env),
        ham_env.evaluate(ham_env.solve_household(env), env).value,
    )
    constant_part = 0.5 / (1 - 0.96)
    assert (best - constant_part) * (1 - score.consumption_loss) ** -2 + constant_part == pytest.approx(
        score.value
    )
    assert np.isnan(score.normalized)


@pytest.mark.parametrize("tier", ["medium", "medium-expert", "rule-of-thumb"])
def test_integrated_behaviours_agree_with_their_own_episodes(env, tier):
    returns = ham_env.collect(env, 2_000_000, tier, seed=0).rewards.reshape(-1, 200) @ 0.95 ** np.arange(200)
    value = ham_env.evaluate(behavior_policy(tier, env.unwrapped.economy), env).value
    assert value == pytest.approx(returns.mean(), abs=4 * returns.std() / 100)


@pytest.mark.parametrize(
    "arguments",
    [
        {"discount": 0.998, "z": (1.0, 0.0815)},
        {"home_production": 3.0, "z": (1.0, 0.3)},
        {"risk_aversion": 0.5},
    ],
)
def test_the_bellman_equation_holds_between_nodes(arguments):
    """Patience must not fool the stopping rule, nor must households that would save all their cash."""
    env = gym.make("Aiyagari-v0", **arguments)
    economy, optimum = env.unwrapped.economy, ham_env.solve_household(env)
    states = ham_env.collect(env, 200, seed=0).observations.astype(float)
    savings = optimum.best_savings(states)[:, 0]
    ahead = np.column_stack(
        [optimum.value(np.column_stack([savings, 0 * savings + labor])) for labor in (0, 1)]
    )
    expected = (economy.income.transition[states[:, 1].astype(int)] * ahead).sum(axis=1)
    backup = economy.utility(economy.budget.cash_of(states) - savings) + economy.discount * expected
    residuals = np.abs(backup - optimum.value(states))
    assert residuals.max() < 1e-4 and residuals.mean() / (1 - economy.discount) < 1e-3


def test_a_coarse_grid_shows_in_the_euler_errors(env):
    coarse, fine = (ham_env.solve_equilibrium(env, 0, grid_points=n).statistics for n in (15, 1000))
    assert coarse["euler_error_max"] > 1e-3 > 1e-5 > fine["euler_error_mean"]


def test_statistics_agree_with_a_simulated_population():
    env = gym.make("Aiyagari-v0", discount=0.8, labor=(0.2, 1), transition=[[0.8, 0.2], [0.2, 0.8]])
    result = ham_env.solve_equilibrium(env, 0)
    vector = gym.make_vec("Aiyagari-v0", 20_000, **result.economy.arguments)
    states = vector.reset(seed=0)[0]
    for _ in range(150):
        states = vector.step(result.policy.predict(states))[0]
    wealth, figures = np.sort(states[:, 0]), result.statistics
    assert wealth.mean() == pytest.approx(result.capital, rel=0.02)
    assert wealth[18_000:].sum() / wealth.sum() == pytest.approx(figures["top_10_share"], abs=0.005)
    assert (wealth == 0).mean() == pytest.approx(figures["share_at_borrowing_limit"], abs=0.004)
    assert figures["saving_rate"] == pytest.approx(0.08 * 0.36 / result.rent)
    saved = [result.policy.best_savings(states + np.array([extra, 0])).mean() for extra in (0, 0.01)]
    assert 1 - (saved[1] - saved[0]) / (0.01 * (1 + result.interest_rate)) == pytest.approx(
        figures["mean_mpc"], abs=0.01
    )


def test_a_binding_cap_warns_with_the_share():
    with pytest.warns(UserWarning, match=r"max_assets=4 binds: \d+\.\d+% of households"):
        ham_env.solve_equilibrium(gym.make("Aiyagari-v0", max_assets=4), 0)


def test_borrowing_raises_the_interest_rate():
    rates = [
        ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", borrowing_limit=b)).interest_rate
        for b in (0, 2, 8)
    ]
    assert rates[0] < rates[1] < rates[2] < 1 / 0.96 - 1


def test_no_root_is_never_claimed():
    """The limit is feasible at these prices, but not at any that would clear the market."""
    with pytest.raises(ValueError, match="natural limit"):
        ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", z=(1.5, 0.081), borrowing_limit=60))
    with pytest.raises(ValueError, match="temperature 0"):
        ham_env.solve_equilibrium(gym.make("MultiAsset-v0"), temperature=0.1)


def test_the_best_portfolio_beats_every_other_split():
    budget = gym.make("MultiAsset-v0").unwrapped.economy.budget
    totals, shares = np.array([0.1, 1, 5, 20]), np.random.default_rng(0).dirichlet(np.ones(4), 5000)
    best = best_portfolio(budget, totals)
    np.testing.assert_allclose(best.sum(axis=1), totals)
    for total, holdings in zip(totals, best, strict=True):
        assert budget.cash(holdings, 0.0) >= budget.cash((total * shares).T, 0.0).max()


@pytest.mark.parametrize("assets", [2, 4, 8, 16])
def test_an_equal_split_loses_one_per_cent_or_more(assets):
    env = gym.make("MultiAsset-v0", assets=assets)
    optimum, budget = ham_env.solve_household(env), env.unwrapped.economy.budget

    def equal(states):
        savings = optimum.best_savings(states)
        return optimum.task.actions.encode(
            budget.cash_of(states), 0 * savings + savings.mean(axis=1, keepdims=True)
        )

    assert ham_env.evaluate(equal, env, households=200).consumption_loss > 0.01
