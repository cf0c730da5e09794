"""Options that several commands share."""

from dataclasses import dataclass, replace
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Option

from ham_agents.cli.terminal import say

if TYPE_CHECKING:
    from ham_agents.workflows.settings import Description
    from ham_agents.workflows.solving import Method

Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Jobs = Annotated[int, Option(help="Local processes.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]


@dataclass(frozen=True)
class EconomyOptions:
    TITLE = "Economy"

    env: Annotated[
        str | None, Option(metavar="ID", help="Its id, or module:Id-v0 for your own. [default: Aiyagari-v0]")
    ] = None
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set", metavar="NAME=JSON", help="Set a parameter. Repeatable. `ham parameters` lists them."
        ),
    ] = None
    config: Annotated[
        Path | None,
        Option(metavar="FILE.toml", help="Read parameters from a file. Its env may import a module."),
    ] = None
    temperature: Annotated[
        float | None, Option(help="The noise in households' choices. [default: the economy's]")
    ] = None

    def describe(self) -> "Description":
        from ham_agents.workflows.settings import Description

        return Description.gather(self.env, self.config, self.assignments, self.temperature, say)


@dataclass(frozen=True)
class SolvedEconomyOptions(EconomyOptions):
    regularizer: Annotated[str, Option(help="The shape of that noise: entropy or quadratic.")] = "entropy"
    calibrate: Annotated[
        list[str] | None, Option(metavar="NAME", help="Find this parameter, to hit a --target. Repeatable.")
    ] = None
    target: Annotated[
        list[str] | None, Option(metavar="KEY=VALUE", help="A statistic, such as capital_to_output=3.")
    ] = None

    def describe(self) -> "Description":
        from ham_agents.workflows.settings import calibration

        return replace(super().describe(), calibrate=calibration(self.calibrate or (), self.target or ()))


@dataclass(frozen=True)
class OutputOptions:
    TITLE = "Output"

    out: Annotated[Path | None, Option(metavar="DIR", help="Save the result, tables and figures here.")] = (
        None
    )
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")] = False
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier result.")] = False


@dataclass(frozen=True)
class LearningOptions:
    TITLE = "Learning"

    data: Annotated[
        str | None,
        Option(metavar="NAME_OR_FILE", help="Learn from this one log, not the simulator. Or minari:ID."),
    ] = None
    samples: Annotated[int | None, Option(help="Transitions a round, 100 or more. [default: 10000]")] = None
    rounds: Annotated[int | None, Option(help="Rounds of logging and learning. [default: 15]")] = None
    start_capital: Annotated[
        float | None, Option(help="Where the search starts. [default: as the environment's z implies]")
    ] = None
    seed: Annotated[int, Option(help="The same seed gives the same result.")] = 0
    reward: Annotated[
        str | None,
        Option(
            help="spending: the model-based estimate, with a utility of spending. raw: CFQI, with a reward "
            "in assets, labour and savings. [default: spending, or raw with --head or --paper]"
        ),
    ] = None
    head: Annotated[
        str | None, Option(help="Run CFQI with this concave head: max_affine, icnn or convex.")
    ] = None
    paper: Annotated[bool, Option("--paper", help="Run the paper's Algorithms 1 and 2 as written.")] = False

    def method(self, regularizer: str) -> "Method":
        from ham_agents.workflows.solving import Method

        return Method(
            self.reward,
            self.head,
            self.paper,
            regularizer,
            self.samples,
            self.rounds,
            self.start_capital,
            self.seed,
        )
