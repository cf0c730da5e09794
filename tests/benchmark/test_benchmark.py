import csv
import os
import subprocess
import sys
import threading
import time
from functools import partial
from pathlib import Path

import numpy as np
import pytest

import ham_env
from ham_agents import CFQIConfig, run_benchmark
from ham_agents.benchmark.baselines import BASELINES
from ham_agents.benchmark.summary import interquartile_mean
from ham_agents.benchmark.user_code import Parcel
from ham_agents.papers import xu_2023

DATASET = "aiyagari/expert-1k-v0"
MODULE = """
import os, time
import numpy as np

ACTION = {action}

def train(dataset, seed):
    with open("calls", "a") as log:
        print(seed, os.getpid(), file=log)
    time.sleep({pause})
    return lambda states: np.full((len(states), 1), ACTION + seed / 100)
"""


def results(folder):
    with open(Path(folder, "results.csv")) as file:
        return list(csv.DictReader(file))


def calls():
    return [line.split() for line in Path("calls").read_text().splitlines()] if Path("calls").exists() else []


def wait_for(condition):
    deadline = time.monotonic() + 180
    while not condition():
        assert time.monotonic() < deadline
        time.sleep(0.02)


def constant(dataset, seed, action=0.7):
    return lambda states: np.full((len(states), 1), action)


def test_every_built_in_baseline_runs(ham):
    names = ["cfqi", "cfqi-sampled", "cfqi-spending", *BASELINES, "iql-shared", "constant"]
    algos = [word for name in names for word in ("--algo", name)]
    printed = ham("benchmark", *algos, "--dataset", DATASET, "--seeds", 1, "--steps", 5, "--out", "out")
    rows = {row["algorithm"]: row for row in results("out")}
    assert {name: row["status"] for name, row in rows.items()} == dict.fromkeys(names, "ok")
    assert float(rows["constant"]["consumption_loss"]) <= 0.01906
    assert (
        rows["iql"]["fingerprint"] == ham_env.load_dataset(DATASET).fingerprint()
        and rows["iql"]["d3rlpy_version"]
    )
    assert "td3+bc" in printed.out
    assert {"summary.md", "summary.csv", "loss_by_size.png", "loss_by_time.png"} <= set(os.listdir("out"))


def test_failures_become_rows_and_the_others_go_on():
    def raises(dataset, seed):
        raise RuntimeError("=1+1 \x1b[31m")

    algorithms = {
        "raises": raises,
        "nan": partial(constant, action=np.nan),
        "shape": lambda dataset, seed: lambda states: np.zeros((len(states), 3)),
        "none": lambda dataset, seed: None,
        "crashes": lambda dataset, seed: os._exit(1),
        "=good $\\x$": constant,
    }
    rows = run_benchmark(algorithms, DATASET, "out", seeds=1, jobs=2)
    for row, reason in zip(rows, ("RuntimeError", "NaN", "shape", "predict", "Terminated"), strict=False):
        assert row["status"] == "failed" and reason in row["error"]
    assert rows[-1]["consumption_loss"] == pytest.approx(0.01906, rel=1e-3)
    text = Path("out/results.csv").read_text()
    assert "\n'=good" in text and "\x1b" not in text


@pytest.mark.slow
def test_a_thread_that_an_algorithm_leaves_behind_holds_nothing_up():
    marker = Path("outlived").resolve()

    def lingers(dataset, seed):
        threading.Timer(30, marker.touch).start()
        return lambda states: np.zeros((len(states), 1))

    rows = run_benchmark({"lingers": lingers}, DATASET, "out", seeds=2, jobs=2)
    assert [row["status"] for row in rows] == ["ok", "ok"] and not marker.exists()


@pytest.mark.slow
def test_after_a_kill_no_finished_run_is_repeated_and_a_change_is_noticed(python):
    Path("mine.py").write_text(MODULE.format(action=0.7, pause=0.3))
    words = [
        "-B",
        "-m",
        "ham_agents",
        "benchmark",
        "--algo",
        "mine:train",
        "--dataset",
        DATASET,
        "--seeds",
        "6",
        "--out",
        "out",
    ]
    process = subprocess.Popen([sys.executable, *words], stderr=subprocess.DEVNULL)
    wait_for(lambda: len(calls()) >= 3)
    process.kill()
    process.wait()
    finished = len(list(Path("out/runs").glob("*.json")))
    assert 2 <= finished < 6
    Path("calls").unlink()
    python(*words)
    assert [int(seed) for seed, _ in calls()] == list(range(finished, 6)) and len(results("out")) == 6
    Path("mine.py").write_text(MODULE.format(action=0.6, pause=0))
    python(*words)
    assert len(calls()) == 12 - finished and len(results("out")) == 12


def test_settings_that_differ_are_never_taken_for_each_other():
    import d3rlpy

    def closure(action):
        return lambda dataset, seed: constant(dataset, seed, action)

    pairs = [closure(0.1), closure(0.2), partial(constant, action=0.1), partial(constant, action=0.2)]
    pairs += [d3rlpy.algos.BCConfig(), d3rlpy.algos.BCConfig(batch_size=7)]
    assert len({Parcel("name", each).identity for each in [*pairs, closure(0.1)]}) == len(pairs)
    assert Parcel("name", closure(0.1)).identity == Parcel("name", pairs[0]).identity
    data = ham_env.load_dataset(DATASET)
    for algorithm, steps in (
        (pairs[4], 2),
        (pairs[4], 3),
        (CFQIConfig(planes=4), 2),
        (CFQIConfig(planes=5), 2),
    ):
        run_benchmark(algorithm, data, "out", seeds=np.arange(1), steps=steps)
    data.rewards += 1
    run_benchmark(CFQIConfig(planes=5), data, "out", seeds=1)
    assert len(results("out")) == 5
    with pytest.raises(ValueError, match="same name"):
        run_benchmark(pairs[:2], DATASET, "out")


@pytest.fixture
def cluster():
    """A scheduler and two workers on loopback, which no nanny restarts."""
    from distributed import Client, LocalCluster

    with LocalCluster(
        n_workers=0,
        host="127.0.0.1",
        dashboard_address=None,
        scheduler_kwargs={"dashboard": False, "dashboard_address": "127.0.0.1:0"},
    ) as local:
        words = [
            "-m",
            "distributed.cli.dask_worker",
            local.scheduler_address,
            "--host",
            "127.0.0.1",
            "--nthreads",
            "1",
        ]
        words += ["--no-nanny", "--no-dashboard", "--dashboard-address", "127.0.0.1:0"]
        workers = [subprocess.Popen([sys.executable, *words], stderr=subprocess.DEVNULL) for _ in range(2)]
        try:
            with Client(local) as client:
                client.wait_for_workers(2, timeout=120)
            yield local.scheduler_address
        finally:
            for worker in workers:
                worker.kill()
                worker.wait()


@pytest.mark.slow
def test_a_cluster_gives_the_same_numbers_though_a_worker_dies(cluster, ham, monkeypatch):
    Path("ours.py").write_text(MODULE.format(action=0.7, pause=0.5))
    words = ["benchmark", "--algo", "ours:train", "--algo", "cfqi", "--dataset", DATASET, "--seeds", "4"]
    process = subprocess.Popen(
        [sys.executable, "-m", "ham_agents", *words, "--out", "far", "--cluster", cluster]
    )
    wait_for(lambda: len(calls()) >= 2)
    os.kill(int(calls()[-1][1]), 9)
    assert process.wait(180) == 0
    monkeypatch.setattr(sys, "path", sys.path.copy())
    ham(*words, "--out", "here")
    far, here = (
        [(row["status"], row["consumption_loss"]) for row in results(out)] for out in ("far", "here")
    )
    assert far == here and [status for status, _ in far] == ["ok"] * 8


@pytest.mark.slow
def test_reproduce_gives_the_same_numbers_on_a_cluster(cluster, ham, monkeypatch):
    monkeypatch.setattr(xu_2023, "QUICK_SIZES", (100, 120))
    monkeypatch.setattr(xu_2023, "STARTS", (4.0,))
    monkeypatch.setattr(xu_2023, "METHODS", {"paper": "The paper's"})
    far = ham("reproduce", "--quick", "--cluster", cluster, "--out", "far")
    assert far.out == ham("reproduce", "--quick", "--jobs", 1, "--out", "here").out


@pytest.mark.slow
def test_reproduce_makes_its_figures_and_resumes(ham, monkeypatch):
    monkeypatch.setattr(xu_2023, "QUICK_SIZES", (100, 200))
    monkeypatch.setattr(xu_2023, "STARTS", (4.0,))
    first = ham("reproduce", "--quick", "--jobs", 1, "--out", "out")
    assert "Limit" in first.out and {"figure1-quick.png", "errors-quick.png"} <= set(os.listdir("out"))
    next(Path("out/trials").iterdir()).unlink()
    again = ham("reproduce", "--quick", "--jobs", 1, "--out", "out")
    assert again.out == first.out and again.err.count("runs finished") == 1


def test_the_interquartile_mean_ignores_outliers():
    runs = [{"dataset": x > 2, "draw": 0, "loss": x} for x in (-99.0, 0, 1, 2, 3, 4, 5, 99)]
    mean, low, high = interquartile_mean(runs, lambda run: run["loss"])
    assert low < mean == 2.5 < high


@pytest.mark.slow
def test_set_reaches_the_keyword_arguments_of_a_users_function(ham):
    Path("swept.py").write_text(
        "import numpy as np\n"
        "def train(dataset, seed, *, action=0.0):\n"
        "    return lambda states: np.full((len(states), 1), action)\n"
    )
    words = (
        "benchmark",
        "--algo",
        "swept:train",
        "--dataset",
        DATASET,
        "--seeds",
        1,
        "--out",
        "out",
        "--set",
    )
    ham(*words, "action=0.5")
    ham(*words, "action=0.7", "--jobs", 2)
    losses = {row["algorithm"]: float(row["consumption_loss"]) for row in results("out")}
    assert losses["swept:train action=0.5"] > losses["swept:train action=0.7"] == pytest.approx(0.01906, 1e-3)
    assert "Did you mean 'action'" in ham(*words, "acton=0.7", status=2).err
    assert "no algorithm has the setting 'seed'" in ham(*words, "seed=1", status=2).err

    def forwards(dataset, seed, **keywords):
        return constant(dataset, seed, **keywords)

    (row,) = run_benchmark(forwards, DATASET, "out", seeds=1, settings={"action": 0.5})
    assert row["consumption_loss"] == losses["swept:train action=0.5"]
