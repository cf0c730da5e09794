import json
import os
import re
import subprocess
import sys
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import leaderboard, run_benchmark
from ham_agents.benchmark.algorithms import resolve
from ham_agents.benchmark.board import YOURS, Board, Entry
from ham_agents.benchmark.leaderboard import RESULTS, STEPS, published_runs
from ham_agents.benchmark.sources import SUITES

MEDIUM, EXPERT = "aiyagari/medium-10k-v0", "aiyagari/expert-10k-v0"


def saver(action):
    return lambda dataset, seed: lambda states: np.full((len(states), 1), action)


def cells(result):
    header, rows = result.boards[0].table()
    return {row[0].strip(): dict(zip(header, row, strict=True)) for row in rows}


def as_published(rows):
    """With the published versions and fingerprints, so that this machine's rounding does not bring marks."""
    published = published_runs()
    versions = {k: v for run in published for k, v in run.items() if k.endswith("_version")}
    fingerprints = {
        ham_env.load_dataset(run["dataset"], run["draw"]).fingerprint(): run["fingerprint"]
        for run in published
        if run["algorithm"] == "cfqi" and run["dataset"] in (MEDIUM, EXPERT)
    }
    return [
        row | versions | {"fingerprint": fingerprints.get(row["fingerprint"], row["fingerprint"])}
        for row in rows
    ]


@pytest.fixture
def mine():
    return as_published(run_benchmark({"mine": saver(0.7)}, [MEDIUM, EXPERT], "out", seeds=1))


def test_the_published_runs_are_those_of_todays_settings_and_data():
    runs = published_runs()
    assert {run["dataset"] for run in runs if run["algorithm"] == "cfqi-spending"} >= set(SUITES["all-v1"])
    for name, tier, settings in {(r["algorithm"], r.get("tuned_for", "shared"), r["settings"]) for r in runs}:
        assert resolve(name, STEPS, tier=tier).identity == settings, f"run the leaderboard again for {name}"
    published = {
        run["draw"]: run["consumption_loss"]
        for run in runs
        if (run["algorithm"], run["dataset"]) == ("cfqi", MEDIUM)
    }
    again = run_benchmark("cfqi", MEDIUM, "out", seeds=1, draws=len(published))
    assert [row["consumption_loss"] for row in again] == pytest.approx(list(published.values()), rel=0.02)


def test_the_manual_shows_the_published_tables():
    page = (Path(__file__).parents[2] / "docs" / "leaderboard.md").read_text()
    for board in leaderboard().boards:
        assert board.markdown().replace(" ‡", "") in page, "run make leaderboard"


def test_every_table_is_short_and_has_the_references_and_an_option_shows_the_rest(mine, ham):
    for board in leaderboard().boards:
        names = {entry.name for entry in board.entries}
        assert {"constant", "permanent-income", "cfqi-icnn"} <= names and len(names) <= 13
    assert "sac-shared" not in ham("leaderboard").out and "sac-shared" in ham("leaderboard", "--all").out
    with_sac = leaderboard([row | {"algorithm": "sac tau=0.1"} for row in mine])
    assert "sac" not in {entry.name for entry in leaderboard(mine).boards[0].entries}
    assert "sac" in {entry.name for entry in with_sac.boards[0].entries}


def test_neighbours_whose_intervals_overlap_are_named():
    def entry(name, losses):
        runs = [
            {"dataset": "d", "draw": draw, "status": "ok", "consumption_loss": x}
            for draw, x in enumerate(losses)
        ]
        return Entry(name, YOURS, runs)

    entries = [entry("c", [0.7, 0.8, 0.9]), entry("b*", [0.2, 0.3, 0.4]), entry("a", [0.1, 0.2, 0.3])]
    board = Board("name", "Title", {"column": "d"}, entries)
    assert board.ties() == [("a", "b*")] and board.markdown().endswith("apart: a and b\\*.\n")
    assert "separate all" in Board("name", "Title", {"column": "d"}, entries[:2]).caption()


def test_a_row_of_ones_own_stands_beside_the_published_on_the_same_data(mine, ham):
    table = cells(leaderboard(mine))
    assert table["mine"]["medium"] == table["constant"]["medium"] == "1.9%" and "uniform" not in table["mine"]
    (first,) = (r for r in published_runs() if (r["algorithm"], r["dataset"], r["draw"]) == ("bc", MEDIUM, 0))
    assert float(table["bc"]["medium"][:-1]) == pytest.approx(100 * first["consumption_loss"], rel=0.05)
    assert "--draws 5" in str(leaderboard(mine))
    assert re.search(r"mine +1\.9% +1\.9%", ham("leaderboard", "out").out)
    assert "mine,cfqi,0.0," in Path("out/leaderboard-improvement.csv").read_text()
    assert {"leaderboard-aiyagari.png", "profiles-aiyagari.png"} <= {
        path.name for path in Path("out").iterdir()
    }


def test_a_published_row_is_marked_where_its_data_or_versions_differ(mine):
    changed = ham_env.load_dataset(MEDIUM)
    changed.rewards += 1
    other = as_published(run_benchmark({"mine": saver(0.7)}, {MEDIUM: changed}, "other", seeds=1))
    assert {"mine", "cfqi †", "iql †"} <= cells(leaderboard(other)).keys()
    more = as_published(run_benchmark({"mine": saver(0.7)}, MEDIUM, "more", seeds=1, draws=6))
    assert "cfqi †" in cells(leaderboard(more))
    newer = leaderboard([row | {"d3rlpy_version": "9.9"} for row in mine])
    assert {"cfqi", "iql ‡"} <= cells(newer).keys() and "where you have 9.9" in str(newer)
    assert "cfqi ‡" in cells(leaderboard([row | {"concave_ham_version": "9.9"} for row in mine]))


def test_nothing_is_pooled_or_dropped_in_silence(mine):
    def fails_once(dataset, seed):
        return saver(0.7)(dataset, 1 / seed)

    run_benchmark(
        {"mine": saver(0.6), "flaky": fails_once}, [MEDIUM, "aiyagari/medium-100k-v0"], "out", seeds=2
    )
    result = leaderboard("out", "out")
    table = cells(result)
    versions = [row for name, row in table.items() if name.startswith("mine #")]
    assert len(versions) == 2 and [row["All"] for row in versions] == ["1.9%", "n/a"]
    assert table["flaky"]["medium"] == "51%"
    for note in ("1 of 2 runs failed", "changed between runs", "published on them: aiyagari/medium-100k-v0"):
        assert note in str(result)


def test_a_folder_with_nothing_to_compare_is_refused(ham):
    assert "holds no runs" in ham("leaderboard", "nowhere", status=2).err
    run_benchmark("cfqi-spending", "aiyagari-hours/random-1k-v0", "out", seeds=1)
    assert "nothing is published on aiyagari-hours/random-1k-v0" in ham("leaderboard", "out", status=2).err


def test_a_run_that_used_the_simulator_is_marked_everywhere(env):
    from ham_agents import CFQIConfig

    solved_before = ham_env.solve_household(env)

    def after(use):
        return lambda dataset, seed: (use(dataset.make_env()), saver(0.7)(dataset, seed))[1]

    def steps(env):
        env.reset(seed=0)
        env.step(env.action_space.sample())

    peeking = {
        "solves": lambda dataset, seed: ham_env.solve_household(dataset.make_env()),
        "solves late": lambda dataset, seed: lambda s: ham_env.solve_household(dataset.make_env()).predict(s),
        "solved before": lambda dataset, seed: solved_before.predict,
        "steps": after(steps),
        "steps many": after(lambda env: steps(gym.make_vec(env.spec.id, 2))),
        "collects": after(lambda env: ham_env.collect(env, 10)),
        "scores": after(lambda env: ham_env.evaluate(ham_env.UniformPolicy(), env)),
    }
    offline = {
        "reads the spaces": after(lambda env: CFQIConfig().create().build_with_env(env)),
        "loads": after(lambda env: ham_env.load_dataset("aiyagari/random-1k-v0")),
        "estimates": "cfqi-spending",
    }
    rows = run_benchmark(peeking | offline, MEDIUM, "out", seeds=1)
    assert {row["algorithm"] for row in rows if row["used_simulator"]} == peeking.keys()
    names = list(cells(leaderboard("out")))
    assert set(names[1:4]) == offline.keys()
    assert set(names[-len(peeking) :]) == {f"{name} (used the simulator)" for name in peeking}
    for table in ("summary.md", "improvement.csv"):
        assert "solves (used the simulator)" in Path("out", table).read_text()
    assert "used_simulator" in Path("out/results.csv").read_text()


@pytest.mark.slow
def test_the_files_are_written_even_if_nobody_reads_the_output(mine):
    reader, writer = os.pipe()
    os.close(reader)
    subprocess.run([sys.executable, "-u", "-m", "ham_agents", "leaderboard", "out"], stdout=writer)
    os.close(writer)
    assert "mine,cfqi" in Path("out/leaderboard-improvement.csv").read_text()


def test_results_in_a_notebook():
    runs = run_benchmark({"mine": saver(0.7), "broken": saver(np.nan)}, MEDIUM, "out", seeds=1)
    assert repr(runs) == "BenchmarkResults(runs=2, algorithms=2, datasets=1, failed=1, used_simulator=0)"
    assert json.loads(json.dumps(runs)) == runs and list(runs.to_frame().status) == ["ok", "failed"]
    loss = runs[0]["consumption_loss"]
    assert runs.plot().axes[0].lines[0].get_ydata() == pytest.approx([100 * loss])

    result = leaderboard(runs)
    frame = result.to_frame().set_index("algorithm")
    assert repr(result) == f"Leaderboard(aiyagari: {len(frame)} rows)"
    assert (frame.consumption_loss["mine"], frame.consumption_loss["broken"]) == (loss, 1.0)
    assert frame.group["cfqi-spending"].startswith("Model-based estimate") and "FQI" in frame.group["cfqi"]
    assert list(frame.index[frame.used_simulator]) == ["constant"]
    assert result.plot().axes[0].lines[0].get_xdata() == pytest.approx([100 * loss])
    with pytest.raises(ValueError, match="Choose from: aiyagari"):
        result.plot("1k")


def test_the_published_numbers_are_read_as_numbers():
    import pandas

    gaps = pandas.read_csv(RESULTS).capital_gap
    assert gaps.dtype == float and gaps.min() < 0
