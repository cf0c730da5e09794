"""`equilibrium.jacobian()` against sequence-jacobian's own households, with fixed and with chosen hours.

Both start from a solved steady state on 500 grid points, and take three inputs over 300 periods. It fails
unless ours is 3 times as fast, and within 0.5% of each Jacobian's largest entry.
"""

import sys

import gymnasium as gym
import numpy as np
import sequence_jacobian as sj
from sequence_jacobian.hetblocks import hh_labor, hh_sim
from threadpoolctl import threadpool_limits
from timing import race

import ham_env

POINTS = 500
LEVELS, CHAIN = ham_env.tauchen(7, 0.4, 0.6)
INPUTS = {"interest_rate": "r", "wage": "wage", "transfer": "transfer"}


def incomes(wage, transfer):
    y = wage * LEVELS + transfer
    we = wage * LEVELS
    T = transfer + 0 * LEVELS
    return y, we, T


def labor_supply(n):
    ne = LEVELS[:, None] * n
    return ne


def measure(hours):
    """Print the race, and return whether it met both targets."""
    env = gym.make("AiyagariHours-v0" if hours else "Aiyagari1994-v0")
    exact = ham_env.solve_equilibrium(env, grid_points=POINTS)
    block = (hh_labor.hh.add_hetoutputs([labor_supply]) if hours else hh_sim.hh).add_hetinputs([incomes])
    given = {"a_grid": sj.grids.asset_grid(0, 150, POINTS), "Pi": CHAIN, "r": exact.interest_rate}
    given |= {"wage": exact.wage, "transfer": 0.0, "beta": 0.96, "eis": 1 / 3, "frisch": 0.5, "vphi": 1.0}
    steady = block.steady_state(given)
    outputs = {"consumption": "C", "savings": "A"} | ({"labor": "NE"} if hours else {})
    found = {}
    ours, peer = race(
        lambda: found.update(ours=exact.jacobian(300)),
        lambda: found.update(peer=block.jacobian(steady, [*INPUTS.values()], [*outputs.values()], T=300)),
        5,
    )
    pairs = [(found["ours"][o][i], found["peer"][outputs[o]][INPUTS[i]]) for o in outputs for i in INPUTS]
    error = max(np.abs(mine - theirs).max() / np.abs(theirs).max() for mine, theirs in pairs)
    print(
        f"{'chosen' if hours else 'fixed'} hours: {ours:.3f} s against {peer:.3f} s, {peer / ours:.1f} times "
        f"as fast. The largest difference is {error:.2%} of the largest entry"
    )
    return peer / ours >= 3 and error < 0.005


if __name__ == "__main__":
    with threadpool_limits(1):
        met = [measure(hours) for hours in (False, True)]
    sys.exit(not all(met))
