"""Each kernel and closed form gives what the general step does."""

from dataclasses import replace

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.economy.actions import Period
from ham_env.economy.taxes import Progressive
from ham_env.economy.utility import Disutility
from ham_env.household.backward import Problem, backward_step
from ham_env.market import long_run
from ham_env.market.grid_policy import GridPolicy


def solved(env_id, **arguments):
    household = ham_env.solve_household(gym.make(env_id, **arguments), 120)
    mass = np.random.default_rng(0).dirichlet(np.ones(household.step.c.size)).reshape(household.step.c.shape)
    return household, mass


@pytest.mark.parametrize("arguments", [{}, {"temperature": 1e-3, "risk_aversion": 4, "consumption_tax": 0.2}])
def test_the_quantal_kernel_is_the_regularized_policy(arguments):
    household, mass = solved("Aiyagari-v0", **arguments)
    economy = household.economy
    fast = GridPolicy.optimal(household.problem, household.step, economy.task.temperature)
    general = GridPolicy.of(economy, household.grid, household.regularized_policy())
    np.testing.assert_allclose(fast.mean(fast.savings), general.mean(general.savings), atol=1e-5)
    np.testing.assert_allclose(fast.forward(mass), general.forward(mass), atol=1e-6)


@pytest.mark.parametrize("env_id", ["Aiyagari1994-v0", "LifeCycle-v0"])
def test_one_forward_step_is_the_stored_operators(env_id):
    household, mass = solved(env_id)
    policy = GridPolicy.optimal(household.problem, household.step)
    np.testing.assert_allclose(policy.forward(mass), policy.operator().forward(mass), atol=1e-15)
    np.testing.assert_allclose(policy.sums(mass, taxes=False), policy.sums(mass, taxes=True), atol=1e-12)


def test_the_closed_form_for_hours_is_the_tabulated_condition():
    household, _ = solved("AiyagariHours-v0", labor_tax=0.2, progressivity=0.15)
    problem, logs = household.problem, np.linspace(-8, 1, 30)
    tabulated = replace(problem.period.utility, disutility=Disutility(logs, 2 * logs))  # frisch is 0.5
    general = Problem(Period(problem.budget, tabulated), problem.states, problem.grid)
    one, other = (backward_step(each, household.step.Va) for each in (problem, general))
    np.testing.assert_allclose(one.savings, other.savings, atol=1e-7)
    np.testing.assert_allclose(one.Va, other.Va, rtol=1e-7)


@pytest.mark.parametrize("arguments", [{"risk_aversion": 0.6}, {"risk_aversion": 4, "home_production": 0.2}])
def test_the_closed_form_for_cobb_douglas_is_the_tabulated_condition(arguments):
    household, _ = solved("Aiyagari1994-v0", consumption_share=0.4, consumption_tax=0.1, **arguments)
    problem = household.problem
    untaxed = replace(problem.budget, schedule=Progressive(0.0, 0.0, 1.0))
    general = Problem(Period(untaxed, problem.period.utility), problem.states, problem.grid)
    one, other = (backward_step(each, household.step.Va) for each in (problem, general))
    np.testing.assert_allclose(one.savings, other.savings, atol=1e-4)
    np.testing.assert_allclose(one.Va, other.Va, rtol=1e-4)


def test_an_economy_with_almost_no_risk_takes_few_trials_and_steps():
    env = gym.make(
        "AiyagariHours-v0",
        income_sd=0.02,
        discount=0.99,
        depreciation=0.025,
        progressivity=0.2,
        debt_to_output=2,
        balance="income_tax",
    )
    result = ham_env.solve_equilibrium(env, grid_points=200)
    assert result.interest_rate == pytest.approx(
        (1 / 0.99 - 1) / (1 - result.economy.budget.capital_tax), abs=2e-5
    )
    assert result.iterations < 40
    assert result.policy.iterations < 150


def test_elimination_finds_the_iterative_solvers_stationary_distribution():
    household, mass = solved("Aiyagari-v0")
    operator = GridPolicy.optimal(household.problem, household.step, 0.1).operator()
    found = long_run._by_elimination(operator, mass)
    np.testing.assert_allclose(found / found.sum(), long_run.stationary(operator, mass), atol=1e-8)
