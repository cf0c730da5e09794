from pathlib import Path
from typing import Annotated, Any

from typer import Option

from ham_agents.cli import options
from ham_agents.cli.output import print_table, say
from ham_agents.text import percent, to_json

Draws = Annotated[int, Option(help="Independent samples of each standard dataset. Every seed runs on each.")]
RetryFailed = Annotated[bool, Option("--retry-failed", help="Run again what failed before.")]


def chosen_datasets(suite: str | None, datasets: list[str] | None) -> list[str]:
    """What `--suite` and `--dataset` name together."""
    from ham_agents.benchmark.suites import SUITES
    from ham_env import checks

    return [*([checks.choice("suite", suite, SUITES)] if suite else []), *(datasets or ())]


def run_name(row: dict[str, Any], draws: int) -> str:
    """A run's dataset, draw and seed, for a line of progress."""
    draw = f", draw {row.get('draw', 0)}" if draws > 1 else ""
    return f"{row['dataset']}{draw}, seed {row['seed']}"


def benchmark(
    out: Annotated[
        Path,
        Option(
            metavar="DIR",
            help="Save the runs and their summary here. Runs that are already here are not repeated.",
        ),
    ],
    algo: Annotated[
        list[str] | None,
        Option(
            help="cfqi[-icnn|-convex][-sampled] (fitted Q-iteration), cfqi-spending (a model-based "
            "estimate), neural-model, permanent-income, constant, or your own module:train. Or "
            "d3rlpy's bc, td3, sac, td3+bc, rebrac, iql, cql or awac, tuned by tier, or with one setting as "
            "NAME-shared. Repeatable. [default: cfqi]"
        ),
    ] = None,
    dataset: Annotated[
        list[str] | None, Option(help="A name or a file. Repeatable. [default: aiyagari/uniform-10k-v0]")
    ] = None,
    suite: Annotated[
        str | None, Option(help="A named set of datasets: aiyagari-v0, all-v0 or all-v1.")
    ] = None,
    modules: Annotated[
        list[str] | None,
        Option(
            "--import", metavar="MODULE", help="Your module that registers a dataset's economy. Repeatable."
        ),
    ] = None,
    seeds: Annotated[int, Option(help="Runs of each algorithm on each dataset.")] = 5,
    draws: Draws = 1,
    steps: Annotated[int, Option(help="Gradient steps for d3rlpy's algorithms.")] = 10_000,
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=JSON",
            help="Change a setting of every algorithm that has it, or a keyword argument of your train. "
            "Example: --set alpha=0.5. Repeatable.",
        ),
    ] = None,
    jobs: options.Jobs = 1,
    cluster: options.Cluster = None,
    retry_failed: RetryFailed = False,
    as_json: options.Json = False,
) -> None:
    """Score offline RL algorithms against the exact optimum."""
    from ham_agents.benchmark.baselines import SHARED
    from ham_agents.benchmark.parcel import import_module
    from ham_agents.benchmark.runner import run_benchmark
    from ham_agents.benchmark.suites import SUITES
    from ham_agents.benchmark.summary import HEADER, SIMULATOR_MARK, summarize, table
    from ham_env import list_datasets

    def progress(done: int, total: int, row: dict[str, Any]) -> None:
        outcome = f"failed: {row['error']}" if row["error"] else f"loss {percent(row['consumption_loss'])}"
        outcome += SIMULATOR_MARK * bool(row.get("used_simulator"))
        say(f"[{done}/{total}] {row['algorithm']} on {run_name(row, draws)}: {outcome}")

    for module in modules or ():
        import_module(module)
    rows = run_benchmark(
        algo or "cfqi",
        chosen_datasets(suite, dataset) or "aiyagari/uniform-10k-v0",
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
        print(to_json({"results": rows, "summary": summarize(rows)}), end="", flush=True)
    else:
        print_table(HEADER, table(summarize(rows)), labels=2)
    untuned = {row["dataset"] for row in rows if row.get("tuned_for") == SHARED}
    if untuned := untuned - {*list_datasets()}:
        say(
            "Not a standard dataset, so the baselines had their shared settings: "
            f"{', '.join(sorted(untuned))}"
        )
    say(f"Saved to {out}")
    if {row["dataset"] for row in rows} & {*SUITES["all-v1"]}:
        say(f"To set these beside the published rows: ham leaderboard {out}")
