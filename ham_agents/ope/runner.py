"""Off-policy evaluation on the benchmark's runner: every estimator on every dataset with every seed."""

from __future__ import annotations

import contextlib
import copy
import functools
import math
import numbers
import sys
import tempfile
import time
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

import ham_env
from ham_agents.benchmark.jobs import Job, Progress, Row, run_jobs
from ham_agents.benchmark.runner import joined_warnings, recorded_warnings, versions
from ham_agents.benchmark.sources import Source, named, require_distinct, seeds_of, sources_of
from ham_agents.ope.estimators import Estimator, resolve_all
from ham_agents.ope.fitted_q import STEPS
from ham_agents.ope.measures import measures
from ham_agents.ope.results import RUNS, OPEResults, write_results
from ham_env import checks
from ham_env.data.frozen_policies import FAMILIES, family_of, fingerprint, load_policies
from ham_env.envs import access
from ham_env.files import PathLike


def run_ope(
    estimators: Any,
    datasets: Any,
    out: PathLike | None = None,
    *,
    seeds: int | Iterable[int] = 1,
    draws: int = 1,
    steps: int = STEPS,
    settings: Mapping[str, Any] | None = None,
    jobs: int = 1,
    cluster: str | None = None,
    retry_failed: bool = False,
    progress: Progress | None = None,
) -> OPEResults:
    """Score off-policy estimators against the exact values of each dataset's frozen policies.

    A policy's value is E[Σ γᵗ rₜ] from the reset distribution, with no time limit, in units of reward:
    `solve_policy(policy, env).value_at_reset`. One run estimates it for every policy of `load_policies`.

    Args:
        estimators: A list, or a dict by name, of "fqe", "wis", "doubly-robust", "model-based", "exact",
            `"module:attribute"`, and functions `estimate(dataset, policy, seed)` that return the value.
        datasets: As in `run_benchmark`, from the economy of `aiyagari`, `aiyagari-hours` or `life-cycle`.
        out: The folder for the runs, tables and figure. Runs that it already holds are not repeated. By
            default nothing is kept.
        seeds: How many, from 0, or the seeds themselves.
        draws: How many draws of each standard dataset. Every seed runs on each, plus 10,000 times the draw.
        steps: Gradient steps of "fqe", for each policy.
        settings: Values by name, such as `{"bandwidth": 0.1}`, for every estimator with such an argument.
        jobs: Local processes.
        cluster: The address of a Dask scheduler, to use instead.
        retry_failed: Run again what failed before.
        progress: Called with the number of finished runs, their total and the latest row.

    Returns:
        A list with a dict for each run, which also has `to_frame()` and `plot()`. A run has the mean
        absolute `error`, the `rank_correlation` and the `regret` of the policy with the highest estimate.
        If its `status` is "failed", `failure` says why.

    Example:
        >>> run_ope("model-based", "aiyagari/medium-10k-v0")[0]["rank_correlation"]
    """
    seeds, steps = seeds_of(seeds), checks.integer("steps", steps, 1, 10**9)
    resolved = resolve_all(named("estimators", estimators), settings or {}, steps)
    require_distinct("estimators", {(each.name, each.identity) for each in resolved})
    sources = [(source, _policy_columns(source)) for source in sources_of(datasets, draws)]
    work = [
        Job(
            {"estimator": each.name, "seed": seed, "settings": each.identity} | source.columns | policies,
            partial(_estimate_and_score, each, source, policies["family"], seed),
            reason="failure",  # since `error` is a measure here
        )
        for seed in seeds
        for source, policies in sources
        for each in resolved
    ]

    def record(done: int, total: int, row: Row) -> None:
        if out:
            write_results(folder)
        if progress:
            progress(done, total, row)

    with contextlib.nullcontext(out) if out else tempfile.TemporaryDirectory() as place:
        folder = Path(place)
        if ((folder / "results.csv").exists() or (folder / "runs").is_dir()) and not (folder / RUNS).is_dir():
            raise FileExistsError(f"{folder} holds another command's results. Choose another folder")
        results = OPEResults(run_jobs(work, folder / RUNS, jobs, cluster, record, retry_failed))
    if out:
        write_results(folder)
        results.save_summary(folder)
    for note in dict.fromkeys(
        f"{row['estimator']} on {row['dataset']}: {row['warning']}" for row in results if row.get("warning")
    ):
        warnings.warn(note, stacklevel=2)
    return results


def _policy_columns(source: Source) -> Row:
    data = source.load()
    if not (family := family_of(data)):
        raise ValueError(
            f"{source.columns['dataset']} has no frozen policies to evaluate. It must come from the economy "
            f"of one of these families, at its default parameters and prices: {', '.join(FAMILIES)}"
        )
    return {"family": family, "policies": fingerprint(load_policies(family))}


def _estimate_and_score(estimator: Estimator, source: Source, family: str, seed: int) -> Row:
    data, estimate, seed = source.load(), estimator.parcel.open(), source.own_seed(seed)
    policies, estimates = load_policies(family), {}
    wall, processor = time.perf_counter(), time.process_time()
    with contextlib.redirect_stdout(sys.stderr), recorded_warnings() as said, access.recording() as uses:
        # In random order, or an estimator could tell the policies by their turn.
        for name in np.random.default_rng(seed).permutation(list(policies)).tolist():
            # An estimator may rescale its dataset in place.
            answer = estimate(
                copy.deepcopy(data), replace(policies[name], seed=seed), seed, **estimator.settings
            )
            estimates[name] = _checked(answer, name)
    times = {"seconds": time.perf_counter() - wall, "cpu_seconds": time.process_time() - processor}
    values, losses = _exact_scores(family)
    estimates = {name: estimates[name] for name in values}
    scores = measures(*(np.array(list(each.values())) for each in (estimates, values)))
    if math.isnan(scores["rank_correlation"]):
        said.append("every policy got the same estimate, so there is no rank correlation")
    best = [name for name in estimates if estimates[name] == max(estimates.values())]
    return {
        **scores,
        "selected": " ".join(best),
        "consumption_loss": float(np.mean([losses[name] for name in best])),
        "used_simulator": bool(uses),
        "warning": joined_warnings(said),
        **times,
        **versions(),
        "estimates": estimates,
        "values": dict(values),
    }


def _checked(answer: Any, name: str) -> float:
    with contextlib.suppress(AttributeError, ValueError, RuntimeError):
        answer = answer.item()  # an array or a tensor with one entry
    if isinstance(answer, bool) or not isinstance(answer, numbers.Real) or not math.isfinite(answer):
        got = "NaN" if isinstance(answer, float) and math.isnan(answer) else checks.shown(answer)
        raise ValueError(f"an estimate must be one finite number, got {got} for the policy {name}")
    return float(answer)


@functools.cache
def _exact_scores(family: str) -> tuple[dict[str, float], dict[str, float]]:
    """Each frozen policy's value, and its consumption loss."""
    env, values, losses = ham_env.load_dataset(f"{family}/uniform-1k-v0").make_env(), {}, {}
    for name, policy in load_policies(family).items():
        solved = ham_env.solve_policy(policy, env)
        values[name], losses[name] = float(solved.value_at_reset), float(solved.consumption_loss)
    return values, losses
