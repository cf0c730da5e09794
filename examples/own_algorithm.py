"""Benchmark your own algorithm. From this folder, the command line does the same:

ham benchmark --algo own_algorithm:train --algo cfqi --dataset aiyagari/expert-1k-v0 --seeds 3 --out runs/own
"""

import numpy as np

from ham_agents import run_benchmark


def train(dataset, seed):
    """Copy the mean action of the ten nearest logged states, in a resample of the data."""
    rows = np.random.default_rng(seed).integers(len(dataset), size=len(dataset))
    states, actions, scale = (
        dataset.observations[rows],
        dataset.actions[rows],
        dataset.observations.std(axis=0),
    )

    def policy(observations):
        distances = (((observations[:, None] - states) / scale) ** 2).sum(axis=2)
        return actions[distances.argpartition(10, axis=1)[:, :10]].mean(axis=1)

    return policy


if __name__ == "__main__":
    for run in run_benchmark(
        {"nearest": train, "cfqi": "cfqi"}, ["aiyagari/expert-1k-v0"], "runs/own", seeds=3
    ):
        print(f"{run['algorithm']}, seed {run['seed']}: loses {run['consumption_loss']:.3%}")
