import gymnasium as gym
import numpy as np
import pytest
from accounts import (
    assert_accounts_close,
    assert_goods_add_up,
    assert_households_optimise,
    assert_matches,
    make,
    reference,
)

import ham_env
from ham_agents import ConcaveHAMConfig

CHAIN = {"labor": [0.4, 1.0, 2.2], "transition": [[0.8, 0.2, 0], [0.1, 0.8, 0.1], [0, 0.2, 0.8]]}
SMALL = CHAIN | {"max_assets": 100, "consumption_share": 0.4}
FISCAL = {"labor_tax": 0.2, "capital_tax": 0.3, "consumption_tax": 0.1, "debt_to_output": 0.6}
FISCAL |= {"spending_to_output": 0.18, "transfer_to_output": 0.03}
INSTRUMENTS = {
    "transfer": ["transfer_to_output"],
    "labor_tax": ["labor_tax"],
    "capital_tax": ["capital_tax"],
    "income_tax": ["labor_tax", "capital_tax"],
    "consumption_tax": ["consumption_tax"],
    "spending": ["spending_to_output"],
}
# A quarter, in dollars, with borrowing, growth, a progressive tax and a government that lends.
FAR = {
    "labor": [4e3, 1e4, 5e4],
    "transition": [[0.95, 0.05, 0], [0.03, 0.96, 0.01], [0, 0.05, 0.95]],
    "max_assets": 2e7,
    "borrowing_limit": 5e3,
    "discount": 0.99,
    "depreciation": 0.02,
    "capital_share": 0.25,
    "risk_aversion": 4,
    "consumption_share": 0.6,
    "growth": 0.005,
    "progressivity": 0.08,
    "debt_to_output": -1.5,
}


def solve(grid_points=100, **arguments):
    return ham_env.solve_equilibrium(make(**arguments), grid_points=grid_points)


def balanced_by(balance):
    return {key: value for key, value in FISCAL.items() if key not in INSTRUMENTS[balance]} | {
        "balance": balance
    }


@pytest.mark.parametrize("name", ["debt", "progressive", "types"])
def test_equilibria_match_an_independent_solver(name):
    economy, figures = map(reference(name).get, ("economy", "equilibrium"))
    result = solve(None, **economy)
    assert_matches(result, figures)
    assert result.statistics[economy.get("balance", "transfer")] == pytest.approx(
        figures["instrument"], abs=1e-4
    )
    assert_accounts_close(result)


def test_a_rise_in_debt_matches_an_independent_solver():
    debt = reference("debt")
    result, path = ham_env.solve_transition(make(**debt["economy"]), debt["changes"]), debt["path"]
    assert_matches(result.after, debt["after"])
    np.testing.assert_allclose(result.path["capital"][:100], path["capital"], rtol=3e-4)
    np.testing.assert_allclose(result.path["interest_rate"][:100], path["interest_rate"], atol=3e-5)
    np.testing.assert_allclose(result.path["labor_tax"][:100], path["instrument"], atol=1e-4)
    assert result.welfare.gain == pytest.approx(path["welfare_gain"], abs=1e-4)
    assert result.welfare.share_gaining == pytest.approx(path["share_gaining"], abs=0.01)


@pytest.mark.parametrize("economy", [SMALL, pytest.param(FAR, marks=pytest.mark.slow)], ids=["small", "far"])
@pytest.mark.parametrize("balance", INSTRUMENTS)
def test_each_instrument_closes_the_budget_and_the_goods_market(balance, economy):
    result = solve(**balanced_by(balance) | economy)
    assert_accounts_close(result)
    assert_households_optimise(result)


def test_discount_types_borrow_and_work_under_a_progressive_tax():
    households = {"frisch": 1, "discount_types": 3, "discount_spread": 0.02, "borrowing_limit": 0.5}
    result = solve(**CHAIN, **households, **balanced_by("income_tax"), progressivity=0.3, max_assets=300)
    assert_accounts_close(result)
    assert_households_optimise(result)


def test_a_lump_sum_tax_is_judged_at_the_hours_that_households_choose():
    """At the default of 1 hour each, output would make it more than the poorest can earn."""
    assert_accounts_close(solve(**SMALL, spending_to_output=0.25))
    with pytest.raises(ValueError, match=r"the poorest cannot pay.*set balance"):
        solve(**CHAIN, max_assets=100, spending_to_output=0.25)


@pytest.mark.slow
def test_that_lump_sum_tax_is_learned_too():
    learned = ConcaveHAMConfig(samples=20_000, rounds=3).create().fit(make(**SMALL, spending_to_output=0.25))
    exact = solve(**SMALL, spending_to_output=0.25)
    assert learned.interest_rate == pytest.approx(exact.interest_rate, abs=2e-3)


def test_every_instrument_finds_the_same_equilibrium_of_the_same_policy():
    first = solve(**SMALL | balanced_by("consumption_tax"))
    for balance in ("labor_tax", "capital_tax", "spending", "transfer"):
        policy = balanced_by(balance) | {"consumption_tax": first.statistics["consumption_tax"]}
        result = solve(**SMALL | policy)
        assert result.economy.instrument == pytest.approx(FISCAL[INSTRUMENTS[balance][0]], abs=1e-4)
        assert result.interest_rate == pytest.approx(first.interest_rate, abs=1e-5)


def test_a_tax_whose_whole_base_is_too_small_says_so():
    with pytest.raises(ValueError, match=r"past the peak of the Laffer curve.*needs 70\.0%"):
        solve(**CHAIN, max_assets=100, transfer_to_output=0.3, spending_to_output=0.4, balance="labor_tax")


@pytest.mark.parametrize("growth", [-0.01, 0.03])
def test_growth_is_a_change_of_variables(growth):
    """In units of next period's trend, it lowers the discount and the return, and raises depreciation."""
    growing = solve(400, **SMALL, growth=growth, risk_aversion=3)
    trend = 1 + growth
    still = solve(
        400,
        **SMALL | {"max_assets": 100 * trend},
        risk_aversion=3,
        discount=0.96 * trend ** (0.4 * (1 - 3)),
        depreciation=(0.08 + growth) / trend,
        productivity=trend**-0.36,
    )
    assert 1 + growing.interest_rate == pytest.approx(trend * (1 + still.interest_rate), abs=1e-5)
    assert trend * growing.capital == pytest.approx(still.capital, rel=2e-4)
    assert_accounts_close(growing)


def test_in_a_bond_market_debt_with_equal_taxes_is_a_looser_borrowing_limit():
    """Ricardian equivalence, but for the limit: households hold the debt, whose interest pays the tax."""
    env = gym.make("Huggett-v0", borrowing_limit=1, debt_to_output=3, max_assets=60)
    indebted = ham_env.solve_equilibrium(env, grid_points=600)
    debt = indebted.statistics["debt"]
    env = gym.make("Huggett-v0", borrowing_limit=1 + debt, max_assets=60 - debt)
    assert debt == pytest.approx(3 * indebted.labor)
    assert indebted.interest_rate == pytest.approx(
        ham_env.solve_equilibrium(env, grid_points=600).interest_rate, abs=2e-6
    )


@pytest.mark.parametrize(("debt", "limit"), [(2, 0), (20, 0), (-1, 4)])
def test_a_tax_pays_the_interest_on_bonds(debt, limit):
    policy = {"debt_to_output": debt, "spending_to_output": 0.2, "balance": "labor_tax"}
    env = gym.make("Huggett-v0", borrowing_limit=limit, frisch=0.5, max_assets=200, **policy)
    assert_accounts_close(ham_env.solve_equilibrium(env, grid_points=200))


def test_a_government_cannot_lend_more_than_households_may_borrow():
    with pytest.raises(ValueError, match="the government lends"):
        ham_env.solve_equilibrium(gym.make("Huggett-v0", debt_to_output=-3, borrowing_limit=2))


@pytest.mark.parametrize(
    "economy",
    [
        {"discount_types": 5},
        pytest.param({"discount_types": 7, "frisch": 0.5} | balanced_by("labor_tax"), marks=pytest.mark.slow),
    ],
    ids=["plain", "fiscal"],
)
def test_a_spread_of_discounts_is_calibrated_to_the_wealth_gini(economy):
    pairs = {"discount": ("capital_to_output", 3), "discount_spread": ("wealth_gini", 0.8)}
    economy = economy | {"max_assets": 1000}
    found = ham_env.solve_equilibrium(
        gym.make("Aiyagari1994-v0", **economy), calibrate=pairs, grid_points=200
    )
    again = gym.make("Aiyagari1994-v0", **economy | {name: found.economy.arguments[name] for name in pairs})
    figures = ham_env.solve_equilibrium(again, grid_points=200).statistics
    assert [figures["capital_to_output"], figures["wealth_gini"]] == pytest.approx([3, 0.8], rel=1e-4)


@pytest.fixture(scope="module")
def fiscal():
    return solve(**SMALL | balanced_by("labor_tax"), growth=0.02)


def test_a_phased_reform_is_its_list_of_values(fiscal):
    phased = ham_env.solve_transition(fiscal, {"spending_to_output": 0.26}, phase_in=4)
    listed = ham_env.solve_transition(fiscal, {"spending_to_output": [0.2, 0.22, 0.24, 0.26]})
    shares = (phased.path["spending"] / phased.path["output"])[:6]
    assert shares == pytest.approx([0.2, 0.22, 0.24, 0.26, 0.26, 0.26], rel=2e-4)
    np.testing.assert_allclose(phased.path["capital"], listed.path["capital"], rtol=1e-6)
    assert phased.path["capital"][-1] == pytest.approx(phased.after.capital, rel=2e-4)
    assert_goods_add_up(phased, 0.08, 1.02)


def test_a_temporary_reform_is_foreseen_and_undone(fiscal):
    result = ham_env.solve_transition(fiscal, {"consumption_tax": [0.1] * 3 + [0.4] * 2 + [0.1]})
    spent = result.path["consumption"] / result.baseline["consumption"]
    assert spent[2] > 1 > spent[3] and spent[5] > spent[4]
    assert result.after is result.before and result.welfare.steady_state_gain == 0
    assert result.path["capital"][[0, -1]] == pytest.approx(fiscal.capital, rel=2e-4)
    assert_goods_add_up(result, 0.08, 1.02)


@pytest.mark.slow
def test_a_quarterly_economy_in_dollars_goes_from_lending_to_borrowing():
    before = solve(**balanced_by("income_tax") | FAR)
    result = ham_env.solve_transition(before, {"debt_to_output": 2, "progressivity": 0.25}, phase_in=20)
    assert_accounts_close(before)
    assert_goods_add_up(result, 0.02, 1.005)
    assert result.path["debt"][-1] == pytest.approx(2 * result.path["output"][-1], rel=2e-4)


@pytest.mark.parametrize(("limit", "periods"), [(3, 12), (1, 40)])
def test_a_credit_crunch_has_a_path_on_which_the_rate_overshoots(limit, periods):
    env = gym.make("Huggett-v0", borrowing_limit=4)
    result = ham_env.solve_transition(env, {"borrowing_limit": limit}, phase_in=periods, grid_points=200)
    rate = result.path["interest_rate"]
    assert rate.min() < result.after.interest_rate < result.before.interest_rate
    assert rate[-1] == pytest.approx(result.after.interest_rate, abs=1e-5)
    np.testing.assert_allclose(result.path["consumption"], result.before.labor, rtol=3e-4)


def test_a_sudden_credit_crunch_is_refused_with_its_remedy():
    with pytest.raises(ValueError, match="phase"):
        ham_env.solve_transition(
            gym.make("Huggett-v0", borrowing_limit=4), {"borrowing_limit": 3}, grid_points=200
        )
