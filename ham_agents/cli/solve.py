from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from ham_agents.cli import options
from ham_agents.cli.terminal import NOT_CONVERGED, present, say

Column = Annotated[str | None, Option(metavar="COLUMN", help="Panel: the column that holds it.")]


def solve(
    env: options.Env = None,
    assignments: options.Set = None,
    config: options.Config = None,
    temperature: options.Temperature = None,
    regularizer: options.Regularizer = "entropy",
    out: options.Out = None,
    as_json: options.Json = False,
    overwrite: options.Overwrite = False,
    samples: Annotated[int | None, Option(help="Transitions a round, 100 or more. [default: 10000]")] = None,
    rounds: Annotated[int | None, Option(help="[default: 15; with a panel, until the market clears]")] = None,
    start_capital: Annotated[float | None, Option(help="[default: as the environment's z implies]")] = None,
    seed: options.Seed = 0,
    head: Annotated[
        str | None, Option(help="max_affine, icnn or convex. [default: max_affine; icnn for several assets]")
    ] = None,
    paper: Annotated[bool, Option("--paper", help="Run Algorithms 1 and 2 as written.")] = False,
    panel: Annotated[
        Path | None, Option(metavar="FILE", help="Take the income shocks from this panel.")
    ] = None,
    id: Column = None,
    time: Column = None,
    income: Column = None,
    weight: Column = None,
    log_income: Annotated[bool | None, Option("--log-income", help="Panel: incomes are in logs.")] = None,
    floor: Annotated[
        float | None, Option(help="Panel: the least income, over the mean. [default: 0.05]")
    ] = None,
    detrend: Annotated[
        bool | None, Option(help="Panel: divide by each period's mean. [default: detrend]")
    ] = None,
    levels: Annotated[int | None, Option(help="Panel: the number of income groups.")] = None,
    bootstrap: Annotated[int | None, Option(help="Panel: resamples of households. [default: 100]")] = None,
    decimal: Annotated[str | None, Option(help="Panel: the decimal mark, if it is ambiguous.")] = None,
    day_first: Annotated[bool | None, Option(help="Panel: whether 01/02 is in February.")] = None,
    period_step: Annotated[
        int | None, Option(help="Panel: the distance between consecutive periods.")
    ] = None,
    sheet: Annotated[str | None, Option(help="Panel: the Excel sheet.")] = None,
    encoding: Annotated[str | None, Option(help="Panel: the text encoding.")] = None,
) -> None:
    """Learn an equilibrium from offline data, and set it beside the exact one."""
    from ham_agents.workflows.comparison import reserve
    from ham_agents.workflows.settings import gather
    from ham_agents.workflows.solving import learn

    env_id, arguments = gather(env, config, assignments, temperature)
    reserve(out, overwrite)
    run = {"samples": samples, "rounds": rounds, "start_capital": start_capital, "seed": seed}
    reading: dict[str, object] = {
        "id": id,
        "time": time,
        "income": income,
        "weight": weight,
        "log_income": log_income,
    }
    reading |= {"floor": floor, "detrend": detrend, "levels": levels, "bootstrap": bootstrap}
    reading |= {"decimal": decimal, "day_first": day_first, "period_step": period_step}
    reading |= {"sheet": sheet, "encoding": encoding}
    comparison = learn(env_id, arguments, head, regularizer, paper, run, panel, reading, say)
    present(comparison, as_json, out)
    if comparison.learned and not comparison.learned.converged:
        raise Exit(NOT_CONVERGED)
