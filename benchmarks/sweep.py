"""Random valid economies that nobody chose: python benchmarks/sweep.py [COUNT] [FIRST_SEED]

Each is solved three times: exactly, exactly on a grid with four times the points, and from data. A run may
decline, by raising or by saying that it did not converge. It may never be wrong in silence.
"""

import json
import sys
import time
import warnings
from collections import Counter

import numpy as np

import ham_env
from ham_agents import ConcaveHAMConfig
from ham_env.catalog import make_economy

EXACT_WITHIN, LEARNED_WITHIN, STANDARD_ERRORS = 1e-4, 5e-4, 4


def log_uniform(rng, low, high):
    return float(np.exp(rng.uniform(np.log(low), np.log(high))))


def random_chain(rng):
    """An AR(1), or a chain with persistent states of its own, some of them rare, and perhaps no job."""
    states = int(rng.integers(2, 26))
    if rng.random() < 0.5:
        method = ham_env.rouwenhorst if rng.random() < 0.5 else ham_env.tauchen
        persistence = 1 - log_uniform(rng, 0.02 if method is ham_env.rouwenhorst else 2 / states**2, 1)
        return method(states, rng.uniform(0.05, 0.8), persistence)
    labor = np.sort(np.exp(rng.normal(0, rng.uniform(0.1, 1), states)))
    labor[0] *= rng.random() > 0.15
    popular = rng.dirichlet(np.full(states, 0.7)) + 1e-3
    moves = (rng.dirichlet(np.ones(states), states) + 0.02) * popular
    stay = rng.uniform(0, 0.97) * np.sqrt(rng.uniform(0.3, 1, (states, 1)))
    return labor, stay * np.eye(states) + (1 - stay) * moves / moves.sum(axis=1, keepdims=True)


def random_economy(seed):
    rng = np.random.default_rng(seed)
    (labor, transition), unit = random_chain(rng), 10 ** rng.uniform(-3, 7) if rng.random() < 0.6 else 1.0
    discount, aversion = 1 - log_uniform(rng, 0.005, 0.2), log_uniform(rng, 0.5, 10)
    share, wear, patience = rng.uniform(0.2, 0.5), (1 / discount - 1) * rng.uniform(0.5, 4), 1 / discount - 1
    intensity = (share / (patience + wear)) ** (1 / (1 - share))
    wage = (1 - share) * intensity**share
    natural = wage * labor.min() / patience  # at the highest rate that a greedy economy can have
    noisy = rng.random() < 0.15
    arguments = {
        "labor": unit * labor,
        "transition": transition,
        "discount": discount,
        "risk_aversion": aversion,
        "capital_share": share,
        "depreciation": wear,
        "home_production": unit * wage * rng.uniform(0.02, 0.3) * (labor.min() == 0 or rng.random() < 0.3),
        "borrowing_limit": unit * natural * rng.uniform(0, 0.3 if noisy else 0.95) * (rng.random() < 0.4),
        "max_assets": unit * intensity * labor.max() * log_uniform(rng, 3, 3000),
        "temperature": (unit * wage) ** (1 - aversion) * log_uniform(rng, 1e-4, 0.02) * noisy,
    }
    return make_economy("Aiyagari-v0", arguments)


def trial(seed):
    economy, row, began = random_economy(seed), {"seed": seed}, time.process_time()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        warnings.simplefilter("error", ham_env.ConvergenceWarning)
        try:
            exact = ham_env.solve_equilibrium(economy)
            finer = ham_env.solve_equilibrium(economy, grid_points=min(4 * len(exact.policy.grid), 20_000))
            row |= {"rate": finer.interest_rate, "exact_error": exact.interest_rate - finer.interest_rate}
            learned = ConcaveHAMConfig(seed=seed).create().fit(economy)
        except (ham_env.ConvergenceError, ham_env.ConvergenceWarning, ValueError) as error:
            return row | {"verdict": "declined", "why": str(error), "seconds": time.process_time() - began}
    low, high = learned.intervals["interest_rate"]
    row |= {
        "error": learned.interest_rate - row["rate"],
        "standard_error": learned.standard_errors["interest_rate"],
    }
    allowed = max(LEARNED_WITHIN, STANDARD_ERRORS * row["standard_error"])
    right = abs(row["exact_error"]) <= EXACT_WITHIN and abs(row["error"]) <= allowed
    row |= {"covered": low <= exact.interest_rate <= high, "seconds": time.process_time() - began}
    return row | {"verdict": "right" if right else "silent miss"}


def summarize(rows):
    solved = [row for row in rows if "error" in row]
    errors = 100 * np.abs([row["error"] for row in solved])
    print(f"{len(rows)} economies: {dict(Counter(row['verdict'] for row in rows))}")
    print(
        f"Exact against the finer grid: at most {100 * max(abs(r['exact_error']) for r in solved):.4f} points"
    )
    print(f"Learned: median error {np.median(errors):.4f} points, largest {errors.max():.3f}")
    print(f"95% intervals of the rate held the exact one in {np.mean([r['covered'] for r in solved]):.1%}")


if __name__ == "__main__":
    count, first = (int(word) for word in [*sys.argv[1:3], *["500", "10000"][len(sys.argv) - 1 :]])
    rows = []
    for seed in range(first, first + count):
        rows.append(trial(seed))
        print(json.dumps(rows[-1]), file=sys.stderr, flush=True)
    summarize(rows)
