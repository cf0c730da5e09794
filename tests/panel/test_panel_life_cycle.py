"""A life cycle from a survey: simulated panels with a known age profile and a known chain."""

import json

import gymnasium as gym
import numpy as np
import pandas as pd
import pytest

import ham_env
from ham_agents import solve_panel
from ham_env.panel.dynamics.fit import plot_fit

COLUMNS = {"id": "id", "time": "year", "income": "pay", "age": "age"}
CHAIN = {"labor": [0.6, 1.4], "transition": [[0.9, 0.1], [0.1, 0.9]]}
DEFAULT = np.array(gym.make("LifeCycle-v0").unwrapped.economy.arguments["age_profile"])


def hump(age):
    return np.exp(-0.9 * ((age - 48) / 28) ** 2)


def survey(households=3000, waves=6, ages=(12, 72), years=1.0, seed=0):
    """Pay grows by 5% a year for everyone, and is a pittance outside the working ages."""
    rng = np.random.default_rng(seed)
    leaves = rng.random((households, waves)) < (1 - 0.8**years) / 2
    state = (rng.integers(2, size=(households, 1)) + leaves.cumsum(axis=1)) % 2
    household, wave = np.indices(state.shape).reshape(2, -1)
    age = np.floor(rng.uniform(*ages, households)[household] + years * wave).astype(int)
    pay = np.array(CHAIN["labor"])[state.ravel()] * np.where((age < 20) | (age > 64), 0.01, hump(age))
    year = 2000 + int(years) * wave if years >= 1 else [f"{2000 + each // 4}Q{each % 4 + 1}" for each in wave]
    return pd.DataFrame(
        {"id": household, "year": year, "age": age, "pay": 3e4 * pay * 1.05 ** (years * wave)}
    )


def solved(frame, bootstrap=0, **options):
    return solve_panel(frame, **COLUMNS, bootstrap=bootstrap, levels=2, **options)


def error(panel):
    """The largest, in the log of the profile."""
    logs = np.log(panel.report["age"]["fitted"] / hump(np.array(panel.report["age"]["ages"])))
    return np.abs(logs - logs.mean()).max()


@pytest.fixture(scope="module")
def true_rate():
    profile = np.append(hump(np.arange(20, 65)), np.zeros(21))
    return ham_env.solve_equilibrium(gym.make("LifeCycle-v0", **CHAIN, age_profile=profile)).interest_rate


def test_the_profile_and_the_rate_are_recovered(true_rate):
    result = solved(survey(8000), 19)
    profile, truth = np.array(result.economy.arguments["age_profile"]), hump(np.arange(20, 65))
    truth *= DEFAULT.sum() / truth.sum()
    assert result.economy.id == "LifeCycle-v0" and not profile[45:].any()
    assert profile[:45] == pytest.approx(truth, rel=0.04)
    low, high = result.intervals["interest_rate"]
    assert low < true_rate < high < low + 0.002
    below, above = np.array(result.panel["age"]["model"]["interval"])
    assert ((below < truth) & (truth < above)).mean() > 0.8 and (above / below).max() < 1.15
    assert result.panel["age"]["not_covered"] == []


def test_python_warns_of_ages_that_are_not_covered():
    with pytest.warns(UserWarning, match="does not cover ages 51 to 64"):
        result = solved(survey(1000).query("age <= 50"), economy={"consumption_share": 1})
    assert result.panel["age"]["not_covered"] == list(range(51, 65))
    assert list(result.to_frame().columns) == ["value", "standard_error", "low", "high"]
    assert np.flatnonzero(result.by_age["earnings"]).max() == 44


def test_ages_that_are_not_covered_keep_the_default_shape_and_are_named(ham):
    survey().query("30 <= age <= 55 and age != 41").to_csv("panel.csv", index=False)
    words = "solve --panel panel.csv --id id --time year --income pay --age age --levels 2 --bootstrap 2"
    printed = ham(*words.split(), "--json")
    result = json.loads(printed.out)
    assert "does not cover ages 20 to 29, 41 and 56 to 64" in printed.err and "hourly wages" in printed.err
    ratio = result["arguments"]["age_profile"][:45] / DEFAULT[:45]
    assert ratio[:10] == pytest.approx(ratio[10]) and ratio[36:] == pytest.approx(ratio[35])
    assert ratio[35] > 1.05 * ratio[10]
    ax = plot_fit(result["panel"]).axes[0]
    assert list(ax.lines[1].get_ydata()) == result["arguments"]["age_profile"][:45] and len(ax.patches) == 20


def test_a_pension_reform_from_a_survey_has_each_cohorts_gain(monkeypatch):
    """A period is ten years. The limit on nodes is lowered, so that the path's grid is the reduced one."""
    monkeypatch.setattr("ham_env.market.paths.solve.MOST_NODES", 14 * 120 * 200)
    estimate = solved(survey(6000, 2, (12, 62), years=10), 5, economy={"consumption_share": 1})
    result = ham_env.solve_transition(estimate, {"replacement_rate": 0.25})
    exact = ham_env.solve_transition(
        gym.make("LifeCycle-v0", **estimate.economy.arguments), {"replacement_rate": 0.25}, grid_points=900
    )
    assert len(result.before.distribution.assets) == 120 < len(exact.before.distribution.assets)
    gains, (low, high) = result.welfare.by_age, result.intervals["gain_by_age"]
    assert gains == pytest.approx(exact.welfare.by_age, abs=1e-3) and gains[-1] < 0 < gains[0]
    assert np.all((low < gains) & (gains < high) & (high < low + 0.05))
    assert {"gain_low", "gain_high"} <= set(result.welfare.to_frame().columns)


@pytest.mark.parametrize(("years", "ages", "working"), [(2, 33, 22), (0.25, 264, 180)])
def test_the_life_cycle_takes_the_panels_period(years, ages, working, true_rate):
    result = solved(survey(5000, 8, years=years))
    arguments, annual = result.economy.arguments, gym.make("LifeCycle-v0").unwrapped.economy.arguments
    assert (len(arguments["survival"]), arguments["working_years"]) == (ages, working)
    assert np.prod(arguments["survival"][: int(60 / years)]) == pytest.approx(
        np.prod(annual["survival"][:60])
    )
    assert result.annual_interest_rate == pytest.approx(true_rate, abs=0.003)
    assert result.economy.demography.ages[[0, 1, -1]] == pytest.approx([20, 20 + years, 86 - years])


@pytest.mark.parametrize(
    ("options", "ages", "working", "oldest"),
    [
        ({"economy": {"working_years": 40}}, 66, 40, 59),
        ({"economy": {"working_years": 50}}, 66, 50, 62),
        ({"economy": {"survival": [1] * 54 + [0]}}, 55, 45, 62),
        ({"first_age": 25}, 61, 40, 62),
    ],
)
def test_the_working_life_follows_the_economy(options, ages, working, oldest):
    result = solved(survey(1000).query("age < 63"), **options)
    profile = np.array(result.economy.arguments["age_profile"])
    assert len(profile) == ages and profile[:working].all() and not profile[working:].any()
    assert result.panel["age"]["ages"][-1] == oldest
    assert result.economy.demography.ages[0] == options.get("first_age", 20)


def test_birth_years_logs_codes_and_wide_tables_give_the_same_profile():
    frame = survey(1000)
    expected = ham_env.read_panel(frame, **COLUMNS).report["age"]["fitted"]
    born = frame.assign(age=frame.year - frame.age)
    wide = born.pivot(index=["id", "age"], columns="year", values="pay").add_prefix("pay").reset_index()
    for other, options in (
        (born, {}),
        (born.assign(age=pd.to_datetime(born.age.astype(str) + "-03-01")), {}),
        *(
            (born.assign(age=[form.format(year) for year in born.age]), {})
            for form in ("13/03/{}", "03/13/{}", "1.3.{}", "{}/03/01", "1 Mar {}")
        ),
        (frame.assign(pay=np.log(frame.pay), age=frame.age + 0.6), {"log_income": True}),
        (frame.assign(age=frame.age.where(frame.age < 70, 999)), {"missing": 999}),
        (wide, {"wide": True, "time": None}),
    ):
        assert ham_env.read_panel(other, **COLUMNS | options).report["age"]["fitted"] == pytest.approx(
            expected
        )
    with pytest.warns(UserWarning, match="impossible age.*-9"):
        ham_env.read_panel(frame.assign(age=frame.age.where(frame.age < 70, -9)), **COLUMNS)


@pytest.mark.parametrize(
    "brackets",
    [
        lambda rows: rows.age // 5 * 5,
        lambda rows: rows.age // 5 * 5 + 2.5,
        lambda rows: rows.age // 10 * 10 + 4,
        lambda rows: pd.cut(rows.age, [0, 24, 34, 49, 99], labels=[21, 30, 42, 57]),
        lambda rows: (rows.year - rows.age) // 5 * 5,
        lambda rows: rows.age.where(rows.id % 5 == 0, rows.age // 5 * 5),
    ],
)
def test_brackets_of_ages_or_of_birth_years_are_flagged(brackets):
    with pytest.warns(UserWarning, match="look like brackets"):
        ham_env.read_panel(survey(300, ages=(20, 58)).assign(age=brackets), **COLUMNS)


@pytest.mark.parametrize(
    ("households", "waves", "years"), [(15, 6, 1), (40, 2, 1), (300, 3, 5), (300, 8, 0.25)]
)
def test_true_ages_are_not_taken_for_brackets(households, waves, years):
    for seed in range(5):
        frame = survey(households, waves, (20, 50), years, seed)
        born = frame.year.astype(str).str[:4].astype(int) - frame.age
        for ages in (frame.age, born.groupby(frame.id).transform("first")):
            assert "brackets" not in str(
                ham_env.read_panel(frame.assign(age=ages), **COLUMNS).report["notes"]
            )


@pytest.mark.parametrize("role", ["age", "weight", "control"])
def test_a_column_that_is_filled_only_in_the_first_waves_is_named(role):
    frame = survey(300, ages=(20, 58))
    options = COLUMNS | {"age": None, role: "born"}
    born = frame.year - frame.age
    with pytest.raises(ValueError, match=f"missing {role}: 1,500"):
        ham_env.read_panel(frame.assign(born=born.where(frame.year < 2001)), **options)
    with pytest.warns(UserWarning, match=f"missing {role}: 1,200"):
        ham_env.read_panel(frame.assign(born=born.where(frame.year < 2002)), **options)


def test_weights_undo_a_biased_sample():
    frame = survey(12_000)
    first = frame.groupby("id").transform("first")
    rare = (first.age > 45) & (first.pay > 3e4 * hump(first.age))
    frame = frame.assign(weight=np.where(rare, 4, 1))[~rare | (frame.id % 4 == 0)]
    assert error(ham_env.read_panel(frame, **COLUMNS, weight="weight")) < 0.04
    assert error(ham_env.read_panel(frame, **COLUMNS)) > 0.07


def test_schooling_is_held_fixed_and_experience_is_part_of_the_profile():
    frame = survey(8000)
    school = 10 + 6 * ((frame.year - frame.age > 1960) ^ (frame.id % 5 == 0))
    frame = frame.assign(school=school, experience=frame.age - school - 6, pay=frame.pay * 1.1**school)
    panel = ham_env.read_panel(frame, **COLUMNS, control=["school", "experience"])
    assert error(panel) < 0.05 < 0.15 < error(ham_env.read_panel(frame, **COLUMNS))
    assert panel.logs.std() == pytest.approx(np.log(1.4 / 0.6) / 2, abs=0.01)


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"age": lambda rows: rows.age - rows.year + 2000}, {}, "does not rise"),
        ({"age": lambda rows: 12 * rows.age}, {}, "neither an age in years nor a year of birth"),
        ({"age": lambda rows: rows.year - 1970}, {}, "cannot be separated from that of the period"),
        ({"age": "01/03/48"}, {}, "four digits"),
        ({"age": lambda rows: np.where(rows.id == 7, "soon", "1960-03-01")}, {}, "'soon'.*is not a date"),
        ({"age": "25-34"}, {}, "ages in years"),
        ({"born": lambda rows: rows.year - rows.age}, {"control": "born"}, "control for the year of birth"),
        ({"year": lambda rows: rows.year - 1999}, {"periods_per_year": 4}, "rises by 1 a period"),
        ({"age": 1960, "year": lambda rows: rows.year - 1999}, {}, "wave numbers"),
        ({}, {"control": "age"}, "already removed"),
        ({}, {"env": "Aiyagari-v0"}, "needs a life cycle"),
        ({}, {"economy": {"age_profile": [1, 0]}}, "estimates it"),
        ({}, {"economy": {"first_age": 25}}, "--first-age"),
        ({}, {"economy": {"survival": [1, 1, 0]}}, "entries of survival"),
    ],
)
def test_what_cannot_give_a_profile_is_refused(change, options, message):
    with pytest.raises(ValueError, match=message):
        solved(survey(300).assign(**change), **options)
