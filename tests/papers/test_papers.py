"""The published figures, with their sources, are in each paper's own file."""

import ast
import csv
import json
import re
from pathlib import Path

import gymnasium as gym
import pytest

import ham_env
from ham_agents import papers
from ham_agents.papers import (
    PAPERS,
    Reproduction,
    Statistic,
    aiyagari_mcgrattan_1998,
    compare,
    reproduce,
    xu_2023,
)
from ham_env import economy

SOLVED = [name for name in PAPERS if name != "xu-2023"]
SLOW = pytest.mark.slow


# How far ours may be from a paper's figures, by the start of the statistic's label. These bounds guard the
# solvers against a change. They are not the tolerances that a reproduction reports.
GAPS = {
    "huggett-1996": {"Capital": 0.1, "Wealth of the top 20%": 0.012, "Wealth": 0.01},
    "floden-2001": {"Interest": 3e-5, "Income": 1e-4, "Mean": 1e-4, "Labour": 1e-4, "Steady": 5e-4, "": 1e-3},
    "aiyagari-mcgrattan-1998": {"": 2e-5},
    "conesa-krueger-1999": {
        "Interest": 6e-4,
        "Mean": 1e-3,
        "Capital": 0.025,
        "Newborn": 2e-3,
        "Share": 0.015,
    },
}


@pytest.mark.parametrize(
    ("name", "grid_points", "count"),
    [
        ("huggett-1996", None, 5),
        ("floden-2001", 300, 11),
        pytest.param("aiyagari-mcgrattan-1998", None, 23, marks=SLOW),
        pytest.param("floden-2001", None, 11, marks=SLOW),
        pytest.param("conesa-krueger-1999", 300, 23, marks=SLOW),
    ],
)
def test_ours_stay_near_the_published_figures(name, grid_points, count):
    result = reproduce(name, grid_points=grid_points)
    assert len(result.comparisons) == count
    for each in result.comparisons:
        gap = next(gap for start, gap in GAPS[name].items() if each.statistic.label.startswith(start))
        assert abs(each.difference) <= gap, each


@pytest.mark.parametrize(
    ("printed", "tolerance", "same", "other"),
    [
        ("3.4", 0.05, 3.351, 3.349),
        ("3.00", 0.005, 3.004, 2.991),
        ("70.0%", 0.0005, 0.7004, 0.7006),
        ("-0.3456%", 5e-7, -0.0034564, -0.0034566),
        ("12", 0.5, 11.6, 12.6),
    ],
)
def test_the_tolerance_is_half_a_unit_of_the_last_printed_digit(printed, tolerance, same, other):
    near, far = (compare("Case", "Rate", printed, ours) for ours in (same, other))
    assert near.statistic.tolerance == pytest.approx(tolerance) and printed in near.cells()
    assert far.differs and not near.differs


def test_aiyagari_and_mcgrattan_are_compared_with_a_second_solver_and_say_so(monkeypatch):
    benchmark = {2 / 3: aiyagari_mcgrattan_1998.SECOND_SOLVER[2 / 3]}
    monkeypatch.setattr(aiyagari_mcgrattan_1998, "SECOND_SOLVER", benchmark)
    result = reproduce("aiyagari-mcgrattan-1998", grid_points=200)
    assert "Second solver" in result.table()[0] and "published" not in result.summary
    assert set(result.to_frame()["source"]) == {"second solver"}
    assert result.to_frame()["difference"].abs().max() < 2e-4


def test_an_economy_is_the_same_under_its_released_module():
    released, current = (
        gym.make(f"ham_agents.{package}.floden_2001:Floden2001-v0") for package in ("reproduce", "papers")
    )
    assert released.unwrapped.economy.parts == current.unwrapped.economy.parts


def test_pijoan_mas_differs_in_hours_as_an_independent_solver_does(ham):
    printed = ham("reproduce", "pijoan-mas-2006", "--json", "--out", "out").out
    rows = {row["statistic"]: row for row in json.loads(printed)["comparisons"]}
    independent = {
        "Capital over output": 2.991,
        "Mean hours": 0.356,
        "Earnings Gini": 0.324,
        "Wealth Gini": 0.643,
    }
    assert {name: rows[name]["ours"] for name in independent} == pytest.approx(independent, abs=1e-3)
    quintiles = [rows[f"Wealth of quintile {k}"]["ours"] for k in range(1, 6)]
    assert quintiles == pytest.approx([0.001, 0.023, 0.094, 0.233, 0.649], abs=1e-3)
    assert [name for name, row in rows.items() if not row["differs"]] == ["Wealth of quintile 1"]
    assert Path("out/result.json").read_text() == printed and Path("out/comparison.png").exists()
    saved = csv.DictReader(Path("out/comparison.csv").read_text().splitlines())
    assert [row["statistic"] for row in saved] == list(rows)
    assert "--overwrite" in ham("reproduce", "pijoan-mas-2006", "--out", "out", status=2).err


def test_the_table_marks_what_differs_and_admits_a_coarse_grid(ham):
    printed = ham("reproduce", "huggett-1993", "--grid-points", 100).out
    lines = [line for line in printed.splitlines() if "Bond price" in line]
    assert len(lines) == 8 and re.search(r"limit -4 +Bond price +0\.9962 +0\.998\d\d .* differs", lines[1])
    assert (
        f"from {sum('differs' in line for line in lines)} of 8" in printed and "grid of 100 points" in printed
    )


@SLOW
def test_table_ii_is_the_one_that_the_tests_hold():
    published = {
        (row["income_sd"], row["income_persistence"], row["risk_aversion"]): each.published
        for result in [reproduce("aiyagari-1994", quick=True)]
        for row, each in zip(result.rows, result.comparisons, strict=True)
    }
    table = (Path(__file__).parent.parent / "reference" / "aiyagari_1994_table_ii.csv").read_text()
    for line in table.splitlines()[1:]:
        *cell, percent = map(float, line.split(",")[:4])
        assert published[tuple(cell)] == pytest.approx(percent / 100)


@pytest.mark.slow
def test_figure_one_compares_its_slope_and_resumes(ham, monkeypatch):
    monkeypatch.setattr(xu_2023, "QUICK_SIZES", (100, 120))
    monkeypatch.setattr(xu_2023, "STARTS", (4.0,))
    monkeypatch.setattr(xu_2023, "METHODS", {"paper": "The paper's"})
    monkeypatch.setattr(xu_2023, "ROUNDS", 2)
    first, again = (ham("reproduce", "xu-2023", "--quick", "--jobs", 1, "--json") for _ in range(2))
    result = json.loads(first.out)
    slope = result["comparisons"][0]
    assert (slope["published"], slope["ours"]) == (-0.4, result["rows"][0]["slope"])
    assert again.out == first.out and "runs finished" not in again.err
    assert Path("runs/reproduce/figure1-quick.png").exists()


def test_a_figure_that_is_not_a_number_differs():
    rate = Statistic("Rate", 0.01)
    figures = [(0.5, 0.505), (0.5, 0.52), (0.5, float("nan")), (None, 3.0)]
    result = Reproduction([rate.compare("Case", *pair) for pair in figures])
    assert result.to_frame()["differs"].tolist() == [False, True, True, False] and "2 of 3" in repr(result)


def test_the_list_and_the_manual_name_every_paper(ham):
    listed = json.loads(ham("reproduce", "--list", "--json").out)["papers"]
    assert [each["name"] for each in listed] == list(PAPERS)
    manual = (Path(__file__).parents[2] / "docs" / "papers.md").read_text()
    table = ham("reproduce", "--list").out
    assert all(name in table and f"`{name}`" in manual for name in PAPERS)


@pytest.mark.parametrize("name", SOLVED)
def test_a_paper_uses_public_names_only(name):
    public = {"ham_env": ham_env, "ham_env.economy": economy, "ham_agents.papers": papers}
    source = Path(papers.__file__).with_name(f"{name.replace('-', '_')}.py").read_text()
    used = [("ham_env", each) for each in re.findall(r"ham_env\.(\w+)\(", source)]
    for node in ast.walk(ast.parse(source)):
        if isinstance(node, ast.ImportFrom) and node.module.startswith("ham_"):
            used += [(node.module, alias.name) for alias in node.names]
    assert used and all(each in public[module].__all__ for module, each in used)
    assert not re.search(r"\._\w", source)


@pytest.mark.parametrize(
    ("words", "message"),
    [
        ("floden", "floden-2001"),
        ("floden-2001 --list", "only one"),
        ("--table-ii --huggett", "only one"),
        ("floden-2001 --trials 3", "--trials does not apply to floden-2001"),
        ("xu-2023 --grid-points 50", "--grid-points does not apply to xu-2023"),
    ],
)
def test_bad_input_is_named(ham, words, message):
    assert message in ham("reproduce", *words.split(), status=2).err
