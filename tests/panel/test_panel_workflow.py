"""From a survey to an equilibrium, in Python and on the command line."""

import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ham_env
from ham_agents import solve_panel

COLUMNS = {"id": "id", "time": "year", "income": "pay"}


def survey(households=600, periods=8, persistence=0.8, types=0.0, shock=0.0, level=0.4):
    """Types, shocks and a level with these standard deviations."""
    rng = np.random.default_rng(3)
    logs = rng.normal(0, level, (households, periods))
    for t in range(1, periods):
        logs[:, t] = persistence * logs[:, t - 1] + np.sqrt(1 - persistence**2) * logs[:, t]
    logs += rng.normal(0, types, (households, 1)) + rng.normal(0, shock, logs.shape)
    household, period = np.indices(logs.shape).reshape(2, -1)
    return pd.DataFrame({"id": household, "year": 2000 + period, "pay": 30_000 * np.exp(logs.ravel())})


def solved(frame, bootstrap=0, **options):
    return solve_panel(frame, **COLUMNS, bootstrap=bootstrap, **options)


def test_types_and_measurement_error_are_no_risk():
    ar1 = {"income_persistence": 0.8, "income_method": "rouwenhorst", "income_states": 15, "risk_aversion": 2}
    truth = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", **ar1)).interest_rate
    frame, economy = survey(6000, 12, types=0.4, shock=0.2), {"risk_aversion": 2}
    result = solved(frame, economy=economy, measurement_error=1)
    assert result.converged and result.interest_rate == pytest.approx(truth, abs=0.001)
    assert result.annual_interest_rate == result.interest_rate
    with pytest.warns(UserWarning, match="differs from the data"):
        assert solved(frame, economy=economy, dynamics="markov").interest_rate < truth - 0.003


@pytest.mark.parametrize(
    ("persistence", "innovation", "types", "transitory", "error", "truth"),
    [
        (0.9136, 0.0426, 0, 0, 0, 0.0220),
        (0.9136, 0.0426, 0.1175, 0, 0, 0.0220),
        (0.9136, 0.0426, 0, 0.063, 0, 0.0210),
        (0.9136, 0.0426, 0.1175, 0.042, 0.042, 0.0213),
        (0.9695, 0.0384, 0, 0.0522, 0, 0.0075),
    ],
)
def test_the_rate_under_known_processes(persistence, innovation, types, transitory, error, truth):
    """The true rates are the exact solver's on 41 levels, from benchmarks/panels.py."""
    level = np.sqrt(innovation / (1 - persistence**2))
    frame = survey(20_000, 15, persistence, types**0.5, (transitory + error) ** 0.5, level)
    share = error and error / (error + transitory)
    result = solved(frame, economy={"risk_aversion": 2}, measurement_error=share)
    assert result.interest_rate == pytest.approx(truth, abs=0.0015)


def test_intervals_allow_for_types_that_a_short_panel_cannot_prove():
    result = solved(survey(1500, 4, 0.9, types=0.3, shock=0.2), 10, economy={"risk_aversion": 2})
    truth = solved(survey(1500, 4, 0.9, shock=0.2), economy={"risk_aversion": 2}).interest_rate
    assert result.panel["dynamics"]["variances"]["types"] == 0
    assert result.interest_rate + 0.002 < truth < result.intervals["interest_rate"][1]


def test_the_estimate_is_offered_before_the_bootstrap():
    offered = []
    result = solved(survey(), 3, levels=3, before_bootstrap=offered.append)
    (estimate,) = offered
    assert estimate.interest_rate == result.interest_rate and not estimate.intervals and result.intervals
    assert (estimate.panel["bootstrap"], result.panel["bootstrap"]) == (0, 3)


@pytest.mark.slow
def test_the_number_of_processes_changes_no_interval():
    one, two = (solved(survey(), 4, dynamics="hidden", jobs=jobs) for jobs in (1, 2))
    low, high = one.intervals["interest_rate"]
    assert low < high < low + 0.005 and one.panel["bootstrap"] == 4
    assert two.intervals["interest_rate"] == pytest.approx((low, high), abs=1e-6)


@pytest.mark.filterwarnings("error:max_assets")
@pytest.mark.parametrize("periods", [0.5, 4, 12])
def test_the_period_hardly_changes_the_annual_rate(periods):
    ar1 = {"income_persistence": 0.8, "income_method": "rouwenhorst", "income_states": 15, "risk_aversion": 1}
    truth = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", **ar1)).interest_rate
    waves = survey(3000, 12, 0.8 ** (1 / periods)).eval("year = year - 1999")
    result = solved(waves, periods_per_year=periods, dynamics="hidden")
    assert result.converged and result.annual_interest_rate == pytest.approx(truth, abs=0.001)
    assert result.economy.discount**periods == pytest.approx(0.96)


@pytest.mark.filterwarnings("ignore:.*says that a period")
def test_what_the_user_sets_is_per_period_and_an_environment_is_annual():
    options = {"economy": {"discount": 0.985}, "env": "Aiyagari1994-v0", "periods_per_year": 4, "levels": 7}
    result = solved(survey(persistence=0.5), **options)
    arguments = result.economy.arguments
    assert (arguments["discount"], arguments["risk_aversion"]) == (0.985, 3)
    assert (1 - arguments["depreciation"]) ** 4 == pytest.approx(0.92)
    assert list(result.panel["converted"]) == ["depreciation", "max_assets"]


def test_a_government_and_a_calibration_to_the_wealth_gini(ham):
    survey().to_csv("panel.csv", index=False)
    words = (
        "solve --panel panel.csv --id id --time year --income pay --levels 3 --bootstrap 3 --json "
        "--set spending_to_output=0.2 --set debt_to_output=0.6 --set balance=labor_tax "
        "--set discount_types=3 --calibrate discount --target capital_to_output=3 "
        "--calibrate discount_spread --target wealth_gini=0.75"
    )
    result = json.loads(ham(*words.split()).out)
    again = ham_env.solve_equilibrium(gym.make(result["env"], **result["arguments"])).statistics
    assert [again["capital_to_output"], again["wealth_gini"]] == pytest.approx([3, 0.75], rel=1e-3)
    # At K/Y = 3 the interest rate is 0.36 / 3 - 0.08, and labour earns 0.64 of output.
    assert result["labor_tax"] == pytest.approx((0.2 + 0.04 * 0.6) / 0.64, abs=1e-4)
    assert result["wealth"] / result["output"] == pytest.approx(3.6, rel=1e-4)
    low, high = result["intervals"]["discount_spread"]
    assert 0 < low <= result["arguments"]["discount_spread"] <= high < 2 * low


def test_debt_is_in_the_output_of_the_panels_period():
    government = {"debt_to_output": 2.4, "spending_to_output": 0.2, "balance": "income_tax"}
    waves = survey().eval("year = year - 1999")
    result = solved(waves, economy=government, periods_per_year=4, levels=3)
    found, rate = result.statistics, result.interest_rate
    revenue = found["income_tax"] * (result.wage * result.labor + rate * found["wealth"])
    assert revenue == pytest.approx(found["output"] * (0.2 + 2.4 * rate), rel=1e-4)
    assert "debt_to_output=2.4 is 0.6" in result.panel["assumptions"][0]


def test_options_for_a_panel_that_is_already_read_are_not_ignored_in_silence():
    with pytest.warns(UserWarning, match="read_panel instead: control"):
        solve_panel(ham_env.read_panel(survey(), **COLUMNS), control="age", levels=9, bootstrap=0)


def test_the_command_reports_the_period_the_dynamics_and_the_fit(ham):
    frame = survey(shock=0.2).assign(person=1, age=lambda rows: 30 + rows.id % 20 + 2 * (rows.year - 2000))
    frame = frame.assign(year=2 * frame.year - 2000, pay=frame.pay * np.exp(frame.age / 50))
    frame.loc[[3, 4], "pay"] = -9, 9_999_999
    frame.to_csv("panel.csv", index=False)
    words = "solve --panel panel.csv --id id --id person --time year --income pay --control age"
    words += " --missing -9 --missing 9999999 --measurement-error 0.5 --bootstrap 3 --out run"
    printed, result = ham(*words.split()), json.loads(Path("run/result.json").read_text())
    for text in ("4,798 of 4,800 rows", "Defaults were converted", "Dynamics: hidden", "Resampling"):
        assert text in printed.err
    assert "Annual interest rate" in printed.out and "Kurtosis of growth" in printed.out
    assert (1 + result["annual_interest_rate"]) ** 2 == pytest.approx(1 + result["interest_rate"])
    low, high = result["intervals"]["annual_interest_rate"]
    assert low <= result["annual_interest_rate"] <= high < low + 0.01
    fit = result["panel"]["autocorrelations"]
    assert len(fit["data"]) == 7 and fit["model"][:3] == pytest.approx(fit["data"][:3], abs=0.04)
    assert Path("run/fit.png").exists()


def test_a_wide_table_needs_no_time(ham):
    survey().pivot(index="id", columns="year", values="pay").add_prefix("pay").to_csv("wide.csv")
    words = "solve --panel wide.csv --wide --id id --income pay --dynamics markov --bootstrap 0 --json"
    expected = solved(survey(), dynamics="markov").interest_rate
    assert json.loads(ham(*words.split()).out)["interest_rate"] == pytest.approx(expected)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--jobs 0", "jobs"),
        ("--dynamics hidden --levels 5", "--levels"),
        ("--set labor=[1,2]", "income process"),
    ],
)
def test_bad_options_are_refused_before_the_file_is_read(ham, words, message):
    start = "solve --panel absent.csv --id id --time year --income pay "
    assert message in ham(*(start + words).split(), status=2).err
