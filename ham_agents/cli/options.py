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
Jobs = Annotated[int, Option(help="The number of local processes.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]


@dataclass(frozen=True)
class EconomyOptions:
    TITLE = "Economy"

    env: Annotated[
        str | None,
        Option(
            metavar="ID",
            help="The environment, such as LifeCycle-v0, or module:Id-v0 for your own. [default: "
            "Aiyagari-v0]",
        ),
    ] = None
    assignments: Annotated[
        list[str] | None,
        Option(
            "--set",
            metavar="NAME=JSON",
            help="Set a parameter, as in discount=0.96. Repeatable. `ham parameters` lists them.",
        ),
    ] = None
    config: Annotated[
        Path | None,
        Option(
            metavar="FILE.toml",
            help="Read parameters from a TOML file. Its `env` can import a Python module.",
        ),
    ] = None
    temperature: Annotated[
        float | None,
        Option(
            help="The scale of logit choice noise (entropy regularization), or 0 for optimal choices. "
            "[default: the economy's]"
        ),
    ] = None

    def describe(self) -> "Description":
        from ham_agents.workflows.settings import Description

        return Description.gather(self.env, self.config, self.assignments, self.temperature, say)


@dataclass(frozen=True)
class SolvedEconomyOptions(EconomyOptions):
    regularizer: Annotated[str, Option(help="The form of that noise: entropy (logit) or quadratic.")] = (
        "entropy"
    )
    calibrate: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="A parameter to calibrate, such as discount. Repeatable."),
    ] = None
    target: Annotated[
        list[str] | None,
        Option(
            metavar="KEY=VALUE",
            help="A statistic to match, one for each --calibrate, as in capital_to_output=3.",
        ),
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
        Option(
            metavar="NAME_OR_FILE",
            help="Learn from a fixed dataset, such as aiyagari/uniform-10k-v0, a file or minari:ID.",
        ),
    ] = None
    samples: Annotated[
        int | None, Option(help="Transitions in each round, 100 or more. [default: 10000]")
    ] = None
    rounds: Annotated[
        int | None, Option(help="Rounds of sampling, learning and updating prices. [default: 15]")
    ] = None
    start_capital: Annotated[
        float | None,
        Option(help="The first guess of capital. [default: implied by the environment's prices]"),
    ] = None
    seed: Annotated[int, Option(help="The same seed gives the same result.")] = 0
    reward: Annotated[
        str | None,
        Option(
            help="How the reward is modelled. spending: as a utility of consumption spending, for the "
            "model-based estimate. raw: as a function of the state and the action, for CFQI. "
            "[default: spending, or raw with --head or --paper]"
        ),
    ] = None
    head: Annotated[
        str | None,
        Option(
            help="Run CFQI with this class of concave functions: max_affine (a minimum of affine functions), "
            "icnn (an input-convex neural network) or convex (nonparametric least squares)."
        ),
    ] = None
    paper: Annotated[
        bool, Option("--paper", help="Run Algorithms 1 and 2 of Xu et al. exactly as written.")
    ] = False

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
