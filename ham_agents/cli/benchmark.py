"""`ham benchmark`, `ham ope` and `ham leaderboard`."""

import importlib
import os
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated, Any

from typer import Argument, Option

from ham_agents.cli import options
from ham_agents.cli.output import print_table, say
from ham_agents.text import percent, printable, to_json

Seeds = Annotated[int, Option(help="Runs on each draw of each dataset.")]


@dataclass(frozen=True)
class RunOptions:
    """What `ham benchmark` and `ham ope` share."""

    TITLE = "Runs"

    dataset: Annotated[list[str] | None, Option(help="A name or a file. Repeatable.")] = None
    suite: Annotated[
        str | None, Option(help="A named set of datasets: aiyagari-v0, all-v0, all-v1 or aiyagari-prices-v0.")
    ] = None
    draws: Annotated[int, Option(help="Independent samples of each standard dataset.")] = 1
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=JSON",
            help="Change a config's setting or a function's keyword argument, in every method that has it. "
            "Example: --set alpha=0.5. Repeatable.",
        ),
    ] = None
    jobs: options.Jobs = 1
    cluster: options.Cluster = None
    retry_failed: Annotated[bool, Option("--retry-failed", help="Run again what failed before.")] = False
    as_json: options.Json = False

    def call(
        self,
        run: Callable[..., Any],
        methods: list[str],
        default_dataset: str,
        out: Path | None,
        outcome: Callable[[Any], str],
        **arguments: Any,
    ) -> Any:
        """Call `run_benchmark` or `run_ope`, and print its summary. `outcome` words a run's score."""
        from ham_agents.benchmark.sources import SUITES
        from ham_agents.benchmark.summary import SIMULATOR_MARK
        from ham_env import checks

        def progress(done: int, total: int, row: dict[str, Any]) -> None:
            method = row.get("algorithm") or row["estimator"]
            draw = f", draw {row.get('draw', 0)}" * (self.draws > 1)
            result = (
                outcome(row) + SIMULATOR_MARK * row["used_simulator"] if row["status"] == "ok" else "failed"
            )
            say(f"[{done}/{total}] {method} on {row['dataset']}{draw}, seed {row['seed']}: {result}")

        suites = [checks.choice("suite", self.suite, SUITES)] if self.suite else []
        results = run(
            methods,
            [*suites, *(self.dataset or ())] or default_dataset,
            out,
            draws=self.draws,
            settings=dict(options.assignments("--set", self.assignments)),
            jobs=self.jobs,
            cluster=self.cluster,
            retry_failed=self.retry_failed,
            progress=progress,
            **arguments,
        )
        if self.as_json:
            print(to_json({"results": results, "summary": results.summary()}), end="", flush=True)
        else:
            print_table(results.header(), results.table(), labels=2)
        for line in dict.fromkeys(
            f"{row[results.METHOD]} failed on {row['dataset']}: {row[results.REASON]}"
            for row in results
            if row[results.REASON]
        ):
            say(line)
        if out:
            say(f"Saved to {out}")
        return results


def benchmark(
    out: Annotated[
        Path, Option(metavar="DIR", help="Save the runs here. Those already here are not repeated.")
    ],
    runs: RunOptions,
    algo: Annotated[
        list[str] | None,
        Option(
            help="cfqi[-icnn|-convex][-sampled] or cfqi-no-budget (fitted Q-iteration), model-based "
            "(or cfqi-spending), neural-model, permanent-income, constant, or your own module:train. Or "
            "d3rlpy's bc, td3, sac, td3+bc, rebrac, iql, cql or awac, tuned by tier, or with one setting as "
            "NAME-shared. Repeatable. [default: cfqi]"
        ),
    ] = None,
    modules: Annotated[
        list[str] | None,
        Option(
            "--import", metavar="MODULE", help="Your module that registers a dataset's economy. Repeatable."
        ),
    ] = None,
    seeds: Seeds = 5,
    steps: Annotated[int, Option(help="Gradient steps for d3rlpy's algorithms.")] = 10_000,
) -> None:
    """Score offline RL algorithms against the exact optimum.

    The default dataset is aiyagari/uniform-10k-v0.
    """
    from ham_agents.benchmark.scoring import run_benchmark
    from ham_agents.benchmark.sources import SUITES
    from ham_agents.benchmark.summary import ranking_loss
    from ham_agents.benchmark.user_code import search_folder
    from ham_env import list_datasets

    for module in modules or ():
        search_folder(os.getcwd())
        importlib.import_module(module)
    rows = runs.call(
        run_benchmark,
        algo or ["cfqi"],
        "aiyagari/uniform-10k-v0",
        out,
        lambda row: f"{row.get('ranked_by', 'loss')} {percent(ranking_loss(row))}",
        seeds=seeds,
        steps=steps,
    )
    if untuned := {row["dataset"] for row in rows if row.get("tuned_for") == "shared"}.difference(
        list_datasets()
    ):
        say(
            "Not a standard dataset, so the baselines had their shared settings: "
            + ", ".join(sorted(untuned))
        )
    if any(row["dataset"] in SUITES["all-v1"] + SUITES["aiyagari-prices-v0"] for row in rows):
        say(f"To set these beside the published rows: ham leaderboard {out}")


def ope(
    runs: RunOptions,
    estimator: Annotated[
        list[str] | None,
        Option(
            help="fqe (d3rlpy's), wis (weighted importance sampling), doubly-robust, model-based, exact (the "
            "true value, as a check), or your own module:estimate. Repeatable. [default: model-based]"
        ),
    ] = None,
    seeds: Seeds = 1,
    steps: Annotated[int, Option(help="Gradient steps of fqe, for each policy.")] = 3000,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the runs here. Those already here are not repeated.")
    ] = None,
) -> None:
    """Score off-policy estimators against policies' exact values.

    A dataset must be of the family aiyagari, aiyagari-hours or life-cycle. The default is
    aiyagari/medium-10k-v0.
    """
    from ham_agents.ope.scoring import run_ope

    runs.call(
        run_ope,
        estimator or ["model-based"],
        "aiyagari/medium-10k-v0",
        out,
        lambda row: f"error {row['error']:.3g}",
        seeds=seeds,
        steps=steps,
    )


def leaderboard(
    runs: Annotated[
        list[Path] | None, Argument(metavar="[DIR]...", help="Folders that `ham benchmark --out` wrote.")
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the tables and figures here. [default: the first DIR]")
    ] = None,
    all_rows: Annotated[
        bool,
        Option(
            "--all", help="Also show td3, sac, rebrac, awac, and the baselines with one setting (-shared)."
        ),
    ] = False,
) -> None:
    """Show the published results, with your own runs beside them."""
    from ham_agents.benchmark.leaderboard import leaderboard

    result = leaderboard(*runs or (), all_rows=all_rows)
    out = out or (runs[0] if runs else None)
    try:
        if out:  # before printing, which ends the command if its reader has gone, as `head` does
            result.save(out)
    finally:
        for board in result.boards:
            print(printable(board.title))
            print_table(*board.table())
            print(printable(board.caption()), end="\n\n")
        for note in result.notes:
            print(printable(note))
    if out:
        say(f"Saved to {out}")
