"""Xu et al. (2023), Figure 1: how fast the learned equilibrium approaches the true one as samples grow."""

from pathlib import Path

from ham_agents.benchmark.jobs import Progress
from ham_agents.reproduce import Reproduction, Statistic, figure_one
from ham_agents.reproduce.figure_one_plots import TITLES

SLOPE = Statistic("Slope of log error in log M", 0.05, ".2f")


def reproduce(
    out: str | Path = "runs/reproduce",
    quick: bool = False,
    trials: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Trials that `out` already holds are not repeated, and the plots are written there."""
    rows = figure_one.reproduce(Path(out), quick, trials, jobs, cluster, progress)
    comparisons = []
    notes = [
        "The paper draws an error that falls as M^(-2/5), for M transitions a round. Its calibration may "
        "differ from ours."
    ]
    for row in rows:
        case = TITLES[row["method"]]
        for size in row["sizes"]:
            error = Statistic(f"RMS error in capital, M = {size:,}", 0.0, ".2%")
            comparisons.append(error.compare(case, None, row[f"error_{size}"]))
        comparisons.append(SLOPE.compare(case, -0.4 if row["method"] == "paper" else None, row["slope"]))
        notes.append(
            f"{case}: the slope's 95% interval is {row['slope_low']:.2f} to {row['slope_high']:.2f}, and "
            f"{row['unconverged']} of {row['runs']} runs did not converge."
        )
    return Reproduction(comparisons, notes, rows)
