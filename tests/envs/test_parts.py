"""Governments, growth, leisure and a user's own parts, against budgets and utilities written out by hand."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_env.economy import DiscreteAR1, Government, LeisurePreferences, OneAsset
from ham_env.economy.catalog import CATALOG

WAGE, RATE, HOURS = 1.2, 0.035, 0.35
CONDITION = {"z": (WAGE, RATE + 0.08), "effective_hours": HOURS, "depreciation": 0.08}
FISCAL = {
    "consumption_share": 0.4,
    "risk_aversion": 2,
    "growth": 0.02,
    "labor_tax": 0.25,
    "capital_tax": 0.3,
    "progressivity": 0.15,
    "spending_to_output": 0.15,
    "transfer_to_output": 0.04,
    "debt_to_output": 0.6,
    "balance": "consumption_tax",
}
AGES = {"age_profile": [1, 1.5, 1.2, 0, 0], "survival": [0.9, 0.8, 0.7, 0.6, 0], "working_years": 3}


@dataclass(frozen=True)
class Brackets(Government):
    def tax(self, earnings, interest):
        return 0.1 * (earnings + interest) + 0.2 * np.maximum(earnings + interest - 0.5, 0)


@dataclass(frozen=True)
class Leisure(LeisurePreferences):
    def u(self, consumption, hours):
        return np.log(consumption) + 1.5 * np.log(1 - hours) + 0.3 * (consumption * (1 - hours)) ** 0.4


@pytest.fixture(autouse=True)
def own_economy():
    parts = {"shocks": DiscreteAR1(income_states=3), "budget_set": OneAsset(max_assets=30)}
    ham_env.register("Own-v0", preferences=Leisure(max_hours=1), government=Brackets(), **parts)
    yield
    del CATALOG["Own-v0"], gym.registry["Own-v0"]


def mean_labor():
    labor = gym.make("Aiyagari1994-v0", income_states=3).unwrapped.economy.states
    return HOURS * labor.shares @ labor.labor


def output(labor):
    rent = RATE + 0.08
    return labor * (WAGE + rent * (0.36 / rent) ** (1 / 0.64))


def cobb_douglas(consumption, hours):
    return 1 - 1 / (consumption**0.4 * (1 - hours) ** 0.6)


def fiscal(seen, share, hours):
    labor = mean_labor()
    earnings = 0.75 * (WAGE * labor) ** 0.15 * (WAGE * seen[:, 1] * hours) ** 0.85
    cash = (1 + 0.7 * RATE) * seen[:, 0] + earnings + 0.04 * output(labor)
    savings = share * np.minimum(cash / 1.02, 30)
    return savings, cobb_douglas((cash - 1.02 * savings) / 1.07, hours)


def own(seen, share, hours):
    income = WAGE * seen[:, 1] * hours + RATE * seen[:, 0]
    cash = seen[:, 0] + 0.9 * income - 0.2 * np.maximum(income - 0.5, 0) + 0.07 * output(mean_labor())
    savings = share * np.minimum(cash, 30)
    return savings, Leisure().u(cash - savings, hours)


def life_cycle(seen, share, hours):
    mass = np.cumprod([1, *np.array(AGES["survival"][:-1]) / 1.011])
    mass, age = mass / mass.sum(), seen[:, 2].astype(int)
    labor, working = HOURS * mass @ AGES["age_profile"], mass[:3].sum()
    earnings = WAGE * seen[:, 1] * np.take(AGES["age_profile"], age) * hours
    earnings = (0.75 - 0.5 * (1 - working) / working) * (WAGE * labor) ** 0.15 * earnings**0.85
    pension = 0.5 * WAGE * labor / working * (age >= 3)
    cash = (1 + 0.7 * RATE) * (seen[:, 0] + 0.03 * output(labor)) + earnings + pension + 0.04 * output(labor)
    savings = share * np.minimum(cash / 1.02, 30)
    return savings, cobb_douglas((cash - 1.02 * savings) / 1.07, hours)


CASES = {
    "fiscal": ("Aiyagari1994-v0", FISCAL | {"income_states": 3}, fiscal, 0.96 * 1.02**-0.4),
    "own": ("Own-v0", {}, own, 0.95),
    "life-cycle": (
        "LifeCycle-v0",
        FISCAL | AGES | {"bequests_to_output": 0.03},
        life_cycle,
        0.97 * 1.02**-0.4,
    ),
}
every_case = pytest.mark.parametrize("case", CASES)


def make(case, *households):
    name, arguments, *_ = CASES[case]
    maker = gym.make_vec if households else gym.make
    return maker(name, *households, **arguments, **CONDITION, instrument=0.07, max_assets=30)


def check(case, seen, actions, following, rewards):
    savings, expected = CASES[case][2](seen.astype(float), *(actions.astype(float).T + 1) / 2)
    np.testing.assert_allclose(following[:, 0], savings, rtol=1e-5)
    np.testing.assert_allclose(rewards, expected, rtol=1e-5, atol=1e-5)


@every_case
def test_steps_and_saved_rows_follow_the_budget_and_the_utility(case):
    ham_env.collect(make(case), 300, seed=0).save("rows.h5")
    data = ham_env.load_dataset("rows.h5")
    check(case, data.observations, data.actions, data.next_observations, data.rewards)
    for env in (data.make_env(), make(case, 50)):
        seen, _ = env.reset(seed=0, options={"assets": 2.0})
        env.action_space.seed(0)
        following, reward, *_ = env.step(action := env.action_space.sample())
        check(case, *np.atleast_2d(seen, action, following), reward)


@every_case
def test_values_match_long_rollouts(case):
    env, envs, discount = make(case), make(case, 1000), CASES[case][3]
    optimum = ham_env.solve_household(env)
    best = ham_env.evaluate(optimum, env)
    assert abs(best.consumption_loss) < 1e-6
    for policy in (optimum.predict, lambda seen: 0.8 * optimum.predict(seen)):
        seen, _ = envs.reset(seed=0)
        excess, alive = (
            -optimum.value(seen),
            np.ones(1000, bool),
        )  # over V*, which removes most of the variance
        assert -excess.mean() == pytest.approx(best.value, abs=4 * excess.std() / 1000**0.5)
        for period in range(5 if case == "life-cycle" else 200):
            seen, rewards, died, _, _ = envs.step(policy(seen))
            excess, alive = excess + alive * discount**period * rewards, alive & ~died
        expected = ham_env.evaluate(policy, env).value - best.value
        assert excess.mean() == pytest.approx(expected, abs=4 * excess.std() / 1000**0.5)


@every_case
def test_the_wrapper_stays_at_the_equilibrium(case):
    exact = ham_env.solve_equilibrium(make(case), grid_points=400)
    env = gym.make(CASES[case][0], **exact.economy.arguments)
    policy = ham_env.solve_household(env)
    assert abs(ham_env.evaluate(policy, env).capital_gap) < 2e-3
    market = ham_env.EquilibriumWrapper(env)
    assert market.update(policy, periods=None) == pytest.approx(exact.z, rel=2e-3)
    assert market.capital == pytest.approx(exact.economy.aggregates.capital[0], rel=3e-3)
    copy = gym.make(market.spec).economy
    for name in ("instrument", "effective_hours", "bequests_to_output"):
        assert getattr(copy, name) == getattr(market.economy, name)
        assert getattr(copy, name) == pytest.approx(getattr(exact.economy, name), rel=5e-3)


def test_a_market_started_from_capital_holds_the_debt_too():
    market = ham_env.EquilibriumWrapper(make("fiscal"), capital=2)
    assert market.capital == pytest.approx(2)
    assert market.distribution.wealth @ market.distribution.assets > 2.3


@every_case
def test_rewards_are_finite_at_the_corners_of_the_box(case):
    envs = make(case, 4)
    envs.reset(seed=0, options={"assets": 0})
    assert np.isfinite(envs.step(np.array([[-1, -1], [-1, 1], [1, -1], [1, 1]]))[1]).all()


@pytest.mark.parametrize("name", ["Aiyagari1994-v0", "LifeCycle-v0"])
def test_discount_types_are_refused_by_name(name):
    types = {"discount_types": 3, "discount_spread": 0.01}
    env = gym.make(name, **types)  # which the equilibrium solvers take
    for use in (
        env.reset,
        gym.make_vec(name, 2, **types).reset,
        lambda: ham_env.collect(env, 10),
        lambda: ham_env.collect(env, 10, "random"),
        lambda: ham_env.evaluate(ham_env.UniformPolicy(), env),
    ):
        with pytest.raises(ValueError, match="discount_types must be 1"):
            use()
