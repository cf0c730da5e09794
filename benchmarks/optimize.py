"""The time of a search over one parameter, in single paths. The target is 25 at most.

Both start from an equilibrium that is already solved, and the single path is that of the best reform. Give
the names of cases to run only those.
"""

import sys
import time
import warnings

import gymnasium as gym
from threadpoolctl import threadpool_limits

import ham_env
from ham_agents import ConcaveHAMConfig

TARGET = 25
SPENDS = {"spending_to_output": 0.2, "balance": "labor_tax"}


def exact(env_id, **arguments):
    return ham_env.solve_equilibrium(gym.make(env_id, **arguments))


def learned():
    log = ham_env.collect(gym.make("AiyagariHours-v0", income_states=3), 10_000, seed=0)
    return ConcaveHAMConfig().create().fit(log)


CASES = {
    "labor_tax": (lambda: exact("AiyagariHours-v0"), {"labor_tax": (0, 0.5)}),
    "progressivity": (lambda: exact("AiyagariHours-v0", **SPENDS), {"progressivity": (0, 0.6)}),
    "debt": (lambda: exact("AiyagariHours-v0", **SPENDS), {"debt_to_output": (-1, 2)}),
    "laffer": (lambda: exact("AiyagariHours-v0", **SPENDS), {"transfer_to_output": (0, 0.6)}),
    "pension": (lambda: exact("LifeCycle-v0"), {"replacement_rate": (0, 1)}),
    "log": (learned, {"labor_tax": (0, 0.5)}),
}


def timed(function, *arguments):
    began = time.process_time()
    result = function(*arguments)
    return time.process_time() - began, result


def measure(name):
    solve, over = CASES[name]
    start = solve()
    ham_env.solve_transition(
        start, {key: (3 * low + high) / 4 for key, (low, high) in over.items()}
    )  # warm-up
    search, found = timed(ham_env.optimize_policy, start, over)
    path = min(timed(ham_env.solve_transition, start, found.best)[0] for _ in range(2))
    print(f"{name:14} {search:6.2f} s over {path:5.2f} s = {search / path:4.1f} paths  {found}", flush=True)
    return search / path


if __name__ == "__main__":
    with threadpool_limits(1), warnings.catch_warnings(action="ignore"):
        ratios = [measure(name) for name in sys.argv[1:] or CASES]
    sys.exit(max(ratios) > TARGET)
