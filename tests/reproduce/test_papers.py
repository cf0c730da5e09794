"""The published figures, with their sources, are in each paper's own file."""

import ast
import csv
import json
import re
from pathlib import Path

import gymnasium as gym
import pytest

import ham_env
from ham_agents import reproduce as papers
from ham_agents.reproduce import PAPERS, Reproduction, Statistic, figure_one, reproduce
from ham_env import economy

SOLVED = [name for name in PAPERS if name != "xu-2023"]
SLOW = pytest.mark.slow


def differing(result):
    return [each.statistic.label for each in result.differences]


@pytest.mark.parametrize(
    ("name", "grid_points", "count", "differ"),
    [
        ("huggett-1996", None, 5, ["Wealth of the top 20%"]),
        ("floden-2001", 300, 11, []),
        pytest.param("aiyagari-mcgrattan-1998", None, 23, [], marks=SLOW),
        pytest.param("floden-2001", None, 11, [], marks=SLOW),
        pytest.param("conesa-krueger-1999", 300, 23, ["Share who gain"], marks=SLOW),
    ],
)
def test_ours_are_within_the_tolerance_of_the_published_figures(name, grid_points, count, differ):
    result = reproduce(name, grid_points=grid_points)
    assert sum(each.published is not None for each in result.comparisons) == count
    assert differing(result) == differ


def test_aiyagari_and_mcgrattans_benchmark_is_an_economy_that_anyone_can_make():
    env = gym.make("ham_agents.reproduce.aiyagari_mcgrattan_1998:AiyagariMcGrattan1998-v0")
    result = ham_env.solve_equilibrium(env, grid_points=200)
    assert [result.interest_rate, result.statistics["income_tax"]] == pytest.approx([0.0445, 0.376], abs=2e-4)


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
    assert [name for name, row in rows.items() if row["differs"]] == ["Mean hours"]
    assert Path("out/result.json").read_text() == printed and Path("out/comparison.png").exists()
    saved = csv.DictReader(Path("out/comparison.csv").read_text().splitlines())
    assert [row["statistic"] for row in saved] == list(rows)
    assert "--overwrite" in ham("reproduce", "pijoan-mas-2006", "--out", "out", status=2).err


def test_the_table_marks_what_differs_and_admits_a_coarse_grid(ham):
    printed = ham("reproduce", "huggett-1993", "--quick").out
    lines = [line for line in printed.splitlines() if "Bond price" in line]
    assert len(lines) == 8 and re.search(r"limit -4 +Bond price +0\.9962 +0\.998\d .* differs", lines[1])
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
    monkeypatch.setattr(figure_one, "QUICK_SIZES", (100, 120))
    monkeypatch.setattr(figure_one, "STARTS", (4.0,))
    monkeypatch.setattr(figure_one, "METHODS", ("paper",))
    monkeypatch.setattr(figure_one, "ROUNDS", 2)
    first, again = (ham("reproduce", "xu-2023", "--quick", "--jobs", 1, "--json") for _ in range(2))
    result = json.loads(first.out)
    slope = result["comparisons"][-1]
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
    public = {"ham_env": ham_env, "ham_env.economy": economy, "ham_agents.reproduce": papers}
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
        ("floden-2001 --list", "not both"),
        ("--table-ii --huggett", "not both"),
        ("floden-2001 --trials 3", "--trials is for xu-2023 only"),
    ],
)
def test_bad_input_is_named(ham, words, message):
    assert message in ham("reproduce", *words.split(), status=2).err
