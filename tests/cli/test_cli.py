import json
import os
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_agents
import ham_env

KEYS = {
    "wage",
    "rent",
    "interest_rate",
    "capital",
    "labor",
    "converged",
    "wealth_gini",
    "mean_mpc",
    "euler_error_max",
}


def test_solve_saves_its_result_and_keeps_it(ham):
    printed = ham("solve", "--samples", 3000, "--out", "run", "--json")
    result = json.loads(printed.out)
    assert result.keys() >= KEYS and result["converged"] is True and "Round 15" in printed.err
    assert result["capital"] == pytest.approx(result["exact"]["capital"], rel=0.02)
    assert result["interest_rate"] == pytest.approx(result["rent"] - 0.08)
    assert result["exploitability"] == pytest.approx(result["exact"]["exploitability"], abs=0.01)
    assert json.loads(Path("run/result.json").read_text()) == result
    assert ham_agents.load("run/policy.h5").z == tuple(result["z"])
    assert np.loadtxt("run/distribution.csv", delimiter=",", skiprows=1)[:, 2].sum() == pytest.approx(1)
    assert {"equilibrium.png", "lorenz.pdf", "market.png", "policy.csv"} <= set(os.listdir("run"))

    refused = ham("solve", "--out", "run", status=2)
    assert "--overwrite" in refused.err and "Round" not in refused.err
    assert json.loads(Path("run/result.json").read_text()) == result


def test_a_run_that_did_not_converge_says_so(ham):
    printed = ham("solve", "--samples", 500, "--reward", "raw", "--rounds", 2, "--start-capital", 1, status=3)
    assert "did not converge" in printed.err and "Exact" in printed.out


@pytest.mark.parametrize("name", ["Aiyagari1994-v0", "AiyagariContinuous-v0", "MultiAsset-v0"])
def test_exact_reports_every_economy(ham, name):
    printed = ham("exact", "--env", name, "--temperature", 0, "--out", "run")
    result = json.loads(Path("run/result.json").read_text())
    assert f"{result['wealth_gini']:.3f}" in printed.out and abs(result["market_clearing_residual"]) < 1e-4
    assert result["euler_error_mean"] < 1e-3


def test_any_algorithm_of_the_benchmark_can_be_the_learner(ham, monkeypatch):
    monkeypatch.syspath_prepend(".")
    Path("knowing.py").write_text(
        "import ham_env\ndef train(data, seed):\n    return ham_env.solve_household(data.make_env()).predict"
    )
    words = "solve --algo knowing:train --temperature 0 --samples 2000 --rounds 8 --out run"
    printed = ham(*words.split())
    result = json.loads(Path("run/result.json").read_text())
    assert result["method"] == "knowing:train" and "knowing:train learns" in printed.out
    assert result["capital"] == pytest.approx(result["exact"]["capital"], rel=0.02)
    assert 0 <= result["exploitability"] < 1e-4 and "Exploitability" in printed.out
    assert result["exact"]["exploitability"] < 1e-7


def test_flags_win_over_the_config_file(ham):
    Path("economy.toml").write_text(
        'env = "Aiyagari1994-v0"\r\ndiscount = 0.9\r\nincome_sd = 0.3\r\n', "utf-16"
    )
    words = (
        "--config",
        "economy.toml",
        "--set",
        "income_sd=0.2",
        "--set",
        "income_method=rouwenhorst",
        "--json",
    )
    env = gym.make("Aiyagari1994-v0", discount=0.9, income_sd=0.2, income_method="rouwenhorst")
    assert json.loads(ham("exact", *words).out)["capital"] == ham_env.solve_equilibrium(env).capital


@pytest.mark.parametrize("words", ["exact", "solve --samples 500", "transition --change labor_tax=0.1"])
def test_grid_points_reach_the_solver(ham, words):
    result = json.loads(ham(*words.split(), "--temperature", 0, "--grid-points", 30, "--json").out)
    exact = result.get("exact") or result.get("before") or result
    coarse = ham_env.solve_equilibrium(gym.make("Aiyagari-v0", temperature=0), grid_points=30)
    assert exact["capital"] == pytest.approx(coarse.capital, rel=1e-6)


def test_a_binding_cap_is_reported(ham):
    assert "binds" in ham("exact", "--set", "max_assets=4").err


def test_a_panel_from_a_file(ham):
    incomes = np.exp(np.random.default_rng(0).normal(size=(300, 5)).cumsum(axis=1) / 4 + 10)
    incomes[0, 0] = 0
    lines = [f"{i};{2000 + t};{pay:.2f}".replace(".", ",") for (i, t), pay in np.ndenumerate(incomes)]
    Path("panel.csv").write_text("\n".join(["Survey", "ID;Year;Pay", *lines, "7;2010;NA"]))
    words = "solve", "--panel", "panel.csv", "--id", "id", "--time", "year", "--income", "pay", "--levels", 4
    printed = ham(*words, "--bootstrap", 5, "--out", "run")
    result = json.loads(Path("run/result.json").read_text())
    assert "1,500 of 1,501 rows used" in printed.err and "95% interval" in printed.out
    assert len(result["arguments"]["labor"]) == 4 and result["arguments"]["risk_aversion"] == 1
    assert result["interest_rate"] == pytest.approx(result["exact"]["interest_rate"], abs=5e-5)
    assert "Pay" in ham(*words[:8], "wages", status=2).err


def test_collect(ham, cfqi):
    ham("collect", "data.h5", "--size", 30, "--behavior", "random", "--set", "discount=0.9", "--seed", 2)
    expected = ham_env.collect(gym.make("Aiyagari-v0", discount=0.9), 30, "random", seed=2)
    assert ham_env.load_dataset("data.h5").fingerprint() == expected.fingerprint()
    assert "exists" in ham("collect", "--out", "data.h5", status=2).err
    cfqi.save("policy.h5")
    ham("collect", "data.h5", "--behavior", "policy.h5", "--size", 5, "--overwrite")
    assert ham_env.load_dataset("data.h5").behavior == "CFQI"
    assert "aiyagari/medium-expert-1m-v0" in ham("collect", "--list").out.split()


def test_table_ii_has_all_its_cells(ham):
    lines = ham("reproduce", "--table-ii", "--grid-points", 200).out.partition("\n\n")[2].splitlines()
    assert len(lines) == 2 + 24 and "-0.08" in lines[-1]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("solve --samples 99", "samples must be a whole number from 100"),
        ("solve --samples 100000000000", "samples"),
        ("solve --rounds 0", "rounds"),
        ("solve --seed -1", "seed"),
        ("solve --start-capital 50", "start capital"),
        ("solve --head icn", "Did you mean 'icnn'"),
        ("solve --env Aiyagari-v1", "Did you mean 'Aiyagari-v0'"),
        ("solve --algo iqll", "Did you mean 'iql'"),
        ("solve --algo iql --head icnn", "--algo does not go with"),
        ("solve --id x", "needs --panel"),
        ("solve --panel x.csv --id x", "--time COLUMN and --income COLUMN"),
        ("solve --panel x.csv --id a --time b --income c", "x.csv"),
        ("exact --set discont=0.9", "Did you mean 'discount'"),
        ("exact --set discount", "NAME=JSON"),
        ("exact --set max_assets=inf", "max_assets"),
        ("exact --set \x1b[2J=1", "\\x1b"),
        ("exact --temperature -1", "temperature"),
        ("exact --regularizer cubic", "entropy"),
        ("exact --config none.toml", "none.toml"),
        ("exact --grid-points 0", "--grid-points"),
        ("solve --grid-points 0", "--grid-points"),
        ("collect", "name one file"),
        ("benchmark --out o --algo iqll", "Did you mean 'iql'"),
        ("benchmark --out o --algo nowhere:train", "cannot import"),
        ("benchmark --out o --dataset aiyagari/best-v0", "collect --list"),
    ],
)
def test_bad_input_exits_2_with_its_cause(ham, words, message):
    printed = ham(*words.split(), status=2)
    assert message in printed.err and not printed.out and "\x1b" not in printed.err
