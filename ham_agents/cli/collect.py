"""`ham collect`: simulate a dataset, or write a standard one."""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from ham_agents.cli import options
from ham_agents.cli.output import say


def collect(
    economy: options.EconomyOptions,
    file: Annotated[Path | None, Argument(help="The HDF5 file to write.")] = None,
    out: Annotated[Path | None, Option(metavar="FILE", help="The same, as an option.")] = None,
    size: Annotated[int, Option("--size", "--samples", help="The number of transitions.")] = 10_000,
    behavior: Annotated[
        str,
        Option(
            help="The behaviour policy: uniform, random, medium, expert, medium-expert, rule-of-thumb, or a "
            "saved policy's file."
        ),
    ] = "uniform",
    seed: Annotated[int, Option(help="The same seed gives the same dataset.")] = 0,
    dataset: Annotated[
        str | None, Option(metavar="NAME", help="Write this standard dataset instead.")
    ] = None,
    names: Annotated[bool, Option("--list", help="List the standard datasets.")] = False,
    overwrite: options.Overwrite = False,
) -> None:
    """Simulate an offline RL dataset, and save it.

    \b
    Examples:
      ham collect data.h5 --size 50000 --behavior random --set discount=0.9
      ham collect expert.h5 --dataset aiyagari/expert-10k-v0
    """
    import ham_agents
    import ham_env
    from ham_env.files import refuse_to_overwrite

    if names:
        print("\n".join(ham_env.list_datasets()))
        return
    path = file or out
    if path is None or (file and out):
        raise ValueError("name one file to write, as in: ham collect data.h5")
    refuse_to_overwrite(path, overwrite)
    if dataset and (economy != options.EconomyOptions() or (size, behavior, seed) != (10_000, "uniform", 0)):
        raise ValueError("--dataset fixes the economy, the size, the behavior and the seed. Leave those out")
    if dataset:
        data = ham_env.load_dataset(dataset)
    else:
        policy = ham_agents.load(behavior) if Path(behavior).is_file() else behavior
        data = ham_env.collect(economy.economy(), size, policy, seed)
    data.save(path, overwrite)
    say(f"Wrote {len(data):,} transitions of {data.env_id} to {path}")
