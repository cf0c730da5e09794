"""Options that several commands share."""

from pathlib import Path
from typing import Annotated

from typer import Option

Env = Annotated[str | None, Option(metavar="ID", help="The environment. [default: Aiyagari-v0]")]
Set = Annotated[list[str] | None, Option("--set", metavar="NAME=JSON", help="Set a parameter. Repeatable.")]
Config = Annotated[Path | None, Option(metavar="FILE.toml", help="Read parameters from a file.")]
Temperature = Annotated[float | None, Option(help="Of the regularized policy. [default: the environment's]")]
Regularizer = Annotated[str, Option(help="entropy or quadratic.")]
Out = Annotated[Path | None, Option(metavar="DIR", help="Save the result, tables and figures here.")]
Json = Annotated[bool, Option("--json", help="Print one JSON object instead of a table.")]
Overwrite = Annotated[bool, Option("--overwrite", help="Replace an earlier result.")]
Seed = Annotated[int, Option(help="The same seed gives the same result.")]
Jobs = Annotated[int, Option(help="Local processes.")]
Cluster = Annotated[str | None, Option(metavar="ADDRESS", help="Run on this Dask scheduler instead.")]
