"""Inputs that once got a wrong answer or a refusal. The right values are an independent solver's."""

import logging

import gymnasium as gym
import numpy as np
import pytest

import ham_env


def test_a_cap_that_binds_only_on_the_way_is_reported():
    change = {"productivity": 3}, 0.95
    with pytest.warns(UserWarning, match="max_assets=20 binds on the path"):
        capped = ham_env.solve_transition(gym.make("Aiyagari-v0", temperature=0), *change, grid_points=400)
    free = ham_env.solve_transition(gym.make("Aiyagari-v0", temperature=0, max_assets=200), *change)
    assert not free.notes() and not capped.before.notes("entropy")
    assert [each.path["capital"].max() for each in (capped, free)] == pytest.approx([14.94, 15.47], abs=0.01)


def test_a_debt_that_cannot_be_repaid_on_the_way_names_its_date():
    with pytest.raises(ValueError, match=r"no path: at t = \d+, .* could not get within borrowing_limit"):
        ham_env.solve_transition(gym.make("Huggett-v0"), {"borrowing_limit": [4, 2, 4]}, grid_points=200)


def test_a_cap_that_binds_only_in_booms_is_reported():
    env = gym.make("KrusellSmith-v0", max_assets=70, persistence_good=0.97, productivity_good=1.05)
    with pytest.warns(UserWarning, match="max_assets=70 binds"):
        result = ham_env.solve_equilibrium(env, grid_points=100)
    assert result.history.cap_note


@pytest.mark.parametrize("unit", [1, 40_000])
def test_other_equilibria_are_listed(unit):
    preferences = {"temperature": 0, "home_production": 0, "discount": 0.8, "risk_aversion": 5}
    shocks = {"labor": [0.01 * unit, unit], "transition": [[0.9, 0.1], [0.00001, 0.99999]]}
    env = gym.make(
        "Aiyagari-v0", capital_share=0.305, depreciation=0.3, max_assets=100 * unit, **preferences, **shocks
    )
    with pytest.warns(UserWarning, match="other equilibria, at interest rates near 3.2"):
        result = ham_env.solve_equilibrium(env)
    assert [result.interest_rate, *result.other_equilibria] == pytest.approx(
        [-0.0835, 0.0327, 0.1819], abs=3e-4
    )


def test_long_booms_and_deep_recessions_are_solved():
    cycle = {
        "persistence_bad": 0.9,
        "persistence_good": 0.99,
        "productivity_bad": 0.9,
        "productivity_good": 1,
    }
    result = ham_env.solve_equilibrium(gym.make("KrusellSmith-v0", **cycle), grid_points=200)
    assert result.capital == pytest.approx(39.8, abs=0.15)
    np.testing.assert_allclose(result.z[1::2], [0.9678, 0.9633], atol=1e-3)


@pytest.mark.parametrize("order", [1, -1])
def test_calibration_does_not_depend_on_how_targets_are_paired(order):
    targets = [("interest_rate", 0.004), ("share_in_debt", 0.4)][::order]
    pairs = dict(zip(["borrowing_limit", "discount"], targets, strict=True))
    found = ham_env.solve_equilibrium(gym.make("Huggett-v0"), calibrate=pairs).economy.arguments
    assert [found["discount"], found["borrowing_limit"]] == pytest.approx([0.94548, 1.23527], rel=2e-4)


def test_a_refusal_quotes_the_levy_near_the_equilibrium():
    with pytest.raises(ValueError, match=r"the taxes raise -0\.6\d* a household"):
        ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", labor_tax=-0.45))


def test_a_path_reports_its_progress(caplog):
    with caplog.at_level(logging.INFO, "ham_env"):
        ham_env.solve_transition(gym.make("Aiyagari1994-v0"), {"labor_tax": 0.2}, grid_points=100)
    assert "Steady state" in caplog.text and "Path of" in caplog.text


def test_a_path_that_would_not_fit_in_memory_says_what_its_coarser_grid_costs(monkeypatch):
    monkeypatch.setattr("ham_env.market.paths.solve.MOST_NODES", 2 * 8 * 200 * 100)
    ages = {"age_profile": [1] * 6 + [0] * 2, "survival": [1] * 7 + [0], "working_years": 6}
    env = gym.make("LifeCycle-v0", **ages, depreciation=0.4, discount=0.8, max_assets=500)
    with pytest.warns(UserWarning, match="the path uses 100 grid points and not 900"):
        result = ham_env.solve_transition(env, {"replacement_rate": 0.4})
    assert len(result.before.policy.grid) == 100


@pytest.mark.slow
def test_the_grid_is_refined_until_the_wealth_gini_settles():
    """With little risk and patient types, 400 points get the rate right and overstate the Gini."""
    types = {"discount": 0.96, "discount_types": 3, "discount_spread": 0.015, "max_assets": 3000}
    env = gym.make("Aiyagari1994-v0", income_sd=0.1, income_persistence=0, risk_aversion=1, **types)
    coarse, fine = (
        ham_env.solve_equilibrium(env, grid_points=points).statistics["wealth_gini"] for points in (400, 5000)
    )
    with pytest.warns(ham_env.ConvergenceWarning, match="and the wealth Gini 0.00"):
        default = ham_env.solve_equilibrium(env).statistics["wealth_gini"]
    assert abs(default - fine) < 0.003 < 0.008 < abs(coarse - fine)


DIAMOND = {
    "age_profile": [1, 0],
    "survival": [1, 0],
    "working_years": 1,
    "replacement_rate": 0,
    "labor": [1],
    "transition": [[1]],
    "consumption_share": 1,
    "risk_aversion": 1,
    "depreciation": 1,
    "discount": 0.6,
    "capital_share": 0.3,
    "population_growth": 0.3,
}


@pytest.mark.parametrize(
    ("balance", "debt"),
    [
        pytest.param("labor_tax", 0.3, marks=pytest.mark.slow),
        ("labor_tax", 0.09),
        pytest.param("capital_tax", 3, marks=pytest.mark.slow),
        ("transfer", 0.3),
    ],
)
def test_too_much_debt_is_named(balance, debt):
    """In closed form, no steady state with a tax on the young has debt above 0.0714 of output."""
    with pytest.raises(
        (ValueError, ham_env.ConvergenceError), match=f"not with debt_to_output={debt}"
    ) as error:
        ham_env.solve_equilibrium(gym.make("LifeCycle-v0", **DIAMOND, debt_to_output=debt, balance=balance))
    assert "Laffer" not in str(error.value)


@pytest.mark.filterwarnings("ignore:earnings are about")
@pytest.mark.parametrize("balance", ["labor_tax", "transfer"])
def test_a_cap_below_the_debt_is_named(balance):
    env = gym.make("Aiyagari1994-v0", productivity=1000, debt_to_output=0.6, balance=balance)
    with pytest.raises((ValueError, ham_env.ConvergenceError), match="max_assets=150 binds") as error:
        ham_env.solve_equilibrium(env)
    assert "Laffer" not in str(error.value)


def test_more_bonds_than_the_cap_allows_are_refused_short_of_the_natural_limit():
    """At that limit itself, the household problem takes minutes to fail."""
    env = gym.make("Huggett-v0", debt_to_output=100, balance="labor_tax")
    with pytest.raises(ValueError, match=r"debt_to_output=100.*natural limit"):
        ham_env.solve_equilibrium(env, grid_points=100)


def test_a_gini_out_of_reach_is_refused_in_few_trials(caplog):
    """Near a discount of 0 the grid's error alone would reach it."""
    with (
        caplog.at_level(logging.INFO, "ham_env"),
        pytest.raises(ValueError, match=r"from 0\.3\d+ to 0\.[45]"),
    ):
        ham_env.solve_equilibrium(
            gym.make("Aiyagari1994-v0"), grid_points=100, calibrate={"discount": ("wealth_gini", 0.8)}
        )
    assert caplog.text.count("Calibrating") < 30
