"""The benchmark: every algorithm on every dataset with every seed, scored against the exact optimum."""

from __future__ import annotations

import contextlib
import functools
import importlib.metadata
import math
import re
import sys
import time
import warnings
from collections.abc import Iterable, Iterator, Mapping
from dataclasses import asdict
from functools import partial
from pathlib import Path
from typing import Any

import ham_env
from ham_agents.benchmark.algorithms import Algorithm, resolve, with_settings
from ham_agents.benchmark.baselines import SHARED
from ham_agents.benchmark.comparisons import write_comparisons
from ham_agents.benchmark.jobs import Job, Progress, Row, run_jobs
from ham_agents.benchmark.results import BenchmarkResults, write_results
from ham_agents.benchmark.sources import Source, named, require_distinct, seeds_of, sources_of
from ham_agents.benchmark.summary import write_summary
from ham_env import checks
from ham_env.data.transitions import Transitions
from ham_env.envs import access
from ham_env.files import PathLike

DEFAULT_STEPS = 10_000
_LIBRARIES = ("concave-ham", "numpy", "scipy", "numba", "gymnasium", "torch", "d3rlpy")


def run_benchmark(
    algorithms: Any,
    datasets: Any,
    out: PathLike,
    *,
    seeds: int | Iterable[int] = 5,
    draws: int = 1,
    steps: int = DEFAULT_STEPS,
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
        also has the measures of `diagnose`, such as `overestimation`.

    Example:
        >>> run_benchmark(["cfqi", "bc"], "aiyagari-v0", "runs/first", seeds=3, steps=4000)
    """
    steps, out = checks.integer("steps", steps, 1, 10**9), Path(out)
    seeds, specs = seeds_of(seeds), named("algorithms", algorithms)

    @functools.cache
    def resolved(tier: str) -> list[Algorithm]:
        return with_settings([resolve(spec, steps, name, tier) for name, spec in specs], settings or {})

    require_distinct("algorithms", {(algorithm.name, algorithm.identity) for algorithm in resolved(SHARED)})
    sources = sources_of(datasets, draws)
    if (out / "results.csv").exists() and not (out / "runs").is_dir():
        raise FileExistsError(
            f"{out / 'results.csv'} exists and is not this benchmark's. Choose another folder"
        )

    work = [
        Job(
            {"algorithm": a.name, "seed": seed, "steps": a.steps, "settings": a.identity}
            | a.columns
            | source.columns,
            partial(_train_and_score, a, source, seed),
        )
        for seed in seeds
        for source in sources
        for a in resolved(source.tier)
    ]

    def record(done: int, total: int, row: Row) -> None:
        write_results(out)
        if progress:
            progress(done, total, row)

    rows = run_jobs(work, out / "runs", jobs, cluster, record, retry_failed)
    write_results(out)
    write_summary(rows, out)
    write_comparisons(rows, out)
    for (algorithm, dataset), note in {
        (r["algorithm"], r["dataset"]): r["warning"] for r in rows if r.get("warning")
    }.items():
        warnings.warn(f"{algorithm} on {dataset}: {note}", stacklevel=2)
    return BenchmarkResults(rows)


def _train_and_score(algorithm: Algorithm, source: Source, seed: int) -> Row:
    data = source.load()
    env, logged = data.make_env(), data[:]  # an algorithm may rescale its dataset in place
    with contextlib.redirect_stdout(sys.stderr):
        train = algorithm.trainer()
        wall, processor = time.perf_counter(), time.process_time()
        with access.recording() as in_training:
            policy = train(data, source.own_seed(seed))
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}
    with recorded_warnings() as said, access.recording() as in_scoring:
        score = ham_env.evaluate(policy, env)
    # Scoring is one use. Any more are the policy's own.
    used_simulator = bool(in_training) or in_scoring.total() > 1 or _is_exact_solution(policy)
    critic, problem = _critic_measures(policy, env, logged)
    remarks = {"used_simulator": used_simulator, "warning": joined_warnings(said + problem)}
    return {**asdict(score), **critic, **remarks, **times, **versions()}


def _critic_measures(policy: Any, env: Any, data: Transitions) -> tuple[Row, list[str]]:
    """`diagnose`'s columns, if there is a critic. If it fails, the run keeps its score, with a warning."""
    if not hasattr(policy, "predict_value"):
        return {}, []
    with warnings.catch_warnings(record=True) as caught, access.recording():
        warnings.simplefilter("always", UserWarning)
        try:
            measures = ham_env.diagnose(policy, env, data).measures
        except Exception as error:
            return {}, [f"the critic could not be diagnosed: {type(error).__name__}: {error}"]
    if math.isnan(measures["overestimation"]):  # d3rlpy's BC has the method, but no critic
        return {}, []
    del measures["consumption_loss"]
    return measures, [str(each.message) for each in caught if "critic" in str(each.message)]


def _is_exact_solution(policy: Any) -> bool:
    """Catches a solution that was computed before training began, as when a module is imported."""
    from ham_env.household.best_response import Household

    owner = getattr(policy, "__self__", policy)
    return isinstance(getattr(owner, "_q", owner), Household)


@contextlib.contextmanager
def recorded_warnings() -> Iterator[list[str]]:
    """A list that gets the block's user warnings when it ends. A worker's would otherwise be lost."""
    said: list[str] = []
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always", UserWarning)
        yield said
    said.extend(str(each.message) for each in caught if issubclass(each.category, UserWarning))


def joined_warnings(said: Iterable[str]) -> str:
    """A run's `warning`. Messages that differ only in their numbers appear once."""
    return ". ".join({re.sub(r"\d", "", note): note for note in said}.values())


def versions() -> Row:
    """The versions of Python and of the installed libraries that a result depends on."""
    found = {"python_version": sys.version.split()[0]}
    for library in _LIBRARIES:
        with contextlib.suppress(importlib.metadata.PackageNotFoundError):
            found[f"{library.replace('-', '_')}_version"] = importlib.metadata.version(library)
    return found
