"""Each speed target, as a ratio to its peer in the same run. `make bench` runs this.

Ours and the peer alternate after a warm-up, on one thread, and each keeps its best time.
"""

import os
import resource
import subprocess
import sys
import tempfile
import time
import tracemalloc
import warnings
from dataclasses import dataclass
from functools import partial
from pathlib import Path

import gymnasium as gym
import numpy as np
import peers
from threadpoolctl import threadpool_limits
from timing import race

import ham_env
from ham_agents import CFQIConfig
from ham_agents.heads import ConcaveLSE
from ham_env.data.exports import quiet_d3rlpy
from ham_env.economy import CRRA, DiscreteAR1, Government, LeisurePreferences, OneAsset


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


@dataclass(frozen=True)
class FlatTax(Government):
    def tax(self, earnings, interest):
        return 0.2 * earnings + 0.1 * interest


@dataclass(frozen=True)
class Isoelastic(LeisurePreferences):
    def u(self, consumption, hours):
        return (1 - consumption**-2.0) / 2 - hours**3 / 3


def own_part(part, shipped_id, **shipped):
    """A steady state and a path, with a user's own part and with the shipped one of the same formula."""
    preferences = CRRA(discount=0.96, risk_aversion=3, frisch=0.5 * ("Hours" in shipped_id))
    parts = {"preferences": preferences, "shocks": DiscreteAR1(), "budget_set": OneAsset(max_assets=150)}
    ham_env.register("Own-v0", **parts | part, z=gym.make(shipped_id).unwrapped.z, effective_hours=0.82)

    def solve(env_id, **arguments):
        return ham_env.solve_transition(gym.make(env_id, **arguments), {"productivity": 1.05}, 0.9)

    return race(lambda: solve("Own-v0"), lambda: solve(shipped_id, **shipped), 3)


def path_from_a_log():
    """By the clock, in new processes, against commit 982a347 as git holds it. Kernels are compiled first."""
    root, words = (
        Path(__file__).parent.parent,
        "transition --data aiyagari/uniform-10k-v0 --change labor_tax=0.2",
    )
    with tempfile.TemporaryDirectory() as old:
        archive = subprocess.run(["git", "archive", "982a347"], cwd=root, check=True, capture_output=True)
        subprocess.run(["tar", "-x", "-C", old], input=archive.stdout, check=True)
        times = []
        for tree in (root, old):
            run = partial(
                subprocess.run,
                cwd=tree,
                env=os.environ | {"PYTHONPATH": str(tree)},
                check=True,
                capture_output=True,
            )
            run([sys.executable, "-m", "ham_agents", *words.split()])
            start = time.perf_counter()
            run([sys.executable, "-m", "ham_agents", *words.split()])
            times.append(time.perf_counter() - start)
    return times


def pension_path():
    """Abolishing Conesa and Krueger's pensions, against a rise in debt where households live for ever."""
    government = {
        "spending_to_output": 0.2,
        "debt_to_output": 0.6,
        "transfer_to_output": 0.05,
        "balance": "labor_tax",
    }
    debt = gym.make(
        "Aiyagari1994-v0", consumption_share=0.4, capital_tax=0.3, consumption_tax=0.05, **government
    )
    times = race(
        lambda: ham_env.solve_transition(gym.make("LifeCycle-v0"), {"replacement_rate": 0.0}).figures,
        lambda: ham_env.solve_transition(debt, {"debt_to_output": 1.0}).figures,
        1,
    )
    print(
        f"  this process's peak memory: {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB"
    )
    return times


def more_ages():
    """A steady state with each year of `LifeCycle-v0` cut into ten periods, against the annual one."""
    annual, peaks = gym.make("LifeCycle-v0"), []
    given = annual.unwrapped.economy.arguments
    survival = np.append(np.repeat(given["survival"][:-1], 10) ** 0.1, [1.0] * 9 + [0.0])
    finer = gym.make(
        "LifeCycle-v0",
        age_profile=np.repeat(given["age_profile"], 10),
        survival=survival,
        working_years=450,
        discount=0.97**0.1,
        depreciation=0.006,
        population_growth=0.0011,
        transition=[[0.978, 0.022], [0.022, 0.978]],
        max_assets=2000,
    )
    # The annual economy's default prices are its equilibrium, so the other starts from its own too.
    finer = gym.make("LifeCycle-v0", **ham_env.solve_equilibrium(finer).economy.arguments)
    for env in (finer, annual):
        tracemalloc.start()
        ham_env.solve_equilibrium(env)
        peaks.append(tracemalloc.get_traced_memory()[1])
        tracemalloc.stop()
    print(f"  memory: {peaks[0] / peaks[1]:.1f} times as much, {peaks[0] / 2**30:.2f} GiB")
    return race(lambda: ham_env.solve_equilibrium(finer), lambda: ham_env.solve_equilibrium(annual), 2)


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
    "equilibrium": ("solve_equilibrium, against sequence-jacobian in Brent's method", peers.equilibrium, 10),
    "path": (
        "A path with its Jacobian, against sequence-jacobian",
        partial(peers.productivity_path, False),
        5,
    ),
    "hours": ("The same with chosen hours", partial(peers.productivity_path, True), 3),
    "debt": ("A steady state with debt, a balancing tax and hours", peers.government_steady_state, 5),
    "debt-path": ("A path with those", peers.government_path, 3),
    "hark": ("A life-cycle household, against HARK", peers.life_cycle, 5),
    "own-tax": (
        "A user's tax, against the shipped one",
        partial(own_part, {"government": FlatTax()}, "Aiyagari1994-v0", labor_tax=0.2, capital_tax=0.1),
        1 / 5,
    ),
    "own-utility": (
        "A user's utility, against the shipped one",
        partial(own_part, {"preferences": Isoelastic(discount=0.96)}, "AiyagariHours-v0"),
        1 / 5,
    ),
    "log-path": ("ham transition from a log, against commit 982a347", path_from_a_log, 4),
    "pensions": ("A path over the life cycle, against one without", pension_path, 1 / 20),
    "ages": ("Ten times the ages", more_ages, 1 / 10),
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
            f"{title}: {peer / ours:.3g} times as fast ({ours:.3f} s, {peer:.3f} s). Target {target:.2g}: "
            f"{verdict}",
            flush=True,
        )
