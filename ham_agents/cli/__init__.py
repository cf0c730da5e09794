"""The `ham` command. Each command reads its options, calls the Python API, and prints or saves the result.

A command imports the solvers only when it runs, so that `--help` is instant.

equilibrium.py         `ham exact` and `ham solve`. Start here.
options.py             The options that commands share, and the economy that they describe
solving.py             From those options to an equilibrium, exact or estimated
equilibrium_report.py  An equilibrium's heading, tables and JSON
equilibrium_files.py   The tables and figures that `--out` saves beside that JSON
output.py              Printing, saving and progress, for every command

Each other file is named after its command, or after the report or the options that it holds.
"""

from __future__ import annotations

import functools
import os
import sys
import warnings

import typer

from ham_agents.cli import (
    benchmark,
    collect,
    equilibrium,
    optimize,
    parameters,
    reproduce,
    transition,
)
from ham_agents.cli.options import GroupedHelp, with_groups
from ham_agents.cli.output import BAD_INPUT, NOT_CONVERGED, say, showing_progress, surviving_closed_pipes

app = typer.Typer(
    help="Heterogeneous-agent economies and offline RL.\n\n"
    "`ham solve` gives a model-based estimate of an equilibrium. `ham solve --head max_affine` runs the "
    "paper's learner, ConcaveHAM.\n\n"
    "Exit status: 0 done, 2 bad input, 3 not converged.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
    rich_markup_mode=None,
)
for command in (
    equilibrium.solve,
    equilibrium.exact,
    transition.transition,
    optimize.optimize,
    parameters.parameters,
    collect.collect,
    benchmark.benchmark,
    benchmark.leaderboard,
    benchmark.ope,
    reproduce.reproduce,
):
    app.command(cls=GroupedHelp)(with_groups(command))


def main() -> None:
    """Run the command line. Bad input and a failed solve end in one line and an exit status."""
    os.environ.setdefault("ARROW_DEFAULT_MEMORY_POOL", "system")  # pyarrow's own pool reserves 1 GB
    say_once = functools.cache(say)  # the learner and the exact solver often give the same warning
    warnings.showwarning = lambda message, *_, **__: say_once(f"warning: {message}")
    with surviving_closed_pipes(), showing_progress():
        try:
            app(prog_name="ham")
        except Exception as error:
            from ham_env.checks import ConvergenceError

            if not isinstance(error, ConvergenceError | ValueError | OSError | ImportError | MemoryError):
                raise
            say(f"error: {error}")
            sys.exit(NOT_CONVERGED if isinstance(error, ConvergenceError) else BAD_INPUT)
