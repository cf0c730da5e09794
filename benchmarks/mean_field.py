"""The cost of exploitability and of the vector market, and how that market's error falls with its size.

usage: python benchmarks/mean_field.py

It exits with 1 if a figure is outside its limit.
"""

import sys

import gymnasium as gym
import numpy as np
from timing import race

import ham_env

HOUSEHOLDS = 10_000
ACTION = 0.7


def constant(observations):
    return np.full((len(observations), 1), ACTION)


def exploitability_in_evaluations(policy):
    """`evaluate` is timed with its optimum already solved, and `exploitability` solves its own each time."""
    env = gym.make("Aiyagari-v0")
    ours, peer = race(lambda: ham_env.exploitability(policy, env), lambda: ham_env.evaluate(policy, env), 5)
    return ours / peer


def market_in_bare_steps(**arguments):
    actions = np.full((HOUSEHOLDS, 1), ACTION, np.float32)

    def ten_steps(envs):
        envs.reset(seed=0)
        return lambda: [envs.step(actions) for _ in range(10)]

    inner, bare = (
        gym.make_vec("Aiyagari-v0", HOUSEHOLDS, max_episode_steps=-1, **arguments) for _ in range(2)
    )
    ours, peer = race(ten_steps(ham_env.VectorEquilibriumWrapper(inner)), ten_steps(bare), 30)
    return ours / peer


def capital_error(households, exact, burn_in=100, periods=3000):
    """The root mean square of the market's capital over the stationary one, less 1."""
    market = ham_env.VectorEquilibriumWrapper(gym.make_vec("Aiyagari-v0", households))
    observations, _ = market.reset(seed=households)
    errors = []
    for _ in range(burn_in + periods):
        observations = market.step(constant(observations))[0]
        errors.append(market.capital / exact - 1)
    return np.sqrt(np.mean(np.square(errors[burn_in:])))


def main():
    env = gym.make("Aiyagari-v0")
    optimum = ham_env.solve_household(env)
    sizes = [100, 1000, 10_000]
    errors = [capital_error(size, ham_env.exploitability(constant, env).capital) for size in sizes]
    for size, error in zip(sizes, errors, strict=True):
        print(f"Capital's error with {size:,} households: {error:.2%}")
    figures = [
        ("The power of N in that error", np.polyfit(np.log(sizes), np.log(errors), 1)[0], -0.6, -0.4),
        (
            "Exploitability of a constant, in calls of evaluate",
            exploitability_in_evaluations(constant),
            0,
            20,
        ),
        ("The same, of the exact policy", exploitability_in_evaluations(optimum), 0, 20),
        ("A step of the market, in bare vector steps", market_in_bare_steps(), 0, 2),
        ("The same, with observe_prices", market_in_bare_steps(observe_prices=True), 0, 2),
    ]
    for name, value, low, high in figures:
        print(f"{name}: {value:.2f} (limits {low} to {high})")
    return any(not low <= value <= high for _, value, low, high in figures)


if __name__ == "__main__":
    sys.exit(main())
