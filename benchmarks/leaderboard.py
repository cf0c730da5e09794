"""Run the published leaderboard, or a part of it: python benchmarks/leaderboard.py OUT [JOBS] [options]

Each run replaces its row in `ham_agents/benchmark/published.csv`, from which `ham leaderboard` draws
everything, and the other rows stay. Any row is what `ham benchmark --steps 4000 --seeds 1 --draws N` gives.
Runs that OUT holds are not repeated, so after a change to the library's own code, give a new folder.
"""

import argparse
import csv
from fnmatch import fnmatch
from pathlib import Path

import replay

from ham_agents import run_benchmark
from ham_agents.benchmark.algorithms import UNTUNED
from ham_agents.benchmark.baselines import BASELINES
from ham_agents.benchmark.leaderboard import BOARDS, RESULTS, STEPS
from ham_agents.text import to_csv
from ham_env.files import write_atomically

TIMED = "aiyagari/medium-10k-v0"  # its first draw is trained by d3rlpy's own loop, for the times
DATASETS = {name: list(columns.values()) for name, (_, columns) in BOARDS.items()}
LONGER = [f"aiyagari/{tier}-10k-v0" for tier in ("uniform", "medium", "expert")]
EVERYWHERE = ["cfqi-spending", "cfqi", "cfqi-icnn", "neural-model", "permanent-income", "constant"]
# Datasets, the algorithms to run on them, their steps, and the number of draws.
PLAN = [
    (DATASETS["aiyagari"], [*EVERYWHERE, "cfqi-sampled", "cfqi-icnn-sampled", *BASELINES], STEPS, 5),
    (DATASETS["aiyagari"] + DATASETS["prices"], ["cfqi-no-budget"], STEPS, 5),
    (DATASETS["aiyagari"], list(UNTUNED), STEPS, 3),
    (DATASETS["uniform"] + DATASETS["medium"], [*EVERYWHERE, *BASELINES], STEPS, 3),
    (DATASETS["prices"], [*EVERYWHERE, "td3+bc", "iql", "bc"], STEPS, 5),
    (DATASETS["1k"], [*EVERYWHERE, "cfqi-convex", "cfqi-sampled", "bc"], STEPS, 3),
    (LONGER, ["cql", "td3+bc"], 10 * STEPS, 1),
]
KEY = ("algorithm", "steps", "dataset", "draw")
COLUMNS = (
    *(*KEY, "seed", "status", "error", "warning"),
    *("consumption_loss", "standard_error", "normalized", "capital_gap", "cpu_seconds"),
    *("ranked_by", "exploitability", "capital_error", "market_clears"),
    *("tuned_for", "tuned", "settings", "fingerprint", "economy"),
    *("concave_ham_version", "d3rlpy_version", "torch_version"),
)


def matching(names, patterns):
    """The names that match any of the shell patterns, or all of them if there is no pattern."""
    return [name for name in names if any(fnmatch(name, pattern) for pattern in patterns or ["*"])]


def merge(runs, path):
    """Put the runs in the published file, each in place of any row with its algorithm, steps and data."""
    with path.open(newline="") as file:
        rows = list(csv.DictReader(file))
    for run in runs:
        timed = run["algorithm"] in BASELINES and [run[name] for name in KEY[1:]] == [STEPS, TIMED, 0]
        rows.append(run if timed or not run["steps"] else run | {"cpu_seconds": None})  # a replay is faster
    cells = [{name: short(row.get(name)) for name in COLUMNS} for row in rows]
    latest = {tuple(str(row[name]) for name in KEY): row for row in cells}
    write_atomically(path, to_csv(list(latest.values())))


def short(cell):
    return float(f"{cell:.6g}") if isinstance(cell, float) else "" if cell is None else cell


def main(words=None):
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("out", type=Path)
    parser.add_argument("jobs", type=int, nargs="?", default=1)
    parser.add_argument("--algo", nargs="+", help="only these algorithms, or patterns such as 'cfqi*'")
    parser.add_argument("--dataset", nargs="+", help="only these datasets, or patterns such as 'aiyagari/*'")
    parser.add_argument("--draws", type=int, default=5, help="only the first so many draws")
    parser.add_argument(
        "--skip-longer", action="store_true", help="leave out the runs with ten times the steps"
    )
    parser.add_argument("--results", type=Path, default=RESULTS, help="the file to merge the runs into")
    given = parser.parse_args(words)
    plan = [
        (datasets, names, steps, min(draws, given.draws))
        for all_datasets, all_names, steps, draws in PLAN
        if (datasets := matching(all_datasets, given.dataset))
        and (names := matching(all_names, given.algo))
        and not (given.skip_longer and steps > STEPS)
    ]
    for pattern in given.algo or ():
        if not any(matching(names, [pattern]) for _, names, _, _ in plan):
            parser.error(f"the leaderboard has no run of {pattern} on these datasets")
    if not plan:
        parser.error("the leaderboard has no such dataset")
    for datasets, names, steps, draws in plan:
        options = {"out": given.out, "seeds": 1, "steps": steps, "jobs": given.jobs}
        for name in names:
            if name in BASELINES and TIMED in datasets and steps == STEPS:
                run_benchmark(name, TIMED, **options)
            with replay.in_the_benchmark():
                runs = run_benchmark(name, datasets, draws=draws, **options)
            merge(runs, given.results)
            print(f"{name}: {runs!r}", flush=True)


if __name__ == "__main__":
    main()
