"""The experiment behind Figure 1 of Xu et al. (2023): the learned equilibrium against the sample size."""

from __future__ import annotations

import warnings
from collections.abc import Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.benchmark.jobs import Job, Progress, Row, digest, run_jobs, saved_rows
from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.equilibrium.concave_ham import ConcaveHAMConfig
from ham_agents.model_based.transition_matrix import labor_transitions
from ham_agents.reproduce import figure_one_plots
from ham_agents.sample import read_sample
from ham_agents.text import percent, to_csv
from ham_env import checks
from ham_env.checks import Array
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.files import write_atomically
from ham_env.market.exact import solve_equilibrium, solve_household

METHODS = ("paper", "default", "limit")
STARTS = (1.0, 4.0, 10.0)
SIZES, QUICK_SIZES = (100, 300, 1000, 3000, 10_000), (100, 300, 1000)
ROUNDS = 15


def reproduce(
    out: Path,
    quick: bool = False,
    trials: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> list[Row]:
    """Run what `out` does not hold yet, write the figures there, and return each method's errors and slope.

    The paper's method runs every trial from each start. The other two take the starts in turn.
    """
    import loky

    trials = checks.integer("trials", (2 if quick else 50) if trials is None else trials, 2, 10_000)
    cases: list[Row] = [
        {"method": method, "samples": samples, "start_capital": start, "trial": trial}
        for trial in range(trials)
        for samples in (QUICK_SIZES if quick else SIZES)
        for method in METHODS
        for start in (STARTS if method == "paper" else [STARTS[trial % len(STARTS)]])
    ]
    work = [Job(case, partial(_trial, **case)) for case in cases]
    rows = run_jobs(work, out / "trials", loky.cpu_count() if jobs is None else jobs, cluster, progress, True)
    write_atomically(out / "trials.csv", to_csv(saved_rows(out / "trials")))
    for row in rows:
        if row["error"]:
            raise checks.ConvergenceError(f"a trial failed, so no figure was made: {row['error']}")

    exact = solve_equilibrium(make_economy("Aiyagari-v0", {}))
    summary = [
        _summarize(method, [row for row in rows if row["method"] == method], exact.capital)
        for method in METHODS
    ]
    suffix = "-quick" if quick else ""
    write_atomically(out / f"errors{suffix}.csv", to_csv(summary))
    figure_one_plots.prices(
        [row for row in rows if row["method"] == "paper"], exact, out / f"figure1{suffix}.png"
    )
    figure_one_plots.errors(summary, out / f"errors{suffix}.png")
    return summary


def _trial(method: str, samples: int, start_capital: float, trial: int) -> Row:
    seed = int(digest([samples, start_capital, trial])[:8], 16)
    settings: dict[str, Any] = {
        "samples": samples,
        "rounds": ROUNDS,
        "start_capital": start_capital,
        "seed": seed,
    }
    if method != "paper":  # like the paper's, these see one round's data at a time
        settings["learner"] = _counted_chain if method == "limit" else CFQIConfig()
    config = ConcaveHAMConfig.paper(**settings) if method == "paper" else ConcaveHAMConfig(**settings)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")  # the row records whether the run converged
        result = config.create().fit(make_economy("Aiyagari-v0", {}))
    return {
        name: getattr(result, name) for name in ("wage", "rent", "capital", "standard_error", "converged")
    }


def _counted_chain(data: Transitions, seed: int) -> Any:
    """The limit: the true utility and the exact solver, with only the chain estimated from the data."""
    counts = labor_transitions(read_sample(data, None)).counted()
    arguments = {**data.arguments, "transition": counts.transition}
    return solve_household(make_economy(data.env_id, arguments), grid_points=500)


def _summarize(method: str, rows: Sequence[Row], exact: float) -> Row:
    """Root mean square errors in capital, and their log-log slope, with intervals from resampling trials."""
    sizes = sorted({row["samples"] for row in rows})
    rng, summary = (
        np.random.default_rng(0),
        {"method": method, "unconverged": sum(not row["converged"] for row in rows)},
    )
    errors: list[Array] = []
    for size in sizes:
        squares = np.array([(row["capital"] / exact - 1) ** 2 for row in rows if row["samples"] == size])
        errors.append(
            np.sqrt(np.append(squares.mean(), rng.choice(squares, (2000, len(squares))).mean(axis=1)))
        )
    slopes = np.polyfit(np.log(sizes), np.log(errors), 1)[0]
    for name, draws in {
        "slope": slopes,
        **{f"error_{n}": e for n, e in zip(sizes, errors, strict=True)},
    }.items():
        low, high = np.percentile(draws[1:], [2.5, 97.5]).tolist()
        summary |= {name: float(draws[0]), f"{name}_low": low, f"{name}_high": high}
    return {**summary, "runs": len(rows), "sizes": sizes}


def table(summary: Sequence[Row]) -> tuple[list[str], list[list[str]]]:
    sizes = summary[0]["sizes"]
    header = [
        "RMS error in capital",
        *(f"M = {size:,}" for size in sizes),
        "Slope",
        "95% interval",
        "Unconverged",
    ]
    return header, [
        [
            line["method"],
            *(percent(line[f"error_{size}"], 2) for size in sizes),
            f"{line['slope']:.2f}",
            f"{line['slope_low']:.2f} to {line['slope_high']:.2f}",
            f"{line['unconverged']} of {line['runs']}",
        ]
        for line in summary
    ]
