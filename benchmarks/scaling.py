"""Ten times the transitions, households or panel rows should cost at most twelve times as much."""

import resource
import time
import tracemalloc

import gymnasium as gym
import loky
import numpy as np
import pandas as pd

import ham_env
from ham_agents import CFQIConfig, solve_panel
from ham_agents.heads import ConcaveLSE
from ham_env.panel import estimate_dynamics

SIZES = (100_000, 1_000_000, 10_000_000)
REPEATS = 2


def filling(size):
    """The peer: what this machine charges for new memory alone."""
    return lambda: [np.ones(size) for _ in range(12)]


def collecting(size):
    return lambda: ham_env.collect(gym.make("Aiyagari-v0"), size, seed=0)


def fitting(size):
    data = collecting(size)()
    return lambda: CFQIConfig().create().fit(data)


def stepping(size):
    env, actions = gym.make_vec("ham_env:Aiyagari-v0", size), np.zeros((size, 1), np.float32)
    env.reset(seed=0)
    return lambda: [env.step(actions) and None for _ in range(5)]


def survey(size):
    """Ten years of a random walk, with noise."""
    row, rng = np.arange(size), np.random.default_rng(0)
    steps = rng.normal(0, [0.5, *[0.15] * 9], (size // 10, 10))
    income = np.exp(steps.cumsum(axis=1).ravel() + rng.normal(0, 0.2, size))
    return pd.DataFrame({"id": row // 10, "year": 2000 + row % 10, "income": income})


def solving(size):
    frame = survey(size)
    return lambda: solve_panel(frame, id="id", time="year", income="income", bootstrap=0)


def reading(size):
    frame = survey(size)
    return lambda: estimate_dynamics(
        ham_env.read_panel(frame, id="id", time="year", income="income")
    ).shocks()


def user_time():
    return resource.getrusage(resource.RUSAGE_SELF).ru_utime


def measure(prepare, size):
    """The processor time of the work, its part outside the kernel, and the peak of what it allocates."""
    prepare(20_000)()  # imports and compiled kernels
    work = prepare(size)
    start, user_start = time.process_time(), user_time()
    work()
    seconds, user = time.process_time() - start, user_time() - user_start
    tracemalloc.start()
    work()
    return seconds, user, tracemalloc.get_traced_memory()[1]


def cost(prepare, size):
    """The best of several new processes. In one process, only the small sizes would find memory to reuse."""
    runs = []
    for _ in range(REPEATS):
        with loky.ProcessPoolExecutor(1, env={"OMP_NUM_THREADS": "1"}) as executor:
            runs.append(executor.submit(measure, prepare, size).result())
    return min(runs)


def largest_least_squares():
    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (5000, 2))
    start, head = time.process_time(), ConcaveLSE().fit(X, -(X**2).sum(axis=1) + 0.1 * rng.normal(size=5000))
    print(
        f"ConcaveLSE at 5,000 points: {time.process_time() - start:.0f} s, excess risk {head.excess_risk:.1g}"
    )


if __name__ == "__main__":
    for prepare in (filling, collecting, fitting, stepping, solving, reading):
        costs = np.array([cost(prepare, size) for size in SIZES])
        times, user, memory = (costs[1:] / np.maximum(costs[:-1], 1e-3)).T
        verdict = "met" if max(*times, *memory) <= 12 else "MISSED"
        print(
            f"{prepare.__name__}: time x{times[0]:.1f}, x{times[1]:.1f} (outside the kernel x{user[1]:.1f}); "
            f"memory x{memory[0]:.1f}, x{memory[1]:.1f}; {costs[-1, 0]:.1f} s and "
            f"{costs[-1, 2] / 2**30:.2f} GiB at {SIZES[-1]:,}.",
            "The peer" if prepare is filling else f"Target 12: {verdict}",
            flush=True,
        )
    largest_least_squares()
