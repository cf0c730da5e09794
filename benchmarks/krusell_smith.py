"""Aggregate shocks: python benchmarks/krusell_smith.py [accuracy] [race]

The peer of the race is the textbook algorithm in plain Numba, in textbook_krusell_smith.py.
"""

import itertools
import resource
import sys
import time
from functools import cache, partial

import gymnasium as gym
import numpy as np
import textbook_krusell_smith as textbook
from threadpoolctl import threadpool_limits

import ham_env
from ham_agents import ConcaveHAMConfig

SLOPES, CAPITAL = (0.965311, 0.963244), 39.39  # an independent solver's: see tests/reference/README.md
FINE_POINTS = 3200
# The peer's asset points, capital points and tolerance, roughly from the cheapest up.
SETTINGS = list(itertools.product((100, 200, 300, 400, 600, 800, 1200), (4, 6), (1e-4, 1e-5)))


def learn(env, seed):
    return ConcaveHAMConfig(samples=100_000, seed=seed).create().fit(env)


def accuracy():
    env = gym.make("KrusellSmith-v0")
    exact = ham_env.solve_equilibrium(env)
    print(
        f"Exact slopes less the reference's: {np.round(np.subtract(exact.z[1::2], SLOPES), 6)}. Target 0.0003"
    )
    print(f"Mean capital {exact.capital:.4f}, {exact.capital / CAPITAL - 1:+.3%}. Target 0.25%")
    print(
        f"Den Haan's error: mean {exact.statistics['den_haan_mean']:.3%}, largest "
        f"{exact.statistics['den_haan_max']:.3%}. Target 0.3%"
    )
    print(
        "One representative household, with no risk and no data: capital "
        f"{textbook.representative_capital() / exact.capital - 1:+.2%} from the exact one"
    )

    same = {
        "productivity_bad": 1,
        "productivity_good": 1,
        "unemployment_bad": 0.07,
        "unemployment_good": 0.07,
    }
    no_cycle = ham_env.solve_equilibrium(gym.make("KrusellSmith-v0", stay_unemployed=[[0.5] * 2] * 2, **same))
    job_loss, net_wage = 0.5 * 0.07 / 0.93, 1 / 0.9 - 0.15 * 0.07 / 0.93
    twin = {
        "labor": [0.15, net_wage],
        "transition": [[0.5, 0.5], [job_loss, 1 - job_loss]],
        "discount": 0.99,
        "depreciation": 0.025,
    }
    twin = gym.make("Aiyagari-v0", **twin, home_production=0, temperature=0, max_assets=600)
    difference = no_cycle.capital / ham_env.solve_equilibrium(twin).capital - 1
    print(f"With aggregate risk off: {difference:+.4%} from the stationary solver. Target 0.05%")

    for seed in range(500, 505):
        result = learn(env, seed)
        loss = ham_env.evaluate(result.policy, result.economy).consumption_loss
        print(
            f"Model-based estimate, seed {seed}: capital {result.capital / exact.capital - 1:+.3%}, slopes "
            f"{np.round(np.subtract(result.z, exact.z)[1::2], 5)}, loss {loss:.6%}, "
            f"{result.trouble or 'converged'}. Targets 0.5% and 0.02%",
            flush=True,
        )
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB. Target 2 GB")


def seconds(work):
    start = time.process_time()
    work()
    return time.process_time() - start


def errors(answer, reference):
    """Of mean capital, relative, and of the worse slope. An answer is the slopes and mean capital."""
    return np.array([abs(answer[1] / reference[1] - 1), np.abs(np.subtract(answer[0], reference[0])).max()])


def race():
    """The two solvers simulate different histories, so each one's error is against its own fine grid."""
    env, states = gym.make("KrusellSmith-v0"), textbook.draw_states(seed=0)

    def ours(**grid):
        result = ham_env.solve_equilibrium(env, **grid)
        return result.z[1::2], result.capital

    def peer(*settings):
        law, capital = textbook.solve(states, *settings)
        return law[:, 1], capital

    fine = {"Ours": ours(grid_points=FINE_POINTS), "Textbook": peer(FINE_POINTS, 6, 1e-7)}
    for name, (slopes, capital) in fine.items():
        print(f"{name}, on {FINE_POINTS} points: mean capital {capital:.3f}, slopes {np.round(slopes, 6)}")
        # One history of 10,000 periods moves the answer by less than this.
        if (errors((slopes, capital), (SLOPES, CAPITAL)) > (0.003, 0.0003)).any():
            sys.exit(f"That is not the reference's {CAPITAL} and {SLOPES}, so there is no race")

    target, solved = errors(ours(), fine["Ours"]), cache(peer)
    print(f"Ours, by default: errors of {target[0]:.4%} in capital and {target[1]:.1e} in the slopes")
    for measure, allowed in (("capital and slopes", target), ("capital alone", (target[0], np.inf))):
        accurate = (each for each in SETTINGS if (errors(solved(*each), fine["Textbook"]) <= allowed).all())
        if (settings := next(accurate, None)) is None:
            sys.exit(f"The textbook solver did not reach that accuracy in {measure}")
        reached = errors(solved(*settings), fine["Textbook"])
        own, other = np.min([[seconds(ours), seconds(partial(peer, *settings))] for _ in range(3)], axis=0)
        print(
            f"As accurate in {measure}: the textbook solver at {settings}, with errors of {reached[0]:.4%} "
            f"and {reached[1]:.1e}.\n  It takes {other:.2f} s, and ours {own:.2f} s: "
            f"{other / own:.1f} times as fast"
        )
    estimate = seconds(lambda: learn(env, 0))
    print(f"The model-based estimate with its intervals, which has no peer: {estimate:.1f} s")


if __name__ == "__main__":
    with threadpool_limits(1):
        for measure in (accuracy, race):
            if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                measure()
