import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ham_agents
import ham_env
from ham_agents import ConcaveHAMConfig
from ham_agents.equilibrium.search import Iteration, Secant


@pytest.mark.parametrize("start", [1, pytest.param(10, marks=pytest.mark.slow)])
def test_the_default_finds_the_equilibrium_from_afar(env, start):
    result = ConcaveHAMConfig(start_capital=start, seed=start).create().fit(env)
    assert result.converged and result.capital == pytest.approx(3.9788, rel=0.01)
    assert 0.002 < result.standard_error < 0.03
    assert result.policy.z == result.z and result.distribution.mass.sum() == pytest.approx(1)
    assert result.rounds[0].capital == pytest.approx(start)
    assert env.unwrapped.z == (1.15187, 0.12664)


@pytest.mark.filterwarnings("ignore::ham_env.ConvergenceWarning")
def test_the_same_seed_gives_the_same_result(env):
    first, again, other = (
        ConcaveHAMConfig(samples=300, rounds=3, seed=s).create().fit(env).z for s in np.array([1, 1, 2])
    )
    assert first == again != other


def test_paper_mode_takes_the_firms_price_each_round(env):
    result = ConcaveHAMConfig.paper(samples=1000).create().fit(env)
    assert result.converged and result.capital == pytest.approx(3.9788, rel=0.12)
    # No constant action is nearer to the optimal ones than their standard deviation.
    states = np.array([[assets, labor] for assets in np.linspace(0.2, 10, 50) for labor in (0, 1)])
    optimal = ham_env.solve_household(env).predict(states)
    assert np.sqrt(np.mean((result.policy.predict(states) - optimal) ** 2)) < 0.9 * optimal.std()
    assert [r.capital for r in result.rounds[1:]] == pytest.approx([r.supply[0] for r in result.rounds[:-1]])
    assert (
        result.policy.config.backup == "sampled"
        and result.policy.q_function.fitted.present[0].pieces[0].planes == 20
    )


@pytest.mark.filterwarnings("ignore:.*without bound")
@pytest.mark.parametrize(("noisy", "capital"), [(False, 4.2636), (True, 3.9788)])
def test_a_perfect_learner_is_judged_against_the_equilibrium_at_its_own_temperature(env, noisy, capital):
    def perfect(data, seed):
        solution = ham_env.solve_household(data.make_env(), 300)
        return solution if noisy else solution.predict

    result = ConcaveHAMConfig(perfect, samples=20_000, rounds=8).create().fit(env)
    assert result.converged and result.capital == pytest.approx(capital, rel=1e-3)
    assert result.economy.temperature == 0.1 * noisy and len(result.assumptions) == (not noisy)
    low, high = result.intervals["capital"]
    assert low <= result.capital <= high < low + 0.1


@pytest.mark.filterwarnings("ignore:max_assets", "ignore:.*without bound", "ignore:the learner's interest")
def test_plain_iteration_on_the_long_run_population_cycles_and_says_so(env):
    def oracle(data, seed):
        return ham_env.solve_household(data.make_env(), 200)

    with pytest.warns(ham_env.ConvergenceWarning, match="cycle"):
        assert (
            not ConcaveHAMConfig(oracle, samples=100, update="paper", periods=100).create().fit(env).converged
        )


@pytest.mark.slow
def test_labour_is_part_of_the_fixed_point_when_job_loss_moves_with_the_wage():
    env = gym.make("Aiyagari-v0", job_loss_elasticity=3)
    exact, result = ham_env.solve_equilibrium(env), ConcaveHAMConfig(start_capital=2).create().fit(env)
    assert exact.labor == pytest.approx(0.5 / (0.5 + 1 / (1 + 9 / exact.wage**3)))
    assert (result.capital, result.labor) == pytest.approx((exact.capital, exact.labor), rel=0.01)


@pytest.mark.slow
def test_several_prices_are_found_together():
    env = gym.make("MultiAsset-v0", assets=3)
    config = ConcaveHAMConfig(lambda data, seed: ham_env.solve_household(data.make_env()), start_capital=8)
    result = config.create().fit(env)
    assert result.converged and result.z == pytest.approx(env.unwrapped.z, rel=0.005)


def search_on(excess, search, start, rng, noise):
    x = np.array([start])
    for _ in range(15):
        search.observe(x, excess(x + noise * rng.normal()))
        x = search.propose()
    return search


@pytest.mark.parametrize("steepness", [0.5, 10, 300])
@pytest.mark.parametrize("start", [-1.4, 0.05, 0.9])
def test_the_search_is_stable_however_steep_supply_is(steepness, start):
    rng = np.random.default_rng(0)
    runs = [
        search_on(lambda x: -x - 2 * np.tanh(steepness * x / 2), Secant(0.03, -0.02), start, rng, 0.005)
        for _ in range(30)
    ]
    assert np.sqrt(np.mean([run.points[-1] ** 2 for run in runs])) < 0.005


def test_standard_errors_are_calibrated_and_false_alarms_rare():
    rng = np.random.default_rng(0)
    runs = [search_on(lambda x: -10 * x, Secant(0.03, 0.0), 0.07, rng, 0.007) for _ in range(400)]
    assert np.mean([abs(run.points[-1][0]) < 2 * np.linalg.norm(run.errors()) for run in runs]) > 0.85
    assert sum(run.trouble() is not None for run in runs) < 4


def test_drift_is_noticed():
    drifting = search_on(lambda x: -0.1 * x, Iteration(), 1.0, np.random.default_rng(0), 0.01)
    assert "drift" in drifting.trouble()


def test_a_panel_gives_the_rate_of_the_economy_behind_it():
    env = gym.make("Aiyagari1994-v0", 10, income_persistence=0.9)
    income, row = ham_env.collect(env, 100_000, "random", seed=0).observations[:, 1], np.arange(100_000)
    frame = pd.DataFrame({"who": row // 10, "year": row % 10, "pay": 30_000 * income * 1.05 ** (row % 10)})
    result = ham_agents.solve_panel(
        frame, id="who", time="year", income="pay", economy={"risk_aversion": 3}, bootstrap=12
    )
    assert result.converged and result.panel["rows_used"] == 100_000
    assert result.interest_rate == pytest.approx(ham_env.solve_equilibrium(env).interest_rate, abs=1e-3)
    assert result.interest_rate == pytest.approx(
        ham_env.solve_equilibrium(result.economy).interest_rate, abs=2e-5
    )
    low, high = result.intervals["interest_rate"]
    assert low < result.interest_rate < high < low + 0.003
    result.policy.save("policy.h5")
    states = result.distribution.states[::50]
    np.testing.assert_array_equal(ham_agents.load("policy.h5").predict(states), result.policy.predict(states))
    with pytest.raises(ValueError, match="the panel gives the income process"):
        ham_agents.solve_panel(frame, id="who", time="year", income="pay", economy={"income_sd": 0.2})
