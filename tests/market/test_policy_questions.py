"""Taxes, hours, bonds and calibration."""

import csv
import json
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import ConcaveHAMConfig

with open(Path(__file__).parent.parent / "reference" / "stationary.csv") as file:
    ROWS = list(csv.DictReader(file))


@pytest.mark.parametrize("row", ROWS, ids=lambda row: row["env"] + row["arguments"])
def test_equilibria_match_sequence_jacobian(row):
    result = ham_env.solve_equilibrium(gym.make(row["env"], **json.loads(row["arguments"])))
    assert result.interest_rate == pytest.approx(float(row["interest_rate"]), abs=1e-5)
    for key in filter(row.get, ("capital", "labor", "hours", "transfer", "wealth_gini")):
        assert (result.prices | result.statistics)[key] == pytest.approx(float(row[key]), abs=5e-4)


@pytest.mark.parametrize("row", [ROWS[3], ROWS[5], ROWS[7]], ids=lambda row: row["env"])
def test_they_are_learned_too(row):
    env = gym.make(row["env"], **json.loads(row["arguments"]))
    result = ConcaveHAMConfig(samples=30_000, rounds=5).create().fit(env)
    assert result.converged and result.interest_rate == pytest.approx(float(row["interest_rate"]), abs=5e-4)


def test_one_step_with_taxes_and_hours_by_hand():
    env = gym.make("AiyagariHours-v0", z=(1.2, 0.12), labor_tax=0.2, capital_tax=0.5, effective_hours=0.9)
    env.reset(options={"assets": 4.0, "labor": 1.0})
    observation, reward, *_ = env.step(np.array([0.5, -0.25]))
    labor = 0.9 * 1.093955
    transfer = 0.2 * 1.2 * labor + 0.5 * 0.04 * labor * (0.36 / 0.12) ** (1 / 0.64)
    cash = 1.02 * 4 + 0.8 * 1.2 * 0.75 + transfer
    assert observation[0] == pytest.approx(0.75 * cash, rel=1e-6)
    assert reward == pytest.approx((1 - (0.25 * cash) ** -2) / 2 - 0.75**3 / 3, rel=1e-5)


def test_a_debtor_must_work_enough_to_stay_within_the_limit():
    env = gym.make("AiyagariHours-v0", borrowing_limit=2, z=(1.0, 0.13))
    env.reset(options={"assets": -2.0, "labor": 1.0})
    assert env.step(np.array([0.0, -1.0]))[0][0] == -2
    choice = env.unwrapped.economy.task.actions.choice(np.array([[-2.0, 1.0]]), np.array([[0.0, -1.0]]))
    assert (choice.hours[0], choice.spending[0]) == pytest.approx((0.1, 0.0))


@pytest.mark.parametrize(
    "arguments",
    [{"frisch": 0.5}, {"frisch": 3, "home_production": 2.0, "work_disutility": 0.3, "labor": [0.2, 1]}],
)
def test_no_action_on_a_fine_grid_beats_the_best_one(arguments):
    optimum = ham_env.solve_household(gym.make("Aiyagari-v0", **arguments))
    actions = np.stack(np.meshgrid(*[np.linspace(-1, 1, 201)] * 2), axis=-1).reshape(-1, 2)
    for state in ([0.0, 1.0], [0.1, optimum.task.labor[0]], [9.0, 1.0]):
        best = optimum.predict_value(np.tile(state, (len(actions), 1)), actions).max()
        assert best - 1e-7 < optimum.value(state) < best + 2e-3


def test_the_result_rebuilds_its_environment_with_hours_and_taxes():
    result = ham_env.solve_equilibrium(gym.make("AiyagariHours-v0", labor_tax=0.2), grid_points=200)
    market = ham_env.EquilibriumWrapper(gym.make("AiyagariHours-v0", **result.economy.arguments))
    assert market.economy.budget.transfer == pytest.approx(result.statistics["transfer"])
    capital, labor = market.aggregate(result.policy, None)
    assert (capital[0], labor) == pytest.approx((result.capital, result.labor), rel=0.01)


def test_productivity_only_rescales_an_economy_without_debt():
    scale = 2 ** (1 / 0.64)
    plain = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0"))
    rich = ham_env.solve_equilibrium(gym.make("Aiyagari1994-v0", productivity=2, max_assets=150 * scale))
    assert (rich.interest_rate, rich.capital) == pytest.approx(
        (plain.interest_rate, scale * plain.capital), rel=1e-4
    )


def test_bonds_report_nothing_of_a_firm(ham):
    words = "solve", "--env", "Huggett-v0", "--samples", 10_000, "--rounds", 3
    result = json.loads(ham(*words, "--json", "--out", "out").out)
    assert not (result.keys() | result["intervals"].keys()) & {
        "capital",
        "wage",
        "output",
        "wealth_gini",
        "top_1_share",
    }
    assert not Path("out/lorenz.png").exists()
    assert "capital_share" in ham("exact", "--env", "Huggett-v0", "--set", "capital_share=0.3", status=2).err
    assert (
        "nobody can lend" in ham("exact", "--env", "Huggett-v0", "--set", "borrowing_limit=0", status=2).err
    )


@pytest.mark.slow
def test_huggetts_tables(ham):
    rows = json.loads(ham("reproduce", "--huggett", "--json").out)["rows"]
    prices = [row["bond_price"] for row in rows]
    assert prices[:4] == pytest.approx([1.012784, 0.9980034, 0.9950292, 0.9941098], abs=1e-5)
    assert all(more > less for more, less in zip(prices[4:], prices, strict=False))


@pytest.mark.parametrize(
    ("name", "pairs"),
    [
        ("Aiyagari1994-v0", {"discount": ("capital_to_output", 3), "income_sd": ("wealth_gini", 0.42)}),
        ("Huggett-v0", {"borrowing_limit": ("interest_rate", -0.01)}),
    ],
)
def test_a_calibrated_economy_hits_its_targets_when_solved_again(ham, name, pairs):
    words = [
        word
        for each, (key, value) in pairs.items()
        for word in ("--calibrate", each, "--target", f"{key}={value}")
    ]
    arguments = json.loads(ham("exact", "--env", name, *words, "--json").out)["arguments"]
    again = ham_env.solve_equilibrium(gym.make(name, **{each: arguments[each] for each in pairs}))
    for key, value in pairs.values():
        assert (again.prices | again.statistics)[key] == pytest.approx(value, rel=1e-5)


def test_calibration_from_a_log_gives_the_parameter_an_interval():
    pairs, data = {"discount": ("capital_to_output", 3)}, ham_env.load_dataset("aiyagari/uniform-10k-v0")
    result = ConcaveHAMConfig().create().fit(data, economy={"temperature": 0}, calibrate=pairs)
    true = ham_env.solve_equilibrium(data.make_env(), temperature=0, calibrate=pairs).economy.discount
    low, high = result.intervals["discount"]
    assert result.statistics["capital_to_output"] == pytest.approx(3, rel=1e-5)
    assert low < result.economy.discount < high and abs(result.economy.discount - true) < high - low < 0.003


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("--calibrate borrowing_limit --target interest_rate=0.02", "it ranges from 0.02916"),
        ("--calibrate income_states --target wealth_gini=0.5", "income_states cannot be calibrated"),
        ("--calibrate discount --target capital_output=3", "Did you mean 'capital_to_output'"),
        ("--calibrate discount", "go in pairs"),
    ],
)
def test_bad_calibrations_are_named(ham, words, message):
    assert message in ham("exact", "--env", "Aiyagari1994-v0", *words.split(), status=2).err
