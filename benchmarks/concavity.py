"""Does concavity pay? The three heads against unconstrained regressors, with the same backups and data.

The rivals are extremely randomized trees, the classic regressor of fitted Q-iteration, and the ICNN's own
network and optimizer with the sign constraints lifted. A rival's Q is maximised on a grid.
"""

import sys
import warnings
from dataclasses import dataclass

import numpy as np
from sklearn.ensemble import ExtraTreesRegressor

import ham_env
from ham_agents import CFQIConfig
from ham_agents.cfqi import q_function
from ham_agents.heads import ICNN
from ham_agents.text import percent, to_markdown

SEEDS = range(3)
CHOICES = np.linspace(0, 1, 41)


class ValuesOnly:
    """What CFQI asks of a head, for one whose Q is maximised on a grid."""

    kinked = True

    def expand(self, X, last, smoothing):
        return self.value(X), 0.0, 0.0


class Trees(ValuesOnly):
    def fit(self, X, y, sample_weight=None):
        self.forest = ExtraTreesRegressor(10, min_samples_leaf=self.leaf, random_state=0).fit(
            X, y, sample_weight
        )
        return self

    def value(self, X):
        return self.forest.predict(X)


class FreeNetwork(ValuesOnly, ICNN):
    def _signs(self, layers, inputs):
        return 0 * super()._signs(layers, inputs)

    def _fit(self, *arguments):
        self.lipschitz = None  # its bound on slopes holds only for convex networks
        super()._fit(*arguments)


@dataclass(frozen=True)
class Unconstrained(CFQIConfig):
    rival: str = "trees"

    def _head(self, planes, **settings):
        if self.rival == "network":
            return FreeNetwork(warm_steps=2, seed=self.seed, **settings)
        trees = Trees()
        trees.leaf = 5 if self.backup == "sampled" else 1  # only the sampled backup's targets are noisy
        return trees


def on_a_grid(objective, region, start, kinked):
    """In place of `maximize`: the best of 41 choices, then of 41 around it."""
    rows, low, high = np.arange(len(start)), region.low[:, 0], region.high[:, 0]
    for _ in range(2):
        savings = low[:, None] + (high - low)[:, None] * CHOICES
        q = objective(rows.repeat(len(CHOICES)), savings.reshape(-1, 1), 0.0)[0].reshape(savings.shape)
        best = q.argmax(axis=1)
        low = savings[rows, np.maximum(best - 1, 0)]
        high = savings[rows, np.minimum(best + 1, len(CHOICES) - 1)]
    return savings[rows, best][:, None], q[rows, best]


def main(size):
    env, exact_maximum, rows = (
        ham_env.load_dataset("aiyagari/uniform-1k-v0").make_env(),
        q_function.maximize,
        [],
    )
    for name in ("max_affine", "icnn", "convex", "network", "trees"):
        concave = name not in ("network", "trees")
        q_function.maximize = exact_maximum if concave else on_a_grid
        rows.append([name if concave else f"unconstrained {name}"])
        for backup in ("factored", "sampled"):
            # Setting planes selects the paper's heads, one for each state. These are their usual numbers.
            settings = {
                "backup": backup,
                "tolerance": 0.05,
                "planes": "paper" if backup == "sampled" else 128,
            }
            config = CFQIConfig(name, **settings) if concave else Unconstrained(rival=name, **settings)
            fits = (config.train(ham_env.collect(env, size, seed=seed), seed) for seed in SEEDS)
            low, middle, high = sorted(ham_env.evaluate(fit, env).consumption_loss for fit in fits)
            rows[-1].append(f"{percent(middle, 2)} ({percent(low, 2)} to {percent(high, 2)})")
        print(rows[-1], file=sys.stderr, flush=True)
    print(to_markdown(["Regressor", "Factored", "Sampled"], rows))


if __name__ == "__main__":
    with warnings.catch_warnings(action="ignore"):
        main(int(sys.argv[1]) if len(sys.argv) > 1 else 1000)
