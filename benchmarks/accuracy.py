"""Each accuracy target, measured on seeds that played no part in tuning. Name some to run only those."""

import json
import resource
import sys
import time
from itertools import product
from pathlib import Path

import gymnasium as gym
import numpy as np
import pandas as pd

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig, solve_panel
from ham_env.market.statistics import EulerTest

REFERENCE = Path(__file__).parent.parent / "tests" / "reference"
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


def limit_of(economy, chain):
    """The exact equilibrium with the true utility, and a chain that was counted."""
    return ham_env.solve_equilibrium(economy.replace(transition=chain))


def one_log():
    for seed, aversion in zip(SEEDS, (1, 2, 3, 4, 5), strict=False):
        env = gym.make("Aiyagari-v0", risk_aversion=aversion, temperature=0, max_assets=50, z=(1.0, 0.16))
        data, counts = ham_env.collect(env, 20_000, seed=seed), np.zeros((2, 2))
        np.add.at(counts, (data.observations[:, 1].astype(int), data.next_observations[:, 1].astype(int)), 1)
        limit = limit_of(env.unwrapped.economy, counts / counts.sum(axis=1, keepdims=True))
        result = solve(data, seed)
        print(
            f"One log, risk aversion {aversion}: capital {result.capital / limit.capital - 1:+.5%} from the "
            f"limit, {verdict(result)}. Target 0.05%"
        )


def equilibrium():
    env, errors, euler, began = gym.make("Aiyagari-v0"), [], [], time.process_time()
    economy, exact = env.unwrapped.economy, ham_env.solve_equilibrium(env).capital
    for seed in range(500, 540):
        result = solve(env, seed)
        limit = limit_of(economy, result.model.income.chain.transition)
        errors.append([result.capital / exact - 1, limit.capital / exact - 1])
        euler.append(
            EulerTest.of(result.economy.task, result.distribution, result.policy).summary(result.economy)[
                "euler_error_mean"
            ]
        )
    ours, limit = np.sqrt(np.mean(np.square(errors), axis=0))
    print(
        f"ConcaveHAM, 40 seeds: RMS error in capital {ours:.3%}, {ours / limit:.2f} times the limit's. "
        "Target 1.2"
    )
    print(
        f"Mean Euler error under the true model {np.mean(euler):.3%}, worst seed {max(euler):.3%}. Target "
        "0.1%"
    )
    print(
        f"{(time.process_time() - began) / 40:.1f} s a run, peak memory so far "
        f"{resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1024:.0f} MB"
    )


def one_dataset():
    env = gym.make("Aiyagari-v0")
    exact = ham_env.solve_equilibrium(env).capital
    logs = (ham_env.collect(env, 10_000, seed=seed) for seed in range(500, 540))
    errors = [ConcaveHAMConfig().create().fit(log).capital / exact - 1 for log in logs]
    print(f"10,000 rows, 40 seeds: RMS error in capital {np.sqrt(np.mean(np.square(errors))):.3%}")


def table_ii():
    inside, worst = 0, 0.0
    for seed, (sd, persistence, aversion) in enumerate(
        product((0.2, 0.4), (0, 0.3, 0.6, 0.9), (1, 3, 5)), 500
    ):
        env = gym.make(
            "Aiyagari1994-v0", income_sd=sd, income_persistence=persistence, risk_aversion=aversion
        )
        result, exact = solve(env, seed), ham_env.solve_equilibrium(env).interest_rate
        low, high = result.intervals["interest_rate"]
        inside, worst = (
            inside + (result.converged and low <= exact <= high),
            max(worst, abs(result.interest_rate - exact)),
        )
    print(
        f"Table II: {inside} of 24 rates inside their intervals, and at most {100 * worst:.3f} points off. "
        "Target 21"
    )


def spending():
    cases = {
        "Aiyagari-v0": ("Aiyagari-v0", {}, "none"),
        "Risk aversion 10": ("Aiyagari-v0", {"risk_aversion": 10}, "0.05%"),
        "Risk aversion 10, no home production": ("Aiyagari1994-v0", {"risk_aversion": 10}, "0.05%"),
        "16 assets": ("MultiAsset-v0", {"assets": 16}, "0.02%"),
        "Hours": ("AiyagariHours-v0", {}, "none"),
    }
    for title, (name, arguments, target) in cases.items():
        env, config = gym.make(name, **arguments), CFQIConfig(reward="spending")
        fits = (config.train(ham_env.collect(env, 10_000, seed=seed), seed) for seed in SEEDS)
        found = [ham_env.evaluate(fit, env).consumption_loss for fit in fits]
        print(
            f"{title}, by spending: median loss {np.median(found):.4%}, worst {max(found):.4%}. Target "
            f"{target}"
        )
    print("PyTorch was", "imported" if "torch" in sys.modules else "not imported")


def references():
    """Taxes, hours and bonds, against the outside figures that the tests use."""
    for seed, row in enumerate(pd.read_csv(REFERENCE / "stationary.csv").itertuples(), 500):
        env = gym.make(row.env, **json.loads(row.arguments))
        exact, learned = ham_env.solve_equilibrium(env), solve(env, seed, samples=100_000)
        gaps = [100 * (each.interest_rate - row.interest_rate) for each in (exact, learned)]
        print(
            f"{row.env} {row.arguments}: exact {gaps[0]:+.4f} points, learned {gaps[1]:+.4f}, "
            f"{verdict(learned)}. Targets 0.003 and 0.05"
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
    config = ConcaveHAMConfig(start_capital=5, seed=SEEDS[0])
    result = config.create().fit(env)
    gaps = np.array(result.z) / ham_env.solve_equilibrium(env).z - 1
    print(f"Two assets, prices: {np.round(100 * gaps, 2)}%, {verdict(result)}. Target 1%")


if __name__ == "__main__":
    every = (
        spending,
        one_log,
        one_dataset,
        equilibrium,
        table_ii,
        references,
        household,
        panel,
        continuous,
        job_loss,
        two_assets,
    )
    for measure in every:
        if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
            measure()
            sys.stdout.flush()
