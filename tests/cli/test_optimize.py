"""`ham optimize`: what it prints and saves."""

import csv
import json
import os
from pathlib import Path

import pytest

SMALL = ["--env", "Aiyagari1994-v0", "--set", "income_states=2", "--points", "3"]


def test_it_prints_and_saves_the_best_value_and_the_curve(ham):
    printed = ham("optimize", *SMALL, "--over", "labor_tax=0:0.1", "--phase-in", 2, "--out", "run")
    result = json.loads(Path("run/result.json").read_text())
    assert result["best"] == {"labor_tax": 0.1} and "upper edge" in printed.err
    assert result["parameters"]["labor_tax"][:3] == pytest.approx([0.05, 0.1, 0.1])
    assert result["curve"]["welfare_gain"][-1] == result["welfare_gain"] > 0
    assert f"{result['welfare_gain']:+.3%}" in printed.out and "best at an edge" in printed.out
    rows = list(csv.DictReader(Path("run/curve.csv").read_text().splitlines()))
    assert {name: [float(row[name]) for row in rows] for name in rows[0]} == result["curve"]
    assert {"curve.png", "curve.pdf", "path.csv", "welfare.png"} <= set(os.listdir("run"))


def test_a_range_without_an_equilibrium_is_null_and_no_change_has_no_path(ham):
    words = "--set balance=labor_tax --set spending_to_output=0.1 --over spending_to_output=0.1:0.9 --json"
    printed = ham("optimize", *SMALL, *words.split())
    result = json.loads(printed.out, parse_constant=pytest.fail)
    assert result["best"] == result["status_quo"] and result["welfare_gain"] == 0 and result["path"] is None
    assert result["curve"]["welfare_gain"][-1] is None and "no equilibrium" in printed.err
    assert result["failures"] == [{"spending_to_output": 0.9, "cause": "no equilibrium"}]


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("", "once or twice"),
        ("--over labor_tax=0.2", "NAME=LOW:HIGH"),
        ("--over labor_tax=0:nan", "the range of labor_tax"),
        ("--over labor_tax=0:0.2 --over labor_tax=0:0.3", "twice"),
        ("--over labour_tax=0:0.2", "labor_tax"),
        ("--env KrusellSmith-v0 --over labor_tax=0:0.2", "aggregate shocks"),
    ],
)
def test_a_bad_search_exits_2_with_its_cause(ham, words, message):
    printed = ham("optimize", *words.split(), status=2)
    assert message in printed.err and not printed.out


@pytest.mark.slow
def test_two_parameters_are_both_reported(ham):
    words = "--over labor_tax=0:0.2 --over capital_tax=0:0.1 --out run"
    printed = ham("optimize", *SMALL, *words.split())
    result = json.loads(Path("run/result.json").read_text())
    assert list(result["best"]) == ["labor_tax", "capital_tax"] and result["change"] == result["best"]
    assert result["welfare_gain"] == max(result["curve"]["welfare_gain"])
    assert f"{result['welfare_gain']:+.3%}" in printed.out and Path("run/curve.png").exists()
