"""The population as data: its table, simulated panels, and targets that are functions of it."""

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import ConcaveHAMConfig

COLUMNS = ["assets", "savings", "consumption", "hours", "earnings", "tax", "mpc"]
LIFE = {
    "age_profile": [1, 1.5, 1.6, 0, 0],
    "survival": [0.99, 0.97, 0.9, 0.6, 0],
    "working_years": 3,
    "discount": 0.7,
    "depreciation": 0.5,
    "population_growth": 0.14,
    "max_assets": 5,
}
FISCAL = {"progressivity": 0.1, "consumption_tax": 0.1, "spending_to_output": 0.15, "balance": "labor_tax"}
ECONOMIES = {
    "noise": ("Aiyagari-v0", {}),
    "taxes": ("AiyagariHours-v0", FISCAL),
    "bonds": ("Huggett-v0", {}),
    "assets": ("MultiAsset-v0", {}),
    "continuous": ("AiyagariContinuous-v0", {"temperature": 0}),
    "types": ("Aiyagari1994-v0", {"discount_types": 2, "discount_spread": 0.01, "discount": 0.9}),
    "life": ("LifeCycle-v0", LIFE),
}


def solve(name):
    env_id, arguments = ECONOMIES[name]
    return ham_env.solve_equilibrium(gym.make(env_id, **arguments), grid_points=150)


def mean(table, values):
    return float(table.mass @ values)


@pytest.mark.parametrize("name", ECONOMIES)
def test_the_table_and_a_panel_hold_the_stationary_population(name):
    result = solve(name)
    table, panel = result.households(), result.simulate(1500, 6)
    assert list(table) == ["mass", *result.economy.task.states.names, *COLUMNS]
    assert list(panel) == ["id", "time", *list(table)[1:]]
    assert table.mass.sum() == pytest.approx(1)
    held = mean(table, table.assets) + result.statistics.get("bequests", 0)
    assert held == pytest.approx(result.statistics["wealth"], abs=1e-4)
    assert mean(table, table.savings) == pytest.approx(held * (1.14 if name == "life" else 1), abs=1e-4)
    assert mean(table, table.earnings) == pytest.approx(result.wage * result.labor, rel=1e-4)
    for date in (0, 5):
        rows = panel[panel.time == date]
        for column in list(table)[1:]:
            error = rows[column].std() / np.sqrt(len(rows))
            assert rows[column].mean() == pytest.approx(mean(table, table[column]), abs=4 * error + 1e-6)
    following = panel.groupby("id").assets.shift(-1).dropna()
    np.testing.assert_array_equal(following, panel.savings[following.index])


def test_each_row_keeps_its_budget_and_the_taxes_pay_for_purchases():
    result = solve("taxes")
    table = result.households()
    income = (1 + result.interest_rate) * table.assets + table.earnings - table.tax
    np.testing.assert_allclose(table.consumption + table.savings, income, atol=1e-9)
    assert mean(table, table.tax) == pytest.approx(result.statistics["spending"], rel=1e-4)


def test_a_life_cycle_panel_has_births_and_deaths():
    panel = solve("life").simulate(5000, 8)
    assert panel.groupby("time").size().to_numpy() == pytest.approx(5000 * 1.14 ** np.arange(8), abs=1)
    first = panel.groupby("id").first().query("time > 0")
    assert len(first) > 5000 and not first.age.any() and not first.assets.any()
    assert (panel.groupby("id").age.diff().dropna() == 1).all()
    survives = panel.assign(survives=panel.id == panel.id.shift(-1)).query("time < 7")
    assert survives.groupby("age").survives.mean().to_numpy() == pytest.approx(LIFE["survival"], abs=0.02)


def test_a_panel_is_read_back_with_the_true_persistence():
    result = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", income_persistence=0.8), grid_points=100)
    panel = result.simulate(2000, 8, seed=1)
    assert panel.equals(result.simulate(2000, 8, seed=1)) and not panel.equals(result.simulate(2000, 8))
    logs = np.log(panel.labor)
    assert logs.corr(logs.groupby(panel.id).shift()) == pytest.approx(0.8, abs=0.02)
    read = ham_env.read_panel(panel, id="id", time="time", income="earnings", periods_per_year=1)
    assert read.report["households"] == 2000


def test_a_function_calibrates_as_the_statistic_that_it_computes():
    env = gym.make("Aiyagari1994-v0")
    found = [
        ham_env.solve_equilibrium(
            env, grid_points=100, calibrate={"discount": (statistic, 5)}
        ).economy.discount
        for statistic in ("wealth", lambda table: mean(table, table.assets))
    ]
    assert found[1] == pytest.approx(found[0], abs=1e-6) and abs(found[0] - 0.96) > 0.005


@pytest.mark.slow
def test_a_statistic_that_jumps_over_its_target_warns():
    def median(table):
        table = table.sort_values("assets")
        return table.assets[table.mass.cumsum() > 0.5].iloc[0]

    with pytest.warns(ham_env.ConvergenceWarning, match="missed its tolerance"):
        result = ham_env.solve_equilibrium(
            gym.make("Aiyagari1994-v0"), grid_points=100, calibrate={"discount": (median, 4)}
        )
    assert median(result.households()) == pytest.approx(4, rel=0.07)


@pytest.mark.slow
def test_an_estimate_from_data_has_all_three():
    data = ham_env.load_dataset("aiyagari/uniform-10k-v0")
    named, own = (
        ConcaveHAMConfig().create().fit(data, economy={"temperature": 0}, calibrate={"discount": (each, 0.1)})
        for each in ("mean_mpc", lambda table: mean(table, table.mpc))
    )
    assert own.intervals["discount"] == pytest.approx(named.intervals["discount"], abs=1e-8)
    assert mean(own.households(), own.households().mpc) == pytest.approx(0.1, rel=1e-4)
    assert own.simulate(3000, 5).assets.mean() == pytest.approx(own.capital, rel=0.05)


def test_refusals_name_their_cause():
    result = solve("bonds")
    for arguments, cause in [((0, 5), "households"), ((5, 2.5), "periods"), ((10**6, 10**3), "rows")]:
        with pytest.raises(ValueError, match=cause):
            result.simulate(*arguments)
    with pytest.raises(ValueError, match=r"the result of <lambda>\[discount\] must be a finite number"):
        ham_env.solve_equilibrium(gym.make("Huggett-v0"), calibrate={"discount": (lambda rows: rows.mpc, 1)})
    cycle = ham_env.solve_equilibrium(gym.make("KrusellSmith-v0"), grid_points=60)
    for method in (cycle.households, lambda: cycle.simulate(5, 5)):
        with pytest.raises(ValueError, match="aggregate shocks"):
            method()
