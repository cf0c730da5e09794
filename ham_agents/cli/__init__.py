"""The `ham` command. Commands import what they need when they run, so that `--help` is instant."""

from __future__ import annotations

import functools
import sys
import warnings

import typer

from ham_agents.cli import (
    benchmark,
    collect,
    exact,
    leaderboard,
    ope,
    optimize,
    parameters,
    reproduce,
    solve,
    transition,
)
from ham_agents.cli.groups import GroupedHelp, with_groups
from ham_agents.cli.pipes import surviving_closed_pipes
from ham_agents.cli.progress import showing_progress
from ham_agents.cli.terminal import BAD_INPUT, NOT_CONVERGED, say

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
    solve.solve,
    exact.exact,
    transition.transition,
    optimize.optimize,
    parameters.parameters,
    collect.collect,
    benchmark.benchmark,
    leaderboard.leaderboard,
    ope.ope,
    reproduce.reproduce,
):
    app.command(cls=GroupedHelp)(with_groups(command))


def main() -> None:
    with surviving_closed_pipes():
        _run()


def _run() -> None:
    once = functools.cache(say)  # the learner and the exact solver often have the same thing to say
    warnings.showwarning = lambda message, *_, **__: once(f"warning: {message}")
    try:
        with showing_progress():
            app(prog_name="ham")
    except (ValueError, OSError, ImportError, MemoryError) as error:
        say(f"error: {error}")
        sys.exit(BAD_INPUT)
    except RuntimeError as error:
        from ham_env.checks import ConvergenceError

        if not isinstance(error, ConvergenceError):
            raise
        say(f"error: {error}")
        sys.exit(NOT_CONVERGED)
