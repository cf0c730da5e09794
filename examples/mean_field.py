"""Three ways to look for a mean-field equilibrium, with the exploitability of each round's policy.

Each round, households respond optimally to the current prices, and the firm prices the capital that they
would supply in the long run. The methods differ only in the weight that stays on the old prices.

usage: python examples/mean_field.py [ROUNDS]
"""

import sys
import warnings

import gymnasium as gym

import ham_env

# Some rounds overshoot to interest rates at which only max_assets limits saving. That is expected here.
warnings.filterwarnings("ignore", ".*above the rate of time preference")

DAMPING = {
    "Plain iteration": lambda k: 0,
    "Damping": lambda k: 0.9,
    "Fictitious play": lambda k: k / (k + 1),  # so that prices are the mean of all so far
}
rounds = int(sys.argv[1]) if len(sys.argv) > 1 else 12
markets = {name: ham_env.EquilibriumWrapper(gym.make("Aiyagari-v0"), capital=6) for name in DAMPING}

print("Round", *(f"{name:>16}" for name in markets))
for k in range(1, rounds + 1):
    losses = []
    for name, market in markets.items():
        policy = ham_env.solve_household(market).predict  # the best response, without choice noise
        losses.append(ham_env.exploitability(policy, market).consumption_loss)
        market.update(policy, periods=None, damping=DAMPING[name](k))
    print(f"{k:5}", *(f"{loss:16.2%}" for loss in losses))
