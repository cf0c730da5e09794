from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ham_agents.cli import options
from ham_agents.cli.benchmark import Draws, RetryFailed, chosen_datasets, run_name
from ham_agents.cli.output import print_table, say
from ham_agents.text import to_json


def ope(
    estimator: Annotated[
        list[str] | None,
        Option(
            help="fqe (d3rlpy's), wis (weighted importance sampling), doubly-robust, model-based, exact (the "
            "true value, as a check), or your own module:estimate. Repeatable. [default: model-based]"
        ),
    ] = None,
    dataset: Annotated[
        list[str] | None,
        Option(
            help="A name or a file, of the family aiyagari, aiyagari-hours or life-cycle. Repeatable. "
            "[default: aiyagari/medium-10k-v0]"
        ),
    ] = None,
    suite: Annotated[str | None, Option(help="A named set of datasets: aiyagari-v0.")] = None,
    seeds: Annotated[int, Option(help="Runs of each estimator on each dataset.")] = 1,
    draws: Draws = 1,
    steps: Annotated[int, Option(help="Gradient steps of fqe, for each policy.")] = 3000,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=JSON",
            help="Set a keyword argument of every estimator that has it. Example: --set bandwidth=0.2. "
            "Repeatable.",
        ),
    ] = None,
    out: Annotated[
        Path | None, Option(metavar="DIR", help="Save the runs here. Those already here are not repeated.")
    ] = None,
    as_json: options.Json = False,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    retry_failed: RetryFailed = False,
) -> None:
    """Score off-policy estimators against policies' exact values."""
    from ham_agents.ope.results import HEADER
    from ham_agents.ope.runner import run_ope

    def progress(done: int, total: int, row: dict[str, Any]) -> None:
        outcome = "failed" if row["failure"] else f"error {row['error']:.3g}"
        say(f"[{done}/{total}] {row['estimator']} on {run_name(row, draws)}: {outcome}")

    results = run_ope(
        estimator or "model-based",
        chosen_datasets(suite, dataset) or "aiyagari/medium-10k-v0",
        out,
        seeds=seeds,
        draws=draws,
        steps=steps,
        settings=dict(options.assignments("--set", assignments)),
        jobs=jobs,
        cluster=cluster,
        retry_failed=retry_failed,
        progress=progress,
    )
    if as_json:
        print(to_json({"results": results, "summary": results.summary()}), end="", flush=True)
    else:
        print_table(HEADER, results.table(), labels=2)
    failed = [row for row in results if row["failure"]]
    for line in dict.fromkeys(f"{r['estimator']} failed on {r['dataset']}: {r['failure']}" for r in failed):
        say(line)
    if out:
        say(f"Saved to {out}")
