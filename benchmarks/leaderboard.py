"""Run the published leaderboard: python benchmarks/leaderboard.py OUT [JOBS]

It resumes, and writes `ham_agents/benchmark/published.csv`, from which `ham leaderboard` draws everything.
Any row is what `ham benchmark --steps 4000 --seeds 1 --draws N` gives.
"""

import sys
from pathlib import Path

import replay

from ham_agents import run_benchmark
from ham_agents.benchmark.algorithms import OTHER_RIVALS, UNTUNED
from ham_agents.benchmark.baselines import BASELINES
from ham_agents.benchmark.leaderboard import BOARDS, RESULTS, STEPS
from ham_agents.text import to_csv

TIMED = "aiyagari/medium-10k-v0"  # its first draw is trained by d3rlpy's own loop, for the times
DATASETS = {name: list(columns.values()) for name, (_, columns) in BOARDS.items()}
EVERYWHERE = ["cfqi-spending", "cfqi", "cfqi-icnn", *OTHER_RIVALS]
# Datasets, the algorithms to run on them, their steps, and the number of draws.
PLAN = [
    (DATASETS["aiyagari"], [*EVERYWHERE, "cfqi-sampled", "cfqi-icnn-sampled", *BASELINES], STEPS, 5),
    (DATASETS["aiyagari"], list(UNTUNED), STEPS, 3),
    (DATASETS["uniform"] + DATASETS["medium"], [*EVERYWHERE, *BASELINES], STEPS, 3),
    (DATASETS["1k"], [*EVERYWHERE, "cfqi-convex", "cfqi-sampled", "bc"], STEPS, 3),
    (
        [f"aiyagari/{tier}-10k-v0" for tier in ("uniform", "medium", "expert")],
        ["cql", "td3+bc"],
        10 * STEPS,
        1,
    ),
]
COLUMNS = (
    *("algorithm", "steps", "dataset", "draw", "seed", "status", "error", "warning"),
    *("consumption_loss", "standard_error", "normalized", "capital_gap", "cpu_seconds"),
    *("tuned_for", "tuned", "settings", "fingerprint", "economy"),
    *("concave_ham_version", "d3rlpy_version", "torch_version"),
)


def main(out, jobs):
    run_benchmark(list(BASELINES), TIMED, out, seeds=1, steps=STEPS, jobs=jobs)
    rows = []
    for datasets, names, steps, draws in PLAN:
        with replay.in_the_benchmark():
            rows += run_benchmark(names, datasets, out, seeds=1, draws=draws, steps=steps, jobs=jobs)
        print(f"{len(rows)} runs finished", flush=True)
    for row in rows:
        row.setdefault("draw", 0)
        timed = (row["dataset"], row["draw"], row["steps"]) == (TIMED, 0, STEPS) and row[
            "algorithm"
        ] in BASELINES
        if (row["steps"] and not timed) or (row["draw"] and row["algorithm"].startswith("cfqi")):
            row.pop("cpu_seconds", None)
    RESULTS.write_text(to_csv([{name: short(row.get(name)) for name in COLUMNS} for row in rows]))


def short(cell):
    return float(f"{cell:.6g}") if isinstance(cell, float) else cell


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1)
