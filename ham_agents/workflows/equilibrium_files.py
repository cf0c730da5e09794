"""What `--out` saves beside an equilibrium's `result.json`: the policy, the distribution and the plots."""

from __future__ import annotations

import logging
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.cfqi.learner import CFQI
from ham_agents.workflows.comparison import Comparison
from ham_agents.workflows.output import prepare_folder, write_columns
from ham_env import plotting
from ham_env.market import figures
from ham_env.market.statistics import savings_rule


def prepare(out: Path | None, overwrite: bool) -> None:
    files = ("policy.h5", "policy.csv", "distribution.csv", "ages.csv")
    prepare_folder(out, overwrite, files, plots=("equilibrium", "lorenz", "market", "cycle", "ages"))


def save(comparison: Comparison, out: Path) -> None:
    if comparison.learned:
        assert isinstance(comparison.learned.policy, CFQI)
        comparison.learned.policy.save(out / "policy.h5", overwrite=True)
    else:
        (out / "policy.h5").unlink(missing_ok=True)  # an overwritten run's would pass for this one's
    _save_tables(comparison, out)
    logging.getLogger("ham_agents").info("Drawing the figures, which solves the model at other prices")
    _save_plots(comparison, out)


def _save_tables(comparison: Comparison, out: Path) -> None:
    """A row for each point of the distribution."""
    main = comparison.main
    states = dict(zip(("assets", *main.model.task.states.names), main.distribution.states.T, strict=False))
    index = np.indices(main.distribution.mass.shape)[0].ravel()
    choice = savings_rule(main.model.task, main.policy, states["assets"], index)
    policy = {"savings": choice.total, "consumption": choice.spending + main.economy.utility.home_production}
    if main.economy.chooses_hours:
        policy["hours"] = choice.hours
    if choice.savings.shape[1] > 1:
        policy |= {f"savings_{asset}": column for asset, column in enumerate(choice.savings.T, 1)}
    write_columns(out / "policy.csv", states | policy)
    write_columns(out / "distribution.csv", states | {"mass": main.distribution.mass.ravel()})
    write_columns(out / "ages.csv", comparison.main_statistics.get("by_age", {}))


def _save_plots(comparison: Comparison, out: Path) -> None:
    from ham_agents.report import equilibrium_figures as draw

    main, equilibria = comparison.main, comparison.equilibria
    plots: dict[str, Any] = {
        "equilibrium": figures.overview(equilibria, comparison.learned.rounds if comparison.learned else ()),
        "ages": figures.ages(equilibria) if "by_age" in comparison.main_statistics else None,
        "lorenz": draw.lorenz(equilibria) if "wealth_gini" in main.statistics else None,
        "market": None if main.history else draw.market(equilibria, main.regularizer),
        "cycle": draw.cycle(main.history, main.policy) if main.history else None,
    }
    plotting.save_all(plots | {name: plot() for name, plot in comparison.extras.plots.items()}, out)
