"""Off-policy evaluation: a run estimates the frozen policies' values, which are known exactly."""

from __future__ import annotations

import contextlib
import copy
import functools
import inspect
import math
import numbers
import statistics
import tempfile
import warnings
from collections.abc import Iterable, Mapping
from dataclasses import replace
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
from scipy.stats import rankdata

import ham_env
from ham_agents.benchmark.jobs import Progress, Row, digest
from ham_agents.benchmark.overrides import share_out, written
from ham_agents.benchmark.runner import Method, Results, parcel_of, watched
from ham_agents.benchmark.sources import Source, named, sources_of
from ham_agents.benchmark.summary import formatted, grouped, panel_figure, succeeded
from ham_agents.benchmark.user_code import Parcel
from ham_agents.ope.fitted_q import STEPS, fqe
from ham_agents.ope.importance import doubly_robust, wis
from ham_agents.ope.model import model_based
from ham_agents.text import percent, to_csv
from ham_env import checks, plotting
from ham_env.checks import Array
from ham_env.data.exports import import_d3rlpy
from ham_env.data.frozen_policies import FAMILIES, family_of, fingerprint, load_policies
from ham_env.data.transitions import Transitions
from ham_env.economy.policies import Policy
from ham_env.files import PathLike, write_atomically


def exact(dataset: Transitions, policy: Policy, seed: int = 0) -> float:
    """The true value. It is a check and no estimator, since it solves the true model."""
    return ham_env.solve_policy(policy, dataset.make_env()).value_at_reset


BUILT_IN = {
    "fqe": fqe,
    "wis": wis,
    "doubly-robust": doubly_robust,
    "model-based": model_based,
    "exact": exact,
}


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
    steps = checks.integer("steps", steps, 1, 10**9)
    parcels = [parcel_of("estimator", spec, name, BUILT_IN) for name, spec in named("estimators", estimators)]
    for parcel in parcels:
        if not callable(function := parcel.open()) or isinstance(function, type):
            raise ValueError(
                f"an estimator must be a name or estimate(dataset, policy, seed), "
                f"got {checks.shown(function)}"
            )
    # An estimator has one more argument before its settings than `train` has.
    shares = share_out("estimator", [partial(parcel.open(), None) for parcel in parcels], settings or {})
    methods = list(map(partial(_estimator, steps), parcels, shares))

    def methods_for(source: Source) -> list[Method]:
        if not (family := family_of(source.load())):
            raise ValueError(
                f"{source.columns['dataset']} has no frozen policies to evaluate. It must come from "
                "the economy of one of these families, at its default parameters and prices: "
                f"{', '.join(FAMILIES)}"
            )
        columns = {"family": family, "policies": fingerprint(load_policies(family))}
        return [replace(method, columns=columns) for method in methods]

    sources = sources_of(datasets, draws)
    with contextlib.nullcontext(out) if out else tempfile.TemporaryDirectory() as folder:
        return OPEResults.run(
            methods_for, sources, Path(folder), seeds, jobs, cluster, retry_failed, progress
        )


class OPEResults(Results):
    """A list with a dict for each run: the columns of `results.csv`, and `estimates` and `values` by policy.

    Example:
        >>> results = run_ope(["wis", "model-based"], "aiyagari/medium-10k-v0", draws=3)
        >>> results.to_frame().groupby("estimator").rank_correlation.mean()
    """

    METHOD = "estimator"
    REASON = "failure"  # since `error` is a score here
    FOLDER = "ope-runs"
    SCORES = ("error", "rank_correlation", "regret")
    HEADINGS = ("Error", "Rank correlation", "Regret", "Selected's loss", "Seconds")
    ANY_UNITS = False
    POOLED = False

    @staticmethod
    def score(method: Method, source: Source, data: Transitions, seed: int) -> Row:
        """Estimate the value of each of the family's policies, and compare with the exact values."""
        estimate = method.parcel.open()
        policies = load_policies(method.columns["family"])
        estimates = dict.fromkeys(policies, math.nan)
        with watched() as row:
            # In random order, or an estimator could tell the policies by their turn.
            for name in np.random.default_rng(seed).permutation(list(policies)).tolist():
                # An estimator may rescale its dataset in place.
                answer = estimate(copy.deepcopy(data), replace(policies[name], seed=seed), seed)
                estimates[name] = _checked(answer, name)
        values, losses = _exact_scores(method.columns["family"])
        selected = [name for name in estimates if estimates[name] == max(estimates.values())]
        return {
            **measures(np.array([*estimates.values()]), np.array([*values.values()])),
            "selected": " ".join(selected),
            "consumption_loss": statistics.mean(losses[name] for name in selected),
            **row,
            "estimates": estimates,
            "values": dict(values),
        }

    def _averages(self, runs: list[Row]) -> Row:
        return {
            name: statistics.mean([run[name] for run in runs] or [math.nan])
            for name in (*self.SCORES, "consumption_loss", "seconds")
        }

    def _cells(self, line: Row) -> list[str]:
        return [
            formatted(line["error"], ".3g"),
            formatted(line["rank_correlation"], ".3f"),
            formatted(line["regret"], ".3g"),
            percent(line["consumption_loss"]),
            formatted(line["seconds"], ".1f"),
        ]

    def plot(self) -> Any:
        """A Matplotlib figure of each policy's estimates against its exact value, with a panel a dataset.

        An estimate that is off by over 100 times the values' range is left out, as it would hide the rest.
        """

        def draw(ax: Any, rows: list[Row], look: Row) -> Any:
            values, estimates = np.array([(row["value"], row["estimate"]) for row in rows]).T
            estimates[abs(estimates - values) > 100 * np.ptp(values)] = np.nan
            lines = ax.plot(values, estimates, alpha=0.7, linestyle="none", **look)
            ax.axline((values[0], values[0]), slope=1, color="0.5", linewidth=1, zorder=1)
            return lines

        panels = grouped(self.marked()._by_policy(), "dataset")
        return panel_figure(panels, "estimator", draw, xlabel="Exact value", ylabel="Estimate")

    def save_runs(self, out: Path) -> None:
        super().save_runs(out)
        write_atomically(out / "estimates.csv", to_csv(self._by_policy()))

    def save_summary(self, out: Path) -> None:
        super().save_summary(out)
        plotting.save(self.plot(), out / "estimates.png")

    def _by_policy(self) -> list[Row]:
        """A row for each run and policy, with the estimate and the exact value."""
        return [
            {name: run[name] for name in ("estimator", "dataset", "seed", "draw", "settings")}
            | {"policy": policy, "estimate": estimate, "value": run["values"][policy]}
            for run in succeeded(self)
            for policy, estimate in run["estimates"].items()
        ]


def measures(estimates: Array, values: Array) -> dict[str, float]:
    """The measures of DOPE (Fu et al., 2021), from the estimate and the exact value of each policy.

    They are the mean absolute error, Spearman's rank correlation, and regret@1: the best value less that of
    the policy with the highest estimate. Policies that tie for that are averaged, so that their order cannot
    help. If all tie, the correlation is NaN.
    """
    x, y = rankdata([estimates, values], axis=1) - (len(values) + 1) / 2
    if not (spread := math.sqrt((x @ x) * (y @ y))):
        warnings.warn("every policy got the same estimate, so there is no rank correlation", stacklevel=2)
    return {
        "error": statistics.mean(abs(estimates - values).tolist()),  # NumPy's sum could overflow
        "rank_correlation": float(x @ y) / (spread or math.nan),
        "regret": float((values.max() - values[estimates == estimates.max()]).mean()),
    }


def _estimator(steps: int, parcel: Parcel, settings: dict[str, Any]) -> Method:
    """The estimator in a parcel, with its settings filled in."""
    function = parcel.open()
    try:
        inspect.signature(function).bind(None, None, 0, **settings)
    except TypeError as error:
        raise ValueError(
            f"{parcel.name} cannot be called as estimate(dataset, policy, seed): {error}"
        ) from error
    if function is fqe:
        import_d3rlpy()  # if it is missing, say so before any run
        if steps != STEPS:
            settings = {"steps": steps} | settings
    code: Any = parcel.identity
    for name, shipped in BUILT_IN.items():
        if shipped is function:  # a hash of our own bytecode would differ between versions of Python
            code = [name, repr(function.__defaults__)]
    identity = digest([code, Parcel(parcel.name, sorted(settings.items())).identity])
    if settings:
        parcel = Parcel(f"{parcel.name} {written(settings)}", partial(function, **settings))
    return Method(parcel.name, parcel, identity, {})


def _checked(answer: Any, name: str) -> float:
    """An estimator's answer for the policy of this name, as a finite float."""
    with contextlib.suppress(AttributeError, ValueError, RuntimeError):
        answer = answer.item()  # an array or a tensor with one entry
    if isinstance(answer, bool) or not isinstance(answer, numbers.Real) or not math.isfinite(answer):
        got = "NaN" if str(answer) == "nan" else checks.shown(answer)
        raise ValueError(f"an estimate must be one finite number, got {got} for the policy {name}")
    return float(answer)


@functools.cache
def _exact_scores(family: str) -> tuple[dict[str, float], dict[str, float]]:
    """Each frozen policy's value, and its consumption loss."""
    env = ham_env.load_dataset(f"{family}/uniform-1k-v0").make_env()
    values = {}
    losses = {}
    with warnings.catch_warnings(action="ignore"):  # they would be blamed on the first estimator
        for name, policy in load_policies(family).items():
            solved = ham_env.solve_policy(policy, env)
            values[name] = float(solved.value_at_reset)
            losses[name] = float(solved.consumption_loss)
    return values, losses
