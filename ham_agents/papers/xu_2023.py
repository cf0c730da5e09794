"""Xu et al. (2023), Figure 1: how fast the learned equilibrium approaches the true one as samples grow.

Three methods are tried on `Aiyagari-v0`, and each sees one round's data at a time: the "paper"'s, our
"default" CFQI, and the "limit" that the data set to any learner.
"""

from __future__ import annotations

import itertools
import warnings
from collections.abc import Mapping, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import loky
import numpy as np
from scipy import stats

from ham_agents.benchmark.jobs import Job, Progress, Row, digest, run_jobs, saved_rows
from ham_agents.cfqi.learner import CFQIConfig
from ham_agents.equilibrium.concave_ham import ConcaveHAMConfig
from ham_agents.model_based.transition_matrix import labor_transitions
from ham_agents.papers import Reproduction, Statistic, compare
from ham_agents.sample import read_sample
from ham_agents.text import to_csv
from ham_env import checks, plotting
from ham_env.checks import Array
from ham_env.data.transitions import Transitions
from ham_env.economy.catalog import make_economy
from ham_env.files import write_atomically
from ham_env.market.exact import solve_equilibrium, solve_household

METHODS = {"paper": "The paper's", "default": "Default", "limit": "Limit"}
STARTS = (1.0, 4.0, 10.0)  # the first guesses of capital
SIZES = (100, 300, 1000, 3000, 10_000)  # transitions a round, M
QUICK_SIZES = (100, 300, 1000)
ROUNDS = 15
PAPER_SLOPE = -0.4
FOLDER = Path("runs/reproduce")


def reproduce(
    out: str | Path = FOLDER,
    quick: bool = False,
    trials: int | None = None,
    jobs: int | None = None,
    cluster: str | None = None,
    progress: Progress | None = None,
) -> Reproduction:
    """Run the trials that `out` does not hold yet, and write the tables and figures there.

    The paper's method runs every trial from each start. The other two take the starts in turn.
    """
    out = Path(out)
    trials = checks.integer("trials", (2 if quick else 50) if trials is None else trials, 2, 10_000)
    sizes = QUICK_SIZES if quick else SIZES
    cases: list[Row] = [
        {"method": method, "samples": samples, "start_capital": start, "trial": trial}
        for trial, samples, method in itertools.product(range(trials), sizes, METHODS)
        for start in (STARTS if method == "paper" else [STARTS[trial % len(STARTS)]])
    ]
    work = [Job(case, partial(_trial, **case)) for case in cases]
    runs = run_jobs(work, out / "trials", loky.cpu_count() if jobs is None else jobs, cluster, progress, True)
    write_atomically(out / "trials.csv", to_csv(saved_rows(out / "trials")))
    for run in runs:
        if run["error"]:
            raise checks.ConvergenceError(f"a trial failed, so no figure was made: {run['error']}")

    exact = solve_equilibrium(make_economy("Aiyagari-v0", {}))
    rows = [_summarize(runs, method, sizes, exact.capital) for method in METHODS]
    suffix = "-quick" if quick else ""
    write_atomically(out / f"errors{suffix}.csv", to_csv(rows))
    plotting.save(_plot_prices(runs, sizes, exact.prices), out / f"figure1{suffix}.png")
    plotting.save(_plot_errors(rows, sizes), out / f"errors{suffix}.png")

    comparisons = [
        compare(METHODS["paper"], "Slope of log error in log M", str(PAPER_SLOPE), rows[0]["slope"])
    ]
    for row, size in itertools.product(rows, sizes):
        error = Statistic(f"RMS error in capital, M = {size:,}", 0.0, ".2%")
        comparisons.append(error.compare(METHODS[row["method"]], None, row[f"error_{size}"]))
    notes = [
        *(
            f"{_slope_text(row)}. {row['unconverged']} of {row['runs']} runs did not converge."
            for row in rows
        ),
        "The paper draws an error that falls as M^(-2/5), for M transitions a round. Its calibration may "
        "differ from ours.",
    ]
    return Reproduction(comparisons, notes, rows)


def _trial(method: str, samples: int, start_capital: float, trial: int) -> Row:
    """One run of ConcaveHAM."""
    configs: dict[str, Any] = {
        "paper": ConcaveHAMConfig.paper,
        "default": partial(ConcaveHAMConfig, CFQIConfig()),
        "limit": partial(ConcaveHAMConfig, _counted_chain),
    }
    seed = int(digest([samples, start_capital, trial])[:8], 16)
    config = configs[method](samples=samples, rounds=ROUNDS, start_capital=start_capital, seed=seed)
    with warnings.catch_warnings(action="ignore"):  # the row records whether the run converged
        result = config.create().fit(make_economy("Aiyagari-v0", {}))
    return {
        name: getattr(result, name) for name in ("wage", "rent", "capital", "standard_error", "converged")
    }


def _counted_chain(data: Transitions, seed: int) -> Any:
    """The limit: the true utility and the exact solver, with only the chain estimated from the data."""
    counts = labor_transitions(read_sample(data, None)).counted()
    arguments = {**data.arguments, "transition": counts.transition}
    return solve_household(make_economy(data.env_id, arguments), grid_points=500)


def _by_size(runs: Sequence[Row], key: str, sizes: Sequence[int], **where: Any) -> Array:
    """The `key` of the runs that have the values in `where`: shape (sizes, runs of each size)."""
    chosen = [run for run in runs if where.items() <= run.items()]
    return np.array([[run[key] for run in chosen if run["samples"] == size] for size in sizes])


def _summarize(runs: Sequence[Row], method: str, sizes: Sequence[int], exact_capital: float) -> Row:
    """A method's RMS errors in capital and their log-log slope, with 95% intervals from resampling runs."""
    squares = (_by_size(runs, "capital", sizes, method=method) / exact_capital - 1) ** 2
    rng = np.random.default_rng(0)
    # Shape (sizes, 2001): the error of the runs themselves, and then those of the resamples.
    errors = np.sqrt([np.vstack([row, rng.choice(row, (2000, len(row)))]).mean(axis=1) for row in squares])
    draws = {"slope": np.polyfit(np.log(sizes), np.log(errors), 1)[0]}
    draws |= {f"error_{size}": row for size, row in zip(sizes, errors, strict=True)}
    failures = ~_by_size(runs, "converged", sizes, method=method)
    summary = {
        "method": method,
        "unconverged": int(failures.sum()),
        "runs": failures.size,
        "sizes": list(sizes),
    }
    for name, (estimate, *resampled) in draws.items():
        low, high = np.percentile(resampled, [2.5, 97.5]).tolist()
        summary |= {name: float(estimate), f"{name}_low": low, f"{name}_high": high}
    return summary


def _slope_text(row: Row) -> str:
    return "{}: slope {slope:.2f} ({slope_low:.2f} to {slope_high:.2f})".format(METHODS[row["method"]], **row)


def _plot_prices(runs: Sequence[Row], sizes: Sequence[int], exact: Mapping[str, float]) -> Any:
    """The paper's Figure 1: its method's mean prices from each start, with 95% confidence bands."""
    figure, axes = plotting.panels(1, 2, 5.0, 3.8)
    for ax, name in zip(axes, ("rent", "wage"), strict=True):
        for index, start in enumerate(STARTS):
            prices = _by_size(runs, name, sizes, method="paper", start_capital=start)
            mean = prices.mean(axis=1)
            band = stats.t.interval(0.95, prices.shape[1] - 1, mean, stats.sem(prices, axis=1))
            _draw_with_band(ax, index, f"Start at capital {start:g}", sizes, mean, *band)
        first_gap = _by_size(runs, name, sizes, method="paper")[0].mean() - exact[name]
        _draw_paper_rate(ax, sizes, first_gap, exact[name])
        ax.axhline(exact[name], color="0.4", linestyle="--", label="Exact")
        ax.set_ylabel(name.capitalize())
    figure.legend(*ax.get_legend_handles_labels(), loc="outside lower center", ncols=5, frameon=False)
    return figure


def _plot_errors(rows: Sequence[Row], sizes: Sequence[int]) -> Any:
    """Each method's error in capital against the sample size, on log scales."""
    figure, (ax,) = plotting.panels(1, 1, 6.0, 4.4)
    for index, row in enumerate(rows):
        curves = ([100 * row[f"error_{size}{end}"] for size in sizes] for end in ("", "_low", "_high"))
        _draw_with_band(ax, index, _slope_text(row), sizes, *curves)
    _draw_paper_rate(ax, sizes, 100 * rows[0][f"error_{sizes[0]}"], 0.0)
    ax.set(yscale="log", ylabel="RMS error in capital (%)")
    ax.legend(frameon=False, fontsize="small", loc="lower left")
    return figure


def _draw_with_band(ax: Any, index: int, label: str, sizes: Sequence[int], mean: Any, *band: Any) -> None:
    ax.plot(sizes, mean, label=label, **plotting.series(index))
    ax.fill_between(sizes, *band, facecolor=plotting.COLORS[index], alpha=0.15)


def _draw_paper_rate(ax: Any, sizes: Sequence[int], first_gap: float, limit: float) -> None:
    """A gap from `limit` that shrinks with the sample size as the paper's does."""
    smooth = np.geomspace(sizes[0], sizes[-1])
    ax.plot(smooth, limit + first_gap * (smooth / sizes[0]) ** PAPER_SLOPE, "k:", label="$M^{-2/5}$")
    ax.set(xscale="log", xlabel="Transitions a round, M")
