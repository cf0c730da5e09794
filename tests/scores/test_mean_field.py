"""Exploitability, against the exact equilibrium, a separate solver and the equilibrium wrapper."""

import runpy
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest
import scipy.sparse as sparse
from scipy.optimize import brentq
from scipy.sparse.linalg import spsolve

import ham_env

SHORT = {"age_profile": [1, 1.5, 1, 0, 0], "survival": [0.9, 0.8, 0.7, 0.6, 0], "working_years": 3}
TAXES = {"capital_tax": 0.4, "labor_tax": 0.2, "progressivity": 0.1, "spending_to_output": 0.1}
DEBT = {"spending_to_output": 0.2, "debt_to_output": 0.6, "balance": "consumption_tax"}


def constant(*action):
    return lambda seen: np.tile(action, (len(seen), 1))


@pytest.mark.parametrize(
    ("name", "arguments"),
    [
        ("Aiyagari-v0", {}),
        ("Aiyagari-v0", {"discount": 0.9, "job_loss_elasticity": 1}),
        ("Aiyagari1994-v0", TAXES),
        ("AiyagariHours-v0", DEBT),
        ("Huggett-v0", {}),
        ("Huggett-v0", {"observe_prices": True}),
        ("LifeCycle-v0", SHORT),
    ],
)
def test_the_exact_policy_cannot_be_exploited(name, arguments):
    env = gym.make(name, **arguments)
    exact = ham_env.solve_equilibrium(env, temperature=0)
    result = ham_env.exploitability(exact.policy, env)
    assert abs(result.consumption_loss) < 1e-7 and result.z == pytest.approx(exact.z, rel=1e-3)


@pytest.mark.slow
def test_the_grid_is_refined_where_wealth_moves_slowly():
    env = gym.make("Aiyagari1994-v0", discount=0.9966, depreciation=0.007, max_assets=3000)
    assert ham_env.exploitability(ham_env.solve_equilibrium(env).policy, env).consumption_loss < 1e-7


def separate_solver(policy):
    """Aiyagari-v0's capital and exploitability, by policy iteration with savings on a grid."""
    grid, chain, discount = 20 * np.linspace(0, 1, 700) ** 2, np.array([[0.5, 0.5], [0.1, 0.9]]), 0.95
    assets, labor = np.tile(grid, 2), np.repeat([0.0, 1.0], len(grid))
    rows, eye = np.arange(len(assets)), sparse.eye_array(len(assets))

    def moves(savings):
        low = np.clip(np.searchsorted(grid, savings) - 1, 0, len(grid) - 2)
        above = (savings - grid[low]) / np.diff(grid)[low]
        return sum(
            sparse.csc_array(
                (weight * chain[labor.astype(int), job], (rows, node + job * len(grid))), eye.shape
            )
            for job in (0, 1)
            for node, weight in ((low, 1 - above), (low + 1, above))
        )

    def market(capital):
        wage, rent = 0.64 * (1.2 * capital) ** 0.36, 0.36 * (1.2 * capital) ** -0.64
        cash = wage * labor + (0.92 + rent) * assets
        savings = (policy(np.column_stack([assets, labor]), rent)[:, 0] + 1) / 2 * np.minimum(cash, 20)
        mass = spsolve(eye - (1 - 1e-10) * moves(savings).T, np.ones(len(assets)))
        return cash, savings, mass / mass.sum()

    def value(savings):
        return spsolve(eye - discount * moves(savings), np.log(cash - savings + 0.1))

    capital = brentq(lambda capital: market(capital)[2] @ assets - capital, 1, 15, xtol=1e-6)
    cash, savings, mass = market(capital)
    best = followed = value(savings)
    spending = cash[:, None] - grid
    rewards = np.where(spending >= 0, np.log(np.abs(spending) + 0.1), -np.inf)
    for _ in range(12):
        continuation = np.repeat(discount * chain @ best.reshape(2, -1), len(grid), axis=0)
        best = value(grid[(rewards + continuation).argmax(axis=1)])
    return capital, -np.expm1((1 - discount) * mass @ (followed - best))


POLICIES = {
    "constant": lambda seen, rent=None: np.full((len(seen), 1), 0.7),
    "spendthrift": lambda seen, rent=None: 0.1 + 0.3 * seen[:, 1:2],
    "curved": lambda seen, rent=None: 0.75 * np.tanh(0.5 + seen[:, :1]) - 0.1 * seen[:, 1:2],
}


@pytest.mark.parametrize("name", POLICIES)
def test_other_policies_against_a_separate_solver(env, name):
    result = ham_env.exploitability(POLICIES[name], env)
    capital, loss = separate_solver(POLICIES[name])
    assert result.capital == pytest.approx(capital, rel=1e-3)
    assert result.consumption_loss == pytest.approx(loss, rel=0.01)


def test_a_life_cycle_counts_the_rest_of_each_households_life():
    arguments = SHORT | {"risk_aversion": 1, "consumption_share": 1, "population_growth": 0.2}
    policy = constant(-0.4)
    market = ham_env.EquilibriumWrapper(gym.make("LifeCycle-v0", **arguments))
    result = ham_env.exploitability(policy, market)
    for _ in range(25):
        market.update(policy, None)
    assert result.z == pytest.approx(market.z, rel=1e-5)
    mass = market.distribution.mass.ravel()
    seen, mass = market.distribution.states[mass > 0], mass[mass > 0]
    regret = ham_env.solve_household(market).value(seen) - ham_env.solve_policy(policy, market).value(seen)
    periods = [1.0]  # that are left at each age, discounted
    for survival in SHORT["survival"][-2::-1]:
        periods.insert(0, 1 + 0.97 * survival * periods[0])
    loss = -np.expm1(-(mass @ regret) / (mass @ np.take(periods, seen[:, 2].astype(int))))
    assert result.consumption_loss == pytest.approx(loss, rel=1e-3)


def test_with_a_government_the_prices_are_the_wrappers_fixed_point():
    market, policy = ham_env.EquilibriumWrapper(gym.make("AiyagariHours-v0", **DEBT)), constant(0.7, 0.1)
    result = ham_env.exploitability(policy, market)
    for _ in range(25):
        market.update(policy, None)
    assert (*result.z, result.capital) == pytest.approx((*market.z, market.capital), rel=1e-4)


def test_noise_gets_a_standard_error(env):
    rng = np.random.default_rng(1)
    exact = ham_env.exploitability(ham_env.UniformPolicy(), env)
    result = ham_env.exploitability(lambda seen: rng.uniform(-1, 1, (len(seen), 1)), env)
    assert abs(result.consumption_loss - exact.consumption_loss) < 5 * result.standard_error < 0.01
    assert exact.standard_error == 0 and "±" in repr(result)


def test_a_policy_with_a_memory_scores_as_its_markov_twin():
    class CountsItsAge:
        def reset(self):
            self.age = -1

        def predict(self, observation, reward):
            self.age += 1
            return [0.2 - 0.2 * self.age, -0.2]

    env = gym.make("LifeCycle-v0", **SHORT)
    twin = ham_env.exploitability(lambda seen: seen[:, 2:3] * [-0.2, 0] + [0.2, -0.2], env)
    result = ham_env.exploitability(CountsItsAge(), env, households=40)
    assert abs(result.consumption_loss - twin.consumption_loss) < 5 * result.standard_error < 0.05
    assert result.capital == pytest.approx(twin.capital, rel=0.1)


def test_a_policy_for_each_row_is_simulated():
    env = gym.make("Aiyagari-v0", discount=0.9)
    with pytest.warns(UserWarning, match="position in the batch"):
        result = ham_env.exploitability(lambda seen: np.resize([0.699, 0.701], (len(seen), 1)), env)
    exact = ham_env.exploitability(constant(0.7), env)
    assert result.consumption_loss == pytest.approx(exact.consumption_loss, rel=0.02)


@pytest.mark.filterwarnings("ignore:.*outside the box")
def test_only_a_policy_that_observes_prices_responds_to_them(env):
    def responsive(seen, rent=None):
        return np.full((len(seen), 1), 0.5) + (seen[:, 3:] if rent is None else rent)

    observing = gym.make("Aiyagari-v0", observe_prices=True)
    result = ham_env.exploitability(responsive, observing)
    assert (result.capital, result.consumption_loss) == pytest.approx(separate_solver(responsive), rel=0.01)
    blind, plain = (ham_env.exploitability(POLICIES["curved"], each) for each in (observing, env))
    assert blind.consumption_loss == pytest.approx(plain.consumption_loss, rel=1e-4)


@pytest.mark.parametrize("start", [(1.0, 0.02), (0.5, 0.9)])
def test_several_clearing_prices_are_found_from_any_start(start):
    def share_saved(wage):
        return 0.7 + 0.2 * np.tanh(10 * (wage - 1.2))

    def excess(capital):  # a worker's savings out of output and undepreciated capital, less that capital
        return share_saved(0.64 * capital**0.36) * (capital**0.36 + 0.92 * capital) - capital

    roots = np.array([brentq(excess, *ends) for ends in ((9, 20), (3, 9), (0.1, 3))])
    env = gym.make("Aiyagari-v0", observe_prices=True, max_assets=100, z=start)
    with pytest.warns(UserWarning, match="several clearing prices"):
        result = ham_env.exploitability(lambda seen: 2 * share_saved(seen[:, 2:3]) - 1, env)
    rates = sorted([result.interest_rate, *result.other_equilibria])
    assert rates == pytest.approx(0.36 * roots**-0.64 - 0.08, abs=1e-5) and result.interest_rate == rates[1]


@pytest.mark.filterwarnings("ignore:earnings are about", "ignore:the clearing rate still moves")
def test_where_a_trap_opens_a_mix_of_two_populations_clears_the_market():
    """Households save only a windfall of 80 wages, and hoard it for ever if it reaches 99."""
    env = gym.make("Aiyagari-v0", labor=[1, 80], transition=[[0.99, 0.01], [1, 0]], max_assets=100)

    def hoards(seen):
        return np.where((seen[:, :1] >= 99) | (seen[:, 1:] > 1), 1.0, -1.0)

    with pytest.warns(UserWarning, match="several clearing prices"):
        result = ham_env.exploitability(hoards, env)
    ratio = (99 / 80 / 0.64) ** (1 / 0.36)  # of capital to labour, at the wage at which the trap opens
    _, middle, _ = sorted([result.interest_rate, *result.other_equilibria])
    assert middle == pytest.approx(0.36 * ratio**-0.64 - 0.08, abs=5e-4)


def test_a_market_that_cannot_clear_is_an_error(env):
    def by_rent(seen):
        return np.where(seen[:, 3:] > 0.12, 1.0, -1.0)

    for policy, economy, cause in (
        (by_rent, gym.make("Aiyagari-v0", observe_prices=True), "jumps over demand at the rate 4.000%"),
        (constant(-1.0), env, "falls short of demand"),
        (constant(0.9), gym.make("Huggett-v0"), "exceeds demand"),
    ):
        with pytest.raises(ham_env.ConvergenceError, match=f"no prices clear.*{cause}"):
            ham_env.exploitability(policy, economy)
    with pytest.raises(ValueError, match="observations must have shape"):
        ham_env.exploitability(ham_env.solve_household(env), gym.make("Aiyagari-v0", observe_prices=True))
    for name in ("MultiAsset-v0", "KrusellSmith-v0"):
        with pytest.raises(ValueError, match="one asset and no aggregate shocks"):
            ham_env.exploitability(constant(0.5), gym.make(name))


def test_wrappers_and_display(env):
    result = ham_env.exploitability(
        constant(0.85), gym.wrappers.RescaleAction(env, np.float32(0), np.float32(1))
    )
    assert repr(result) == "Exploitability(consumption_loss=7.75%, capital=6.9855, interest_rate=1.233%)"
    assert result.to_frame().loc[0, ["wage", "rent"]].tolist() == list(result.z)
    assert result.plot().axes[0].lines[-1].get_xdata() == [100 * result.interest_rate]


@pytest.mark.slow
def test_in_the_example_plain_iteration_cycles_and_the_other_methods_approach_equilibrium(monkeypatch):
    monkeypatch.setattr(sys, "argv", ["mean_field.py", "8"])
    plain, damped, fictitious = runpy.run_path(Path(__file__).parents[2] / "examples/mean_field.py")["losses"]
    assert damped < 0.01 and fictitious < 0.1 and plain > 0.2
