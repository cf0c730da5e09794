"""How often 95% intervals hold the exact figure: python benchmarks/intervals.py [RUNS] [FIRST_SEED]

`python benchmarks/intervals.py cycle [RUNS]` does the same for panels that share one aggregate history, and
`python benchmarks/intervals.py life [RUNS]` for logs of a life cycle.
`python benchmarks/intervals.py government [RUNS]` learns three economies with a government and hours.
"""

import importlib
import json
import sys
import warnings
from dataclasses import replace
from pathlib import Path

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig

env = gym.make("Aiyagari-v0")
far = gym.make("Aiyagari-v0", z=(1.0, 0.16))
SOURCES = {
    "500 a round": lambda seed: ConcaveHAMConfig(samples=500, seed=seed).create().fit(env),
    "10,000 a round": lambda seed: ConcaveHAMConfig(seed=seed).create().fit(env),
    "One log of 10,000": lambda seed: (
        ConcaveHAMConfig(seed=seed).create().fit(ham_env.collect(far, 10_000, seed=seed))
    ),
}
KEYS = ("capital", "interest_rate", "labor", "wealth_gini", "top_10_share", "mean_mpc")


def paths(runs, first):
    """A labour tax of 20%, followed from one log."""
    greedy, change = far.unwrapped.economy.replace(temperature=0), {"labor_tax": 0.2}
    truth, held = ham_env.solve_transition(greedy, change).figures, []
    for seed in range(first, first + runs):
        start = ConcaveHAMConfig(seed=seed).create().fit(ham_env.collect(greedy, 10_000, seed=seed))
        found = ham_env.solve_transition(start, change).intervals
        (low, high), (least, most) = found["welfare_gain"], found["path.capital"]
        held.append(
            [low <= truth["welfare_gain"] <= high, least[10] <= truth["path.capital"][10] <= most[10]]
        )
    print(
        f"Paths from {runs} logs: the welfare gain, and capital at t = 10, were held in", np.sum(held, axis=0)
    )


def cycle_panel(env, households, periods, seed, capital_error=1.0):
    """A log of KrusellSmith-v0, at risk aversion 1, in which all households live through one history.

    Each household sees capital times its `capital_error`.
    """
    template, rng = ham_env.collect(env, 1), np.random.default_rng(seed)
    given, law = template.arguments, np.reshape(template.z, (2, 2))
    stay_unemployed = np.array(given["stay_unemployed"])
    persistence, productivity, unemployment = (
        [given[f"{name}_bad"], given[f"{name}_good"]]
        for name in ("persistence", "productivity", "unemployment")
    )
    state, capital = rng.integers(2), np.exp(np.mean(law[:, 0] / (1 - law[:, 1])))
    assets, job = rng.uniform(0, 3 * capital, households), rng.random(households) > unemployment[state]

    def observe():
        entries = np.broadcast_arrays(assets, job, productivity[state], capital * capital_error)
        return np.column_stack(entries).astype(np.float32)

    rows = []
    for _ in range(periods):
        before, actions = observe(), rng.uniform(0.7, 1, (households, 1)).astype(np.float32)
        choice = template.task.decode(before, actions)[1]
        following = state if rng.random() < persistence[state] else 1 - state
        stay = stay_unemployed[state, following]
        lose = (unemployment[following] - unemployment[state] * stay) / (1 - unemployment[state])
        assets, job = choice.total, rng.random(households) > np.where(job, lose, stay)
        state, capital = following, np.exp(law[state, 0]) * capital ** law[state, 1]
        rows.append((before, actions, np.log(np.maximum(choice.spending, 1e-10)), observe()))
    columns = [np.concatenate(np.swapaxes(each, 0, 1)) for each in zip(*rows, strict=True)]
    return replace(
        template,
        **dict(zip(("observations", "actions", "rewards", "next_observations"), columns, strict=True)),
        terminals=np.zeros(households * periods, bool),
        timeouts=np.arange(households * periods) % periods == periods - 1,
    )


def cycle(runs):
    """1,000 households that share one history of 100 quarters."""
    economy, keys = gym.make("KrusellSmith-v0"), ("capital", "interest_rate", "slope_bad", "output_sd")
    exact = ham_env.solve_equilibrium(economy)
    truth, covered = exact.prices | exact.statistics, []
    for seed in range(runs):
        result = ConcaveHAMConfig(seed=seed).create().fit(cycle_panel(economy, 1000, 100, seed))
        covered.append([result.intervals[key][0] <= truth[key] <= result.intervals[key][1] for key in keys])
        error = (result.capital - exact.capital) / result.standard_error
        print(f"Log {seed}: capital is {error:+.2f} standard errors off. {result.trouble or ''}", flush=True)
    print(
        f"Of {runs} intervals, these held the exact figure:",
        dict(zip(keys, np.sum(covered, 0).tolist(), strict=True)),
    )


def life(runs):
    """Logs of 100,000 rows of LifeCycle-v0: uniform rows and the medium policy's lives, in turn."""
    economy, keys = gym.make("LifeCycle-v0"), ("interest_rate", "capital", "wealth_gini")
    exact = ham_env.solve_equilibrium(economy)
    truth, covered = exact.prices | exact.statistics, []
    for seed in range(runs):
        log = ham_env.collect(economy, 100_000, ("uniform", "medium")[seed % 2], seed=30_000 + seed)
        result = ConcaveHAMConfig(seed=seed).create().fit(log)
        covered.append([result.intervals[key][0] <= truth[key] <= result.intervals[key][1] for key in keys])
        error, noise = result.interest_rate - exact.interest_rate, result.standard_errors["interest_rate"]
        line = (
            f"Log {seed}: the rate is {100 * error:+.3f} points off, or {error / noise:+.2f} standard errors"
        )
        if seed < 4:
            score = ham_env.evaluate(CFQIConfig(reward="spending").train(log, seed), economy)
            line += f". The policy loses {score.consumption_loss:.4%}, against a target of 0.05%"
        print(f"{line}. Held so far: {np.sum(covered, 0)}. {result.trouble or ''}", flush=True)
    held = dict(zip(keys, np.sum(covered, 0).tolist(), strict=True))
    print(f"Of {runs} intervals, these held the exact figure: {held}. Target 90% or more for the rate")


def government(runs):
    """From the simulator, at 100,000 samples a round."""
    importlib.import_module("ham_agents.papers.floden_2001")  # which registers its economy
    economies, folder = {"Flodén": gym.make("Floden2001-v0")}, Path(__file__).parents[1] / "tests/reference"
    shared = {"discount": 0.96, "capital_share": 0.36, "depreciation": 0.08, "home_production": 0}
    for name in ("debt.json", "progressive.json"):
        own = json.loads((folder / name).read_text())["economy"]
        economies[name] = gym.make("Aiyagari-v0", **shared | own | {"temperature": 0})
    for name, economy in economies.items():
        exact = ham_env.solve_equilibrium(economy).interest_rate
        for seed in range(runs):
            result = ConcaveHAMConfig(samples=100_000, seed=seed).create().fit(economy)
            error, noise = result.interest_rate - exact, result.standard_errors["interest_rate"]
            print(
                f"{name}: {exact:.4%} is missed by {100 * error:+.4f} points, with a standard error of "
                f"{100 * noise:.4f}. Target 0.05. {result.trouble or ''}",
                flush=True,
            )


if __name__ == "__main__":
    warnings.simplefilter("ignore")
    if sys.argv[1:2] == ["government"]:
        sys.exit(government(int(sys.argv[2]) if sys.argv[2:] else 1))
    if sys.argv[1:2] == ["life"]:
        sys.exit(life(int(sys.argv[2]) if sys.argv[2:] else 40))
    if sys.argv[1:2] == ["cycle"]:
        sys.exit(cycle(int(sys.argv[2]) if sys.argv[2:] else 20))
    runs, first = (int(word) for word in [*sys.argv[1:3], *["200", "20000"][len(sys.argv) - 1 :]])
    exact = ham_env.solve_equilibrium(env)
    truth = exact.prices | exact.statistics
    for title, run in SOURCES.items():
        held, scores, converged = [], [], 0
        for result in map(run, range(first, first + runs)):
            held.append([result.intervals[key][0] <= truth[key] <= result.intervals[key][1] for key in KEYS])
            scores.append((result.capital - exact.capital) / result.standard_error)
            converged += result.converged
        shares = ", ".join(
            f"{key} {share:.1%}" for key, share in zip(KEYS, np.mean(held, axis=0), strict=True)
        )
        print(f"{title}: {shares}. Target 92% to 98%")
        print(
            f"  errors are {np.sqrt(np.mean(np.square(scores))):.2f} standard errors (RMS); {converged} of "
            f"{runs} converged",
            flush=True,
        )
        first += runs
    paths(runs // 5, first)
