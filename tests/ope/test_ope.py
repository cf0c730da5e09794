import csv
import json
import sys
from pathlib import Path

import numpy as np
import pytest

import ham_env
from ham_agents import run_benchmark, run_ope

DATA = "aiyagari/medium-1k-v0"
MODULE = """
import ham_env

def estimate(dataset, policy, seed, shift=0.0):
    return ham_env.solve_policy(policy, dataset.make_env()).value_at_reset + shift
"""


@pytest.fixture
def own_module(monkeypatch):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    Path("own_ope.py").write_text(MODULE)
    yield "own_ope:estimate"
    sys.modules.pop("own_ope", None)


def savings(dataset, policy, seed):
    dataset.rewards += 1  # which the next call must not see
    return policy.predict(dataset.observations).mean() + dataset.rewards[:1]


def scores(row):
    return row["error"], row["rank_correlation"], row["regret"]


def test_the_exact_value_has_perfect_scores(ham, own_module):
    printed = ham("ope", "--estimator", "exact", "--estimator", own_module, "--dataset", DATA, "--json")
    rows = json.loads(printed.out)["results"]
    assert [scores(row) for row in rows] == [(0, 1, 0)] * 2 and all(row["used_simulator"] for row in rows)
    values = sorted(rows[0]["values"].values())
    assert len(values) >= 20 and np.diff(values).min() > 1e-4 and rows[0]["consumption_loss"] < 1e-5


@pytest.mark.slow
@pytest.mark.parametrize("family", ["aiyagari-hours", "life-cycle"])
def test_the_exact_value_has_perfect_scores_in_the_other_families(family):
    (row,) = run_ope("exact", f"{family}/expert-1k-v0")
    assert scores(row) == (0, 1, 0) and 5 < np.ptp(list(row["values"].values())) < 20


def test_settings_resuming_and_files(ham, own_module):
    words = ("ope", "--estimator", own_module, "--estimator", "wis", "--dataset", DATA, "--out", "out")
    first = ham(*words, "--set", "shift=2", "--draws", 2)
    assert "own_ope:estimate shift=2 (used the simulator)" in first.out and "[4/4]" in first.err
    again = ham(*words, "--set", "shift=2", "--draws", 2)
    assert again.out == first.out and "/4]" not in again.err
    Path("own_ope.py").write_text(MODULE.replace("+ shift", "+ 2 * shift"))
    assert "error 4" in ham(*words, "--set", "shift=2").err  # only the edited one runs again
    rows = list(csv.DictReader(Path("out/results.csv").read_text().splitlines()))
    assert sorted(round(float(row["error"]), 9) for row in rows if "shift" in row["estimator"]) == [2, 2, 4]
    assert len(Path("out/estimates.csv").read_text().splitlines()) == 1 + 5 * 20
    assert all(Path("out", name).stat().st_size for name in ("summary.csv", "summary.md", "estimates.png"))


def test_each_call_gets_fresh_data_and_a_seeded_policy():
    here, again = (run_ope(savings, DATA, seeds=2) for _ in range(2))
    assert [row["estimates"] for row in here] == [row["estimates"] for row in again]
    assert here[0]["estimates"] != here[1]["estimates"] and not here[0]["used_simulator"]
    data, policy = ham_env.load_dataset(DATA), ham_env.load_policies("aiyagari")["rule-50"]
    assert here[0]["estimates"]["rule-50"] == savings(data, policy, 0).item()


@pytest.mark.slow
def test_workers_and_a_cluster_give_the_same_numbers():
    from distributed import LocalCluster

    loopback = {
        "host": "127.0.0.1",
        "dashboard_address": "127.0.0.1:0",
        "scheduler_kwargs": {"dashboard": False},
    }
    with LocalCluster(n_workers=1, threads_per_worker=1, **loopback) as local:
        there = run_ope(["wis", savings], DATA, cluster=local.scheduler_address)
    for jobs in (1, 2):
        assert list(map(scores, there)) == list(map(scores, run_ope(["wis", savings], DATA, jobs=jobs)))


def test_a_bad_estimate_fails_its_own_run_only():
    estimators = {
        "nan": lambda dataset, policy, seed: np.nan,
        "none": lambda dataset, policy, seed: None,
        "many": lambda dataset, policy, seed: np.zeros(2),
        "wis": "wis",
        "flat": lambda dataset, policy, seed: 0,
    }
    with pytest.warns(UserWarning, match="same estimate"):
        results = run_ope(estimators, "aiyagari/rule-of-thumb-1k-v0")
    reasons = ("got NaN for the policy", "got None", "got [0.0, 0.0]", "action probabilities")
    for row, reason in zip(results, reasons, strict=False):
        assert row["status"] == "failed" and reason in row["failure"] and scores(row) == (None,) * 3
    values = list(results[-1]["values"].values())
    assert results[-1]["regret"] == pytest.approx(max(values) - np.mean(values))
    assert repr(results) == "OPEResults(runs=5, estimators=5, datasets=1, failed=4, used_simulator=0)"
    assert results.to_frame().error.count() == 1
    assert results.plot().axes[0].lines[0].get_xdata().tolist() == values


@pytest.mark.parametrize(
    ("words", "message"),
    [
        (("--dataset", "krusell-smith/medium-1k-v0"), "has no frozen policies"),
        (("--estimator", "wiss"), "Did you mean 'wis'"),
        (("--estimator", "missing:estimate"), "cannot import the estimator"),
        (("--estimator", "math:pi"), "an estimator must be"),
        (("--estimator", "os.path:basename"), "cannot be called as estimate(dataset, policy, seed)"),
        (("--estimator", "wis", "--set", "bandwith=1"), "Did you mean 'bandwidth'"),
        (("--estimator", "wis", "--set", "seed=1"), "no estimator has the setting 'seed'"),
    ],
)
def test_bad_input_is_named(ham, monkeypatch, words, message):
    monkeypatch.setattr(sys, "path", sys.path.copy())
    assert message in ham("ope", *words, status=2).err


def test_it_and_the_benchmark_keep_out_of_each_others_folders(ham):
    printed = ham("benchmark", "--dataset", DATA, "--seeds", 1, "--out", "benchmark", "--json")
    assert json.loads(printed.out)["results"][0]["consumption_loss"] < 0.05
    run_ope("wis", DATA, "ope")
    with pytest.raises(FileExistsError):
        run_ope("wis", DATA, "benchmark")
    with pytest.raises(FileExistsError):
        run_benchmark("cfqi", DATA, "ope")


@pytest.mark.filterwarnings("error::RuntimeWarning")
def test_an_absurd_estimate_leaves_the_other_runs_their_report():
    def huge(dataset, policy, seed):
        return 1e308 if policy.stochastic else -1e308

    results = run_ope([huge, "wis"], DATA, "out", seeds=2)
    absurd, sound = results.summary()
    assert absurd["error"] == pytest.approx(1e308) and sound["error"] < 10
    assert np.ptp(results.plot().axes[0].get_ylim()) < 100


def test_rewards_in_other_units_cannot_be_scored_against_the_exact_values():
    data = ham_env.load_dataset(DATA)
    data.rewards *= 2
    with pytest.warns(UserWarning, match="rewards are not the economy's"):
        run_ope("wis", data)
