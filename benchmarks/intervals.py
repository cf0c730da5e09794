"""How often 95% intervals hold the exact figure: python benchmarks/intervals.py [RUNS] [FIRST_SEED]"""

import sys
import warnings

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents import ConcaveHAMConfig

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


if __name__ == "__main__":
    warnings.simplefilter("ignore")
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
