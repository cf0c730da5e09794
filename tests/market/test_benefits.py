"""Benefits by income state and a payroll ceiling, against accounts that are written out by hand."""

from dataclasses import dataclass

import gymnasium as gym
import numpy as np
import pytest
from accounts import assert_households_optimise

import ham_env
from ham_agents.equilibrium.model import ModelEstimator
from ham_env.economy import CRRA, Government, MarkovLabor, OneAsset
from ham_env.economy.catalog import CATALOG

# Not in order of labour, so that a benefit which went to the wrong state would show.
LABOR, BENEFITS = [1.0, 0.0, 2.0], [0.1, 0.4, 0.0]
CHAIN = np.array([[0.8, 0.1, 0.1], [0.5, 0.5, 0.0], [0.15, 0.05, 0.8]])
INSURED = {"labor": LABOR, "transition": CHAIN, "benefits": BENEFITS, "balance": "labor_tax"}
AGES = {"age_profile": [1, 1.5, 1.2, 0], "survival": [0.95, 0.9, 0.8, 0], "working_years": 3}


def insured(**arguments):
    defaults = {"home_production": 0, "temperature": 0, "risk_aversion": 2, "max_assets": 60}
    return gym.make("Aiyagari-v0", **INSURED | defaults | arguments)


def benefit_at(labor):
    return np.select([np.isclose(labor, level) for level in LABOR], BENEFITS)


@pytest.mark.parametrize("labor", [LABOR, [1.0, 1.0, 2.0]])
def test_a_step_and_a_learners_budget_pay_the_states_benefit(labor):
    env = insured(labor=labor, z=[1.5, 0.1], instrument=0.2, growth=0.02)
    for state, (level, benefit) in enumerate(zip(labor, BENEFITS, strict=True)):
        options = {"labor": level} if labor is LABOR else {"state": state}
        seen = env.reset(seed=0, options={"assets": 2.0, **options})[0]
        cash = (1.02 * 2 + 1.5 * (0.8 * level + benefit)) / 1.02
        assert env.step(np.zeros(1))[0][0] == pytest.approx(cash / 2)
        assert env.unwrapped.economy.task.budget.cash_of(seen[None]) == pytest.approx([cash])


@pytest.mark.parametrize(
    "arguments",
    [{}, {"frisch": 0.5}, {"discount_types": 2, "discount_spread": 0.01}, {"job_loss_elasticity": 1}],
)
def test_the_labour_tax_pays_for_the_benefits(arguments):
    result = ham_env.solve_equilibrium(insured(**arguments), grid_points=300)
    states, mass = result.distribution.states, result.distribution.mass.ravel()
    paid = result.wage * mass @ benefit_at(states[:, 1])
    assert result.statistics["benefits_paid"] == pytest.approx(paid, rel=1e-6)
    assert result.statistics["labor_tax"] * result.wage * result.labor == pytest.approx(paid, rel=1e-4)
    spending = result.economy.task.decode(states, result.policy.predict(states))[1].spending
    assert mass @ spending + 0.08 * result.capital == pytest.approx(result.statistics["output"], rel=2e-4)
    assert_households_optimise(result)


def test_benefits_stop_at_retirement():
    env = gym.make("LifeCycle-v0", **INSURED | AGES, discount=0.7, depreciation=0.5, max_assets=5)
    result = ham_env.solve_equilibrium(env, grid_points=200)
    states, mass = result.distribution.states, result.distribution.mass.ravel()
    paid = result.wage * mass @ (benefit_at(states[:, 1]) * (states[:, 2] < 3))
    assert result.statistics["labor_tax"] * result.wage * result.labor == pytest.approx(paid, rel=1e-4)
    spending = result.economy.task.decode(states, result.policy.predict(states))[1].spending
    assert mass @ spending + 0.511 * result.capital == pytest.approx(result.statistics["output"], rel=2e-4)


def test_a_calibrated_economy_keeps_its_budget_along_a_path():
    start = ham_env.solve_equilibrium(
        insured(), grid_points=200, calibrate={"discount": ("capital_to_output", 3)}
    )
    path = ham_env.solve_transition(start, {"productivity": 1.05}).path
    shares = np.linalg.matrix_power(CHAIN, 200)[0]
    np.testing.assert_allclose(path["labor_tax"], shares @ BENEFITS / (shares @ LABOR), rtol=1e-4)
    used = (path["consumption"] - 0.92 * path["capital"])[:-1] + path["capital"][1:]
    np.testing.assert_allclose(used, path["output"][:-1], rtol=2e-4)


def test_an_estimated_chain_keeps_lists_with_their_states():
    env = gym.make(
        "LifeCycle-v0", **INSURED | AGES, newborn_shares=[0.7, 0.3, 0], consumption_share=1, max_assets=5
    )
    truth = env.unwrapped.economy
    estimate = ModelEstimator.from_log(truth, ham_env.collect(env, 3000, seed=0)).estimate()
    table = estimate.states
    newborn = table.columns["age"] == 0
    paid = estimate.budget.benefit(list(table.columns.values()))
    np.testing.assert_allclose(paid[newborn], truth.z[0] * benefit_at(table.labor[newborn]))
    np.testing.assert_allclose(table.starting_shares[newborn], [0.3, 0.7, 0])


@pytest.mark.parametrize(
    ("env_id", "benefits"),
    [
        ("Aiyagari-v0", [0.3]),
        ("Aiyagari-v0", [0, 0, 0]),
        ("Aiyagari-v0", [-0.1, 0]),
        ("AiyagariContinuous-v0", [0.1]),
        ("KrusellSmith-v0", [0.1, 0]),
    ],
)
def test_benefits_that_fit_no_states_are_refused(env_id, benefits):
    with pytest.raises(ValueError, match="benefits"):
        gym.make(env_id, benefits=benefits)


@dataclass(frozen=True)
class Ceiling(Government):
    def tax(self, earnings, interest):
        return 0.3 * np.minimum(earnings, 1.5) + 0.1 * interest


def test_a_payroll_ceiling_needs_fixed_hours_and_acts_as_the_same_net_pay_would(request):
    request.addfinalizer(lambda: (CATALOG.pop("Ceiling-v0"), gym.registry.pop("Ceiling-v0")))
    parts = {"preferences": CRRA(risk_aversion=2), "budget_set": OneAsset(max_assets=60)}
    labor = np.array([1.0, 0.3, 2.0])
    ham_env.register(
        "Ceiling-v0", **parts, shocks=MarkovLabor(labor, CHAIN), government=Ceiling(balance="spending")
    )
    result = ham_env.solve_equilibrium(gym.make("Ceiling-v0"), grid_points=400)
    paid = 0.3 * np.minimum(result.wage * labor, 1.5)
    revenue = np.linalg.matrix_power(CHAIN, 200)[0] @ paid + 0.1 * result.interest_rate * result.capital
    assert result.statistics["spending"] == pytest.approx(revenue, rel=1e-4)

    prices = [1.0, 0.08 + 0.9 * result.interest_rate]
    untaxed = insured(labor=result.wage * labor - paid, benefits=None, balance="transfer", z=prices)
    market = ham_env.EquilibriumWrapper(untaxed)
    capital = market.aggregate(ham_env.solve_household(untaxed), periods=None)[0]
    assert capital == pytest.approx([result.capital], rel=2e-3)
    with pytest.raises(ValueError, match="that on earnings falls"):
        gym.make("Ceiling-v0", frisch=0.5)
