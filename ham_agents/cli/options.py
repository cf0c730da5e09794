"""The options that several commands share, in groups.

A group is a dataclass, whose fields are options. A command takes it as one argument, and `--help` lists its
options under its `TITLE`.
"""

import importlib
import inspect
import json
import os
import sys
from collections.abc import Callable, Iterable
from contextlib import suppress
from dataclasses import dataclass, fields
from pathlib import Path
from typing import Annotated, Any

from typer import Option
from typer.core import TyperCommand

from ham_agents.cli.output import say

Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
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

    def read(self) -> tuple[str | None, dict[str, Any]]:
        """The environment's id, if one was named, and the parameters that were set. Flags win over the file.

        An id of the form `module:Id-v0` imports its module, and says so first.
        """
        from ham_env.data.text import read_toml

        arguments = read_toml(self.config) if self.config else {}
        if isinstance(arguments.get("economy"), dict):  # parameters may stand under an [economy] heading
            arguments |= arguments.pop("economy")
        if self.config and not arguments:
            raise ValueError(f"{self.config} sets nothing. Write lines such as: discount = 0.96")
        env_in_file = arguments.pop("env", "")
        arguments |= assignments("--set", self.assignments)
        if self.temperature is not None:
            arguments["temperature"] = self.temperature
        module, _, env_id = str(self.env or env_in_file).rpartition(":")
        if module:
            say(f"Importing the Python module {module!r}, which {'--env' if self.env else self.config} names")
            sys.path.insert(0, os.getcwd())  # as `python -m` would; an installed script does not look here
            try:
                importlib.import_module(module)
            except Exception as error:
                raise ValueError(f"cannot import the economy '{module}:{env_id}': {error!r}") from error
        return env_id or None, arguments

    def economy(self) -> Any:
        """The `Economy` that these options describe."""
        from ham_env.economy.catalog import announce, make_economy

        env_id, arguments = self.read()
        return announce(make_economy(env_id or "Aiyagari-v0", arguments))


@dataclass(frozen=True)
class SolvedEconomyOptions(EconomyOptions):
    """The options of an economy whose equilibrium is to be found."""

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
    grid_points: Annotated[
        int | None,
        Option(
            metavar="N",
            min=10,
            help="The number of levels of assets. Fewer take less time and memory, and are less accurate. "
            "An estimate from data sets its own: this is then for the path, or the exact solution beside it. "
            "[default: by the number of states]",
        ),
    ] = None

    def calibration(self) -> dict[str, tuple[str, Any]]:
        """For each parameter to calibrate, the statistic to match and its value."""
        names = self.calibrate or []
        pairs = dict(zip(names, assignments("--target", self.target), strict=False))
        if not len(pairs) == len(names) == len(self.target or ()):
            raise ValueError(
                "--calibrate NAME and --target KEY=VALUE go in pairs, with no parameter named twice, got "
                f"{names} and {self.target or []}"
            )
        return pairs


@dataclass(frozen=True)
class OutputOptions:
    TITLE = "Output"

    out: Annotated[Path | None, Option(metavar="DIR", help="Save the result, tables and figures here.")] = (
        None
    )
    as_json: Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")] = False
    overwrite: Annotated[bool, Option("--overwrite", help="Replace an earlier result.")] = False


@dataclass(frozen=True)
class DataOptions:
    TITLE = "Logged transitions"

    data: Annotated[
        str | None,
        Option(
            metavar="NAME_OR_FILE",
            help="Estimate the utility and the shocks from this dataset, such as aiyagari/uniform-10k-v0.",
        ),
    ] = None
    seed: Annotated[int, Option(help="The same seed gives the same intervals.")] = 0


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
    algo: Annotated[
        str | None,
        Option(
            metavar="NAME",
            help="Learn each round's policy with any algorithm that `ham benchmark` takes, such as td3+bc or "
            "your own module:train.",
        ),
    ] = None
    steps: Annotated[int, Option(min=1, help="Gradient steps in each round, if --algo is d3rlpy's.")] = 10_000


def assignments(flag: str, texts: Iterable[str] | None) -> list[tuple[str, Any]]:
    """The name and the value in each `NAME=JSON` that was given to this flag."""
    pairs = []
    for text in texts or ():
        name, equals, value = text.partition("=")
        if not equals:
            raise ValueError(f"{flag} takes NAME=JSON, such as discount=0.96, got {text!r:.80}")
        # A bare word stays text. If a number was meant, the parameter's own check says so.
        with suppress(ValueError):
            value = json.loads(value)
        pairs.append((name.strip(), value))
    return pairs


def with_groups(command: Callable[..., None]) -> Callable[..., None]:
    """The command as Typer needs it: each group among its arguments is replaced by the group's options."""
    options = []
    groups = {}
    for name, argument in inspect.signature(command, eval_str=True).parameters.items():
        group: Any = argument.annotation
        if not hasattr(group, "TITLE"):
            options.append(argument)
            continue
        groups[name] = group
        for option in inspect.signature(group, eval_str=True).parameters.values():
            option.annotation.__metadata__[0].rich_help_panel = group.TITLE
            options.append(option)

    def run(**values: Any) -> None:
        for name, group in groups.items():
            values[name] = group(**{field.name: values.pop(field.name) for field in fields(group)})
        command(**values)

    run.__name__ = command.__name__
    run.__doc__ = command.__doc__
    run.__signature__ = inspect.Signature(options)  # type: ignore[attr-defined]
    return run


class GroupedHelp(TyperCommand):
    """Plain help with a heading over each group. Typer itself groups options only in Rich's slower help."""

    def format_options(self, ctx: Any, formatter: Any) -> None:
        sections: dict[str, list[tuple[str, str]]] = {}
        for option in self.get_params(ctx):
            if record := option.get_help_record(ctx):
                sections.setdefault(getattr(option, "rich_help_panel", None) or "Options", []).append(record)
        for title, records in sections.items():
            with formatter.section(title):
                formatter.write_dl(records)
