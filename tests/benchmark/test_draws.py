import csv
from pathlib import Path

import numpy as np
import pytest

import ham_env
from ham_agents import run_benchmark
from ham_agents.benchmark.sources import SUITES
from ham_agents.benchmark.summary import improvements, interquartile_mean

NAME = "aiyagari/uniform-1k-v0"


def test_further_draws_are_pinned_and_leave_the_first_alone():
    means = [ham_env.load_dataset(NAME, draw).rewards.mean() for draw in (0, 1, 7, 0)]
    assert means == pytest.approx([1.169331036, 1.162596346, 1.268007088, 1.169331036], abs=1e-7)
    ham_env.load_dataset(NAME).save("file.h5")
    with pytest.raises(ValueError, match="only standard datasets"):
        ham_env.load_dataset("file.h5", draw=1)


@pytest.mark.slow
def test_draws_give_a_deterministic_learner_an_interval_and_reuse_earlier_runs():
    (fixed,) = run_benchmark("cfqi-spending", NAME, "out", seeds=2).summary()
    fresh = []
    rows = run_benchmark(
        "cfqi-spending", NAME, "out", seeds=2, draws=4, progress=lambda *done: fresh.append(done)
    )
    (varied,) = rows.summary()
    assert fixed["consumption_loss_low"] == fixed["consumption_loss_high"] and len(fresh) == 6
    assert varied["consumption_loss_high"] > 1.5 * varied["consumption_loss_low"]
    with open("out/results.csv") as file:
        assert [row["draw"] for row in csv.DictReader(file)] == list("00112233")


def test_intervals_cover_the_luck_of_the_data():
    rng, draws, held = np.random.default_rng(0), np.repeat(np.arange(12), 4), 0
    for _ in range(100):
        losses = rng.normal(size=12)[draws] + 0.3 * rng.normal(size=48)
        runs = [{"dataset": "d", "draw": draw, "loss": x} for draw, x in zip(draws, losses, strict=True)]
        _, low, high = interquartile_mean(runs, lambda run: run["loss"])
        held += low < 0 < high
    assert held >= 87  # resampling the 48 runs as if they were independent holds about 70


def test_the_probability_of_improvement_by_hand():
    losses = {("a", "x"): [1, 3], ("b", "x"): [2, 3], ("a", "y"): [1, 1], ("b", "y"): [2, None]}
    rows = [
        {
            "algorithm": name,
            "dataset": data,
            "draw": 0,
            "consumption_loss": loss,
            "status": "ok" if loss else "failed",
        }
        for (name, data), runs in losses.items()
        for loss in runs
    ]
    ours, theirs = improvements(rows)
    assert (ours["probability"], theirs["probability"]) == pytest.approx(((2.5 / 4 + 1) / 2, 1.5 / 8))
    assert 0.5 <= ours["low"] < ours["probability"] < ours["high"] == 1


@pytest.mark.slow
def test_a_suite_runs_by_its_name(ham):
    assert {name.split("/")[0] for name in SUITES["all-v1"]} | {"aiyagari-prices"} == {
        name.split("/")[0] for name in ham_env.list_datasets()
    }
    assert SUITES["all-v0"] == [name for name in SUITES["all-v1"] if "life-cycle" not in name]
    words = "benchmark", "--algo", "cfqi", "--algo", "cfqi-spending", "--seeds", 1, "--out", "out", "--suite"
    assert "rule-of-thumb-10k" in ham(*words, "aiyagari-v0").out
    assert (
        Path("out/profiles.png").exists() and "cfqi-spending,cfqi," in Path("out/improvement.csv").read_text()
    )
    assert "Did you mean 'all-v" in ham(*words, "all", status=2).err
