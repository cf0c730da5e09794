"""Each speed target, as a ratio to its peer in the same run. `make bench` runs this.

Ours and the peer alternate after a warm-up, on one thread, and each keeps its best time.
"""

import os
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import gymnasium as gym
import numpy as np
from scipy.optimize import brentq
from threadpoolctl import threadpool_limits

import ham_env
from ham_agents import CFQIConfig
from ham_agents.heads import ConcaveLSE
from ham_env.data.exports import quiet_d3rlpy
from ham_env.exact.paths.solve import TOLERANCE


def race(ours, peer, repeats):
    best = [np.inf, np.inf]
    for repeat in range(repeats + 1):
        for index, work in enumerate((ours, peer)):
            start = time.process_time()
            work()
            if repeat:
                best[index] = min(best[index], time.process_time() - start)
    return best


def stepper(env, steps):
    env.reset(seed=0)
    env.action_space.seed(0)
    actions = [env.action_space.sample() for _ in range(200)]

    def run():
        for _ in range(steps // 200):
            env.reset()
            for action in actions:
                env.step(action)

    return run


def single_step():
    return race(stepper(gym.make("Aiyagari-v0"), 10_000), stepper(gym.make("Pendulum-v1"), 10_000), 9)


def vector_step():
    ours, peer = (gym.make_vec(name, 4096, "vector_entry_point") for name in ("Aiyagari-v0", "CartPole-v1"))
    return race(stepper(ours, 400), stepper(peer, 400), 9)


def equilibrium():
    from sequence_jacobian import grids
    from sequence_jacobian.hetblocks.hh_sim import hh

    env = gym.make("Aiyagari1994-v0", income_sd=0.2, income_persistence=0.6, risk_aversion=3)
    labor, transition = ham_env.tauchen(7, 0.2, 0.6)
    mean_labor, grid = env.unwrapped.economy.income.chain.mean, grids.asset_grid(0, 150, 500)
    rates = {}

    def excess(rate):
        intensity = (0.36 / (rate + 0.08)) ** (1 / 0.64)
        income = 0.64 * intensity**0.36 * labor
        inputs = {"a_grid": grid, "y": income, "r": rate, "beta": 0.96, "eis": 1 / 3, "Pi": transition}
        return hh.steady_state(inputs)["A"] - intensity * mean_labor

    times = race(
        lambda: rates.update(ours=ham_env.solve_equilibrium(env).interest_rate),
        lambda: rates.update(peer=brentq(excess, 0.01, 0.041, xtol=1e-8)),
        5,
    )
    finest = ham_env.solve_equilibrium(env, grid_points=8000).interest_rate
    print(
        "  error against 8,000 nodes, in points:", {k: f"{100 * (r - finest):+.5f}" for k, r in rates.items()}
    )
    return times


def transition():
    """Both start from their own equilibrium, on 500 points. The peer has its usual 300 periods."""
    import sequence_jacobian as sj
    from sequence_jacobian.hetblocks.hh_sim import hh

    env, (levels, chain) = gym.make("Aiyagari1994-v0"), ham_env.tauchen(7, 0.4, 0.6)
    start, paths = ham_env.solve_equilibrium(env, grid_points=500), {}

    def inputs(w):
        a_grid, Pi, y = sj.grids.asset_grid(0, 150, 500), chain, w * levels
        return a_grid, Pi, y

    @sj.simple
    def firm(K, L, Z):
        r = 0.36 * Z * (K(-1) / L) ** -0.64 - 0.08
        w = 0.64 * Z * (K(-1) / L) ** 0.36
        return r, w

    @sj.simple
    def market(A, K):
        gap = A - K
        return gap

    model = sj.create_model([hh.add_hetinputs([inputs]), firm, market])
    fixed = {"L": start.labor, "Z": 1.0, "beta": 0.96, "eis": 1 / 3}
    rest = model.solve_steady_state(fixed, {"K": (6.5, 8.0)}, {"gap": 0.0}, solver="brentq")
    shock = {"Z": 0.05 * 0.9 ** np.arange(300)}

    def ours():
        paths["ours"] = ham_env.solve_transition(start, {"productivity": 1.05}, 0.9).path["capital"][1:200]

    def peer():
        tolerance = TOLERANCE * rest["K"]  # the same as ours, and far looser than its default
        found = model.solve_impulse_nonlinear(rest, ["K"], ["gap"], shock, tol=tolerance, verbose=False)
        paths["peer"] = rest["K"] + found["K"][:199]

    times = race(ours, peer, 5)
    finest = ham_env.solve_transition(env, {"productivity": 1.05}, 0.9, grid_points=6000).path["capital"][
        1:200
    ]
    print(
        "  largest error in capital against 6,000 nodes:",
        {k: f"{np.abs(p / finest - 1).max():.4%}" for k, p in paths.items()},
    )
    return times


def released_solve():
    """By the clock, in new processes, against the first release as git holds it."""
    root = Path(__file__).parent.parent
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(
            ["git", "archive", "0549e29"], cwd=root, check=True, capture_output=True
        ).stdout
        subprocess.run(["tar", "-x", "-C", old], input=archive, check=True)
        best = [np.inf, np.inf]
        for repeat in range(6):
            for index, tree in enumerate((root, old)):
                start, own = time.perf_counter(), os.environ | {"PYTHONPATH": str(tree)}
                subprocess.run(
                    [sys.executable, "-m", "ham_agents", "solve"],
                    cwd=tree,
                    env=own,
                    check=True,
                    capture_output=True,
                )
                best[index] = min(best[index], time.perf_counter() - start) if repeat else np.inf
    return best


def cfqi_fit():
    import torch

    data = ham_env.load_dataset("aiyagari/uniform-10k-v0")
    buffer = data.to_d3rlpy()
    torch.set_num_threads(1)
    with quiet_d3rlpy() as d3rlpy:
        td3 = d3rlpy.algos.TD3Config().create()
        td3.build_with_dataset(buffer)

    def peer():
        for _ in range(100):
            td3.update(buffer.sample_transition_batch(td3.batch_size))

    return race(lambda: CFQIConfig().create().fit(data), peer, 5)


def least_squares():
    from cvxreg.models import CR

    rng = np.random.default_rng(0)
    X = rng.uniform(-1, 1, (400, 2))
    y = -(X**2).sum(axis=1) + 0.1 * rng.normal(size=400)
    ours, peer = ConcaveLSE(), CR(shape="concave", solver="ecos")
    with warnings.catch_warnings(action="ignore"):
        times = race(lambda: ours.fit(X, y), lambda: peer.fit(X, y), 1)
    print("  sums of squares:", *(f"{((model.predict(X) - y) ** 2).sum():.5f}" for model in (ours, peer)))
    return times


def start_up():
    def command(*words):
        def run():
            start = time.perf_counter()
            subprocess.run([sys.executable, *words], check=True, capture_output=True)
            return time.perf_counter() - start

        return min(run() for _ in range(3))

    return command("-m", "ham_agents", "--help"), command("-c", "import numba, matplotlib.figure")


RACES = {
    "step": ("One step, against Pendulum-v1", single_step, 1.5),
    "vector": ("4,096 households, against CartPole's vector environment", vector_step, 1.5),
    "equilibrium": ("solve_equilibrium, against sequence-jacobian in Brent's method", equilibrium, 10),
    "path": ("A transition path with its Jacobian, against sequence-jacobian", transition, 3),
    "solve": ("ham solve with its intervals, against commit 0549e29", released_solve, 1),
    "fit": ("A CFQI fit, against 100 steps of TD3", cfqi_fit, 2),
    "lse": ("ConcaveLSE at 400 points, against cvxreg", least_squares, 20),
    "help": ("ham --help, against importing Numba and Matplotlib", start_up, 1),
}

if __name__ == "__main__":
    for key in sys.argv[1:] or RACES:
        title, measure, target = RACES[key]
        with threadpool_limits(1):
            ours, peer = measure()
        verdict = "met" if peer / ours >= target else "MISSED"
        print(
            f"{title}: {peer / ours:.1f} times ({ours:.3f} s, {peer:.3f} s). Target {target}: {verdict}",
            flush=True,
        )
