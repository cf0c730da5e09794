"""`ham transition`: reforms that are phased in, announced or temporary, a government, and a life cycle."""

import csv
import json
import os
from pathlib import Path

import numpy as np
import pytest

SMALL = "--env Aiyagari1994-v0 --set income_states=3"
SHORT_LIFE = (
    "--env LifeCycle-v0 --set age_profile=[1,1.4,1.6,1.6,1.5,0,0,0] --set working_years=5 "
    "--set survival=[1,1,0.99,0.97,0.9,0.8,0.5,0] --set discount=0.8 --set depreciation=0.4 "
    "--set max_assets=4"
)


def run(ham, words):
    printed = ham("transition", *words.split(), "--out", "run")
    return printed.out, json.loads(Path("run/result.json").read_text())


def rows(name):
    return list(csv.DictReader(Path("run", name).read_text().splitlines()))


@pytest.mark.slow
def test_a_credit_crunch_has_a_path_once_it_is_phased_in(ham):
    words = "--env Huggett-v0 --set borrowing_limit=4 --change borrowing_limit=3"
    assert "phase it in" in ham("transition", *words.split(), status=2).err
    text, result = run(ham, f"{words} --phase-in 20")
    limits, rates = result["parameters"]["borrowing_limit"], result["path"]["interest_rate"]
    assert limits[:22] == pytest.approx([4 - min((t + 1) / 20, 1) for t in range(22)])
    assert min(rates) < result["after"]["interest_rate"] < result["before"]["interest_rate"]
    assert result["phase_in"] == 20 and "phased in over 20 periods" in text and "t = 19" in text
    assert [float(row["borrowing_limit"]) for row in rows("path.csv")] == limits
    assert "gain_by_age" not in result and "cohorts.csv" not in os.listdir("run")


def test_a_temporary_tax_that_is_announced_ahead(ham):
    result = json.loads(ham("transition", *SMALL.split(), "--change", "labor_tax=[0,0,0.2,0]", "--json").out)
    path = result["path"]
    assert result["change"] == {"labor_tax": [0, 0, 0.2, 0]}
    assert path["transfer"][:5] == pytest.approx([0, 0, 0.2 * path["wage"][2] * path["labor"][2], 0, 0])
    assert path["capital"][1] < path["capital"][0]  # households act on the news
    assert result["after"]["capital"] == result["before"]["capital"]


def test_a_path_reports_debt_and_the_tax_that_pays_for_it(ham):
    government = "--set balance=income_tax --set spending_to_output=0.2 --set debt_to_output=0.5"
    text, result = run(ham, f"{SMALL} {government} --change debt_to_output=1")
    path = {name: np.array(values) for name, values in result["path"].items()}
    assert list(path["labor_tax"]) == list(path["capital_tax"]) == list(path["income_tax"])
    assert path["wealth"] == pytest.approx(path["capital"] + path["debt"])
    assert path["debt"][[0, -1]] / path["output"][[0, -1]] == pytest.approx([0.5, 1], rel=1e-3)
    revenue = path["income_tax"] * (path["wage"] * path["labor"] + path["interest_rate"] * path["wealth"])
    outlays = path["spending"] + (1 + path["interest_rate"]) * path["debt"]
    assert (revenue - outlays)[:-1] + path["debt"][1:] == pytest.approx(0, abs=2e-4)
    assert f"{path['income_tax'][0]:.3%}" in text and "Debt" in text and "Labour tax" not in text
    assert "balance=income_tax" in text and "instrument" not in text


@pytest.mark.slow
def test_abolishing_pensions_gives_each_cohorts_gain(ham):
    """The figures are an independent solver's, with endogenous grids and a histogram on 1,500 nodes."""
    text, result = run(ham, "--env LifeCycle-v0 --change replacement_rate=0")
    assert result["gain_by_age"][:2] == pytest.approx([0.09193, 0.08773], abs=1e-4)
    assert result["newborn_gain"] == pytest.approx(0.12754, abs=1e-4)
    assert result["share_gaining"] == pytest.approx(0.3658, abs=0.01)
    assert max(map(len, text.splitlines())) <= 110 and "age_profile=<66 numbers>" in text


@pytest.mark.slow
def test_a_life_cycle_reports_every_cohort_and_both_ends_by_age(ham):
    text, result = run(ham, f"{SHORT_LIFE} --change replacement_rate=0.1")
    alive, unborn = result["gain_by_age"], result["gain_by_birth"]
    assert len(alive) == 8 and alive[-1] < 0 < alive[0] and result["share_gaining_by_age"][-1] == 0
    assert [unborn[0], unborn[-1]] == pytest.approx([alive[0], result["newborn_gain"]], abs=1e-4)
    assert "Age at t = 0" in text and "Born at t" in text and f"{result['newborn_gain']:+.3%}" in text
    assert [float(row["gain"]) for row in rows("cohorts.csv")] == alive + unborn
    for end in ("before", "after"):
        assets = result[end]["by_age"]["assets"]
        assert [float(row[f"assets_{end}"]) for row in rows("ages.csv")] == assets
        assert f"{assets[5]:.4f}" in text
    assert {"ages.png", "welfare.png", "path.pdf"} <= set(os.listdir("run"))


def test_a_life_cycles_equilibrium_is_reported_by_age(ham):
    text = ham("exact", *SHORT_LIFE.split(), "--out", "run").out
    result = json.loads(Path("run/result.json").read_text())
    assert [float(row["hours"]) for row in rows("ages.csv")] == result["by_age"]["hours"]
    assert f"{result['by_age']['consumption'][7]:.4f}" in text and "Payroll tax" in text
    assert "survival=<8 numbers>" in text and "bequests_to_output" not in text and " z=" not in text
    assert list(rows("policy.csv")[0])[:3] == ["assets", "labor", "age"] and Path("run/ages.png").exists()


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "say what changes"),
        ("--change labor_tax=0.1 --phase-in 0", "phase_in"),
        ("--change labor_tax=0.1 --change labor_tax=0.2", "twice"),
        ("--change labor_tax=0.1,0.2", "'labor_tax=[0,0.1,0.2]'"),
        ("--change labor_tax=[]", "labor_tax"),
        ("--change labor_tax=[0.1,2]", "labor_tax"),
        ("--change balance=labor_tax", "balance cannot change"),
        ("--set balance=labor_tax --change labor_tax=0.1", "balances the government's budget"),
        ("--set balance=labour_tax --change capital_tax=0.1", "Did you mean 'labor_tax'"),
        ("--env LifeCycle-v0 --change working_years=47.5", "working_years must be a whole number"),
        ("--env LifeCycle-v0 --change survival=[1,0]", "survival cannot change"),
    ],
)
def test_a_bad_reform_exits_2_with_its_cause(ham, words, message):
    printed = ham("transition", *words.split(), status=2)
    assert message in printed.err and not printed.out
