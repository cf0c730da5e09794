from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ham_agents.cli import options
from ham_agents.cli.terminal import print_table, say
from ham_agents.report.text import percent


def benchmark(
    out: Annotated[Path, Option(metavar="DIR", help="Runs that are already here are not repeated.")],
    algo: Annotated[
        list[str] | None,
        Option(
            help="cfqi[-icnn|-convex][-sampled], cfqi-spending, bc, td3, td3+bc, iql, cql, awac, constant, "
            "or your own module:train. Repeatable. [default: cfqi]"
        ),
    ] = None,
    dataset: Annotated[
        list[str] | None, Option(help="A name or a file. Repeatable. [default: aiyagari/uniform-10k-v0]")
    ] = None,
    suite: Annotated[str | None, Option(help="A named set of datasets: aiyagari-v0 or all-v0.")] = None,
    modules: Annotated[
        list[str] | None,
        Option(
            "--import", metavar="MODULE", help="Your module that registers a dataset's economy. Repeatable."
        ),
    ] = None,
    seeds: Annotated[int, Option(help="Runs of each algorithm on each dataset.")] = 5,
    draws: Annotated[int, Option(help="Draws of each standard dataset. Every seed runs on each.")] = 1,
    steps: Annotated[int, Option(help="Gradient steps for d3rlpy's algorithms.")] = 10_000,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    retry_failed: Annotated[bool, Option("--retry-failed", help="Run again what failed before.")] = False,
) -> None:
    """Score offline RL algorithms against the exact optimum."""
    from ham_agents.benchmark.parcel import import_module
    from ham_agents.benchmark.runner import run_benchmark
    from ham_agents.benchmark.suites import SUITES
    from ham_agents.benchmark.summary import HEADER, summarize, table
    from ham_env import checks

    def progress(done: int, total: int, row: dict[str, Any]) -> None:
        outcome = f"failed: {row['error']}" if row["error"] else f"loss {percent(row['consumption_loss'])}"
        data = row["dataset"] + (f", draw {row.get('draw', 0)}" if draws > 1 else "")
        say(f"[{done}/{total}] {row['algorithm']} on {data}, seed {row['seed']}: {outcome}")

    for module in modules or ():
        import_module(module)
    datasets = [*([checks.choice("suite", suite, SUITES)] if suite else []), *(dataset or ())]
    rows = run_benchmark(
        algo or "cfqi",
        datasets or "aiyagari/uniform-10k-v0",
        out,
        seeds=seeds,
        draws=draws,
        steps=steps,
        jobs=jobs,
        cluster=cluster,
        retry_failed=retry_failed,
        progress=progress,
    )
    print_table(HEADER, table(summarize(rows)), labels=2)
    say(f"Saved to {out}")
