"""The leaderboard of docs/benchmark.md: python benchmarks/leaderboard.py OUT [JOBS]"""

import sys
from pathlib import Path

import numpy as np

from ham_agents import run_benchmark
from ham_agents.benchmark.summary import plot, summarize
from ham_agents.report.text import percent, to_markdown
from ham_env.data.behaviors import TIERS

STEPS, SEEDS = 4000, 3
ENTRANTS = {
    "10k": ["cfqi", "cfqi-icnn", "cfqi-sampled", "constant", "bc", "td3", "td3+bc", "iql", "cql", "awac"],
    "1k": ["cfqi", "cfqi-convex", "cfqi-sampled", "cfqi-icnn-sampled", "cfqi-convex-sampled"],
}


def main(out, jobs):
    for size, algorithms in ENTRANTS.items():
        datasets = [f"aiyagari/{tier}-{size}-v0" for tier in TIERS]
        runs = run_benchmark(algorithms, datasets, out, seeds=SEEDS, steps=STEPS, jobs=jobs)
        summary = summarize([{**run, "seconds": run.get("cpu_seconds")} for run in runs])
        rows = []
        for name in algorithms:
            *tiers, overall = (line for line in summary if line["algorithm"] == name)
            low, high = (percent(overall[f"consumption_loss_{end}"], 2) for end in ("low", "high"))
            losses = [percent(line["consumption_loss"], 2) for line in (*tiers, overall)]
            rows.append(
                [
                    name,
                    *losses[:-1],
                    f"{losses[-1]} ({low} to {high})",
                    f"{np.round(overall['seconds'], 1):g}",
                ]
            )
        print(to_markdown([size, *TIERS, "All", "Seconds"], rows))
        plot(summary, "seconds", "Processor time (s)", out / f"leaderboard-{size}.png")


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1)
