"""CFQI's heads: python benchmarks/heads.py [policies] [sampled] [imperfect] [equilibria] [NAME ...]

A loss is the median over five draws of 10,000 transitions, none of which the heads were tuned on. A time is
the median processor time of a fit, over that of 4,000 steps of d3rlpy's TD3+BC in the same run. An
equilibrium is that of `ham solve --head`. Names of economies or heads restrict the run to them.
"""

import sys
import time
import warnings
from dataclasses import replace

import gymnasium as gym
import numpy as np
from scipy.stats import trim_mean

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig
from ham_agents.benchmark.baselines import baseline_config
from ham_agents.benchmark.leaderboard import STEPS
from ham_agents.bridge.training import train
from ham_env.data.behaviors import TIERS

DRAWS, HEADS = range(5), ("icnn", "max_affine")
LEISURE = {"frisch": 0, "consumption_share": 0.4, "progressivity": 0.15, "labor_tax": 0.2}
GOVERNMENT = {
    "spending_to_output": 0.15,
    "debt_to_output": 0.5,
    "consumption_tax": 0.05,
    "balance": "labor_tax",
}
# Families of standard datasets, or ids with their arguments. The last five are far from the defaults.
POLICIES = {
    **dict.fromkeys(["aiyagari-hours", "krusell-smith", "multi-asset-4", "multi-asset-8", "life-cycle"]),
    "leisure": ("AiyagariHours-v0", LEISURE),
    "other-hours": (
        "AiyagariHours-v0",
        {"frisch": 1, "risk_aversion": 1.5, "income_states": 5, "labor_tax": 0.3},
    ),
    "other-leisure": (
        "AiyagariHours-v0",
        LEISURE | {"consumption_share": 0.6, "progressivity": 0.3, "risk_aversion": 2, "max_assets": 80},
    ),
    "other-cycle": ("KrusellSmith-v0", {"discount": 0.96, "depreciation": 0.08, "risk_aversion": 3}),
    "other-assets": ("MultiAsset-v0", {"assets": 6, "risk_aversion": 2, "discount": 0.93}),
    "other-life": ("LifeCycle-v0", {"risk_aversion": 4, "replacement_rate": 0.3, "progressivity": 0.1}),
}
EQUILIBRIA = {
    **{
        name: (name, {})
        for name in (
            *("Aiyagari-v0", "Aiyagari1994-v0", "AiyagariContinuous-v0", "AiyagariHours-v0"),
            *("Huggett-v0", "MultiAsset-v0", "LifeCycle-v0", "KrusellSmith-v0"),
        )
    },
    "government": ("AiyagariHours-v0", GOVERNMENT),
}


def chosen(names):
    return [name for name in names if name in sys.argv] or ([] if set(sys.argv) & NAMES else names)


def heads():
    return [head for head in HEADS if head in sys.argv] or HEADS


def draws_of(name, tier):
    if not POLICIES.get(name):
        return [ham_env.load_dataset(f"{name}/{tier}-10k-v0", draw) for draw in DRAWS]
    env = gym.make(POLICIES[name][0], **POLICIES[name][1])
    return [ham_env.collect(env, 10_000, tier, seed=draw) for draw in DRAWS]


def measure(config, datasets):
    """The losses, and the median time."""
    losses, times = [], []
    for seed, data in enumerate(datasets):
        start = time.process_time()
        policy = config.train(data, seed)
        times.append(time.process_time() - start)
        losses.append(ham_env.evaluate(policy, data.make_env(), households=100).consumption_loss)
    return np.sort(losses), np.median(times)


def shown(losses):
    return f"{np.median(losses):.4%} ({losses[0]:.4%} to {losses[-1]:.4%})"


def policies():
    import torch

    torch.set_num_threads(1)
    data, peer = ham_env.load_dataset("aiyagari-hours/uniform-10k-v0"), baseline_config("td3+bc", {})
    train(peer, data, 0, 10)
    start = time.process_time()
    train(peer, data, 0, STEPS)
    print(f"TD3+BC: {(budget := time.process_time() - start):.1f} s", flush=True)
    for name in chosen(POLICIES):
        cases = [(head, "uniform") for head in heads()]
        cases += [("icnn", "medium")] * ("icnn" in heads() and not POLICIES[name])
        for head, tier in cases:
            losses, seconds = measure(CFQIConfig(head), draws_of(name, tier))
            print(f"{name}, {tier}, {head}: {shown(losses)}, {seconds / budget:.2f} of its time", flush=True)


def sampled():
    runs = []
    for tier in TIERS:
        losses, seconds = measure(CFQIConfig("icnn", "sampled"), draws_of("aiyagari", tier))
        runs.extend(losses)
        print(f"aiyagari, {tier}, icnn, sampled backup: {shown(losses)}, {seconds:.1f} s", flush=True)
    print(f"The interquartile mean, as on the leaderboard: {trim_mean(runs, 0.25):.3%}")


def imperfect():
    """Noisy rewards, and narrow data with chosen hours."""
    noisy = [
        replace(data, rewards=data.rewards + np.random.default_rng(seed).normal(0, 0.2, len(data)))
        for seed, data in enumerate(draws_of("aiyagari", "uniform"))
    ]
    cases = {"aiyagari, uniform, reward noise of 0.2": noisy}
    cases |= {
        f"aiyagari-hours, {tier}": draws_of("aiyagari-hours", tier) for tier in ("expert", "rule-of-thumb")
    }
    for name, datasets in cases.items():
        for head in heads():
            print(f"{name}, {head}: {shown(measure(CFQIConfig(head), datasets)[0])}", flush=True)


def equilibria():
    for name in chosen(EQUILIBRIA):
        env = gym.make(EQUILIBRIA[name][0], **EQUILIBRIA[name][1])
        exact = ham_env.solve_equilibrium(env)
        for head in heads():
            start = time.process_time()
            result = ConcaveHAMConfig(CFQIConfig(head)).create().fit(env)
            capital = f"capital {result.capital / exact.capital - 1:+.2%}, " if exact.capital else ""
            print(
                f"{name}, {head}: rate {100 * (result.interest_rate - exact.interest_rate):+.4f} points, "
                f"{capital}Euler error {result.statistics['euler_error_mean']:.3%}, "
                f"{time.process_time() - start:.0f} s. {result.trouble or 'Converged'}",
                flush=True,
            )


PARTS = {part.__name__: part for part in (policies, sampled, imperfect, equilibria)}
NAMES = {*POLICIES, *EQUILIBRIA}

if __name__ == "__main__":
    if unknown := set(sys.argv[1:]) - NAMES - set(PARTS) - set(HEADS):
        sys.exit(f"unknown names {sorted(unknown)}. Choose among {[*PARTS, *HEADS, *sorted(NAMES)]}")
    with warnings.catch_warnings(action="once"):
        for part in [part for part in PARTS if part in sys.argv] or PARTS:
            PARTS[part]()
