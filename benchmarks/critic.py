"""The accuracy of `solve_policy` and the speed of `diagnose`: python benchmarks/critic.py [accuracy|speed]"""

import sys
import time

import gymnasium as gym
import numpy as np
from threadpoolctl import threadpool_limits
from timing import race

import ham_env
from ham_agents.benchmark.baselines import baseline_config
from ham_agents.text import to_markdown
from ham_env.data.behaviors import behavior_policy
from ham_env.data.exports import quiet_d3rlpy

# Each family's finer grid, for a deterministic and for a random policy: at least 2.5 times the default.
FINER = {
    "aiyagari": (8000, 8000),
    "aiyagari-continuous": (1600, 1600),
    "aiyagari-hours": (3000, 3000),
    "krusell-smith": (1500, 1200),
    "life-cycle": (2700, 400),
    "multi-asset-2": None,
}
PAIRS, EPISODES = 5, 4000


def rollouts(data, policy, row):
    """Discounted returns from a logged state and action, from the vector environment alone."""
    envs, task = gym.make_vec(data.env_id, EPISODES, max_episode_steps=-1, **data.arguments), data.task
    holdings, entries = np.split(data.observations[row], [task.budget.assets])
    envs.reset(
        seed=int(row), options={"assets": holdings, **dict(zip(task.states.names, entries, strict=True))}
    )
    actions, total, weight = np.tile(data.actions[row], (EPISODES, 1)), 0.0, np.ones(EPISODES)
    while weight.max() > 1e-5:
        seen, rewards, died, _, _ = envs.step(actions)
        total, weight, actions = total + weight * rewards, weight * task.discount * ~died, policy(seen)
    return total


def accuracy():
    table, rng = [], np.random.default_rng(2**31)
    for family, finer in FINER.items():
        data = ham_env.load_dataset(f"{family}/medium-10k-v0")
        env, action = data.make_env(), np.median(data.actions, axis=0)
        medium = behavior_policy("medium", env.unwrapped.economy)

        def constant(seen, action=action):
            return np.tile(action, (len(seen), 1))

        def noisy(seen, medium=medium):
            return medium.sample(seen.astype(float), rng)

        for index, (name, policy, acting) in enumerate(
            (("constant", constant, constant), ("medium", medium, noisy))
        ):
            values, rows = ham_env.solve_policy(policy, env, rollouts=1000), rng.choice(len(data), PAIRS)
            pairs = data.observations[rows], data.actions[rows]
            returns = np.array([rollouts(data, acting, row) for row in rows])
            noise = np.hypot(returns.std(axis=1) / EPISODES**0.5, values.standard_error(*pairs))
            scores = (values.predict_value(*pairs) - returns.mean(axis=1)) / noise
            error = "n/a"
            if finer:
                q, better = (
                    each.predict_value(data.observations, data.actions)
                    for each in (values, ham_env.solve_policy(policy, env, grid_points=finer[index]))
                )
                error = f"{np.abs(q - better).max() / better.std():.4%}"
            table.append([family, name, f"{np.abs(scores).max():.1f}", error])
    header = ["Family", "Policy", "Largest gap to rollouts (standard errors)", "To a finer grid (of Q's sd)"]
    print(to_markdown(header, table))


def speed():
    data = ham_env.load_dataset("aiyagari/medium-10k-v0")
    env, buffer, table = data.make_env(), data.to_d3rlpy(), []
    with quiet_d3rlpy() as d3rlpy:
        configs = {
            "d3rlpy's defaults": d3rlpy.algos.TD3PlusBCConfig(gamma=0.95),
            "The leaderboard's": baseline_config("td3+bc", {"gamma": 0.95}),
        }
        for name, config in configs.items():
            algorithm, logs = config.create(), d3rlpy.logging.NoopAdapterFactory()

            def train(algorithm=algorithm, logs=logs):
                algorithm.fit(
                    buffer, n_steps=100, n_steps_per_epoch=100, logger_adapter=logs, show_progress=False
                )

            train()
            start = time.process_time()
            ham_env.diagnose(algorithm, env, data)
            first = time.process_time() - start
            ours, theirs = race(lambda algorithm=algorithm: ham_env.diagnose(algorithm, env, data), train, 3)
            table.append([name, f"{first:.2f}", f"{ours:.2f}", f"{theirs:.2f}", f"{ours / theirs:.2f}"])
    print(to_markdown(["Networks", "First diagnose (s)", "diagnose (s)", "100 steps (s)", "Ratio"], table))


if __name__ == "__main__":
    with threadpool_limits(1):
        for part in sys.argv[1:] or ("accuracy", "speed"):
            {"accuracy": accuracy, "speed": speed}[part]()
