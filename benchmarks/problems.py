"""CFQI on concave problems that are not households: python benchmarks/problems.py [NAME ...] [HEAD ...]

Each problem's optimum is known, from value iteration on a fine grid or from the Riccati equation. A figure is
a policy's regret over that of the best constant action, as the median of five draws of 10,000 transitions
with uniform actions. A fit's processor time is over that of 4,000 steps of the leaderboard's TD3+BC.
"""

import functools
import sys
import time
import warnings

import numpy as np
from scipy.linalg import solve_discrete_are
from scipy.optimize import minimize

from ham_agents import CFQIConfig
from ham_agents.benchmark.baselines import baseline_config
from ham_env.data.exports import quiet_d3rlpy

DRAWS = range(200, 205)  # the method was not tuned on these


class Problem:
    """`step(states, actions, shocks)` gives rewards, next states and terminals. Shocks are uniform draws."""

    context, shocks = None, 1

    def log(self, rows, seed, policy=None, length=20):
        """A d3rlpy `ReplayBuffer` of episodes. Without a `policy(states, rng)`, actions are uniform."""
        rng, count = np.random.default_rng(seed), rows // length
        states, steps = self.start(count, rng), []
        for _ in range(length + 1):
            actions = (
                policy(states, rng) if policy else rng.uniform(*self.bounds, (count, len(self.bounds[0])))
            )
            actions = np.clip(actions, *self.bounds)
            rewards, following, ended = self.step(states, actions, rng.random((count, self.shocks)))
            steps.append((states, actions, rewards[:, None], ended))
            states = following
        with quiet_d3rlpy() as d3rlpy:
            episodes = []
            for *arrays, ended in zip(
                *(np.stack(each, axis=1) for each in zip(*steps, strict=True)), strict=True
            ):
                stop = ended.argmax() + 1 if ended.any() else None
                episodes.append(d3rlpy.dataset.Episode(*(a[:stop].astype("f") for a in arrays), ended.any()))
            return d3rlpy.dataset.ReplayBuffer(
                d3rlpy.dataset.InfiniteBuffer(),
                episodes=episodes,
                action_space=d3rlpy.ActionSpace.CONTINUOUS,
                action_size=len(self.bounds[0]),
            )

    def regret(self, policy, episodes=100):
        """V* - V, as the discounted sum of V*(s) - Q*(s, a) over the policy's own trajectories."""
        rng = np.random.default_rng(0)
        states, alive, total = self.start(episodes, rng), np.ones(episodes), 0.0
        for period in range(int(-4 / np.log(self.gamma))):
            actions = np.clip(policy(states), *self.bounds)
            total += self.gamma**period * np.mean(alive * self.shortfall(states, actions))
            _, following, ended = self.step(states, actions, rng.random((episodes, self.shocks)))
            alive *= ~ended
            states = np.where(alive[:, None], following, states)
            if not alive.any():
                break
        return total

    @functools.cached_property
    def constant_regret(self):
        def regret(action):
            return self.regret(lambda states: np.tile(action, (len(states), 1)))

        start = np.mean(self.bounds, axis=0)
        return minimize(regret, start, method="Powell", bounds=np.transpose(self.bounds), tol=1e-3).fun

    def relative_regret(self, learner):
        return self.regret(learner.predict) / self.constant_regret


class Stock(Problem):
    """A stock in column 0, one action and perhaps an integer regime in column 1, solved on a grid."""

    regimes, quantiles = 1, 60

    def shortfall(self, states, actions):
        best = [self.value(self.solution[1], states)[:, None], actions]
        return np.subtract(*(self.q(self.solution[0], states, each) for each in best))

    def value(self, table, states):
        regime = states[:, -1].astype(int) * (self.regimes > 1)
        place = np.interp(states[:, 0], self.grid, np.arange(len(self.grid)))
        return np.interp(regime * len(self.grid) + place, np.arange(len(table)), table)

    def q(self, table, states, actions):
        shocks = np.tile((np.arange(self.quantiles) + 0.5) / self.quantiles, len(states))[:, None]
        rewards, following, ended = self.step(
            *(a.repeat(self.quantiles, 0) for a in (states, actions)), shocks
        )
        targets = rewards + self.gamma * self.value(table, following) * ~ended
        return targets.reshape(len(states), -1).mean(axis=1)

    @functools.cached_property
    def solution(self):
        """V* and the best actions, by modified policy iteration with a golden-section search."""
        regime = np.arange(self.regimes).repeat(len(self.grid))
        states = np.column_stack([np.tile(self.grid, self.regimes), regime][: 1 + (self.regimes > 1)])
        table = np.zeros(len(states))
        for _ in range(10):
            low, high = (np.full((len(states), 1), float(end[0])) for end in self.bounds)
            for _ in range(24):
                left, right = low + 0.382 * (high - low), low + 0.618 * (high - low)
                rising = (self.q(table, states, left) < self.q(table, states, right))[:, None]
                low, high = np.where(rising, left, low), np.where(rising, high, right)
            for _ in range(50):
                table = self.q(table, states, (low + high) / 2)
        return table, (low + high)[:, 0] / 2


class Inventory(Stock):
    """Orders arrive at once, demand is random, and unmet demand waits. Rewards are as noisy as demand."""

    gamma, bounds, grid = 0.95, ([0.0], [100.0]), np.linspace(-800, 1000, 901)

    def start(self, count, rng):
        return rng.uniform(-50, 100, (count, 1))

    def step(self, states, actions, shocks):
        left = states + actions - 100 * shocks
        cost = actions + 0.01 * actions**2 + np.maximum(0.5 * left, -3 * left)
        return -cost[:, 0], left, np.zeros(len(left), bool)


class LostSales(Stock):
    """An inventory whose unmet demand is lost. Q is concave, though the value of the next state is not."""

    gamma, bounds, grid = 0.9, ([0.0], [10.0]), np.linspace(0, 20, 201)

    def start(self, count, rng):
        return rng.uniform(0, 10, (count, 1))

    def step(self, states, actions, shocks):
        stock = np.minimum(states + actions, 20)
        sold = np.minimum(stock, 2 + 8 * shocks)
        profit = 4 * sold - 2 * actions - 0.5 * (stock - sold)
        return profit[:, 0], stock - sold, np.zeros(len(sold), bool)


class Reservoir(Stock):
    """Water in cubic metres is released for power. Inflow depends on the season, which is context."""

    gamma, bounds, grid = 0.95, ([0.0], [4e6]), np.linspace(0, 1e7, 201)
    context, regimes = [1], 4

    def start(self, count, rng):
        return np.column_stack([rng.uniform(0, 1e7, count), rng.integers(4, size=count)])

    def step(self, states, actions, shocks):
        water, season = states.T
        released = np.minimum(actions[:, 0], water)
        price = np.take([1.0, 0.7, 1.3, 2.0], season.astype(int))
        inflow = np.take([3e6, 3.5e6, 1e6, 0.5e6], season.astype(int)) * 2 * shocks[:, 0]
        # A shortfall against the promised release is bought in.
        revenue = 50 * price * np.sqrt(released + 1e5) - 0.05 * (actions[:, 0] - released)
        following = np.column_stack([np.minimum(water - released + inflow, 1e7), (season + 1) % 4])
        return revenue, following, np.zeros(len(water), bool)


class Liquidation(Stock):
    """Shares must be sold within ten days, at a price that trading moves. The episode then terminates."""

    gamma, bounds, grid = 0.99, ([-500.0], [2500.0]), np.linspace(-25e3, 16e3, 411)
    context, regimes, quantiles = [1], 10, 3

    def start(self, count, rng):
        return np.column_stack([rng.uniform(2e3, 1e4, count), np.zeros(count)])

    def step(self, states, actions, shocks):
        held, day = states[:, 0] - actions[:, 0] + 200 * (shocks[:, 0] - 0.5), states[:, 1]
        cost = 1e-3 * actions[:, 0] ** 2 + np.where(day == 9, 2e-4, 2e-5) * held**2
        return -cost, np.column_stack([held, np.minimum(day + 1, 9)]), day == 9


class Regulator(Problem):
    """Two coupled masses on springs, with a force on each: four states, two actions and quadratic costs."""

    gamma, bounds, shocks = 0.95, ([-4.0, -4.0], [4.0, 4.0]), 4
    A = np.array([[1, 0.2, 0, 0], [-0.4, 0.85, 0.2, 0], [0, 0, 1, 0.2], [0.2, 0, -0.3, 0.85]])
    B = np.array([[0, 0], [0.2, 0], [0, 0], [0.05, 0.2]])
    Q, R = np.diag([1, 0.3, 2, 0.3]), np.diag([0.2, 0.1])

    def start(self, count, rng):
        return rng.uniform(-1, 1, (count, 4))

    def step(self, states, actions, shocks):
        cost = ((states @ self.Q) * states).sum(axis=1) + ((actions @ self.R) * actions).sum(axis=1)
        return -cost, states @ self.A.T + actions @ self.B.T + 0.3 * (shocks - 0.5), np.zeros(len(cost), bool)

    def shortfall(self, states, actions):
        """The optimal forces are linear in the state, and stay within the bounds where it goes."""
        root = np.sqrt(self.gamma)
        P = solve_discrete_are(root * self.A, root * self.B, self.Q, self.R)
        curvature = self.R + self.gamma * self.B.T @ P @ self.B
        error = actions + states @ np.linalg.solve(curvature, self.gamma * self.B.T @ P @ self.A).T
        return ((error @ curvature) * error).sum(axis=1)


PROBLEMS = {
    each.__name__.lower(): each() for each in (Inventory, LostSales, Reservoir, Liquidation, Regulator)
}


def fitted(problem, head, seed, rows=10_000, **settings):
    """A learner that is told the discount and the context, and its processor time."""
    log = problem.log(rows, seed, length=10 if isinstance(problem, Liquidation) else 20)
    start = time.process_time()
    learner = CFQIConfig(head, gamma=problem.gamma, context=problem.context, **settings).train(log, seed)
    return learner, time.process_time() - start


def peer_seconds():
    import torch

    torch.set_num_threads(1)
    log = PROBLEMS["regulator"].log(10_000, 0)
    with quiet_d3rlpy() as d3rlpy:
        peer, start = baseline_config("td3+bc", {}).create(), time.process_time()
        peer.fit(log, 4000, 4000, logger_adapter=d3rlpy.logging.NoopAdapterFactory(), show_progress=False)
    return time.process_time() - start


def main(words):
    print(f"TD3+BC: {(budget := peer_seconds()):.1f} s", flush=True)
    for name in [name for name in PROBLEMS if name in words] or PROBLEMS:
        for head in [head for head in ("icnn", "max_affine") if head in words] or ("icnn", "max_affine"):
            learners, seconds = zip(*(fitted(PROBLEMS[name], head, draw) for draw in DRAWS), strict=True)
            regrets = sorted(map(PROBLEMS[name].relative_regret, learners))
            print(
                f"{name}, {head}: {np.median(regrets):.3%} ({regrets[0]:.3%} to {regrets[-1]:.3%}), "
                f"{np.median(seconds) / budget:.2f} of its time",
                flush=True,
            )


if __name__ == "__main__":
    with warnings.catch_warnings(action="once"):
        main(sys.argv[1:])
