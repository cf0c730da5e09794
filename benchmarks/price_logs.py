"""The equilibrium from logs at several prices, without a model: `python benchmarks/price_logs.py [HEAD]`.

It prints the error in capital and the exploitability of five draws of 10,000 uniform rows, and their medians.
"""

import sys
import time

import gymnasium as gym
import numpy as np

import ham_env
from ham_agents import CFQIConfig, ConcaveHAMConfig

OTHER = {"discount": 0.92, "risk_aversion": 3, "labor": [0.3, 1], "depreciation": 0.1, "temperature": 0}
CAPITAL = (1.13, 0.84, 1.31, 0.73, 0.63)  # over the equilibrium's, as in aiyagari-prices


def standard(draw):
    return ham_env.load_dataset("aiyagari-prices/uniform-10k-v0", draw)


def other_parameters(draw):
    capital = ham_env.solve_equilibrium(gym.make("Aiyagari-v0", **OTHER)).capital
    markets = [
        ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0", observe_prices=True, **OTHER), multiple * capital)
        for multiple in CAPITAL
    ]
    return sum(ham_env.collect(market, 2000, seed=10 * draw + k) for k, market in enumerate(markets))


if __name__ == "__main__":
    solver = ConcaveHAMConfig(CFQIConfig(*sys.argv[1:] or ["icnn"])).create()
    for log in (standard, other_parameters):
        figures = []
        for draw in range(5, 10):  # the earlier ones were seen while CFQI's backup was set
            data, start = log(draw), time.process_time()
            result = solver.fit(data)
            seconds = time.process_time() - start
            error = abs(result.capital / ham_env.solve_equilibrium(data.make_env()).capital - 1)
            figures.append((error, result.exploitability, seconds))
            print(
                log.__name__,
                draw,
                "{:.2%} {:.4%} {:.0f} s".format(*figures[-1]),
                result.converged,
                flush=True,
            )
        print(log.__name__, "median", "{:.2%} {:.4%} {:.0f} s".format(*np.median(figures, axis=0)))
