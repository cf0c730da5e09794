"""The benchmark: a run trains an algorithm on a dataset, and scores its policy against the exact optimum."""

from __future__ import annotations

import functools
import math
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import asdict
from pathlib import Path
from typing import Any

import ham_env
from ham_agents.benchmark import summary
from ham_agents.benchmark.algorithms import Algorithm, resolve, with_settings
from ham_agents.benchmark.jobs import Progress, Row
from ham_agents.benchmark.runner import Results, watched
from ham_agents.benchmark.sources import Source, named, sources_of
from ham_agents.text import percent, to_csv
from ham_env import access, checks, plotting
from ham_env.data.transitions import Transitions
from ham_env.envs.translation import needs_history
from ham_env.files import PathLike, write_atomically
from ham_env.household.best_response import Household


def run_benchmark(
    algorithms: Any,
    datasets: Any,
    out: PathLike,
    *,
    seeds: int | Iterable[int] = 5,
    draws: int = 1,
    steps: int = 10_000,
    settings: Mapping[str, Any] | None = None,
    jobs: int = 1,
    cluster: str | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> BenchmarkResults:
    """Train each algorithm on each dataset with each seed, and score its policy with `evaluate`.

    Args:
        algorithms: A list, or a dict by name, of built-in names, `"module:attribute"`, functions
            `train(dataset, seed)` that return a policy, and configs of CFQI or d3rlpy.
        datasets: A list, or a dict by name, of whatever `load_dataset` takes, and `Transitions`. A suite's
            name, such as "all-v0", stands for its datasets.
        out: The folder for the runs, tables and figures. Runs that it already holds are not repeated.
        seeds: How many, from 0, or the seeds themselves.
        draws: How many draws of each standard dataset. Every seed runs on each, plus 10,000 times the draw,
            so that no two runs start alike.
        steps: Gradient steps for d3rlpy's algorithms.
        settings: Values by name, such as `{"alpha": 0.5}`, for every config that has such a field, and
            every `train` that has such a keyword argument.
        jobs: Local processes.
        cluster: The address of a Dask scheduler, to use instead.
        retry_failed: Run again what failed before.
        progress: Called with the number of finished runs, their total and the latest row.

    Returns:
        A list with a dict for each run, which also has `to_frame()` and `plot()`. A run's `used_simulator`
        is true if the algorithm stepped, sampled or solved the true environment. If it has a critic, the run
        also has the measures of `diagnose`, such as `overestimation`. On `aiyagari` and on data that
        observe prices, it has its `exploitability` and `capital_error`.

    Example:
        >>> run_benchmark(["cfqi", "bc"], "aiyagari-v0", "runs/first", seeds=3, steps=4000)
    """
    steps = checks.integer("steps", steps, 1, 10**9)

    @functools.cache
    def tuned_for(tier: str) -> list[Algorithm]:
        resolved = [resolve(spec, steps, name, tier) for name, spec in named("algorithms", algorithms)]
        return with_settings(resolved, settings or {})

    tuned_for("")  # before any dataset is opened, since an algorithm's module may register its economy
    sources = sources_of(datasets, draws)
    return BenchmarkResults.run(
        lambda source: tuned_for(source.tier),
        sources,
        Path(out),
        seeds,
        jobs,
        cluster,
        retry_failed,
        progress,
    )


class BenchmarkResults(Results):
    """A list with a dict for each run, whose keys are the columns of `results.csv`.

    Example:
        >>> results = run_benchmark("cfqi", "aiyagari/medium-1k-v0", "runs/cfqi", seeds=2)
        >>> results[0]["consumption_loss"]
        >>> results.to_frame().groupby("dataset").consumption_loss.mean()
    """

    METHOD = "algorithm"
    REASON = "error"
    FOLDER = "runs"
    SCORES = ("consumption_loss", "normalized", "capital_gap", "seconds")
    HEADINGS = (
        "Consumption loss",
        "95% interval",
        "Normalized",
        "Exploitability",
        "Capital error",
        "Seconds",
    )
    ANY_UNITS = True
    POOLED = True

    @staticmethod
    def score(method: Algorithm, source: Source, data: Transitions, seed: int) -> Row:
        """Train the algorithm, and score its policy."""
        env = data.make_env()
        train = method.trainer()
        with watched() as row:
            policy = train(data, seed)
        with access.recording() as uses:
            row |= asdict(ham_env.evaluate(policy, env))
        # Scoring is one use of the simulator, and any more are the policy's own.
        row["used_simulator"] |= uses.total() > 1 or _is_exact_solution(policy)
        with access.recording():
            if data.task.observe_prices and data.task.budget.assets == 1:
                row |= {"ranked_by": "exploitability", **_market_scores(policy, env)}
            elif source.tier.startswith("aiyagari/") and not needs_history(policy):  # which would take long
                row |= _market_scores(policy, env)
            return row | _critic_measures(policy, env, source.load())  # training may have rescaled `data`

    def _averages(self, runs: list[Row]) -> Row:
        """Interquartile means, with their 95% intervals."""
        return {
            score + end: value
            for score in ("consumption_loss", "normalized", "seconds", "exploitability", "capital_error")
            for end, value in zip(summary.ENDS, summary.column_mean(runs, score), strict=True)
        }

    def _cells(self, line: Row) -> list[str]:
        loss, low, high = (percent(line["consumption_loss" + end]) for end in summary.ENDS)
        return [
            loss,
            f"{low} to {high}" if line["runs"] > 1 else "n/a",
            summary.formatted(line["normalized"], ".2f"),
            percent(line["exploitability"]),
            percent(line["capital_error"]),
            summary.formatted(line["seconds"], ".1f"),
        ]

    def plot(self) -> Any:
        """A Matplotlib figure of each algorithm's loss against dataset size, with 95% intervals."""
        return summary.loss_figure(self.marked().summary(), "size", "Transitions")

    def save_summary(self, out: Path) -> None:
        super().save_summary(out)
        runs = self.marked()
        plotting.save(self.plot(), out / "loss_by_size.png")
        plotting.save(
            summary.loss_figure(runs.summary(), "seconds", "Training time (s)"), out / "loss_by_time.png"
        )
        plotting.save(summary.profiles(runs), out / "profiles.png")
        (out / "improvement.csv").unlink(missing_ok=True)
        if pairs := summary.improvements(runs):
            write_atomically(out / "improvement.csv", to_csv(pairs))


def _market_scores(policy: Any, env: Any) -> Row:
    """The policy's exploitability in the market that it makes, and the relative error in its capital.

    If no prices clear that market, both count as 100%, so that the run weighs on every mean.
    """
    try:
        market = ham_env.exploitability(policy, env)
    except ham_env.ConvergenceError as error:
        warnings.warn(f"exploitability and the error in capital count as 100%, since {error}", stacklevel=1)
        return {"exploitability": 1.0, "capital_error": 1.0, "market_clears": False}
    exact = ham_env.solve_equilibrium(env, temperature=0).capital or math.nan  # bonds are no capital
    return {
        "exploitability": market.consumption_loss,
        "capital_error": abs(market.capital / exact - 1),
        "market_clears": True,
    }


def _critic_measures(policy: Any, env: Any, data: Transitions) -> Row:
    """`diagnose`'s columns, if there is a critic. If it fails, the run keeps its score, with a warning."""
    if not hasattr(policy, "predict_value"):
        return {}
    try:
        with warnings.catch_warnings(record=True) as caught:
            measures = ham_env.diagnose(policy, env, data).measures
    except Exception as error:
        warnings.warn(f"the critic could not be diagnosed: {type(error).__name__}: {error}", stacklevel=1)
        return {}
    if math.isnan(measures["overestimation"]):  # d3rlpy's BC has the method, but no critic
        return {}
    for each in caught:
        if "critic" in str(each.message):  # scoring has given the others
            warnings.warn(each.message, stacklevel=1)
    del measures["consumption_loss"]
    return measures


def _is_exact_solution(policy: Any) -> bool:
    """Catches a solution that was computed before training began, as when a module is imported."""
    owner = getattr(policy, "__self__", policy)
    return isinstance(getattr(owner, "_q", owner), Household)
