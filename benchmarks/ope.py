"""The published results of off-policy evaluation: python benchmarks/ope.py OUT [JOBS]

It resumes, writes every run to `benchmarks/results/ope.csv`, and prints the tables of `docs/ope.md`.
"""

import sys
from pathlib import Path

from ham_agents import run_ope
from ham_agents.benchmark.sources import SUITES
from ham_agents.ope.scoring import OPEResults
from ham_agents.text import to_csv, to_markdown
from ham_env import plotting

RESULTS = Path(__file__).with_name("results") / "ope.csv"
FIGURE = Path(__file__).parent.parent / "docs" / "figures" / "ope.png"
DATASETS = SUITES["aiyagari-v0"] + [
    f"{family}/{tier}-10k-v0" for family in ("aiyagari-hours", "life-cycle") for tier in ("uniform", "medium")
]
DRAWS = {"model-based": 3, "doubly-robust": 3, "fqe": 1, "wis": 3}  # FQE trains a network for each policy
COLUMNS = (
    *("estimator", "dataset", "draw", "status", "failure", "error", "rank_correlation", "regret"),
    *("selected", "consumption_loss", "cpu_seconds", "settings", "fingerprint", "policies"),
)


def table(results):
    """Error, rank correlation and regret, with a row for each dataset."""
    cells = {
        (line["dataset"], line["estimator"]): "{error:.2f}, {rank_correlation:.2f}, {regret:.2f}".format(
            **line
        )
        for line in results.summary()
        if line["runs"]
    }
    rows = [
        [name.removesuffix("-10k-v0"), *(cells.get((name, each), "n/a") for each in DRAWS)]
        for name in DATASETS
    ]
    return to_markdown(["Dataset", *DRAWS], rows)


def main(out, jobs):
    results = OPEResults(
        row for name, draws in DRAWS.items() for row in run_ope(name, DATASETS, out, draws=draws, jobs=jobs)
    )
    RESULTS.write_text(to_csv([{name: short(row.get(name)) for name in COLUMNS} for row in results]))
    shown = OPEResults(row for row in results if row["draw"] == 0 and "/medium-10k" in row["dataset"])
    plotting.save(shown.plot(), FIGURE)
    print(table(results))


def short(cell):
    return float(f"{cell:.4g}") if isinstance(cell, float) else cell


if __name__ == "__main__":
    main(Path(sys.argv[1]), int(sys.argv[2]) if len(sys.argv) > 2 else 1)
