"""Each accuracy target, measured on seeds that played no part in tuning. Name some to run only those."""

import resource
import sys
import time

import gymnasium as gym
import numpy as np
import pandas as pd

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig, solve_panel

SEEDS = range(500, 510)


def losses(env, size, seeds, head):
    fits = (CFQIConfig(head).train(ham_env.collect(env, size, seed=seed), seed) for seed in seeds)
    return [ham_env.evaluate(fit, env).consumption_loss for fit in fits]


def solve(env, seed, **settings):
    return ConcaveHAMConfig(seed=seed, **settings).create().fit(env)


def verdict(result):
    return result.trouble or "converged"


def household():
    env = gym.make("Aiyagari-v0")
    for head, seeds, target in (("max_affine", SEEDS, "0.02%"), ("icnn", SEEDS[:5], "0.01%")):
        found = losses(env, 10_000, seeds, head)
        print(f"CFQI, {head}: median loss {np.median(found):.4%}, worst {max(found):.4%}. Target {target}")


def equilibrium():
    env = gym.make("Aiyagari-v0")
    exact = ham_env.solve_equilibrium(env).capital
    for start in (None, 1, 10):
        began = time.process_time()
        results = [solve(env, seed, start_capital=start) for seed in SEEDS]
        error = np.sqrt(np.mean([(result.capital / exact - 1) ** 2 for result in results]))
        print(
            f"ConcaveHAM from capital {start}: RMS error {error:.3%}. Target 0.4%. "
            f"Mean standard error {np.mean([result.standard_error for result in results]) / exact:.3%}, "
            f"{sum(result.converged for result in results)} of {len(results)} converged, "
            f"{(time.process_time() - began) / len(results):.1f} s a run"
        )
    print(f"Peak memory so far: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB")


def aiyagari_1994():
    env = gym.make("Aiyagari1994-v0")
    exact = ham_env.solve_equilibrium(env)
    for factor, seed in zip((0.5, 2, 0.5, 2), SEEDS, strict=False):
        result = solve(env, seed, samples=100_000, start_capital=factor * exact.capital)
        gap = 100 * (result.interest_rate - exact.interest_rate)
        print(
            f"Aiyagari1994-v0 from {factor} times capital: {gap:+.3f} points, {verdict(result)}. Target 0.1"
        )


def panel():
    for seed, (sd, persistence, aversion) in zip(
        SEEDS, [(0.2, 0, 1), (0.2, 0.9, 3), (0.4, 0.6, 3), (0.4, 0.9, 5)], strict=False
    ):
        env = gym.make(
            "Aiyagari1994-v0", 10, income_sd=sd, income_persistence=persistence, risk_aversion=aversion
        )
        income, row = ham_env.collect(env, 100_000, "random", seed).observations[:, 1], np.arange(100_000)
        rows = pd.DataFrame({"id": row // 10, "year": row % 10, "income": income})
        result = solve_panel(
            rows, id="id", time="year", income="income", economy={"risk_aversion": aversion}, bootstrap=0
        )
        gap = 100 * (result.interest_rate - ham_env.solve_equilibrium(env).interest_rate)
        print(f"Panel of cell {sd, persistence, aversion}: {gap:+.3f} points, {verdict(result)}. Target 0.1")


def continuous():
    env = gym.make("AiyagariContinuous-v0")
    for head in ("max_affine", "icnn"):
        found = losses(env, 100_000, SEEDS[:3], head)
        print(f"Continuous, {head}: median loss {np.median(found):.4%}, worst {max(found):.4%}. Target 0.05%")


def job_loss():
    for seed, elasticity in zip(SEEDS, (3, -3), strict=False):
        env = gym.make("Aiyagari-v0", job_loss_elasticity=elasticity)
        exact, result = ham_env.solve_equilibrium(env), solve(env, seed)
        print(
            f"Job loss elasticity {elasticity}: capital {result.capital / exact.capital - 1:+.2%}, "
            f"labour {result.labor / exact.labor - 1:+.2%} (exact {exact.labor:.4f}), "
            f"{verdict(result)}. Target 1%"
        )


def two_assets():
    env = gym.make("MultiAsset-v0", assets=2)
    config = ConcaveHAMConfig(CFQIConfig("icnn"), start_capital=5, seed=SEEDS[0])
    result = config.create().fit(env)
    gaps = np.array(result.z) / ham_env.solve_equilibrium(env).z - 1
    print(f"Two assets, prices: {np.round(100 * gaps, 2)}%, {verdict(result)}. Target 1%")


if __name__ == "__main__":
    every = (household, equilibrium, aiyagari_1994, panel, continuous, job_loss, two_assets)
    for measure in every:
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            measure()
            sys.stdout.flush()
