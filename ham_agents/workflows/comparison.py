"""A learned equilibrium beside the exact one, or the exact one alone, as an object, a table and files."""

from __future__ import annotations

import warnings
from dataclasses import dataclass
from functools import cached_property
from pathlib import Path
from typing import Any

import numpy as np

from ham_agents.equilibrium.result import LearnedEquilibrium
from ham_agents.report.text import percent, to_csv, to_json
from ham_agents.workflows.panel import PanelEquilibrium
from ham_env import __version__
from ham_env.checks import ConvergenceError
from ham_env.data.files import FORMAT_VERSION, refuse_to_overwrite, write_atomically
from ham_env.economy.parameters import Economy
from ham_env.exact.equilibrium import Equilibrium, solve_equilibrium
from ham_env.population.statistics import savings_rule, statistics

_FIGURES = ("equilibrium", "lorenz", "market")
_FILES = ("result.json", "policy.h5", "policy.csv", "distribution.csv")
_ROWS = {
    "wage": ("Wage", "{:.5f}"),
    "rent": ("Rent", "{:.3%}"),
    "interest_rate": ("Interest rate", "{:.3%}"),
    "capital": ("Capital", "{:.4f}"),
    "labor": ("Labour", "{:.4f}"),
    "output": ("Output", "{:.4f}"),
    "saving_rate": ("Saving rate", "{:.2%}"),
    "wealth_gini": ("Wealth Gini", "{:.3f}"),
    "top_1_share": ("Top 1% share", "{:.2%}"),
    "top_10_share": ("Top 10% share", "{:.2%}"),
    "bottom_50_share": ("Bottom 50% share", "{:.2%}"),
    "share_at_borrowing_limit": ("At the borrowing limit", "{:.2%}"),
    "share_at_cap": ("At the asset cap", "{:.2%}"),
    "mean_mpc": ("Mean MPC", "{:.2%}"),
    "market_clearing_residual": ("Market-clearing residual", None),
    "euler_error_mean": ("Euler error, mean", None),
    "euler_error_max": ("Euler error, largest", None),
}


def reserve(out: Path | None, overwrite: bool) -> None:
    """Refuse before the work starts, not after, if its results could not be saved."""
    if out is not None:
        for name in (*_FILES, *(f"{figure}.{kind}" for figure in _FIGURES for kind in ("png", "pdf"))):
            refuse_to_overwrite(out / name, overwrite)
        out.mkdir(parents=True, exist_ok=True)


@dataclass(frozen=True)
class Comparison:
    learned: LearnedEquilibrium | None
    exact: Equilibrium | None
    regularizer: str
    settings: dict[str, Any]

    @classmethod
    def of(
        cls, learned: LearnedEquilibrium, economy: Economy, regularizer: str, settings: dict[str, Any]
    ) -> Comparison:
        try:
            exact = solve_equilibrium(economy, regularizer=regularizer)
        except (ConvergenceError, ValueError) as error:
            exact = None
            warnings.warn(f"there is no exact equilibrium to compare with: {error}", stacklevel=2)
        return cls(learned, exact, regularizer, settings)

    @property
    def outcomes(self) -> dict[str, LearnedEquilibrium | Equilibrium]:
        return {name: each for name, each in (("Learned", self.learned), ("Exact", self.exact)) if each}

    @cached_property
    def figures(self) -> dict[str, dict[str, Any]]:
        return {
            name: {
                key: getattr(each, key)
                for key in ("wage", "rent", "interest_rate", "capital", "labor", "converged", "z")
            }
            | statistics(each, each.policy, self.regularizer)
            for name, each in self.outcomes.items()
        }

    def to_dict(self) -> dict[str, Any]:
        learned, (name, main) = self.learned, next(iter(self.outcomes.items()))
        result = dict(self.figures[name])
        if learned:
            rounds = [
                {"z": r.z, "capital": r.capital, "supply": float(r.supply.sum())} for r in learned.rounds
            ]
            result |= {"standard_error": learned.standard_error, "standard_errors": learned.standard_errors}
            result |= {"trouble": learned.trouble, "exact": self.figures.get("Exact"), "rounds": rounds}
        if isinstance(learned, PanelEquilibrium):
            result |= {"intervals": learned.intervals, "panel": learned.panel}
        result |= {
            "env": main.economy.id,
            "arguments": main.economy.arguments,
            "regularizer": self.regularizer,
        }
        return result | {"settings": self.settings, "version": __version__, "format_version": FORMAT_VERSION}

    def table(self) -> tuple[list[str], list[list[str]]]:
        """The header and the rows."""
        learned, rows = self.learned, []
        for key, (title, form) in _ROWS.items():
            show = form.format if form else lambda share: percent(share, 2)
            row = [title, *(show(figures[key]) for figures in self.figures.values())]
            if isinstance(learned, PanelEquilibrium):
                row.insert(2, " to ".join(map(show, learned.intervals.get(key, ()))))
            elif learned:
                error = learned.standard_errors.get(key, np.nan)
                row.insert(2, show(error) if np.isfinite(error) else "")
            rows.append(row)
        prices = np.array([figures["z"] for figures in self.figures.values()]).T
        for index, rents in enumerate(prices[1:] if len(prices) > 2 else (), 1):
            row = [f"  of asset {index}", *(f"{rent:.3%}" for rent in rents)]
            rows.insert(1 + index, [*row[:2], *[""] * bool(learned), *row[2:]])
        spread = (
            ["95% interval" if isinstance(learned, PanelEquilibrium) else "Std. error"] if learned else []
        )
        first, *rest = self.outcomes
        return ["", first, *spread, *rest], rows

    def save(self, out: Path) -> None:
        from ham_agents.report import equilibrium_figures, style

        main = next(iter(self.outcomes.values()))
        write_atomically(out / "result.json", to_json(self.to_dict()))
        if self.learned:
            self.learned.policy.save(out / "policy.h5", overwrite=True)
        else:
            (out / "policy.h5").unlink(missing_ok=True)  # an overwritten run's would pass for this one's
        states = main.distribution.states
        where = {"assets": states[:, 0], "labor": states[:, 1]}
        savings, spending = savings_rule(main.economy, main.policy, states)
        rule = {"savings": savings.sum(axis=1), "consumption": main.economy.utility.consumption(spending)}
        rule |= {f"savings_{k}": column for k, column in enumerate(savings.T, 1) if savings.shape[1] > 1}
        for name, columns in (("policy", rule), ("distribution", {"mass": main.distribution.mass.ravel()})):
            table = np.column_stack([*where.values(), *columns.values()]).tolist()
            write_atomically(
                out / f"{name}.csv", to_csv([dict(zip(where | columns, row, strict=True)) for row in table])
            )
        drawn = (
            equilibrium_figures.overview(self.outcomes),
            equilibrium_figures.lorenz(self.outcomes),
            equilibrium_figures.market(self.outcomes, self.regularizer),
        )
        for name, figure in zip(_FIGURES, drawn, strict=True):
            for kind in ("png", "pdf"):
                style.save(figure, out / f"{name}.{kind}")
