import csv
import shutil
from pathlib import Path

import gymnasium as gym
import numpy as np
import pytest

import ham_env
from ham_agents import leaderboard, run_benchmark
from ham_agents.benchmark.leaderboard import RESULTS

PRICES = "aiyagari-prices/uniform-10k-v0"


def saver(action):
    return lambda dataset, seed: lambda states: np.full((len(states), 1), action)


def test_a_policy_is_scored_in_its_own_market_and_one_without_a_market_still_counts():
    def sometimes(dataset, seed):
        return saver(0.7 if seed else -1.0)(dataset, seed)  # nobody saves, so no price clears the market

    with pytest.warns(UserWarning, match="count as 100%"):
        runs = run_benchmark(sometimes, PRICES, "out", seeds=2)
    market = ham_env.exploitability(saver(0.7)(None, 0), gym.make("Aiyagari-v0"))
    assert [(run["status"], run["market_clears"]) for run in runs] == [("ok", False), ("ok", True)]
    (line,) = runs.summary()
    assert line["exploitability"] == pytest.approx((1 + market.consumption_loss) / 2, rel=1e-4)
    assert line["capital_error"] == pytest.approx((1 + abs(market.capital / 4.2636 - 1)) / 2, rel=1e-3)


def test_the_optimum_makes_no_error_in_capital_and_aiyagari_is_still_ranked_by_its_loss():
    optimal = ham_env.solve_household(gym.make("Aiyagari-v0"))  # the default prices are the equilibrium's
    runs = run_benchmark({"mine": lambda dataset, seed: optimal}, "aiyagari/medium-10k-v0", "out", seeds=1)
    assert runs[0]["capital_error"] < 1e-3 and runs[0]["exploitability"] < 1e-6
    result = leaderboard(runs)
    cell = result.to_frame().set_index("algorithm").loc["mine"]
    assert (cell.consumption_loss, cell.capital_error) == (
        runs[0]["consumption_loss"],
        runs[0]["capital_error"],
    )
    assert "Capital error" in str(result)


def test_a_part_of_the_leaderboard_is_run_and_merged_and_prices_are_ranked_by_exploitability(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "benchmarks")
    import leaderboard as script

    def rows(path):
        with open(path) as file:
            return {tuple(row[name] for name in script.KEY): row for row in csv.DictReader(file)}

    copy = Path(shutil.copy(RESULTS, "published.csv"))
    datasets = [PRICES, "aiyagari/expert-1k-v0"]
    script.main(["out", "--algo", "perm*", "--dataset", *datasets, "--draws", "1", "--results", str(copy)])
    before, after = rows(RESULTS), rows(copy)
    ran = {("permanent-income", "", dataset, "0") for dataset in datasets}
    assert after.keys() == before.keys() | ran and all(after[key]["capital_error"] for key in ran)
    assert all(before[key].items() <= after[key].items() for key in before.keys() - ran)

    monkeypatch.setattr("ham_agents.benchmark.leaderboard.RESULTS", copy)
    runs = run_benchmark({"mine": saver(0.7)}, PRICES, "mine", seeds=1)
    losses = leaderboard(runs).to_frame().set_index("algorithm").consumption_loss
    assert losses["mine"] == runs[0]["exploitability"] != runs[0]["consumption_loss"]
    assert losses["permanent-income"] == float(after["permanent-income", "", PRICES, "0"]["exploitability"])
