"""The search behind the baselines' settings: python benchmarks/tune_baselines.py OUT [JOBS] [options]

First, each algorithm gets the same search on each tier of `aiyagari`, and once more for all tiers together.
It scans five values of the algorithm's most important setting, and then three learning rates at the best of
those. Whenever the best value lies at an edge, the range grows by one value on that side.

Then TD3+BC or IQL gets a wider search on each dataset of the leaderboard. It starts from a recipe, tries
a list of changes in turn, and keeps each that lowers the loss.

On `aiyagari-prices`, BC, TD3+BC and IQL all get that wider search. There a setting's loss is its mean
exploitability over three runs, each with its own draw and seed.

It resumes. The winners of the searches that it ran replace those in `ham_agents/benchmark/winners.json`, and
their trials those in `benchmarks/results/search.csv` and `search_by_dataset.csv`.
"""

import argparse
import csv
import json
from concurrent.futures import ProcessPoolExecutor
from functools import partial
from pathlib import Path

import numpy as np
import replay
from leaderboard import matching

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
    "bc": {name: _BOTH[name] for name in ("activation", "observation_scaler", "action_scaler")}
    | {"lr_scheduler_factory": "linear_decay", "learning_rate": 0.003},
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
    "bc": [_LINEAR, {"learning_rate": 0.001}],
}
# On `aiyagari-prices` TD3+BC is searched on narrow data too, where it needs much more cloning. With that,
# the recipe's scalers get a second chance.
PRICE_CHANGES = CHANGES | {
    "td3+bc": [
        _LINEAR,
        *({"alpha": alpha} for alpha in (250.0, 2.5, 0.25, 0.025)),
        {name: _BOTH[name] for name in _LINEAR},
    ],
    "iql": [*CHANGES["iql"], {"weight_temp": 5.0}],
}
# IQL reweights the logged actions, which suits a behaviour with some skill. TD3+BC can leave them far behind.
SEARCHED = [
    ("td3+bc" if label.endswith(("uniform", "random")) else "iql", label)
    for label in (dataset.removesuffix("-10k-v0") for dataset in SUITES["all-v1"])
]
PRICES = [dataset.removesuffix("-10k-v0") for dataset in SUITES["aiyagari-prices-v0"]]
SEARCHED_WITH_PRICES = [(name, label) for name in RECIPES for label in PRICES]
# Here an actor that starves in any state loses 100%, which one draw often fails to show.
STARVING = "aiyagari-hours/uniform"
RUNS = {STARVING: 4} | dict.fromkeys(PRICES, 3)  # of each setting, each on a draw of its own. By default, 1.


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


def train_and_score(config, label, draws):
    """The mean loss over the draws. On `aiyagari-prices`, the loss is exploitability."""
    losses = []
    for draw in draws:
        data = ham_env.load_dataset(f"{label}-10k-v0", draw)
        policy = replay.train(config, data, SEED if label == STARVING else draw, STEPS)
        score = ham_env.exploitability if label in PRICES else ham_env.evaluate
        losses.append(score(policy, data.make_env()).consumption_loss)
    return {"consumption_loss": float(np.mean(losses))}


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


def search(name, out, runs):
    """The winners by tier, and the trials. Those that `out` holds are not run again."""
    knob = KNOBS[name][0]
    trials = {}

    def trial(tier, rate, value):
        config = baseline_config(name, {"learning_rate": rate, knob: value})
        facts = {"algorithm": name, "tier": tier, "learning_rate": rate, "setting": knob, "value": value}
        facts |= {"config": digest(repr(config)), "runs": runs}
        job = Job(facts, partial(train_and_score, config, f"aiyagari/{tier}", range(DRAW, DRAW + runs)))
        (trials[tier, rate, value],) = run_jobs([job], out)
        return trials[tier, rate, value].get("consumption_loss", 1.0)  # a run that fails loses everything

    return choose(name, trial), [trials[key] for key in sorted(trials)]


def improve(name, label, trial, runs):
    """The best settings for one dataset, by the mean loss of `trial(settings, draw)` over so many draws."""

    def total_loss(settings, to_beat=np.inf):
        total = 0.0
        for draw in range(DRAW, DRAW + runs):
            total += trial(settings, draw)
            if total >= to_beat:  # no loss is negative, so further draws cannot save it
                break
        return total

    best = RECIPES[name]
    lowest = total_loss(best)
    for change in (PRICE_CHANGES if label in PRICES else CHANGES)[name]:
        if (total := total_loss(best | change, lowest)) < lowest:
            best, lowest = best | change, total
    return best


def search_dataset(name, label, out, runs):
    """The winner, under the dataset's label, and the trials."""
    trials = {}

    def trial(settings, draw):
        config = baseline_config(name, settings)
        facts = {"algorithm": name, "dataset": label, "draw": draw, "settings": written(settings)}
        job = Job(facts | {"config": digest(repr(config))}, partial(train_and_score, config, label, [draw]))
        (trials[job.key],) = run_jobs([job], out)
        return trials[job.key].get("consumption_loss", 1.0)  # also where no prices clear the market

    return {label: improve(name, label, trial, runs)}, list(trials.values())


def merge(name, winners, trials):
    """Put one search's winners and trials in the published files, in place of that search's earlier ones."""
    shipped = json.loads(WINNERS.read_text())
    shipped[name] |= winners
    dataset = trials[0].get("dataset")
    path = DATASET_TRIALS if dataset else TRIALS
    with path.open(newline="") as file:
        kept = [
            row for row in csv.DictReader(file) if (row["algorithm"], row.get("dataset")) != (name, dataset)
        ]
    path.write_text(to_csv(kept + trials))
    WINNERS.write_text(json.dumps(shipped, indent=1) + "\n")


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("jobs", type=int, nargs="?", default=1)
    parser.add_argument("--algo", nargs="+", help="only these algorithms")
    parser.add_argument(
        "--dataset",
        nargs="+",
        help="only these: FAMILY/TIER, a pattern such as 'aiyagari-prices/*', or 'tiers' for that search",
    )
    parser.add_argument("--seeds", type=int, help="runs of each setting, each with its own draw and seed")
    given = parser.parse_args(words)
    pairs = [
        (name, label)
        for name, label in [*((name, "tiers") for name in KNOBS), *SEARCHED, *SEARCHED_WITH_PRICES]
        if matching([name], given.algo) and matching([label], given.dataset)
    ]
    if not pairs:
        parser.error("there is no such search")
    with ProcessPoolExecutor(given.jobs) as pool:
        searches = {}
        for name, label in pairs:
            work = partial(search, name) if label == "tiers" else partial(search_dataset, name, label)
            searches[pool.submit(work, given.out, given.seeds or RUNS.get(label, 1))] = name, label
        for finished, (name, label) in searches.items():
            merge(name, *finished.result())
            print(f"{name} on {label}: searched", flush=True)


if __name__ == "__main__":
    main()
