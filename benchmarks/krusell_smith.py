"""Aggregate shocks: python benchmarks/krusell_smith.py [accuracy] [race]

The race is at the peer's own calibration, which is Krusell and Smith's: no benefit, and their time endowment.
"""

import resource
import sys
import time

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits

import ham_env
from ham_agents import ConcaveHAMConfig

SLOPES, CAPITAL = (0.965311, 0.963244), 39.39  # an independent solver's: see tests/reference/README.md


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

    same = {
        "productivity_bad": 1,
        "productivity_good": 1,
        "unemployment_bad": 0.07,
        "unemployment_good": 0.07,
    }
    calm = ham_env.solve_equilibrium(gym.make("KrusellSmith-v0", stay_unemployed=[[0.5] * 2] * 2, **same))
    lose, pay = 0.5 * 0.07 / 0.93, 1 / 0.9 - 0.15 * 0.07 / 0.93
    twin = {
        "labor": [0.15, pay],
        "transition": [[0.5, 0.5], [lose, 1 - lose]],
        "discount": 0.99,
        "depreciation": 0.025,
    }
    twin = gym.make("Aiyagari-v0", **twin, home_production=0, temperature=0, max_assets=600)
    print(
        f"With aggregate risk off: {calm.capital / ham_env.solve_equilibrium(twin).capital - 1:+.4%} from "
        "the stationary solver. Target 0.05%"
    )

    for seed in range(500, 505):
        result = learn(env, seed)
        loss = ham_env.evaluate(result.policy, result.economy).consumption_loss
        print(
            f"Learned, seed {seed}: capital {result.capital / exact.capital - 1:+.3%}, slopes "
            f"{np.round(np.subtract(result.z, exact.z)[1::2], 5)}, loss {loss:.6%}, "
            f"{result.trouble or 'converged'}. Targets 0.5% and 0.02%",
            flush=True,
        )
    print(f"Peak memory {resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 2**20:.2f} GiB. Target 2 GB")


def timed(work):
    start = time.process_time()
    return work(), time.process_time() - start


def race():
    from HARK.ConsumptionSaving.ConsAggShockModel import KrusellSmithEconomy, KrusellSmithType

    def peer():
        # In econ-ark 0.17.2 households keep their first beliefs, so this stops early, at too low a capital.
        # Made to update them it takes several times as long, so the race as it stands favours the peer.
        market = KrusellSmithEconomy(agents=[KrusellSmithType()], verbose=True)
        market.make_Mrkv_history()
        market.give_agent_params()
        market.solve()
        return np.mean(market.history["Aprev"][market.T_discard :])

    def exact():
        result = ham_env.solve_equilibrium(env)
        assert result.statistics["den_haan_max"] < 0.01  # its time counts too
        return result.capital

    env = gym.make("KrusellSmith-v0", benefit=0, time_endowment=0.3271)
    exact()  # compiles the kernels
    ours = {"Exact": [timed(exact) for _ in range(3)], "Learned": [timed(lambda: learn(env, 0).capital)]}
    capital, seconds = timed(peer)
    ours["Exact"] += [timed(exact) for _ in range(3)]
    ours["Learned"] += [timed(lambda: learn(env, 0).capital)]
    print(f"econ-ark: {seconds:.0f} s, mean capital {capital:.3f}")
    for (name, runs), target in zip(ours.items(), (200, 20), strict=True):
        own, best = min(runs, key=lambda run: run[1])
        print(
            f"{name}: {seconds / best:.0f} times as fast ({best:.2f} s), mean capital {own:.3f}. Target "
            f"{target}"
        )


if __name__ == "__main__":
    with threadpool_limits(1):
        for measure in (accuracy, race):
            if measure.__name__ in sys.argv[1:] or len(sys.argv) == 1:
                measure()
