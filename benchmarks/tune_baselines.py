"""The search behind the baselines' settings: python benchmarks/tune_baselines.py OUT [JOBS]

First, each algorithm gets the same search on each tier of `aiyagari`, and once more for all tiers together.
It scans five values of the algorithm's most important setting, and then three learning rates at the best of
those. Whenever the best value lies at an edge, the range grows by one value on that side.

Then TD3+BC or IQL gets a wider search on each dataset of the leaderboard. It starts from a recipe, tries
a list of changes in turn, and keeps each that lowers the loss.

It writes `ham_agents/benchmark/winners.json`, and every trial to `benchmarks/results/search.csv` and
`search_by_dataset.csv`.
"""

import json
import sys
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import replay

import ham_env
from ham_agents.benchmark.baselines import SHARED, WINNERS, baseline_config
from ham_agents.benchmark.jobs import Job, digest, run_jobs
from ham_agents.benchmark.overrides import written
from ham_agents.benchmark.sources import SUITES
from ham_agents.text import to_csv
from ham_env.data.behaviors import TIERS

STEPS = 4000
DRAW = SEED = 1000  # the leaderboard uses neither
TRIALS = Path(__file__).with_name("results") / "search.csv"
DATASET_TRIALS = TRIALS.with_name("search_by_dataset.csv")
# The setting, the middle of its first range, and the ratio of one value to the next. The slowest come first.
KNOBS = {
    "cql": ("conservative_weight", 0.5, 10),
    "sac": ("initial_temperature", 0.01, 10),
    "iql": ("weight_temp", 30, 5),
    "awac": ("lam", 0.1, 5),
    "rebrac": ("actor_beta", 0.4, 10),
    "td3+bc": ("alpha", 2.5, 10),
    "td3": ("target_smoothing_sigma", 0.05, 3),
    "bc": ("optim_factory.weight_decay", 1e-5, 10),
}
LEARNING_RATE, LEARNING_RATE_RATIO = 1e-3, 10**0.5

# Chosen from a few dozen exploratory runs on the same draw. A smooth critic whose learning rate ends at 0 has
# a less noisy slope in the action, and faster targets carry values further in 4,000 steps.
_BOTH = {
    "activation": "gelu",
    "lr_scheduler_factory": "linear_decay",
    "critic_learning_rate": 0.01,
    "observation_scaler": "log",
    "action_scaler": "atanh",
}
RECIPES = {
    "td3+bc": _BOTH
    | {"actor_learning_rate": 0.001, "tau": 0.1, "reward_scaler.multiplier": 0.3}
    | {"alpha": 2500.0, "target_smoothing_sigma": 0.02},
    "iql": _BOTH
    | {"actor_learning_rate": 0.003, "tau": 0.2, "reward_scaler.multiplier": 0.1}
    | {"weight_temp": 100.0, "expectile": 0.7, "n_critics": 1},
}
_LINEAR = {"observation_scaler": "robust", "action_scaler": "min_max"}
CHANGES = {
    "td3+bc": [
        _LINEAR,
        {"reward_scaler.tail": 0.025},
        {"n_critics": 1},
        {"alpha": 250.0},
        {"critic_learning_rate": 0.03, "tau": 0.2},
    ],
    "iql": [_LINEAR, {"weight_temp": 25.0}, {"expectile": 0.9}],
}
# IQL reweights the logged actions, which suits a behaviour with some skill. TD3+BC can leave them far behind.
SEARCHED = [
    ("td3+bc" if label.endswith(("uniform", "random")) else "iql", label)
    for label in (dataset.removesuffix("-10k-v0") for dataset in SUITES["all-v1"])
]
# Here an actor that starves in any state loses 100%, which one draw often fails to show.
MORE_DRAWS = {"aiyagari-hours/uniform": 4}


def scan(loss, middle, ratio, reach):
    """The best of a geometric range of values, which grows until the best is not at its edge."""

    def value(step):
        return float(f"{middle * ratio**step:.2g}")

    steps = list(range(-reach, reach + 1))
    while True:
        best = min(steps, key=lambda step: (loss(value(step)), abs(step)))
        if min(steps) < best < max(steps):
            return value(best)
        steps.append(best + (1 if best > 0 else -1))


def train_and_score(config, label, draw=DRAW):
    data = ham_env.load_dataset(f"{label}-10k-v0", draw)
    policy = replay.train(config, data, SEED, STEPS)
    return {"consumption_loss": ham_env.evaluate(policy, data.make_env()).consumption_loss}


def choose(name, trial):
    """One algorithm's winners by tier, given the loss of `trial(tier, rate, value)`."""
    (knob, middle, ratio), winners = KNOBS[name], {}

    def loss(tiers, rate, value):
        return np.mean([np.log(trial(tier, rate, value)) for tier in tiers])

    for label, tiers in ({tier: [tier] for tier in TIERS} | {SHARED: TIERS}).items():
        value = scan(partial(loss, tiers, LEARNING_RATE), middle, ratio, reach=2)
        rate = scan(partial(loss, tiers, value=value), LEARNING_RATE, LEARNING_RATE_RATIO, reach=1)
        winners[label] = {"learning_rate": rate, knob: value}
        print(f"{name}, {label}: {winners[label]} loses {np.exp(loss(tiers, rate, value)):.3%}", flush=True)
    return winners


def search(name, out):
    """The winners and the trials. Those that `out` holds are not run again."""
    knob, trials = KNOBS[name][0], {}

    def trial(tier, rate, value):
        config = baseline_config(name, {"learning_rate": rate, knob: value})
        facts = {"algorithm": name, "tier": tier, "learning_rate": rate, "setting": knob, "value": value}
        job = Job(
            facts | {"config": digest(repr(config))}, partial(train_and_score, config, f"aiyagari/{tier}")
        )
        (trials[tier, rate, value],) = run_jobs([job], out)
        return trials[tier, rate, value].get("consumption_loss", 1.0)  # a run that fails loses everything

    return choose(name, trial), [trials[key] for key in sorted(trials)]


def improve(name, label, trial):
    """The best settings for one dataset, given the loss of `trial(settings, draw)`."""

    def loss(settings):
        return np.mean([trial(settings, DRAW + more) for more in range(MORE_DRAWS.get(label, 1))])

    best = RECIPES[name]
    for change in CHANGES[name]:
        best = min(best, best | change, key=loss)
    return best


def search_dataset(name, label, out):
    """The winner and the trials."""
    trials = {}

    def trial(settings, draw):
        config = baseline_config(name, settings)
        facts = {"algorithm": name, "dataset": label, "draw": draw, "settings": written(settings)}
        job = Job(facts | {"config": digest(repr(config))}, partial(train_and_score, config, label, draw))
        (trials[job.key],) = run_jobs([job], out)
        return trials[job.key].get("consumption_loss", 1.0)

    return improve(name, label, trial), list(trials.values())


def main(out, jobs):
    with ProcessPoolExecutor(jobs) as pool:
        found = dict(zip(KNOBS, pool.map(partial(search, out=out), KNOBS), strict=True))
        winners, trials = {name: found[name][0] for name in sorted(found)}, []
        searches = {pair: pool.submit(search_dataset, *pair, out) for pair in SEARCHED}
        for (name, label), finished in searches.items():
            winners[name][label], own = finished.result()
            trials += own
    WINNERS.write_text(json.dumps(winners, indent=1) + "\n")
    DATASET_TRIALS.write_text(to_csv(trials))
    TRIALS.write_text(to_csv([trial for name in sorted(found) for trial in found[name][1]]))


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1)
