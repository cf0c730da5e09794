"""Gains where they are hard to get right: near 0, and where consumption is. And the limits of a path."""

import gymnasium as gym
import numpy as np
import pytest
from scipy.optimize import minimize

import ham_env

NO_RISK = {"labor": [1], "transition": [[1]]}
SHORT_LIFE = {
    "age_profile": [1, 1.5, 1.6, 0, 0],
    "survival": [0.99, 0.97, 0.9, 0.6, 0],
    "working_years": 3,
    "discount": 0.7,
    "depreciation": 0.5,
    "max_assets": 5,
}


def transition(env_id, arguments, change, grid_points=100):
    return ham_env.solve_transition(gym.make(env_id, **arguments), change, grid_points=grid_points)


@pytest.mark.parametrize(
    ("env_id", "arguments"),
    [
        ("Aiyagari1994-v0", {"income_states": 3}),
        ("AiyagariHours-v0", {"income_states": 3, "spending_to_output": 0.2, "balance": "labor_tax"}),
        ("LifeCycle-v0", SHORT_LIFE),
    ],
)
def test_nobody_gains_from_a_change_that_does_nothing(env_id, arguments):
    welfare = transition(env_id, arguments, {"debt_persistence": 0.5}).welfare
    assert welfare.to_frame()["share_gaining"].max() == 0


@pytest.mark.parametrize("rate", [0.1, 0.8])
def test_those_who_die_before_an_announced_reform_do_not_gain(rate):
    """With fixed hours, the news moves no price at t = 0."""
    fixed_hours = SHORT_LIFE | {"consumption_share": 1, "spending_to_output": 0.05}
    welfare = transition("LifeCycle-v0", fixed_hours, {"replacement_rate": [0.5, rate]}).welfare
    assert welfare.gaining_by_age[-1] == 0 and welfare.by_age[-1] == pytest.approx(0, abs=1e-4)
    assert welfare.gaining_by_age[-2] == pytest.approx(float(rate > 0.5))


def test_a_small_gain_still_counts():
    small, large = (
        transition("Aiyagari1994-v0", {}, {"labor_tax": tax}).welfare.share_gaining for tax in (0.001, 0.02)
    )
    assert small == pytest.approx(large, abs=0.01) and 0.5 < small < 1


@pytest.mark.parametrize("first_income", [1e-3, 1e-6])
def test_a_newborn_with_almost_no_income_gains_what_its_own_problem_says(first_income):
    profile = np.array([first_income, 1.4, 0])
    life = {"age_profile": profile, "survival": [1, 1, 0], "working_years": 2, "replacement_rate": 0.2}
    arguments = life | NO_RISK | {"discount": 0.6, "depreciation": 0.8, "max_assets": 2}
    result = transition("LifeCycle-v0", arguments, {"productivity": 1.05})

    def disutility(wage, rate, pension, tax):
        """Of a newborn who saves nothing at first, with a consumption share of 0.42 and risk aversion 2."""

        def total(choices):
            assets, hours = np.array([0, 0, choices[0], 0]), np.array([0.42, choices[1], 0])
            cash = (1 + rate) * assets[:-1] + (1 - tax) * wage * profile * hours + pension * (profile == 0)
            return 0.6 ** np.arange(3) @ ((cash - assets[1:]) ** -0.42 * (1 - hours) ** -0.58)

        return minimize(
            total, [0.005, 0.5], method="Nelder-Mead", bounds=[(0, 0.03), (0.3, 0.9)], tol=1e-9
        ).fun

    names = ("wage", "interest_rate", "pension", "payroll_tax")
    before = disutility(*(result.baseline[name] for name in names))
    after = disutility(*(result.path[name][:3] for name in names))
    assert result.welfare.by_birth[0] == pytest.approx((after / before) ** (-1 / 0.42) - 1, abs=2e-4)


def test_savings_that_the_grid_cannot_value_are_warned_of():
    life = {"age_profile": [1e-3, 1e-5, 1.4, 1.5, 1.3], "survival": [1, 1, 1, 1, 0], "working_years": 5}
    arguments = (
        life | NO_RISK | {"consumption_share": 1, "discount": 0.8, "depreciation": 0.8, "max_assets": 5}
    )
    with pytest.warns(UserWarning, match="the welfare gains are unreliable"):
        transition("LifeCycle-v0", arguments, {"productivity": 1.05})


def test_a_figure_draws_an_outlay_as_a_share_of_its_old_level_unless_that_is_0():
    result = transition("LifeCycle-v0", SHORT_LIFE, {"replacement_rate": 0.4, "labor_tax": 0.1})
    panels = {ax.get_title(): ax for ax in result.plot().axes}
    old = result.before.statistics["pension"]
    assert panels["Pension"].lines[0].get_ydata()[0] == pytest.approx(
        100 * (result.path["pension"][0] / old - 1)
    )
    assert panels["Pension"].get_ylabel() == "Change (%)"
    assert panels["Transfer"].get_ylabel() == "Change (% of consumption)"


def test_ages_in_years_are_shown_and_stored_keys_count_periods():
    welfare = transition(
        "LifeCycle-v0", SHORT_LIFE | {"first_age": 20, "age_step": 12}, {"labor_tax": 0.1}
    ).welfare
    ages = welfare.to_frame().query("by == 'age'")
    assert list(ages["group"]) == [0, 1, 2, 3, 4] and list(ages["age_in_years"]) == [20, 32, 44, 56, 68]
    assert list(welfare.plot().axes[0].lines[0].get_xdata()) == [20, 32, 44, 56, 68]


def test_an_error_says_that_it_is_of_the_economy_after_the_reform():
    with pytest.raises((ValueError, ham_env.ConvergenceError), match="in the economy after the reform"):
        transition("LifeCycle-v0", SHORT_LIFE | {"consumption_share": 1}, {"debt_to_output": 5}, 30)


@pytest.mark.parametrize(("ages", "grid_points"), [(792, None), (2000, 20_000)])
def test_a_path_that_cannot_fit_in_memory_is_refused_before_any_work(ages, grid_points):
    life = {"age_profile": [1] * ages, "survival": [1] * (ages - 1) + [0], "working_years": ages}
    with pytest.raises(ValueError, match=r"too much memory.*Lower grid_points \(--grid-points\)"):
        transition("LifeCycle-v0", life, {"labor_tax": 0.1}, grid_points)


def test_the_transfer_pays_off_a_debt_that_is_abolished():
    path = transition(
        "Aiyagari1994-v0", {"income_states": 3, "debt_to_output": 0.2}, {"debt_to_output": 0}
    ).path
    used = path["consumption"][:-1] + path["capital"][1:] - 0.92 * path["capital"][:-1]
    np.testing.assert_allclose(used, path["output"][:-1], rtol=1e-4)
