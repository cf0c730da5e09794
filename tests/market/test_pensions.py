import re
import warnings

import gymnasium as gym
import numpy as np
import pytest
from accounts import (
    assert_accounts_close,
    assert_goods_add_up,
    assert_households_optimise,
    assert_matches,
    reference,
)

import ham_env

PENSIONS = reference("pensions")
# Twelve periods of five years each, in dollars, with a shrinking population.
SHORT = {
    "age_profile": [0.6, 0.9, 1.1, 1.3, 1.4, 1.4, 1.3, 1.1, 0, 0, 0, 0],
    "survival": [0.99] * 6 + [0.97, 0.94, 0.9, 0.8, 0.6, 0],
    "working_years": 8,
    "labor": [1e5, 2e5, 6e5],
    "transition": [[0.7, 0.3, 0], [0.2, 0.7, 0.1], [0, 0.4, 0.6]],
    "max_assets": 3e6,
    "discount": 0.9,
    "depreciation": 0.3,
    "population_growth": -0.02,
    "replacement_rate": 0.4,
}


def solve(**arguments):
    return ham_env.solve_equilibrium(gym.make("LifeCycle-v0", **arguments), grid_points=100)


@pytest.fixture(scope="module", params=[150, pytest.param(None, marks=pytest.mark.slow)])
def abolition(request):
    env = gym.make("LifeCycle-v0", **PENSIONS["economy"])
    return ham_env.solve_transition(env, PENSIONS["changes"], grid_points=request.param)


@pytest.mark.parametrize(("changes", "end"), [({}, "equilibrium"), (PENSIONS["changes"], "after")])
def test_steady_states_match_an_independent_solver(changes, end):
    result = ham_env.solve_equilibrium(gym.make("LifeCycle-v0", **PENSIONS["economy"] | changes))
    assert_matches(result, PENSIONS[end])
    assert_accounts_close(result)


def test_the_path_matches_an_independent_solver(abolition):
    path = PENSIONS["path"]
    np.testing.assert_allclose(abolition.path["capital"][:100], path["capital"], rtol=3e-4)
    np.testing.assert_allclose(abolition.path["interest_rate"][:100], path["interest_rate"], atol=3e-5)
    assert_goods_add_up(abolition, 0.06, 1.011)


def test_each_cohorts_gain_matches_an_independent_solver(abolition):
    figures, path = abolition.figures, PENSIONS["path"]
    # The grid's error falls with the square of its size, which is 900 by default.
    tolerance = 1e-4 * (900 / len(abolition.before.distribution.assets)) ** 2
    for name in ("welfare_gain", "gain_by_age", "newborn_gain"):
        np.testing.assert_allclose(figures[name], path[name], rtol=0, atol=tolerance, err_msg=name)
    first_and_last = [path["gain_by_age"][0], path["newborn_gain"]]
    assert figures["gain_by_birth"][[0, -1]] == pytest.approx(first_and_last, abs=tolerance)
    assert figures["share_gaining"] == pytest.approx(path["share_gaining"], abs=0.01)


@pytest.mark.parametrize(
    "policy",
    [
        {"balance": "transfer", "labor_tax": 0.3, "capital_tax": 0.2},
        {"balance": "labor_tax", "progressivity": 0.2, "growth": 0.1},
        {"balance": "capital_tax", "labor_tax": 0.15, "consumption_share": 1},
        {"balance": "income_tax", "transfer_to_output": 0.03},
        {"balance": "consumption_tax", "consumption_share": 1, "frisch": 1, "risk_aversion": 1},
        {"balance": "spending", "spending_to_output": 0, "consumption_tax": 0.3},
    ],
    ids=lambda policy: policy["balance"],
)
def test_each_instrument_closes_the_budget_and_the_goods_market(policy):
    result = solve(**SHORT | {"spending_to_output": 0.15, "debt_to_output": 0.1} | policy)
    assert_accounts_close(result)
    assert_households_optimise(result)


@pytest.mark.parametrize(
    "changes",
    [
        {"discount_types": 3, "discount_spread": 0.2, "newborn_shares": [0.7, 0.3, 0]},
        {"age_profile": [0, *SHORT["age_profile"][1:]]},
        {"survival": [1] * 11 + [0], "replacement_rate": 0},
        {"survival": [0.9] * 11 + [0], "replacement_rate": 0, "spending_to_output": 0.04},
        {"transition": [[1, 0, 0], [0.05, 0.85, 0.1], [0.05, 0.2, 0.75]], "newborn_shares": [0, 1, 0]},
    ],
    ids=["types", "students", "no bequests", "bequests pay a lump-sum tax", "disability"],
)
def test_unusual_lives(changes):
    result = solve(**SHORT | changes)
    assert_accounts_close(result)
    assert_households_optimise(result)


@pytest.mark.parametrize("tax", [-0.5, 0.4])
def test_a_tax_on_negative_interest_is_a_subsidy_and_still_balances_the_budget(tax):
    patient = SHORT | {"discount": 1.9, "replacement_rate": 0, "labor_tax": 0.3, "max_assets": 1e7}
    spending = solve(**patient, capital_tax=tax, balance="spending").economy.instrument
    result = solve(**patient, spending_to_output=spending, balance="capital_tax")
    assert result.interest_rate < 0 and result.statistics["capital_tax"] == pytest.approx(tax, abs=1e-4)


@pytest.mark.slow
def test_a_quarterly_life_cycle_is_close_to_the_annual_one():
    annual = PENSIONS["economy"]
    result = solve(
        age_profile=np.repeat(annual["age_profile"], 4),
        survival=[*np.repeat(np.power(annual["survival"][:-1], 0.25), 4), 0.98, 0.98, 0.98, 0],
        working_years=180,
        transition=[[0.947, 0.053], [0.053, 0.947]],
        discount=0.97**0.25,
        depreciation=0.015,
        population_growth=1.011**0.25 - 1,
        max_assets=400,
    )
    assert (1 + result.interest_rate) ** 4 - 1 == pytest.approx(0.0551, abs=1e-3)
    assert_accounts_close(result)
    assert_households_optimise(result)


# Taxing the young lowers saving, so the interest on a large debt outgrows revenue.
INDEBTED = SHORT | {"debt_to_output": 0.5, "max_assets": 5e5}


def test_of_two_rates_that_balance_the_budget_the_lower_is_taken():
    high = solve(**INDEBTED, labor_tax=0.82, balance="spending")
    policy = {"balance": "labor_tax", "spending_to_output": high.economy.instrument}
    condition = {
        name: high.economy.arguments[name] for name in ("z", "effective_hours", "bequests_to_output")
    }
    for start in ({}, condition | {"instrument": 0.82}):
        low = solve(**INDEBTED | policy | start)
        assert low.statistics["labor_tax"] < 0.7
        assert_accounts_close(low)


def test_past_the_laffer_peak_the_error_says_how_much_can_be_raised():
    with pytest.raises(ValueError, match="past the peak of the Laffer curve") as error:
        solve(**INDEBTED, spending_to_output=0.12, balance="labor_tax")
    raised, needed = (float(each) / 100 for each in re.findall(r"([\d.]+)%", str(error.value)))
    most = 0.12 - (needed - raised)
    assert_accounts_close(solve(**INDEBTED, spending_to_output=most - 0.002, balance="labor_tax"))
    with pytest.raises(ValueError, match="Laffer"):
        solve(**INDEBTED, spending_to_output=most + 0.002, balance="labor_tax")


@pytest.mark.parametrize("progressivity", [0, 0.1])
def test_a_labour_tax_must_leave_room_for_the_payroll_tax(progressivity):
    with pytest.raises(ValueError, match="labor_tax and the payroll tax add up to 106%"):
        gym.make("LifeCycle-v0", labor_tax=0.95, progressivity=progressivity)


def test_a_first_guess_of_the_tax_that_takes_all_earnings_is_no_refusal():
    result = solve(**SHORT, spending_to_output=0.15, balance="labor_tax", instrument=0.9)
    assert result.statistics["labor_tax"] == pytest.approx(0.15 / 0.64, abs=1e-5)


def test_newborns_start_from_a_law_of_their_own():
    result = solve(**SHORT, newborn_shares=[1, 0, 0])
    by_age = result.distribution.mass.sum(axis=1).reshape(12, 3)
    expected = [np.linalg.matrix_power(SHORT["transition"], age)[0] for age in range(12)]
    np.testing.assert_allclose(by_age / by_age.sum(axis=1, keepdims=True), expected, atol=1e-10)
    assert result.distribution.mass[0, 0] == pytest.approx(by_age[0].sum())
    assert_accounts_close(result)


@pytest.mark.parametrize("discount", [0.3, 1.05, 1.9])
def test_two_ages_give_diamonds_closed_form_at_any_discount(discount):
    """With log utility the young save discount / (1 + discount) of the wage, whatever the interest rate."""
    ages = {"age_profile": [1, 0], "survival": [1, 0], "working_years": 1, "population_growth": 0.3}
    households = {"labor": [1], "transition": [[1]], "risk_aversion": 1, "consumption_share": 1}
    result = solve(**ages, **households, discount=discount, replacement_rate=0, depreciation=1, max_assets=2)
    capital_to_output = discount / (1 + discount) * (1 - 0.36) / 1.3
    assert result.statistics["capital_to_output"] == pytest.approx(capital_to_output, rel=1e-5)


def test_a_discount_above_1_is_calibrated_and_can_make_the_rate_negative():
    env = gym.make("LifeCycle-v0", max_assets=200)
    result = ham_env.solve_equilibrium(
        env, calibrate={"discount": ("interest_rate", -0.005)}, grid_points=100
    )
    assert result.economy.discount > 1 and result.interest_rate == pytest.approx(-0.005, abs=1e-6)
    assert_accounts_close(result)


def test_phasing_pensions_out_spares_the_old_and_arrives_at_the_same_place():
    before = solve(**SHORT, spending_to_output=0.15, debt_to_output=0.1, balance="labor_tax")
    sudden, phased = (ham_env.solve_transition(before, {"replacement_rate": 0}, phase_in=n) for n in (1, 8))
    assert (phased.welfare.by_age[8:] > sudden.welfare.by_age[8:]).all()
    assert phased.welfare.by_birth[-1] == pytest.approx(sudden.welfare.newborn_gain, abs=1e-4)
    assert phased.path["payroll_tax"][:8] == pytest.approx(
        before.statistics["payroll_tax"] * np.arange(7, -1, -1) / 8
    )
    assert_goods_add_up(phased, 0.3, 0.98)


def test_after_a_baby_boom_goods_add_up_over_the_changing_population():
    before = solve(**SHORT, spending_to_output=0.15, debt_to_output=0.1, balance="labor_tax")
    with warnings.catch_warnings(action="ignore"):  # that mean labour moves
        result = ham_env.solve_transition(before, {"population_growth": 0.1})
    cohorts, trend = before.by_age["population"], []
    for _ in result.path["capital"][1:]:
        cohorts = np.append(1.1 * cohorts[0], (cohorts * SHORT["survival"])[:-1]) / cohorts.sum()
        trend.append(cohorts.sum())
    assert_goods_add_up(result, 0.3, np.array(trend))


def test_a_temporary_cut_in_pensions_leaves_later_cohorts_as_they_were():
    result = ham_env.solve_transition(solve(**SHORT), {"replacement_rate": [0.4, 0.1, 0.1, 0.4]})
    assert result.after is result.before and result.welfare.by_birth[-1] == pytest.approx(0, abs=1e-4)
    assert result.welfare.by_age[8] < -0.01 and result.welfare.by_age[0] > 0.01
    assert_goods_add_up(result, 0.3, 0.98)
