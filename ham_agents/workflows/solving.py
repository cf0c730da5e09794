"""`ham solve`: from its options to a learned equilibrium beside the exact one."""

from __future__ import annotations

import itertools
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import Any

from ham_agents.cfqi.config import CFQIConfig
from ham_agents.equilibrium.concave_ham import ConcaveHAMConfig
from ham_agents.equilibrium.result import LearnedEquilibrium, Round
from ham_agents.workflows.comparison import Comparison
from ham_agents.workflows.panel import PANEL_ROUNDS, PARAMETERS, solve_panel
from ham_agents.workflows.settings import economy_from


def learn(
    env_id: str | None,
    arguments: dict[str, Any],
    head: str | None,
    regularizer: str,
    paper: bool,
    run: Mapping[str, Any],
    panel: Path | None,
    reading: Mapping[str, Any],
    say: Callable[[str], None],
) -> Comparison:
    """`run` holds ConcaveHAM's settings and `reading` the panel's. None stands for the default."""
    run, reading = ({k: v for k, v in options.items() if v is not None} for options in (run, reading))
    _check_combination(panel, run, reading)
    economy = economy_from(env_id, {} if panel else arguments)
    # Planes need exponentially many pieces to follow several assets.
    head = head or ("icnn" if economy.budget.assets > 1 and not paper else "max_affine")
    if panel:
        run.setdefault("rounds", PANEL_ROUNDS)
    if paper:
        config = ConcaveHAMConfig.paper(head, regularizer, **run)
    else:
        config = ConcaveHAMConfig(CFQIConfig(head, regularizer=regularizer), **run)
    config.learner.require_extras()
    numbers = itertools.count(1)

    def progress(latest: Round) -> None:
        say(
            f"Round {next(numbers):>2}: interest rate {latest.interest_rate:.3%}, capital demanded "
            f"{latest.capital:.4f}, supplied {latest.supply.sum():.4f}"
        )

    settings = {name: getattr(config, name) for name in ("samples", "rounds", "start_capital", "seed")}
    settings |= {"head": head, "paper": paper}
    result: LearnedEquilibrium
    if panel:
        preferences = {
            name: economy.arguments[name] for name in PARAMETERS if env_id and name in economy.arguments
        }
        result = found = solve_panel(
            panel, economy=preferences | arguments, config=config, callback=progress, **reading
        )
        say(_describe(found.panel))
        economy, settings = result.economy, settings | {"samples": None, "panel": panel.name, **reading}
    else:
        result = config.create().fit(economy, progress)
    return Comparison.of(result, economy, regularizer, settings)


def _check_combination(panel: Path | None, run: Mapping[str, Any], reading: Mapping[str, Any]) -> None:
    if reading and not panel:
        raise ValueError(f"--{next(iter(reading)).replace('_', '-')} needs --panel FILE")
    missing = [f"--{name} COLUMN" for name in ("id", "time", "income") if name not in reading]
    if panel and missing:
        raise ValueError(f"--panel needs {' and '.join(missing)}")
    if panel and "samples" in run:
        raise ValueError("--samples does not apply to --panel, whose every move is used")


def _describe(report: Mapping[str, Any]) -> str:
    dropped = "".join(f"\n  {count:,} dropped: {reason}" for reason, count in report["dropped"].items())
    return (
        f"Panel: {report['rows_used']:,} of {report['rows_read']:,} rows used, from "
        f"{report['households']:,} households, with {report['moves']:,} moves between "
        f"{report['groups']['levels']} income levels.{dropped}\n"
        f"  {report['rows_floored']:,} incomes were raised to the floor, {report['floor']:.1%} of the mean."
    )
